//! What virtio-9p and virtio-fs have in common: the threads that serve a share's requests, and the
//! handle on its guest's file locks.

use std::sync::Arc;

use quoll_base::confine::Role;
use quoll_base::event_loop::Source;
use quoll_base::thread_pool::ThreadPool;
use quoll_base::timer::Timer;
use quoll_fs::{ShareError, fuse, p9};

use self::dispatch::Dispatcher;
pub(crate) use self::dispatch::{MAX_THREADS, Protocol};
use crate::Queue;

mod dispatch;

/// The threads of one share, and their dispatcher.
pub(crate) struct ShareThreads<P: Protocol> {
    timer: Arc<Timer>,
    /// The dispatcher for the current driver's queues.
    dispatcher: Option<Arc<Dispatcher<P>>>,
    pool: ThreadPool,
}

impl<P: Protocol> ShareThreads<P> {
    /// Creates a pool whose threads have this name. No thread starts before the first request.
    pub(crate) fn new(name: &str) -> Result<Self, ShareError> {
        Ok(Self {
            timer: Arc::new(Timer::new().map_err(ShareError::Timer)?),
            dispatcher: None,
            pool: ThreadPool::new(name, Role::Share, MAX_THREADS),
        })
    }

    /// Returns the event source for which the device must call [`Dispatcher::handle_timer`].
    pub(crate) fn timer_source(&self) -> Source {
        Source::duplex(&self.timer)
    }

    /// Returns the dispatcher for `queues`. If the driver is new, `protocol` is called for it.
    pub(crate) fn dispatcher(
        &mut self,
        queues: &[Queue],
        protocol: impl FnOnce() -> P,
    ) -> &Arc<Dispatcher<P>> {
        self.dispatcher.get_or_insert_with(|| {
            Dispatcher::new(queues.into(), protocol(), self.pool.handle(), Arc::clone(&self.timer))
        })
    }

    /// Returns the protocol of the current driver, if it has had an event.
    pub(crate) fn protocol(&self) -> Option<&P> {
        self.dispatcher.as_ref().map(|dispatcher| &dispatcher.protocol)
    }

    /// Forgets the current driver.
    pub(crate) fn reset(&mut self) {
        self.dispatcher = None;
    }
}

/// A handle on the file locks that a guest holds on the host, for use while its VM is paused.
pub enum GuestLocks {
    /// The locks of a 9p share.
    P9(Arc<p9::Server>),
    /// The locks of a virtio-fs share.
    Fuse(Arc<fuse::Server>),
}

impl GuestLocks {
    /// Releases the locks, so that the VM which takes the guest over can acquire them.
    pub fn release(&self) {
        match self {
            Self::P9(server) => server.release_locks(),
            Self::Fuse(server) => server.release_locks(),
        }
    }

    /// Acquires the locks that were released, or that a snapshot has restored.
    pub fn take(&self) {
        match self {
            Self::P9(server) => server.take_locks(),
            Self::Fuse(server) => server.take_locks(),
        }
    }
}
