//! The host memory behind the guest's RAM.

use std::ops::Range;
use std::ptr::null_mut;

use quoll_virtio::Memory;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};
use vm_memory::{GuestAddress, GuestRegionMmap, MmapRegion};

use crate::error::{Context, ErrorKind, Result};

const HUGE_PAGE: usize = 2 << 20;

/// Maps zeroed RAM at `ranges`. A page costs nothing until it is touched.
pub(crate) fn allocate(ranges: &[Range<u64>]) -> Result<Memory> {
    let total: u64 = ranges.iter().map(|range| range.end - range.start).sum();
    let what = format!("cannot map {} MiB for the guest's RAM", total >> 20);
    let region = |range: &Range<u64>| {
        let size = usize::try_from(range.end - range.start).context(ErrorKind::Host, &what)?;
        let mapping = map_aligned(size).context(ErrorKind::Host, &what)?;
        for advice in [Advice::LinuxHugepage, Advice::LinuxDontFork] {
            // SAFETY: neither hint changes the content of this mapping, which is ours.
            let _ = unsafe { madvise(mapping.as_ptr().cast(), size, advice) };
        }
        GuestRegionMmap::new(mapping, GuestAddress(range.start))
            .ok_or_else(|| ErrorKind::Config.error(&what))
    };
    let regions = ranges.iter().map(region).collect::<Result<_>>()?;
    Memory::from_regions(regions).context(ErrorKind::Host, &what)
}

/// The guest gets huge pages only if host and guest addresses are aligned alike. Linux sees to that
/// since 6.7. Older ones place a mapping at the top of a gap, so a plug makes that top aligned.
fn map_aligned(size: usize) -> std::io::Result<MmapRegion> {
    let (span, flags) =
        (size.saturating_add(2 * HUGE_PAGE), MapFlags::PRIVATE | MapFlags::NORESERVE);
    // SAFETY: the kernel picks the address, so nothing is replaced.
    let start = unsafe { mmap_anonymous(null_mut(), span, ProtFlags::empty(), flags) }?;
    let gap = start.align_offset(HUGE_PAGE) + size;
    // SAFETY: this is the front of the mapping just made, which nothing refers to.
    let _ = unsafe { munmap(start, gap) };
    let region = MmapRegion::new(size).map_err(std::io::Error::other);
    // SAFETY: and this is its rest.
    let _ = unsafe { munmap(start.wrapping_byte_add(gap), span - gap) };
    region
}
