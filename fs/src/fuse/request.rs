//! One request: cursors over its arguments and over the room for its reply.

use quoll_base::memory::Buffers;
use rustix::io::{Errno, Result};
use smallvec::{SmallVec, smallvec};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::wire::InHeader;
use crate::host::Name;

/// The maximum length of a string with its NUL, which is that of a symbolic link's target.
const MAX_STRING: usize = 4096;

pub(super) struct Request<'a> {
    pub(super) header: InHeader,
    /// The arguments that have not been read yet.
    pub(super) arguments: Buffers<'a>,
    /// The room after what has been replied so far.
    pub(super) room: Buffers<'a>,
}

impl Request<'_> {
    /// Copies the next argument out of the guest's memory.
    pub(super) fn argument<T: FromBytes + IntoBytes>(&mut self) -> Result<T> {
        self.arguments.read_obj().ok_or(Errno::INVAL)
    }

    /// Reads a string, and returns it without its NUL.
    pub(super) fn string(&mut self) -> Result<SmallVec<[u8; 64]>> {
        let mut ahead = self.arguments.take(MAX_STRING);
        let mut bytes = smallvec![0; ahead.len()];
        ahead.copy_to(&mut bytes);
        let unended = if bytes.len() == MAX_STRING { Errno::NAMETOOLONG } else { Errno::INVAL };
        let len = bytes.iter().position(|&byte| byte == 0).ok_or(unended)?;
        bytes.truncate(len);
        self.arguments.advance(len + 1);
        Ok(bytes)
    }

    pub(super) fn name(&mut self) -> Result<Name> {
        Name::new(&self.string()?)
    }

    /// Appends `value` to the reply.
    pub(super) fn reply<T: IntoBytes + Immutable + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.room.write_obj(value).ok_or(Errno::INVAL)
    }
}
