//! The JIT's code cache: the host memory that holds translated code.
//!
//! A memfd is mapped twice, once writable and once executable, so that no address is both (W^X).
//! Code is appended until the cache is full, and then the whole cache is flushed.
//!
//! The executable mapping may start with code that is inherited from another vCPU, and shared with
//! its other heirs. A jump in there cannot be chained, and goes through the dispatcher instead. If
//! that happens often, the chunk of code around it is copied into this cache's own memfd.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::ptr::null_mut;

use rustix::fs::{MemfdFlags, ftruncate, memfd_create};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::assembler::Assembler;

pub(super) const SIZE: usize = 64 << 20;
/// The unit in which inherited code is copied. Each copy can take two of the process's mappings.
const CHUNK: usize = 128 << 10;
/// The number of jumps through the dispatcher that take about as long as copying a chunk.
const MAX_UNCHAINED_JUMPS: u16 = 2000;
/// The most code that is shared, which leaves an heir some room for its own.
const MAX_SHARED: usize = SIZE - (4 << 20);

/// A copy of a code cache's content, which never changes.
pub(super) struct SharedCode {
    file: File,
    /// The length of the file, which is a whole number of chunks.
    len: u32,
}

impl SharedCode {
    pub(super) fn len(&self) -> u32 {
        self.len
    }
}

struct Mapping(*mut u8);

// SAFETY: the mapping is uniquely owned, like a `Box`.
unsafe impl Send for Mapping {}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and its code is not running.
        _ = unsafe { munmap(self.0.cast(), SIZE) };
    }
}

/// The two mappings of the translated code, and the number of bytes in use.
pub(super) struct CodeCache {
    writable: Mapping,
    executable: Mapping,
    file: File,
    used: u32,
    /// For each chunk that is still inherited, the number of jumps that could not be chained in it.
    inherited: Vec<Option<u16>>,
}

impl CodeCache {
    pub(super) fn new() -> io::Result<Self> {
        let file = File::from(memfd_create("quoll-code", MemfdFlags::CLOEXEC)?);
        ftruncate(&file, SIZE as u64)?;
        let map = |protection| {
            // SAFETY: the kernel picks the address, so nothing is replaced.
            let start = unsafe {
                mmap(null_mut(), SIZE, ProtFlags::READ | protection, MapFlags::SHARED, &file, 0)
            };
            start.map(|start| Mapping(start.cast()))
        };
        let writable = map(ProtFlags::WRITE)?;
        let executable = map(ProtFlags::EXEC)?;
        Ok(Self { writable, executable, file, used: 0, inherited: Vec::new() })
    }

    /// Copies the code for other caches to inherit. Returns `None` if that fails, or if there is too
    /// much of it.
    pub(super) fn share(&self) -> Option<SharedCode> {
        let len = (self.used as usize).next_multiple_of(CHUNK);
        if len > MAX_SHARED {
            return None;
        }
        let mut file = File::from(memfd_create("quoll-shared-code", MemfdFlags::CLOEXEC).ok()?);
        // SAFETY: the bytes are inside the mapping, and only `&mut self` methods change them.
        file.write_all(unsafe { std::slice::from_raw_parts(self.executable.0, len) }).ok()?;
        Some(SharedCode { file, len: len as u32 })
    }

    /// Maps `bytes` of a file at the same offsets of the executable mapping.
    fn map_executable(&self, file: &File, bytes: Range<usize>) -> io::Result<()> {
        assert!(bytes.end <= SIZE, "code cache overflow");
        let start = self.executable.0.wrapping_add(bytes.start).cast();
        let protection = ProtFlags::READ | ProtFlags::EXEC;
        let flags = MapFlags::SHARED | MapFlags::FIXED;
        // SAFETY: this replaces a part of our own mapping, and none of its code is running.
        unsafe { mmap(start, bytes.len(), protection, flags, file, bytes.start as u64) }?;
        Ok(())
    }

    /// Replaces the content, which must be only the stubs that every cache starts with.
    pub(super) fn inherit(&mut self, code: &SharedCode) -> io::Result<()> {
        self.map_executable(&code.file, 0..code.len as usize)?;
        self.inherited = vec![Some(0); code.len as usize / CHUNK];
        self.used = code.len;
        Ok(())
    }

    /// Returns whether the byte at `offset` can be written. For inherited code, this counts the
    /// attempt, and copies its chunk after many.
    fn make_writable(&mut self, offset: usize) -> bool {
        let chunk = offset / CHUNK;
        let Some(Some(attempts)) = self.inherited.get_mut(chunk) else { return true };
        *attempts += 1;
        if *attempts < MAX_UNCHAINED_JUMPS {
            return false;
        }
        *attempts = 0;
        let start = chunk * CHUNK;
        // SAFETY: the chunk is inside both mappings, which show different files there.
        unsafe { self.writable.0.add(start).copy_from(self.executable.0.add(start), CHUNK) };
        // If the process has too many mappings, the chunk stays as it is.
        let is_copied = self.map_executable(&self.file, start..start + CHUNK).is_ok();
        if is_copied {
            self.inherited[chunk] = None;
        }
        is_copied
    }

    /// Returns the offset at which the next block goes.
    pub(super) fn next(&self) -> u32 {
        self.used.next_multiple_of(16)
    }

    /// Discards the code after the stubs, which end at `end`.
    pub(super) fn truncate(&mut self, end: u32) {
        let inherited_len = self.inherited.len() * CHUNK;
        if inherited_len > 0 && self.map_executable(&self.file, 0..inherited_len).is_err() {
            self.used = inherited_len as u32;
            return;
        }
        self.inherited.clear();
        self.used = end;
    }

    pub(super) fn append(&mut self, code: &Assembler) {
        assert!(code.start >= self.used && code.position() as usize <= SIZE, "code cache overflow");
        let start = code.start as usize;
        let bytes = &code.buffer;
        // SAFETY: the bytes are inside the mapping, and none of its code is running.
        unsafe { self.writable.0.add(start).copy_from(bytes.as_ptr(), bytes.len()) };
        self.used = code.position();
    }

    /// Retargets the jump that ends at offset `end`, and returns its old target. This chains and
    /// unchains blocks. Returns `None` if the jump is in inherited code, and so stays as it is.
    pub(super) fn patch_jump(&mut self, end: u32, target: u32) -> Option<u32> {
        assert!((4..=self.used).contains(&end), "jump lies outside the code cache");
        // The jump's distance may span two chunks.
        if !self.make_writable(end as usize - 4) || !self.make_writable(end as usize - 1) {
            return None;
        }
        let distance = self.writable.0.wrapping_add(end as usize - 4).cast::<[u8; 4]>();
        // SAFETY: the bytes are inside the mapping, and none of its code is running.
        let old = unsafe { distance.replace(target.wrapping_sub(end).to_le_bytes()) };
        Some(u32::from_le_bytes(old).wrapping_add(end))
    }

    /// Returns the executable address of an offset.
    pub(super) fn address(&self, offset: u32) -> u64 {
        self.executable.0.addr() as u64 + u64::from(offset)
    }
}
