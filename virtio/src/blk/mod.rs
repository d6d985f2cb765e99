//! virtio-blk: a disk on a [`Backend`].

use std::io;
use std::mem::replace;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use quoll_block::Image;
use quoll_devices::log_limit::LogLimit;
use quoll_devices::state::{Saved, same};
use virtio_bindings::virtio_blk::VIRTIO_BLK_F_FLUSH;
use virtio_bindings::virtio_ids::VIRTIO_ID_BLOCK;

pub use self::backend::{Backend, DiskCounters, DiskOperation, DiskStatistics};
pub use self::faults::DiskFault;
use self::medium::Lease;
pub use self::options::Options;
use self::options::WRITE_CACHE;
pub use self::policy::{DiskAction, DiskError, DiskErrorPolicy};
use self::request::{Disk, Request, Started};
pub use self::throttle::{DiskLimit, DiskLimits};
use self::waiting::Waiting;
use crate::linger::Linger;
use crate::{Chain, Config, Device, Fault, Identity, Queue, Wake};

mod backend;
mod faults;
mod medium;
mod options;
mod policy;
mod request;
#[cfg(test)]
mod tests;
mod throttle;
mod waiting;

/// How long the thread stays away from its event loop, at most, while work keeps coming.
const TURN: Duration = Duration::from_millis(2);

/// No request starts while this many bytes are under way. A pause waits for those, and a guest could
/// otherwise ask for a terabyte at once.
const MOST_LOAD: u64 = 256 << 20;

/// The block device. It is read-only if its image is.
pub struct Blk {
    disk: Disk,
    config: Config,
    waiting: Waiting,
    started: quoll_block::Queue<Started>,
    /// The bytes of those.
    load: u64,
    /// Requests are ready, and were left only because of the load.
    is_behind: bool,
    /// While requests are with the host, and while none is.
    linger: [Linger; 2],
    /// Unless the driver can flush, each write must be durable when it completes.
    can_flush: bool,
    /// No request has come since the last pause.
    paused: bool,
    /// It has been in a machine, which syncs every device before it lets go of it.
    installed: bool,
}

impl Blk {
    /// A device on `backend`. It tells `report` of each failure, and that must pause the VM if the
    /// action says so.
    pub fn new(
        backend: Arc<Backend>,
        mut options: Options,
        report: impl Fn(DiskError) + Send + 'static,
    ) -> Result<Self, String> {
        options.check()?;
        options.read_only |= backend.is_read_only();
        let mut started =
            quoll_block::Queue::new(backend.aio).map_err(|error| error.to_string())?;
        started.prepare();
        let config = match &mut *backend.config.lock() {
            Some(_) => return Err("its drive already serves another disk".into()),
            free => free.insert(options.config(backend.sectors())).clone(),
        };
        Ok(Self {
            config,
            waiting: Waiting::default(),
            started,
            load: 0,
            is_behind: false,
            linger: Default::default(),
            can_flush: false,
            paused: false,
            installed: false,
            disk: Disk { backend, options, report: Box::new(report), log: LogLimit::default() },
        })
    }

    fn accept(&mut self, chain: Chain) {
        if std::mem::take(&mut self.paused) {
            self.disk.backend.statistics.lock().stopped_by = None;
        }
        if let Some(request) = self.disk.accept(chain) {
            self.waiting.add(&self.disk.backend, request);
        }
    }

    /// How many of the ready requests may start now.
    fn room(&self) -> usize {
        let add = |load: &mut u64, request: &Request| Some(replace(load, *load + request.len()));
        self.waiting.ready.iter().scan(self.load, add).take_while(|load| *load < MOST_LOAD).count()
    }

    fn start_ready(&mut self) {
        self.is_behind = false;
        if self.waiting.ready.is_empty() {
            return;
        }
        let image = match self.disk.backend.medium.try_lease() {
            Lease::Granted(image) => Some(image),
            Lease::Closed => None,
            Lease::Later => return,
        };
        // Read afresh, since the driver may have switched it just before these requests.
        let write_through = !(self.can_flush && self.config.byte(WRITE_CACHE) != 0);
        let room = self.room();
        for request in self.waiting.ready.drain(..room) {
            let len = request.len();
            if let Some(request) = self.disk.start(request, image.as_ref(), write_through) {
                self.load += len;
                self.started.start(request);
            }
            // The driver can use this answer while the next request is served.
            while let Some((request, result)) = self.started.pop() {
                self.load -= self.disk.finish(request, result);
            }
        }
        self.is_behind = !self.waiting.ready.is_empty();
    }

    /// Sends requests to the host and answers those that have ended. Returns whether any had.
    fn exchange(&mut self) -> bool {
        let mut any = false;
        while let Some((request, result)) = self.started.poll() {
            self.load -= self.disk.finish(request, result);
            any = true;
        }
        any
    }

    /// Starts what is ready too, and signals each queue once.
    fn exchange_for(&mut self, queues: &[Queue]) -> bool {
        let has_work = !self.waiting.ready.is_empty() || !self.started.is_empty();
        Queue::batch_all(if has_work { queues } else { &[] }, || {
            self.start_ready();
            self.exchange()
        })
    }

