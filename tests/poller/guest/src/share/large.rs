//! One large file, a mebibyte a call.

use super::client::{BUFFER, CREATE, Client, LARGE_FILE};

const NAME: &[u8] = b"large";
const TAG: u32 = 1;

/// Makes the file, or writes over the one that is there.
pub(super) fn write(client: &mut Client, mebibytes: usize) {
    client.open(NAME, CREATE);
    (0..mebibytes).for_each(|index| client.write(index * BUFFER, BUFFER, TAG));
    client.close();
}

pub(super) fn read(client: &mut Client, mebibytes: usize) {
    client.open(NAME, LARGE_FILE);
    for index in 0..mebibytes {
        assert_eq!(client.read(index * BUFFER, BUFFER, TAG), BUFFER, "the file is too short");
    }
    client.close();
}
