//! Many small files, named by seven digits from `0000001` on.

use super::client::{ATTRIBUTE, CREATE, Client, ENTRY, LARGE_FILE, ROOT};

const SIZE: usize = 4096;
/// What `cat` asks for at once.
const BLOCK: usize = 128 << 10;

fn name(mut number: u32) -> [u8; 7] {
    let mut name = [0; 7];
    for digit in name.iter_mut().rev() {
        (*digit, number) = (b"0123456789"[number as usize % 10], number / 10);
    }
    name
}

pub(super) fn create(client: &mut Client, files: u32) {
    for number in 1..=files {
        client.open(&name(number), CREATE);
        client.write(0, SIZE, number);
        client.close();
    }
}

pub(super) fn stat(client: &mut Client, files: u32) {
    for number in 1..=files {
        client.look_up(ROOT, ENTRY, &name(number)).expect("a small file");
        assert_eq!(client.size(ENTRY), SIZE as u64);
        client.clunk(ENTRY);
    }
}

pub(super) fn cat(client: &mut Client, files: u32) {
    for number in 1..=files {
        client.open(&name(number), LARGE_FILE);
        assert_eq!(client.size(ENTRY), SIZE as u64);
        assert_eq!(client.read(0, BLOCK, number), SIZE);
        assert_eq!(client.read(SIZE, BLOCK, number), 0);
        client.close();
    }
}

/// Keeps a fid for every file, as a guest with `cache=loose` does, and then uses each again.
pub(super) fn hold(client: &mut Client, files: u32) {
    for number in 1..=files {
        client.look_up(ROOT, ATTRIBUTE + number, &name(number)).expect("a small file");
    }
    for number in 1..=files {
        client.size(ATTRIBUTE + number);
    }
}