    /// Serves `queues` for as long as work keeps coming, with their kicks off.
    fn serve(&mut self, queues: &[Queue], woken: usize) {
        let watches = self.linger.iter().any(|linger| !linger.window().is_zero());
        let watched = if watches { queues } else { queues.get(woken..=woken).unwrap_or_default() };
        let (start, mut last_work) = (Instant::now(), None);
        loop {
            let mut busy = false;
            for queue in watched {
                queue.drain_quietly(|chain| {
                    busy = true;
                    self.accept(chain);
                });
            }
            // All are taken in before any starts, so that they can share calls and an interrupt.
            let (busy, now) = (self.exchange_for(queues) || busy, Instant::now());
            if busy && last_work.replace(now).is_none() {
                self.linger.iter_mut().for_each(|linger| linger.wake(start));
            }
            // A wake-up for work that was done while watching teaches nothing.
            let Some(last_work) = last_work else { break };
            let linger = &mut self.linger[usize::from(self.started.is_empty())];
            if now - last_work >= linger.window() {
                linger.sleep(last_work);
                break;
            } else if now - start > TURN
                && let Some(queue) = watched.first()
            {
                return queue.kick();
            }
            match busy || self.started.is_empty() {
                true => std::hint::spin_loop(),
                // What it waits for may need this very CPU, in a thread of ours or of the kernel.
                false => std::thread::yield_now(),
            }
        }
        watched.iter().for_each(|queue| queue.drain(|chain| self.accept(chain)));
    }

    /// The last thing before the thread sleeps.
    fn settle(&mut self, queues: &[Queue]) {
        self.exchange_for(queues);
        self.disk.backend.medium.returned();
        // By way of the event loop, which may have a pause to tell of.
        queues.first().filter(|_| self.is_behind && self.load < MOST_LOAD).inspect(|it| it.kick());
    }

    fn flush(&self) -> Result<(), quoll_block::Error> {
        self.disk.backend.with_image(Image::flush).unwrap_or(Ok(()))
    }
}

impl Device for Blk {
    fn identity(&self) -> Identity {
        let options = &self.disk.options;
        Identity {
            device_type: VIRTIO_ID_BLOCK,
            features: options.features(),
            queue_sizes: vec![options.queue_size; options.queues.into()],
            config: self.config.clone(),
        }
    }

    fn sources(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.disk.backend.timer.as_fd(), self.started.as_fd()]
    }

    fn activate(&mut self, features: u64) -> Result<(), Fault> {
        self.can_flush = features & 1 << VIRTIO_BLK_F_FLUSH != 0;
        Ok(())
    }

    fn process(&mut self, wake: Wake, queues: &[Queue]) -> Result<(), Fault> {
        match wake {
            Wake::Queue(index) => self.serve(queues, index),
            Wake::Source(_) => self.serve(queues, queues.len()),
            Wake::Config => {}
        }
        self.waiting.advance(&self.disk.backend);
        self.settle(queues);
        Ok(())
    }

    fn hurry(&mut self) {
        let throttled = self.waiting.hurry(&self.disk.backend);
        let room = self.room();
        // These get no room, or each reboot would be a way past the limit.
        self.waiting.ready.extend(throttled);
        // One that a fault has hit takes no time, and would be judged anew.
        self.waiting
            .ready
            .extract_if(room.., |it| it.injected.is_none())
            .for_each(Request::postpone);
        self.settle(&[]);
    }

    fn abandon(&mut self) {
        self.waiting.cancel();
        let room = self.room();
        self.waiting.ready.drain(room..).for_each(Request::cancel);
        self.settle(&[]);
    }

    fn reset(&mut self) {
        self.disk.backend.statistics.lock().stopped_by = None;
    }

    fn sync(&mut self) -> io::Result<()> {
        (self.paused, self.installed) = (true, true);
        self.flush().map_err(io::Error::other)
    }

    fn save(&self) -> Result<Saved, String> {
        Ok(Saved::new(1, &(self.disk.options.logical_block_size, self.disk.options.read_only)))
    }

    fn check(&self, saved: &Saved) -> Result<(), String> {
        let (block_size, read_only) = saved.read(1)?;
        same("block size", block_size, self.disk.options.logical_block_size)?;
        same("setting for read-only", read_only, self.disk.options.read_only)
    }

    fn restore(&mut self, _: &Saved) {}
}

impl Drop for Blk {
    fn drop(&mut self) {
        while let Some((request, result)) = self.started.wait() {
            self.disk.finish(request, result);
        }
        self.disk.backend.medium.returned();
        let backend = &self.disk.backend;
        // This flush records the clusters that the last one has freed.
        let closes = self.installed && self.disk.options.closes_backend;
        if let Err(error) = if closes { backend.close() } else { self.flush() } {
            log::error!("{error}");
        }
        *backend.config.lock() = None;
    }
}
