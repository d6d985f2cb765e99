//! virtio-balloon: the guest gives pages back to the host, and tells how it uses the rest.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use quoll_devices::state::Saved;
use quoll_devices::timer::Timer;
use rustix::mm::{Advice, madvise};
use virtio_bindings::virtio_ids::VIRTIO_ID_BALLOON;
use vm_memory::{GuestAddress, GuestMemoryBackend, VolatileSlice};

use crate::buffers::Segment;
use crate::{Chain, Config, Device, Fault, Identity, Queue, Wake};

#[cfg(test)]
mod tests;

/// The balloon counts in these, whatever the guest's own page size.
pub const PAGE_SIZE: u64 = 4096;
/// How many kinds of statistics virtio 1.2 has.
pub const STATISTICS: usize = 10;

const F_STATISTICS: u64 = 1 << 1;
const F_DEFLATE_ON_OOM: u64 = 1 << 2;
const F_REPORTING: u64 = 1 << 5;
const INFLATE: usize = 0;
const DEFLATE: usize = 1;
/// Linux sends at most 256 page numbers at a time.
const MAX_PAGES: usize = 4096;
const MAX_ENTRIES: usize = 64;

/// The guest's last report: each value at the index of its tag.
pub type Report = (SystemTime, [Option<u64>; STATISTICS]);

/// The host's side of a balloon.
#[derive(Debug)]
pub struct Controls {
    config: Config,
    timer: Timer,
    interval: Mutex<Option<Duration>>,
    report: Mutex<Option<Report>>,
}

impl Controls {
    /// An empty balloon that asks for no statistics.
    pub fn new() -> io::Result<Self> {
        let config = Config::from(vec![0; 8]).writable(4..8);
        Ok(Self {
            config,
            timer: Timer::new()?,
            interval: Mutex::default(),
            report: Mutex::default(),
        })
    }

    /// Asks the guest to give up this many pages in all.
    pub fn set_target(&self, pages: u32) {
        self.config.update(0, &pages.to_le_bytes());
    }

    /// The pages that the guest says it has given up.
    pub fn pages(&self) -> u32 {
        let mut actual = [0; 4];
        self.config.read(4, &mut actual);
        u32::from_le_bytes(actual)
    }

    /// How often the guest is asked for statistics.
    pub fn interval(&self) -> Option<Duration> {
        *self.interval.lock()
    }

    /// Asks for statistics now and after each `interval`, or with `None` no more.
    pub fn set_interval(&self, interval: Option<Duration>) {
        *self.interval.lock() = interval;
        self.timer.set(interval.map(|_| Duration::ZERO));
    }

    /// The newest statistics.
    pub fn report(&self) -> Option<Report> {
        *self.report.lock()
    }
}

/// The properties of a [`Balloon`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// The guest may take pages back when it runs out.
    pub deflate_on_oom: bool,
    /// The guest tells of pages that it has free, and the host drops them.
    pub free_page_reporting: bool,
}

/// The device.
pub struct Balloon {
    controls: Arc<Controls>,
    options: Options,
    resized: Box<dyn Fn(u32) + Send>,
    /// Queues that are not negotiated take no index.
    statistics_queue: Option<usize>,
    takes_reports: bool,
    /// The buffer at the head of that queue has been read. It stays there until more is wanted.
    has_read: bool,
    wants_more: bool,
    last_pages: u32,
}

impl Balloon {
    /// `resized` is told each new number of pages in the balloon.
    pub fn new(
        controls: Arc<Controls>,
        options: Options,
        resized: impl Fn(u32) + Send + 'static,
    ) -> Self {
        let resized = Box::new(resized);
        Self {
            controls,
            options,
            resized,
            statistics_queue: None,
            takes_reports: false,
            has_read: false,
            wants_more: false,
            last_pages: 0,
        }
    }

    fn note_size(&mut self) {
        let pages = self.controls.pages();
        if std::mem::replace(&mut self.last_pages, pages) != pages {
            (self.resized)(pages);
        }
    }

