//! Guest RAM with nothing around it that the host may touch, so that a stray access is fatal.

use std::io::Write;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicU64, Ordering};

use libc::{MAP_ANONYMOUS, MAP_NORESERVE, MAP_PRIVATE, PROT_NONE, PROT_READ, PROT_WRITE};
use vm_memory::{GuestAddress, GuestMemoryMmap, GuestRegionMmap, MmapRegion};

use super::{PAGE, PRELUDE};
use crate::common::WINDOW_RAM;

/// Each part of the RAM starts at a multiple of this. Each page of the window is a part.
const STRIDE: usize = 16 << 20;
const LEN: usize = 16 * STRIDE;
const FLAGS: i32 = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;

static SEED: AtomicU64 = AtomicU64::new(0);

/// The fault comes again once this returns, and then ends the process.
extern "C" fn name_seed(_: i32) {
    let mut line = [b' '; 64];
    let seed = SEED.load(Ordering::Relaxed);
    _ = writeln!(&mut line[..], "a fault of the host with QUOLL_FUZZ_SEED={seed}");
    // SAFETY: the bytes are there.
    unsafe { libc::write(libc::STDERR_FILENO, line.as_ptr().cast(), line.len()) };
}

pub(super) struct Fence(*mut libc::c_void);

impl Fence {
    pub(super) fn new(seed: u64) -> Self {
        SEED.store(seed, Ordering::Relaxed);
        // SAFETY: all zeros are a valid action.
        let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
        action.sa_sigaction = name_seed as *const () as usize;
        action.sa_flags = libc::SA_RESETHAND | libc::SA_ONSTACK;
        for signal in [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE] {
            // SAFETY: the handler neither locks nor allocates.
            assert_eq!(unsafe { libc::sigaction(signal, &action, null_mut()) }, 0);
        }
        // SAFETY: the kernel picks the address, so nothing is replaced.
        let start = unsafe { libc::mmap(null_mut(), LEN, PROT_NONE, FLAGS, -1, 0) };
        assert_ne!(start, libc::MAP_FAILED);
        Self(start)
    }

    /// # Safety
    ///
    /// The memory must not be used once the fence is gone.
    pub(super) unsafe fn memory(&self) -> GuestMemoryMmap {
        let window = (0..=PRELUDE).map(|page| (WINDOW_RAM + page * PAGE, PAGE));
        let regions =
            [(0, WINDOW_RAM)].into_iter().chain(window).zip(4..).map(|((address, len), place)| {
                let (start, len) =
                    (self.0.wrapping_byte_add(place * STRIDE), len.try_into().unwrap());
                // SAFETY: the part is inside the mapping, which the caller keeps.
                let region = unsafe {
                    assert_eq!(libc::mprotect(start, len, PROT_READ | PROT_WRITE), 0);
                    MmapRegion::build_raw(start.cast(), len, PROT_READ | PROT_WRITE, FLAGS)
                };
                GuestRegionMmap::new(region.unwrap(), GuestAddress(address)).unwrap()
            });
        GuestMemoryMmap::from_regions(regions.collect()).unwrap()
    }
}

impl Drop for Fence {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and nothing uses it any more.
        unsafe { libc::munmap(self.0, LEN) };
    }
}
