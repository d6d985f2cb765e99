//! Memory for translated code: mapped twice, so that no address is both writable and executable.

use std::io;
use std::ptr::null_mut;

use rustix::fs::{MemfdFlags, ftruncate, memfd_create};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::emit::Code;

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
    used: u32,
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

    /// Where the next code goes.
    pub(super) fn next(&self) -> u32 {
        self.used.next_multiple_of(16)
    }

    pub(super) fn truncate(&mut self, end: u32) {
        self.used = end;
    }

    pub(super) fn append(&mut self, code: &Code) {
        assert!(code.start >= self.used && code.here() as usize <= SIZE, "the caller makes room");
        let (start, bytes) = (code.start as usize, &code.all);
        // SAFETY: the bytes are inside the mapping, and none of its code is running.
        unsafe { self.writable.0.add(start).copy_from(bytes.as_ptr(), bytes.len()) };
        self.used = code.here();
    }

    /// Gives the jump that ends at `end` another target, and returns the one that it had.
    pub(super) fn aim(&mut self, end: u32, target: u32) -> u32 {
        assert!((4..=self.used).contains(&end), "a jump is in the code");
        let distance = self.writable.0.wrapping_add(end as usize - 4).cast::<[u8; 4]>();
        // SAFETY: the bytes are inside the mapping, and none of its code is running.
        let old = unsafe { distance.replace(target.wrapping_sub(end).to_le_bytes()) };
        u32::from_le_bytes(old).wrapping_add(end)
    }

    pub(super) fn address(&self, offset: u32) -> u64 {
        self.executable.0.addr() as u64 + u64::from(offset)
    }
}
