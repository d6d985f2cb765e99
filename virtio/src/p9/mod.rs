//! virtio-9p: a host folder, shared over 9P2000.L.
//!
//! Three layers: `dispatch` takes requests from the queue and finds them a thread, `server` knows the
//! protocol and its fids, and `host` alone touches the file system and keeps the guest inside the
//! folder.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use quoll_devices::state::{Saved, same};
use quoll_devices::timer::Timer;
use virtio_bindings::virtio_ids::VIRTIO_ID_9P;

use self::dispatch::{Dispatcher, THREADS};
use self::host::Host;
use self::limits::Limits;
pub use self::options::{Error, Options, SecurityModel};
use self::pool::Pool;
use self::server::{Server, Session};
use crate::{Device, Fault, Identity, Queue, Wake};

mod dispatch;
mod flight;
mod host;
mod limits;
mod options;
mod pool;
mod server;
#[cfg(test)]
mod tests;
mod wire;

const FEATURE_MOUNT_TAG: u64 = 1;
/// A chain may not be longer than its queue, and the largest message spans 259 pages.
const QUEUE_SIZE: u16 = 512;

/// The shared-folder device.
pub struct P9 {
    config: Vec<u8>,
    server: Arc<Server>,
    timer: Arc<Timer>,
    /// For the present driver's queue.
    dispatcher: Option<Arc<Dispatcher>>,
    pool: Pool,
}

/// The locks that a guest holds on the host's files, while its VM is paused.
pub struct Locks(Arc<Server>);

impl Locks {
    /// Frees them, for the VM that takes the guest over.
    pub fn release(&self) {
        self.0.release_locks();
    }

    /// Takes those that were released or restored.
    pub fn take(&self) {
        self.0.take_locks();
    }
}

impl P9 {
    /// The guest's locks.
    pub fn locks(&self) -> Locks {
        Locks(Arc::clone(&self.server))
    }

    /// Opens the folder. The share stays with it, even if it is renamed later.
    pub fn new(options: Options) -> Result<Self, Error> {
        Self::with_limits(options, Limits::of_process())
    }

    fn with_limits(options: Options, limits: Limits) -> Result<Self, Error> {
        options.check_modes()?;
        Ok(Self {
            config: options.config_space()?,
            server: Arc::new(Server::new(Host::new(options, limits)?, limits)),
            timer: Arc::new(Timer::new().map_err(Error::Timer)?),
            dispatcher: None,
            pool: Pool::new("quoll-9p", THREADS),
        })
    }
}

impl Device for P9 {
    fn identity(&self) -> Identity {
        Identity {
            device_type: VIRTIO_ID_9P,
            features: FEATURE_MOUNT_TAG,
            queue_sizes: vec![QUEUE_SIZE],
            config: self.config.clone().into(),
        }
    }

    fn sources(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.timer.as_fd()]
    }

    fn activate(&mut self, _features: u64) -> Result<(), Fault> {
        self.dispatcher = None;
        Ok(())
    }

    fn process(&mut self, wake: Wake, queues: &[Queue]) -> Result<(), Fault> {
        let dispatcher = self.dispatcher.get_or_insert_with(|| {
            let (server, timer) = (Arc::clone(&self.server), Arc::clone(&self.timer));
            Dispatcher::new(queues[0].clone(), server, self.pool.handle(), timer)
        });
        match wake {
            Wake::Queue(_) => dispatcher.kicked(),
            Wake::Source(_) => dispatcher.tick(),
            Wake::Config => {}
        }
        Ok(())
    }

    fn reset(&mut self) {
        self.dispatcher = None;
        self.server.end_session();
    }

    fn sync(&mut self) -> io::Result<()> {
        // The guest's writes are already the host's, like those of any program, and its fsync is real.
        Ok(())
    }

    fn save(&self) -> Result<Saved, String> {
        Ok(Saved::new(1, &(&self.config, self.server.save())))
    }

    fn check(&self, saved: &Saved) -> Result<(), String> {
        let (config, _): (Vec<u8>, Session) = saved.read(1)?;
        let tag = |config: &[u8]| {
            String::from_utf8_lossy(config.get(2..).unwrap_or_default()).into_owned()
        };
        same("tag", tag(&config), tag(&self.config))
    }

    fn restore(&mut self, saved: &Saved) {
        if let Ok((_, session)) = saved.read::<(Vec<u8>, _)>(1) {
            self.server.restore(session);
        }
    }
}
