//! Allocating, finding and copying ranges of open files. See fallocate(2), lseek(2) and
//! copy_file_range(2).

use rustix::fs::{self, FallocateFlags, FileType, SeekFrom};
use rustix::io::{Errno, Result};

use super::file::write_out;
use super::{HostDirectory, OpenFile};

impl HostDirectory {
    pub(crate) fn allocate(
        &self,
        file: &OpenFile,
        mode: FallocateFlags,
        offset: u64,
        len: u64,
    ) -> Result<()> {
        self.check_writable()?;
        fs::fallocate(self.file_fd(file)?, mode, offset, len)
    }

    /// Returns the offset of the next data or hole.
    pub(crate) fn seek(&self, file: &OpenFile, target: SeekFrom) -> Result<u64> {
        // Only a directory's descriptor has a position that matters.
        if file.node.kind() == FileType::Directory {
            return Err(Errno::ISDIR);
        }
        fs::seek(self.file_fd(file)?, target)
    }

    /// Copies up to `len` bytes between two files, each given with its offset, and returns their
    /// count.
    pub(crate) fn copy(
        &self,
        (source, mut from): (&OpenFile, u64),
        (target, mut to): (&OpenFile, u64),
        len: usize,
    ) -> Result<usize> {
        self.check_writable()?;
        let start = to;
        let source = self.file_fd(source)?;
        let target = self.file_fd(target)?;
        let copied = fs::copy_file_range(source, Some(&mut from), &target, Some(&mut to), len)?;
        if self.options.write_out && copied > 0 {
            write_out(&target, (start, copied as u64))?;
        }
        Ok(copied)
    }
}
