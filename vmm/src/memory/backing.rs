//! The backing of the guest's RAM, which is anonymous memory or a file, and replacing its content.
//!
//! The host virtual addresses of the RAM never change, since devices and the accelerator hold them.
//! So a restore maps a file over the RAM, or moves pages into it. Nothing else may use the RAM
//! meanwhile.
//!
//! A mapped snapshot is loaded lazily, by the kernel's own page faults, so userfaultfd is not used.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use quoll_base::memory::Memory;
use rustix::fs::{SeekFrom, seek};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, mmap_anonymous};
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryRegion, GuestRegionMmap};
use zerocopy::IntoBytes;

use super::page_set::{PAGE, PAGE_LEN, PageSet};
use super::{HUGE_PAGE, advise, put_page};

/// The bits of a `/proc/self/pagemap` entry that say that the page is in memory or in swap.
const PM_PRESENT_OR_SWAP: u64 = 3 << 62;
/// The number of pages that are copied at a time.
const COPY_PAGES: u64 = 256;

/// A file that holds the regions of RAM without gaps between them, from the offset `start` on.
#[derive(Clone)]
pub(crate) struct RamFile {
    pub(crate) file: Arc<File>,
    pub(crate) start: u64,
}

/// Returns each region of RAM with its offset in a file that holds them without gaps.
fn regions_with_offsets(memory: &Memory) -> impl Iterator<Item = (&GuestRegionMmap, u64)> {
    memory.iter().scan(0, |end, region| Some((region, std::mem::replace(end, *end + region.len()))))
}

/// Returns the parts of the range `bytes` that are not holes in the file, rounded out to whole
/// pages.
pub(crate) fn data_extents(file: &File, bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let mut next = bytes.start;
    std::iter::from_fn(move || {
        let start = match seek(file, SeekFrom::Data(next)) {
            Err(rustix::io::Errno::NXIO) => return None,
            found => found.map_or(next, |start| start - start % PAGE),
        };
        let end = seek(file, SeekFrom::Hole(start + PAGE - 1)).unwrap_or(bytes.end);
        next = end.max(start + 1).next_multiple_of(PAGE).min(bytes.end);
        Some(start..next).filter(|found| !found.is_empty())
    })
}

impl RamFile {
    /// Adds to `pages` every page that is not a hole in the file.
    fn add_data_pages(&self, memory: &Memory, pages: &mut PageSet) {
        let size: u64 = memory.iter().map(GuestMemoryRegion::len).sum();
        for data in data_extents(&self.file, self.start..self.start + size) {
            add_pages_at(memory, data.start - self.start..data.end - self.start, pages);
        }
    }
}

/// Returns the offset of a guest physical address (GPA) in RAM that is stored without gaps.
pub(crate) fn ram_offset(memory: &Memory, address: u64) -> u64 {
    let below =
        regions_with_offsets(memory).filter(|(region, _)| region.start_addr().0 <= address).last();
    below.map_or(0, |(region, offset)| offset + address - region.start_addr().0)
}

/// Adds to `pages` those at the offsets `bytes` of RAM that is stored without gaps.
pub(crate) fn add_pages_at(memory: &Memory, bytes: Range<u64>, pages: &mut PageSet) {
    for (region, start) in regions_with_offsets(memory) {
        let inside = bytes.start.max(start)..bytes.end.min(start + region.len());
        for offset in inside.step_by(PAGE_LEN) {
            pages.insert((region.start_addr().0 + offset - start) / PAGE);
        }
    }
}

/// Overwrites `pages` with what `read` puts into a buffer for each GPA.
pub(crate) fn overwrite_pages(
    memory: &Memory,
    pages: &PageSet,
    read: impl Fn(&mut [u8], u64) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = Vec::new();
    for run in pages.runs(COPY_PAGES) {
        buffer.resize(usize::try_from(run.end - run.start).map_err(io::Error::other)?, 0);
        read(&mut buffer, run.start)?;
        memory.write_slice(&buffer, GuestAddress(run.start)).map_err(io::Error::other)?;
    }
    Ok(())
}

