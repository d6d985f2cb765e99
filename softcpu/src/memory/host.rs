//! Guest RAM at its host address. Other threads change it at any time, so no reference covers it.

use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

use portable_atomic::AtomicU128;
use rustix::mm::{Advice, madvise};
use vm_memory::{GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

use super::PAGE;

/// A byte of RAM. Every access checks that it stays inside that byte's page.
#[derive(Clone, Copy)]
pub(crate) struct Host(*mut u8);

// SAFETY: guest memory belongs to no thread.
unsafe impl Send for Host {}

/// Runs `$body` with `$cell` as the atomic integer of `$size` bytes at `$host`.
macro_rules! atomically {
    ($host:expr, $size:expr, |$cell:ident| $body:expr) => {{
        let pointer = $host.aligned($size);
        // SAFETY: the place is aligned, so within a page of RAM, which outlives its processors.
        unsafe {
            match $size {
                8 => (|$cell: &AtomicU64| $body)(AtomicU64::from_ptr(pointer.cast())),
                4 => (|$cell: &AtomicU32| $body)(AtomicU32::from_ptr(pointer.cast())),
                2 => (|$cell: &AtomicU16| $body)(AtomicU16::from_ptr(pointer.cast())),
                _ => (|$cell: &AtomicU8| $body)(AtomicU8::from_ptr(pointer)),
            }
        }
    }};
}

#[allow(
    clippy::unnecessary_cast,
    clippy::redundant_closure_call,
    reason = "one body for all sizes"
)]
impl Host {
    /// # Safety
    ///
    /// `memory` must stay mapped for as long as the result is used.
    pub(crate) unsafe fn of(memory: &GuestMemoryMmap, physical: u64) -> Option<Self> {
        let page = memory.get_slice(GuestAddress(physical & !(PAGE - 1)), PAGE as usize).ok()?;
        let start = page.ptr_guard_mut().as_ptr();
        (start.addr() as u64).is_multiple_of(PAGE).then(|| Self(start).at(physical))
    }

    /// # Safety
    ///
    /// It must be in a page that [`address`](Self::address) has named.
    #[inline(always)]
    pub(crate) unsafe fn from_address(address: u64) -> Self {
        Self(std::ptr::with_exposed_provenance_mut(address as usize))
    }

    pub(crate) fn address(self) -> u64 {
        self.0.expose_provenance() as u64
    }

    /// What its page is claimed by.
    pub(crate) fn key(self) -> u32 {
        (self.address() / PAGE) as u32 % super::claims::KEYS
    }

    /// The byte of this page that has the same offset as `address` has in its own.
    #[inline]
    pub(crate) fn at(self, address: u64) -> Self {
        Self(self.0.map_addr(|own| own & !(PAGE as usize - 1) | (address % PAGE) as usize))
    }

    #[inline]
    fn spanning(self, len: usize) -> *mut u8 {
        assert!(len <= PAGE as usize - self.0.addr() % PAGE as usize, "an access leaves its page");
        self.0
    }

    #[inline]
    pub(crate) fn is_aligned(self, size: u8) -> bool {
        self.0.addr() & (usize::from(size) - 1) == 0
    }

    #[inline]
    fn aligned(self, size: u8) -> *mut u8 {
        assert!(self.is_aligned(size), "an atomic access is not aligned");
        self.0
    }

    #[inline]
    pub(crate) fn read(self, bytes: &mut [u8]) {
        // SAFETY: the bytes are in one page of RAM.
        unsafe {
            self.spanning(bytes.len()).copy_to_nonoverlapping(bytes.as_mut_ptr(), bytes.len())
        };
    }

    #[inline]
    pub(crate) fn write(self, bytes: &[u8]) {
        // SAFETY: the bytes are in one page of RAM.
        unsafe { self.spanning(bytes.len()).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
    }

    #[inline]
    pub(crate) fn window<const N: usize>(self) -> [u8; N] {
        let mut bytes = [0; N];
        self.read(&mut bytes);
        bytes
    }

    /// Copies as a string instruction does, upwards, but stops before it would read what it wrote.
    /// Returns the count of bytes, a multiple of `size`.
    pub(crate) fn copy_from(self, source: Self, len: usize, size: usize) -> usize {
        let ahead = self.0.addr().wrapping_sub(source.0.addr());
        let len = len.min(ahead) / size * size;
        // SAFETY: each side is in one page of RAM.
        unsafe { self.spanning(len).copy_from(source.spanning(len), len) };
        len
    }

    /// An aligned value, in the order that x86 promises on any host.
    #[inline]
    pub(crate) fn load(self, size: u8) -> u64 {
        atomically!(self, size, |cell| cell.load(Acquire) as u64)
    }

    #[inline]
    pub(crate) fn store(self, size: u8, value: u64) {
        atomically!(self, size, |cell| cell.store(value as _, Release));
    }

    /// Stores `new` if `old` is there.
    pub(crate) fn replace(self, size: u8, old: u64, new: u64) -> bool {
        atomically!(self, size, |cell| cell
            .compare_exchange(old as _, new as _, SeqCst, SeqCst)
            .is_ok())
    }

    /// The same for sixteen bytes. Returns what was there.
    pub(crate) fn replace_16(self, old: u128, new: u128) -> u128 {
        // SAFETY: the place is aligned, so within a page of RAM.
        let cell = unsafe { AtomicU128::from_ptr(self.aligned(16).cast()) };
        cell.compare_exchange(old, new, SeqCst, SeqCst).unwrap_or_else(|found| found)
    }
}

/// Has the host give `items` their pages in one call, which is cheaper than a fault for each.
pub(crate) fn populate<T>(items: &mut [T]) {
    let start = items.as_mut_ptr().cast::<std::ffi::c_void>();
    let before = start.addr() % PAGE as usize;
    let (start, len) = (start.wrapping_byte_sub(before), before + size_of_val(items));
    // SAFETY: the pages are mapped, and no byte changes. Before Linux 5.14 it just fails.
    _ = unsafe { madvise(start, len, Advice::LinuxPopulateWrite) };
}
