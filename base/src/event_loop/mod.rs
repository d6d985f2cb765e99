//! The epoll event loop of every device, network back end and character device, built on `event-manager`.
//!
//! An [`EventLoop`] is a thread that runs a [`Dispatcher`], which calls a [`Handler`] when one of
//! its [`Source`]s is ready. A source is a descriptor that lasts as long as the loop, or a
//! [`SourceSet`] of descriptors that come and go, such as the connections of a NAT. Both kinds are
//! in the loop's one epoll instance.
//!
//! Events are edge-triggered, except those of a [`LevelWatch`]. Before each wait, the handler
//! chooses the loop's next [`Step`], which is how it sets a deadline or ends the loop.

mod dispatcher;
mod level_watch;
mod source_set;
#[cfg(test)]
mod tests;

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

pub use event_manager::EventSet;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

pub use self::dispatcher::Dispatcher;
pub use self::level_watch::LevelWatch;
pub use self::source_set::{SourceSet, Watch};
use crate::confine::Role;
use crate::poll::EventNotifier;
use crate::thread::Thread;

/// Creates a non-blocking eventfd that child processes do not inherit.
pub fn event_fd() -> io::Result<EventFd> {
    EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)
}

/// The code that runs on an [`EventLoop`].
pub trait Handler: Send + 'static {
    /// Handles an event of the source that has this token.
    fn ready(&mut self, token: u32);

    /// Handles a call of [`EventLoop::wake`]. This may also be called without one.
    fn woken(&mut self) {}

    /// Runs before each wait, including the first, and chooses what the loop does next.
    ///
    /// `is_stopping` is true once the [`EventLoop`] is being dropped. The drop blocks until this
    /// returns [`Step::Finish`], so a handler can complete its work first.
    fn before_wait(&mut self, is_stopping: bool) -> Step {
        if is_stopping { Step::Finish } else { Step::Wait }
    }
}

/// What a loop does after [`Handler::before_wait`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Waits for events.
    Wait,
    /// Waits for events, but no longer than until this time. The deadline holds for one wait.
    WaitUntil(Instant),
    /// Handles the events that there are, without waiting.
    Poll,
    /// Ends the thread, which drops the handler.
    Finish,
}

/// Something that a loop waits for.
///
/// Sources are edge-triggered. An eventfd or a timerfd therefore never has to be read, and a source
/// that the handler cannot serve yet does not make the loop spin. The exception is a set's member
/// that a [`LevelWatch`] has added.
#[derive(Clone)]
pub enum Source {
    /// A descriptor that the handler keeps open, and the events of interest.
    Fd(RawFd, EventSet),
    /// A changing set of descriptors. The handler is called once for all events that the set has in
    /// one round.
    Set(SourceSet),
}

impl Source {
    /// Returns a source that is ready when `fd` becomes readable.
    pub fn input(fd: impl AsFd) -> Self {
        Self::Fd(fd.as_fd().as_raw_fd(), EventSet::IN)
    }

    /// Returns a source that is ready when `fd` becomes readable or writable.
    pub fn duplex(fd: impl AsFd) -> Self {
        Self::Fd(fd.as_fd().as_raw_fd(), EventSet::IN | EventSet::OUT)
    }
}

/// A running event loop. Dropping it ends the thread, which drops the handler.
#[derive(Debug)]
pub struct EventLoop {
    waker: Arc<EventNotifier>,
    stop: Arc<AtomicBool>,
    thread: Thread,
}

impl EventLoop {
    /// Starts a thread that waits for `sources`, each of which has a token for the handler.
    pub fn spawn(
        name: &str,
        role: Role,
        sources: impl IntoIterator<Item = (Source, u32)>,
        handler: impl Handler,
    ) -> io::Result<Self> {
        let mut dispatcher = Dispatcher::new(sources, handler)?;
        let waker = dispatcher.waker();
        let stop = Arc::new(AtomicBool::new(false));
        let is_stopped = Arc::clone(&stop);
        let thread = Thread::spawn(name, role, move || {
            if let Err(error) = dispatcher.run(&is_stopped) {
                log::error!("an event loop has stopped: {error}");
            }
        })?;
        Ok(Self { waker, stop, thread })
    }

    /// Makes the thread call [`Handler::woken`]. Calls in quick succession may be merged.
    pub fn wake(&self) {
        self.waker.notify();
    }

    /// Returns whether the loop's thread has ended.
    pub fn is_finished(&self) -> bool {
        self.thread.is_finished()
    }

    /// Blocks until the handler sends a reply. Fails if the loop's thread has ended.
    pub fn await_reply<T>(&self, reply: &Receiver<T>) -> io::Result<T> {
        loop {
            match reply.recv_timeout(Duration::from_secs(1)) {
                Ok(value) => return Ok(value),
                Err(RecvTimeoutError::Timeout) if !self.thread.is_finished() => {}
                Err(_) => return Err(io::Error::other("the device's thread has ended")),
            }
        }
    }
}

impl Drop for EventLoop {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Release);
        self.wake();
    }
}