/// Copies `pages` from `other` into `memory`.
pub(super) fn copy_from(memory: &Memory, other: &Memory, pages: &PageSet) -> io::Result<()> {
    overwrite_pages(memory, pages, |bytes, gpa| {
        other.read_slice(bytes, GuestAddress(gpa)).map_err(io::Error::other)
    })
}

/// What the guest's RAM is currently mapped from.
#[derive(Clone)]
pub(crate) struct Backing {
    pub(crate) file: Option<RamFile>,
    /// Whether the file is mapped with MAP_SHARED. Other processes then see it, so a restore must
    /// write into the mapping instead of replacing it.
    pub(crate) is_shared: bool,
    /// Whether the file is a snapshot, and not one that the user has chosen to hold the RAM.
    maps_snapshot: bool,
    /// The process's `pagemap`, which is opened early because the sandbox may forbid that later.
    pagemap: Option<Arc<File>>,
}

impl Default for Backing {
    fn default() -> Self {
        let pagemap = File::open("/proc/self/pagemap").ok().map(Arc::new);
        Self { file: None, is_shared: false, maps_snapshot: false, pagemap }
    }
}

impl Backing {
    /// Describes RAM that is mapped from `file`. A shared file is locked, so that other VMs can see
    /// that this one writes to it.
    pub(crate) fn new(file: Arc<File>, is_shared: bool) -> Self {
        if is_shared {
            // If the file system has no locks, only the check in `check_exclusive` is lost.
            _ = file.try_lock_shared();
        }
        Self { file: Some(RamFile { file, start: 0 }), is_shared, ..Self::default() }
    }

    /// Fails if another VM shares the file, since replacing this RAM would replace its RAM too.
    pub(crate) fn check_exclusive(&self) -> crate::error::Result<()> {
        let Some(RamFile { file, .. }) = self.file.as_ref().filter(|_| self.is_shared) else {
            return Ok(());
        };
        match (file.try_lock(), file.try_lock_shared()) {
            (Err(std::fs::TryLockError::WouldBlock), _) => Err(crate::error::state_error(
                "another VM has the same file for its RAM; give this one its own mem-path",
            )),
            _ => Ok(()),
        }
    }

    pub(crate) fn maps_snapshot(&self) -> bool {
        self.maps_snapshot
    }

    /// Fails if the mapped snapshot file has been truncated. Its lost pages would pass for zeros.
    pub(crate) fn check_intact(&self, memory: &Memory) -> crate::error::Result<()> {
        let Some(RamFile { file, start }) = self.file.as_ref().filter(|_| self.maps_snapshot)
        else {
            return Ok(());
        };
        let end = start + memory.iter().map(GuestMemoryRegion::len).sum::<u64>();
        if file.metadata().is_ok_and(|metadata| metadata.len() < end) {
            return Err(crate::error::state_error(
                "the snapshot file that this VM was restored from has been truncated, and the \
                 guest's RAM with it; replace or delete such a file instead",
            ));
        }
        Ok(())
    }

    /// Returns all pages that may hold anything but zeros. Reading the other pages could make the
    /// host allocate memory for them.
    pub(crate) fn used_pages(&self, memory: &Memory) -> PageSet {
        let mut pages = PageSet::default();
        let mut entries = vec![0_u64; 4096];
        for region in memory.iter() {
            let first = region.start_addr().0 / PAGE;
            let count = region.len() / PAGE;
            for done in (0..count).step_by(entries.len()) {
                let offset = (region.as_ptr().addr() as u64 / PAGE + done) * 8;
                let is_read = self.pagemap.as_ref().is_some_and(|pagemap| {
                    pagemap.read_exact_at(entries.as_mut_bytes(), offset).is_ok()
                });
                if !is_read {
                    entries.fill(PM_PRESENT_OR_SWAP);
                }
                for (page, entry) in (done..count).zip(&entries) {
                    if entry & PM_PRESENT_OR_SWAP != 0 {
                        pages.insert(first + page);
                    }
                }
            }
        }
        if let Some(file) = &self.file {
            file.add_data_pages(memory, &mut pages);
        }
        pages
    }

