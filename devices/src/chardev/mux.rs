//! A multiplexer, like QEMU's `mux=on`: several front ends on one character device, with an escape
//! key to switch between them.

mod keys;

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use self::keys::{MuxState, User};
use super::{CharFrontend, CharWorker, Chardev, Connection, FlowControl, Flush};
use quoll_base::confine::Role;
use quoll_base::event_loop::{EventLoop, Handler, Source, SourceSet, Step};

/// The delay after epoll has refused a user's socket for lack of memory.
const WATCH_RETRY_DELAY: Duration = Duration::from_millis(500);

/// A key of a [`Multiplexer`] that the program has to act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hotkey {
    /// The escape key followed by `x`, which asks to end the VM.
    Quit,
    /// The escape key followed by `s`, which asks to sync the disks.
    Sync,
}

#[derive(Debug)]
struct MuxShared {
    /// The users' sockets. The set is notified when there is a new user, a key or room for output.
    sources: SourceSet,
    new_users: Mutex<Vec<User>>,
    /// True if the multiplexer no longer waits for its reader at the end.
    skip_flush: AtomicBool,
}

/// Shares one character device among several users. Every user's output goes to the device, and the
/// device's input goes to the user that has the focus. The escape key followed by `c` moves the
/// focus, and followed by `h` it lists the other keys.
#[derive(Debug)]
pub struct Multiplexer {
    shared: Arc<MuxShared>,
    /// The character device, until the multiplexer is started.
    idle: Option<Chardev>,
    event_loop: Option<EventLoop>,
}

impl Multiplexer {
    /// Creates a multiplexer without users. No data flows until [`start`](Self::start) is called.
    pub fn new(chardev: Chardev) -> io::Result<Self> {
        let shared = MuxShared {
            sources: SourceSet::default(),
            new_users: Mutex::default(),
            skip_flush: AtomicBool::new(false),
        };
        Ok(Self { shared: Arc::new(shared), idle: Some(chardev), event_loop: None })
    }

    /// Adds a user, who gets the focus, and returns the character device for it.
    pub fn attach(&self) -> io::Result<Chardev> {
        self.add(false)
    }

    /// Adds a user that has a prompt, such as a monitor, and returns the character device for it.
    /// Its output is shown only while it has the focus. It gets the focus at first only if all
    /// other users have prompts too.
    pub fn attach_prompt(&self) -> io::Result<Chardev> {
        self.add(true)
    }

    fn add(&self, has_prompt: bool) -> io::Result<Chardev> {
        let (ours, theirs) = UnixStream::pair()?;
        let connection = Connection::new(Some(ours.try_clone()?.into()), Some(ours.into()));
        // Telnet's framing keeps a break in order with the keys around it.
        let chardev = Chardev::pair(theirs.try_clone()?, theirs).telnet();
        self.shared.new_users.lock().push(User::new(connection, has_prompt, &self.shared.sources));
        self.shared.sources.notify();
        Ok(chardev)
    }

    /// Starts moving data, with `escape` as the escape key: 1 is Ctrl-a. `pressed` is called for
    /// each [`Hotkey`]. Later calls do nothing.
    pub fn start(
        &mut self,
        escape: u8,
        pressed: impl Fn(Hotkey) + Send + 'static,
    ) -> io::Result<()> {
        let Some(chardev) = self.idle.take() else { return Ok(()) };
        let frontend = CharFrontend::with_flow(FlowControl::Console)?;
        let sources = self.shared.sources.clone();
        let worker = CharWorker::spawn(chardev, frontend.clone(), move || sources.notify())?;
        let handler = MuxLoop {
            state: MuxState::new(frontend, escape, Box::new(pressed)),
            shared: Arc::clone(&self.shared),
            worker,
            watch_after: Instant::now(),
            was_stopping: false,
            had_output: false,
        };
        let sources = [(Source::Set(self.shared.sources.clone()), 0)];
        self.event_loop = Some(EventLoop::spawn("mux", Role::Monitor, sources, handler)?);
        Ok(())
    }

    /// Blocks until the reader has all that the users have written. Dropping the multiplexer waits
    /// only a short while.
    pub fn finish(mut self) {
        self.event_loop = None;
    }
}

impl Drop for Multiplexer {
    fn drop(&mut self) {
        self.shared.skip_flush.store(true, Ordering::Release);
    }
}

/// The handler of a multiplexer's event loop.
struct MuxLoop {
    worker: CharWorker,
    state: MuxState,
    shared: Arc<MuxShared>,
    watch_after: Instant,
    /// True if the last round began when the users had written all their output.
    was_stopping: bool,
    /// True if the last round has found output.
    had_output: bool,
}

impl MuxLoop {
    /// Watches just those sockets that the multiplexer can serve now.
    fn update_watches(&mut self, may_read: bool, may_write: bool) {
        for index in 0..self.state.users.len() {
            let may_read = may_read && self.state.is_output_shown(index);
            let User { connection, readable, writable, unsent, .. } = &mut self.state.users[index];
            readable.set(connection.input.as_ref().filter(|_| may_read));
            writable.set(connection.output.as_ref().filter(|_| may_write && !unsent.is_empty()));
        }
    }

    /// Serves the sockets that are ready. Fails if epoll has refused one.
    fn serve_users(&mut self) -> io::Result<()> {
        for index in 0..self.state.users.len() {
            if self.state.users[index].readable.take_ready()? {
                self.state.forward_output(index);
                self.had_output = true;
            }
            let User { connection, writable, unsent, .. } = &mut self.state.users[index];
            if writable.take_ready()? {
                unsent.drain(..connection.write(unsent).unwrap_or(unsent.len()));
            }
        }
        Ok(())
    }
}

impl Handler for MuxLoop {
    fn before_wait(&mut self, is_stopping: bool) -> Step {
        if self.was_stopping && (!self.had_output || self.state.frontend.room() == 0) {
            self.worker.flush(&|| self.shared.skip_flush.load(Ordering::Acquire));
            return Step::Finish;
        }
        self.was_stopping = is_stopping;
        self.had_output = false;
        for user in std::mem::take(&mut *self.shared.new_users.lock()) {
            self.state.add(user);
        }
        self.state.read_keys();
        if is_stopping {
            // The output that is left at the end is bounded by what the users' sockets hold.
            self.update_watches(true, true);
            Step::Poll
        } else if Instant::now() < self.watch_after {
            self.update_watches(false, false);
            Step::WaitUntil(self.watch_after)
        } else {
            self.update_watches(!self.state.frontend.is_congested(), true);
            Step::Wait
        }
    }

    fn ready(&mut self, _: u32) {
        if self.serve_users().is_err() {
            self.watch_after = Instant::now() + WATCH_RETRY_DELAY;
        }
        self.state.remove_closed_users();
    }
}
