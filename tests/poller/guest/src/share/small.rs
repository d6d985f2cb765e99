//! Creates, stats and reads many small files, which are named by seven digits from `0000001` on.

use super::client::{Client, ROOT_FID, XATTR_FID};
use super::{CREATE_FLAGS, Files, O_LARGEFILE};

const SIZE: usize = 4096;
/// The size of each read that `cat` makes.
const BLOCK: usize = 128 << 10;

fn name(mut number: u32) -> [u8; 7] {
    let mut name = [0; 7];
    for digit in name.iter_mut().rev() {
        *digit = b"0123456789"[number as usize % 10];
        number /= 10;
    }
    name
}

pub(super) fn create(client: &mut impl Files, files: u32) {
    for number in 1..=files {
        client.open(&name(number), CREATE_FLAGS);
        client.write(0, SIZE, number);
        client.close();
    }
}

pub(super) fn stat(client: &mut impl Files, files: u32) {
    for number in 1..=files {
        assert_eq!(client.stat(&name(number)), SIZE as u64);
    }
}

pub(super) fn cat(client: &mut impl Files, files: u32) {
    for number in 1..=files {
        client.open(&name(number), O_LARGEFILE);
        assert_eq!(client.fstat(), SIZE as u64);
        assert_eq!(client.read(0, BLOCK, number), SIZE);
        assert_eq!(client.read(SIZE, BLOCK, number), 0);
        client.close();
    }
}

/// Keeps a fid for every file, as a guest with `cache=loose` does, and then uses each again.
pub(super) fn hold(client: &mut Client, files: u32) {
    for number in 1..=files {
        client.look_up(ROOT_FID, XATTR_FID + number, &name(number)).expect("a small file");
    }
    for number in 1..=files {
        client.size(XATTR_FID + number);
    }
}
