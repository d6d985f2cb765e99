//! Writes and reads one large file, one MiB for each call.

use super::buffer::BUFFER_SIZE;
use super::{CREATE_FLAGS, Files, O_LARGEFILE};

const NAME: &[u8] = b"large";
const TAG: u32 = 1;

/// Creates the file, or overwrites the existing one.
pub(super) fn write(client: &mut impl Files, mebibytes: usize) {
    client.open(NAME, CREATE_FLAGS);
    for index in 0..mebibytes {
        client.write(index * BUFFER_SIZE, BUFFER_SIZE, TAG);
    }
    client.close();
}

pub(super) fn read(client: &mut impl Files, mebibytes: usize) {
    client.open(NAME, O_LARGEFILE);
    for index in 0..mebibytes {
        assert_eq!(
            client.read(index * BUFFER_SIZE, BUFFER_SIZE, TAG),
            BUFFER_SIZE,
            "the file is too short"
        );
    }
    client.close();
}