    fn statistics(&mut self, chain: Chain) -> Option<Chain> {
        if !std::mem::replace(&mut self.has_read, true) {
            let (mut entries, mut values) =
                (chain.readable().take(10 * MAX_ENTRIES), [None; STATISTICS]);
            while let (Some(tag), Some(value)) = (entries.read_obj::<u16>(), entries.read_obj()) {
                if let Some(slot) = values.get_mut(usize::from(tag)) {
                    *slot = Some(value);
                }
            }
            *self.controls.report.lock() = Some((SystemTime::now(), values));
            self.controls.timer.set(self.controls.interval());
        }
        if !std::mem::take(&mut self.wants_more) {
            return Some(chain);
        }
        self.has_read = false;
        chain.complete(0);
        None
    }
}

/// Gives whole pages back to the host. The guest reads them as zero, or as its file has them.
fn discard(pages: VolatileSlice<'_>) {
    let start = pages.ptr_guard_mut().as_ptr().cast();
    // The kernel would round the length up, into memory that is in use.
    let len = pages.len() & !0xfff;
    // SAFETY: the range is guest RAM, which no Rust reference covers, and it stays mapped.
    // The first call is for shared memory, and both refuse a start that is not aligned.
    let _ = unsafe {
        madvise(start, len, Advice::LinuxRemove)
            .or_else(|_| madvise(start, len, Advice::LinuxDontNeed))
    };
}

fn inflate(chain: &Chain, queue: &Queue) {
    let mut numbers = chain.readable().take(4 * MAX_PAGES);
    let mut pages: Vec<u32> = std::iter::from_fn(|| numbers.read_obj()).collect();
    pages.sort_unstable();
    for run in pages.chunk_by(|&a, &b| a.checked_add(1) == Some(b)) {
        let start = GuestAddress(u64::from(run[0]) * PAGE_SIZE);
        if let Ok(pages) = queue.memory().get_slice(start, run.len() << 12) {
            discard(pages);
            queue.mark_written(&[Segment {
                start: pages.ptr_guard_mut().as_ptr(),
                len: pages.len(),
            }]);
        }
    }
}

impl Device for Balloon {
    fn identity(&self) -> Identity {
        let Options { deflate_on_oom, free_page_reporting } = self.options;
        Identity {
            device_type: VIRTIO_ID_BALLOON,
            features: F_STATISTICS
                | if deflate_on_oom { F_DEFLATE_ON_OOM } else { 0 }
                | if free_page_reporting { F_REPORTING } else { 0 },
            queue_sizes: vec![128; 3 + usize::from(free_page_reporting)],
            config: self.controls.config.clone(),
        }
    }

    fn sources(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.controls.timer.as_fd()]
    }

    fn activate(&mut self, features: u64) -> Result<(), Fault> {
        self.statistics_queue = (features & F_STATISTICS != 0).then_some(2);
        self.takes_reports = features & F_REPORTING != 0;
        Ok(())
    }

    fn process(&mut self, wake: Wake, queues: &[Queue]) -> Result<(), Fault> {
        let index = match wake {
            Wake::Queue(index) => Some(index),
            Wake::Source(_) => {
                self.wants_more = true;
                self.statistics_queue
            }
            Wake::Config => {
                self.note_size();
                None
            }
        };
        let Some(queue) = index.map(|index| &queues[index]) else { return Ok(()) };
        if index == self.statistics_queue {
            queue.drain_while(|chain| self.statistics(chain));
            return Ok(());
        }
        queue.drain(|chain| {
            match index {
                Some(INFLATE) => inflate(&chain, queue),
                Some(DEFLATE) => {}
                _ if !self.takes_reports => {}
                _ => chain.writable().slices().for_each(discard),
            }
            chain.complete(0);
        });
        Ok(())
    }

    fn reset(&mut self) {
        (self.has_read, self.wants_more) = (false, false);
        self.note_size();
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn save(&self) -> Result<Saved, String> {
        let mut target = [0; 4];
        self.controls.config.read(0, &mut target);
        Ok(Saved::new(1, &u32::from_le_bytes(target)))
    }

    fn check(&self, saved: &Saved) -> Result<(), String> {
        saved.read::<u32>(1).map(drop)
    }

    fn restore(&mut self, saved: &Saved) {
        // Statistics that wait in their queue are read once more.
        self.controls.set_target(saved.read(1).unwrap_or(0));
        self.note_size();
    }
}
