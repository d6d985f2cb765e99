//! The host memory behind the guest's RAM: allocating it, finding its used pages, and replacing it.
//!
//! Each range of guest physical addresses (GPAs) is one host mapping, aligned for transparent huge
//! pages (THP). For hugetlbfs pages, the RAM is backed by a file on such a mount.

mod backing;
mod page_set;
mod staging;

use std::fs::File;
use std::ops::Range;
use std::ptr::null_mut;
use std::sync::Arc;

use quoll_base::memory::Memory;
use rustix::fs::{MemfdFlags, Mode, OFlags, memfd_create};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};
use vm_memory::mmap::MmapRegionBuilder;
use vm_memory::{FileOffset, GuestAddress, GuestRegionMmap, MmapRegion};

pub(crate) use self::backing::{
    Backing, RamFile, add_pages_at, data_extents, overwrite_pages, ram_offset,
};
pub(crate) use self::page_set::{PAGE, PAGE_LEN, PageSet, is_zero};
pub(crate) use self::staging::{Staging, put_page};
use crate::Registry;
use crate::error::{Context, ErrorKind, Result};
use crate::spec::MemoryFile;

const HUGE_PAGE: usize = 2 << 20;

/// Opens the file that backs guest RAM or a shared memory device.
pub(crate) fn open_file(source: &MemoryFile, registry: &Registry) -> Result<File> {
    let fd = match source {
        MemoryFile::Path(path) => {
            let creation = if path.is_dir() { OFlags::TMPFILE } else { OFlags::CREATE };
            let flags = creation | OFlags::RDWR | OFlags::CLOEXEC;
            rustix::fs::open(path, flags, Mode::RUSR | Mode::WUSR)
                .context(ErrorKind::Config, path.display())?
        }
        MemoryFile::Memfd(name) => memfd_create(name, MemfdFlags::CLOEXEC)
            .context(ErrorKind::Host, format_args!("cannot create the memfd '{name}'"))?,
        MemoryFile::Fd(name) => registry.take_fd(name)?,
    };
    Ok(fd.into())
}

/// Maps RAM for the GPA `ranges`. `file` gives a file to map and whether to share it; without one
/// the RAM is anonymous. A page costs no memory until it is touched.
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

/// Keeps a mapping out of child processes, and optionally asks for transparent huge pages.
fn advise(mapping: &MmapRegion, wants_huge_pages: bool) {
    for advice in
        [Advice::LinuxDontFork].into_iter().chain(wants_huge_pages.then_some(Advice::LinuxHugepage))
    {
        // SAFETY: neither hint changes the content of this mapping, which is ours.
        let _ = unsafe { madvise(mapping.as_ptr().cast(), mapping.size(), advice) };
    }
}

/// Turns transparent huge pages off for a mapping that will be filled only sparsely.
fn disable_huge_pages(mapping: &MmapRegion) {
    // SAFETY: the hint does not change the content of this mapping, which is ours.
    let _ = unsafe { madvise(mapping.as_ptr().cast(), mapping.size(), Advice::LinuxNoHugepage) };
}

/// Creates a mapping that is aligned to a huge page.
///
/// The guest gets huge pages only if host and guest addresses are aligned alike. Linux ensures that
/// since 6.7. Older kernels place a mapping at the top of a gap, so a temporary mapping makes a gap
/// whose top gives the right alignment.
fn map_aligned(size: usize, builder: MmapRegionBuilder) -> std::io::Result<MmapRegion> {
    let span = size.saturating_add(2 * HUGE_PAGE);
    let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
    // SAFETY: the kernel picks the address, so nothing is replaced.
    let start = unsafe { mmap_anonymous(null_mut(), span, ProtFlags::empty(), flags) }?;
    let gap = start.align_offset(HUGE_PAGE) + size;
    // SAFETY: this is the front of the mapping just made, which nothing refers to.
    let _ = unsafe { munmap(start, gap) };
    let region = builder.build().map_err(std::io::Error::other);
    // SAFETY: this is the rest of the temporary mapping, which nothing refers to either.
    let _ = unsafe { munmap(start.wrapping_byte_add(gap), span - gap) };
    region
}
