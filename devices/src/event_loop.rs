//! A thread that sleeps until one of its descriptors is ready.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use event_manager::{EventManager, EventOps, EventSet, Events, MutEventSubscriber, SubscriberOps};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::confine::Role;
use crate::thread::Thread;

const WAKE: u32 = u32::MAX;

/// A non-blocking eventfd that child processes do not inherit.
pub fn event_fd() -> io::Result<EventFd> {
    EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)
}

/// The code that runs on an [`EventLoop`].
pub trait Handler: Send + 'static {
    /// The source with this token has become ready.
    fn ready(&mut self, token: u32);

    /// [`EventLoop::wake`] was called.
    fn woken(&mut self) {}
}

struct Control {
    wake: EventFd,
    stop: AtomicBool,
}

/// A running loop. Dropping it ends the thread, which drops the handler.
pub struct EventLoop {
    control: Arc<Control>,
    thread: Thread,
}

impl EventLoop {
    /// Starts a thread that waits for `sources`: descriptors that `handler` keeps open, each with
    /// its token and the events wanted.
    ///
    /// Sources are edge-triggered. So an eventfd or a timer never has to be read, and a source that
    /// the handler cannot serve yet makes nothing spin.
    pub fn spawn(
        name: &str,
        role: Role,
        sources: &[(RawFd, u32, EventSet)],
        handler: impl Handler,
    ) -> io::Result<Self> {
        let control = Arc::new(Control { wake: event_fd()?, stop: AtomicBool::new(false) });
        let mut manager = EventManager::new_with_capacity(sources.len() + 1).map_err(to_io)?;
        let id = manager.add_subscriber(Subscriber(handler));
        let mut ops = manager.event_ops(id).map_err(to_io)?;
        for &(fd, token, events) in
            sources.iter().chain([&(control.wake.as_raw_fd(), WAKE, EventSet::IN)])
        {
            ops.add(Events::with_data_raw(fd, token, events | EventSet::EDGE_TRIGGERED))
                .map_err(to_io)?;
        }
        let shared = Arc::clone(&control);
        let thread = Thread::spawn(name, role, move || {
            while !shared.stop.load(Ordering::Acquire) {
                if let Err(error) = manager.run() {
                    return log::error!("an event loop has stopped: {error}");
                }
            }
        })?;
        Ok(Self { control, thread })
    }

    /// Makes the thread call [`Handler::woken`]. Calls in quick succession may be merged.
    pub fn wake(&self) {
        // Only a counter at 2^64 - 1 refuses a write.
        let _ = self.control.wake.write(1);
    }

    /// Waits for the handler's reply, for as long as its thread lives.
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
        self.control.stop.store(true, Ordering::Release);
        self.wake();
    }
}

struct Subscriber<H>(H);

impl<H: Handler> MutEventSubscriber for Subscriber<H> {
    fn process(&mut self, events: Events, _: &mut EventOps<'_>) {
        match events.data() {
            WAKE => self.0.woken(),
            token => self.0.ready(token),
        }
    }

    // `spawn` registers the sources itself, where a failure can be returned.
    fn init(&mut self, _: &mut EventOps<'_>) {}
}

fn to_io(error: event_manager::Error) -> io::Error {
    match error {
        event_manager::Error::Epoll(errno) => errno.into(),
        other => io::Error::other(other),
    }
}
