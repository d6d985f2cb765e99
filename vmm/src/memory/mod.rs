//! The host memory behind the guest's RAM.

mod backing;
mod pages;
mod staging;

use std::fs::File;
use std::ops::Range;
use std::ptr::null_mut;
use std::sync::Arc;

use quoll_virtio::Memory;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};
use vm_memory::mmap::MmapRegionBuilder;
use vm_memory::{FileOffset, GuestAddress, GuestRegionMmap, MmapRegion};

pub(crate) use self::backing::{Backing, RamFile, data_in};
pub(crate) use self::pages::{PAGE, PAGE_LEN, PageSet, is_zero};
pub(crate) use self::staging::{Staging, put_page};
use crate::error::{Context, ErrorKind, Result};

const HUGE_PAGE: usize = 2 << 20;

/// Maps RAM at `ranges`: from a file, shared or not, or else zeroed. A page costs nothing until it
/// is touched.
pub(crate) fn allocate(ranges: &[Range<u64>], file: Option<&(Arc<File>, bool)>) -> Result<Memory> {
    if ranges.is_empty() {
        return Ok(Memory::new());
    }
    let total: u64 = ranges.iter().map(|range| range.end - range.start).sum();
    let what = format!("cannot map {} MiB for the guest's RAM", total >> 20);
    if let Some((file, _)) = file
        && file.metadata().is_ok_and(|file| file.is_file() && file.len() < total)
    {
        file.set_len(total).context(ErrorKind::Host, &what)?;
    }
    let mut offset = 0;
    let region = |range: &Range<u64>| {
        let size = usize::try_from(range.end - range.start).context(ErrorKind::Host, &what)?;
        let mut builder =
            MmapRegionBuilder::new(size).with_mmap_prot(libc::PROT_READ | libc::PROT_WRITE);
        builder = match file {
            Some((file, shared)) => builder
                .with_file_offset(FileOffset::from_arc(Arc::clone(file), offset))
                .with_mmap_flags(if *shared { libc::MAP_SHARED } else { libc::MAP_PRIVATE }),
            None => builder
                .with_mmap_flags(libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE),
        };
        offset += range.end - range.start;
        let mapping = map_aligned(size, builder).context(ErrorKind::Host, &what)?;
        advise(&mapping, true);
        GuestRegionMmap::new(mapping, GuestAddress(range.start))
            .ok_or_else(|| ErrorKind::Config.error(&what))
    };
    let regions = ranges.iter().map(region).collect::<Result<_>>()?;
    Memory::from_regions(regions).context(ErrorKind::Host, &what)
}

fn advise(mapping: &MmapRegion, wants_huge_pages: bool) {
    for advice in
        [Advice::LinuxDontFork].into_iter().chain(wants_huge_pages.then_some(Advice::LinuxHugepage))
    {
        // SAFETY: neither hint changes the content of this mapping, which is ours.
        let _ = unsafe { madvise(mapping.as_ptr().cast(), mapping.size(), advice) };
    }
}

fn with_small_pages(mapping: &MmapRegion) {
    // SAFETY: the hint does not change the content of this mapping, which is ours.
    let _ = unsafe { madvise(mapping.as_ptr().cast(), mapping.size(), Advice::LinuxNoHugepage) };
}

/// The guest gets huge pages only if host and guest addresses are aligned alike. Linux sees to that
/// since 6.7. Older ones place a mapping at the top of a gap, so a plug makes that top aligned.
fn map_aligned(size: usize, builder: MmapRegionBuilder) -> std::io::Result<MmapRegion> {
    let (span, flags) =
        (size.saturating_add(2 * HUGE_PAGE), MapFlags::PRIVATE | MapFlags::NORESERVE);
    // SAFETY: the kernel picks the address, so nothing is replaced.
    let start = unsafe { mmap_anonymous(null_mut(), span, ProtFlags::empty(), flags) }?;
    let gap = start.align_offset(HUGE_PAGE) + size;
    // SAFETY: this is the front of the mapping just made, which nothing refers to.
    let _ = unsafe { munmap(start, gap) };
    let region = builder.build().map_err(std::io::Error::other);
    // SAFETY: and this is its rest.
    let _ = unsafe { munmap(start.wrapping_byte_add(gap), span - gap) };
    region
}