    /// Zeroes all of the RAM.
    pub(crate) fn clear(&mut self, memory: &Memory) -> io::Result<()> {
        if !self.is_shared {
            return self.map(memory, None);
        }
        // SAFETY: the range is guest RAM, which no Rust reference covers, and it stays mapped.
        let punch = |region: &GuestRegionMmap| unsafe {
            madvise(region.as_ptr().cast(), region.size(), Advice::LinuxRemove)
        };
        memory
            .iter()
            .try_for_each(punch)
            .or_else(|_| overwrite_pages(memory, &self.used_pages(memory), |_, _| Ok(())))
    }

    /// Zeroes these pages, and returns any whole huge pages among them to the host.
    pub(super) fn zero(&self, memory: &Memory, pages: &PageSet) -> io::Result<()> {
        const HUGE: u64 = HUGE_PAGE as u64;
        for run in pages.runs(u64::MAX) {
            let mut freed = run.start.next_multiple_of(HUGE)..run.end - run.end % HUGE;
            let len = usize::try_from(freed.end.saturating_sub(freed.start)).unwrap_or(0);
            let start = memory.get_host_address(GuestAddress(freed.start)).ok();
            // SAFETY: a run lies in one region of guest RAM, which no Rust reference covers.
            let free =
                |start: *mut u8| unsafe { madvise(start.cast(), len, Advice::LinuxDontNeed) };
            let start = start.filter(|_| len > 0 && self.file.is_none());
            if start.is_none_or(|start| free(start).is_err()) {
                freed = 0..0;
            }
            let mut rest = run.step_by(PAGE_LEN).filter(|address| !freed.contains(address));
            rest.try_for_each(|address| put_page(memory, address, None))
                .ok_or(io::ErrorKind::NotFound)?;
        }
        Ok(())
    }

    /// Replaces the RAM's mappings by private ones of `file`, or by anonymous ones.
    fn map(&mut self, memory: &Memory, file: Option<&RamFile>) -> io::Result<()> {
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        let flags = MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE;
        self.file = file.cloned();
        self.maps_snapshot = file.is_some();
        for (region, file_offset) in regions_with_offsets(memory) {
            let start = region.as_ptr().cast();
            let size = region.size();
            // SAFETY: this replaces just the region's own mapping, by one that allows the same.
            unsafe {
                match file {
                    Some(ram) => {
                        mmap(start, size, protection, flags, &ram.file, ram.start + file_offset)
                    }
                    None => mmap_anonymous(start, size, protection, flags),
                }
            }?;
            advise(region, file.is_none());
        }
        Ok(())
    }

    /// Gives the RAM the content of a file, which must not change while it is in use. Unless the
    /// RAM is shared, pages are read on demand and copied on write.
    pub(crate) fn restore_from_file(&mut self, memory: &Memory, file: &RamFile) -> io::Result<()> {
        if !self.is_shared {
            return self.map(memory, Some(file));
        }
        let mut pages = PageSet::default();
        file.add_data_pages(memory, &mut pages);
        self.clear(memory)?;
        overwrite_pages(memory, &pages, |bytes, gpa| {
            file.file.read_exact_at(bytes, file.start + ram_offset(memory, gpa))
        })
    }

    /// Moves the content of `other`, which is anonymous and has the same layout, into the RAM.
    pub(super) fn move_from(&mut self, memory: &Memory, other: &Memory) -> io::Result<()> {
        const FLAGS: i32 = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP;
        self.clear(memory)?;
        for (to, from) in memory.iter().zip(other.iter()).filter(|_| !self.is_shared) {
            let size = to.size().min(from.size());
            let to = to.as_ptr();
            let from = from.as_ptr().cast();
            // SAFETY: pages move between two mappings of ours, and both stay mapped.
            if unsafe { libc::mremap(from, size, size, FLAGS, to) } == libc::MAP_FAILED {
                // MREMAP_DONTUNMAP needs Linux 5.7. What was not moved is copied below.
                break;
            }
        }
        copy_from(memory, other, &Self { file: None, ..self.clone() }.used_pages(other))
    }
}
