//! Memory for translated code: mapped twice, so that no address is both writable and executable.

use std::io;
use std::ptr::null_mut;

use rustix::fs::{MemfdFlags, ftruncate, memfd_create};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

pub(super) const SIZE: usize = 64 << 20;

struct Mapping(*mut u8);

// SAFETY: it is owned like a box.
unsafe impl Send for Mapping {}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and its code is not running.
        _ = unsafe { munmap(self.0.cast(), SIZE) };
    }
}

pub(super) struct Arena {
    writable: Mapping,
    executable: Mapping,
    pub(super) used: usize,
}

impl Arena {
    pub(super) fn new() -> io::Result<Self> {
        let file = memfd_create("quoll-code", MemfdFlags::CLOEXEC)?;
        ftruncate(&file, SIZE as u64)?;
        let map = |right| {
            // SAFETY: the kernel picks the address, so nothing is replaced.
            let start = unsafe {
                mmap(null_mut(), SIZE, ProtFlags::READ | right, MapFlags::SHARED, &file, 0)
            };
            start.map(|start| Mapping(start.cast()))
        };
        Ok(Self { writable: map(ProtFlags::WRITE)?, executable: map(ProtFlags::EXEC)?, used: 0 })
    }

    /// Returns the code's offset.
    pub(super) fn append(&mut self, code: &[u8]) -> u32 {
        let start = self.used.next_multiple_of(16);
        assert!(start + code.len() <= SIZE, "the caller makes room first");
        // SAFETY: the bytes are inside the mapping, and none of its code is running.
        unsafe { self.writable.0.add(start).copy_from(code.as_ptr(), code.len()) };
        self.used = start + code.len();
        start as u32
    }

    pub(super) fn address(&self, offset: u32) -> u64 {
        self.executable.0.addr() as u64 + u64::from(offset)
    }
}
