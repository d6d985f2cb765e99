//! Several users on one character device, and the keys that switch between them.

mod switch;

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::PollFlags;

use self::switch::{Switch, User};
use super::{Chardev, Connection, Flow, Flush, Port, Pump};
use crate::confine::Role;
use crate::poll::Bell;
use crate::poll::wait;
use crate::thread::Thread;

/// What somebody at a [`Multiplexer`] asks of the program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hotkey {
    /// The escape and `x`: end the VM.
    Quit,
    /// The escape and `s`: sync the disks.
    Sync,
}

#[derive(Debug)]
struct Shared {
    bell: Arc<Bell>,
    arrivals: Mutex<Vec<User>>,
    /// The users have written all that they will.
    closing: AtomicBool,
    /// The reader is no longer waited for.
    hurried: AtomicBool,
}

/// Shares a character device. All users' output goes to it, and its input goes to the one that has
/// the focus. An escape key and `c` move the focus; with `h` it lists the other keys.
#[derive(Debug)]
pub struct Multiplexer {
    shared: Arc<Shared>,
    /// Until the start.
    idle: Option<Chardev>,
    thread: Option<Thread>,
}

impl Multiplexer {
    /// One without users. Nothing flows until [`start`](Self::start).
    pub fn new(chardev: Chardev) -> io::Result<Self> {
        let (closing, hurried) = Default::default();
        let shared =
            Shared { bell: Arc::new(Bell::new()?), arrivals: Mutex::default(), closing, hurried };
        Ok(Self { shared: Arc::new(shared), idle: Some(chardev), thread: None })
    }

    /// The end for one more user, who gets the focus.
    pub fn attach(&self) -> io::Result<Chardev> {
        self.add(false)
    }

    /// The end for a user with a prompt. It is heard only while it has the focus, which it gets at
    /// first only if there is no user of the other kind.
    pub fn attach_prompt(&self) -> io::Result<Chardev> {
        self.add(true)
    }

    fn add(&self, has_prompt: bool) -> io::Result<Chardev> {
        let (ours, theirs) = UnixStream::pair()?;
        let connection = Connection::new(Some(ours.try_clone()?.into()), Some(ours.into()));
        // Telnet's framing keeps a break in its place among the keys.
        let chardev = Chardev::pair(theirs.try_clone()?, theirs).telnet();
        self.shared.arrivals.lock().push(User::new(connection, has_prompt));
        self.shared.bell.ring();
        Ok(chardev)
    }

    /// Starts the flow, with `escape` as the escape key: 1 is Ctrl-a. Later calls do nothing.
    pub fn start(
        &mut self,
        escape: u8,
        pressed: impl Fn(Hotkey) + Send + 'static,
    ) -> io::Result<()> {
        let Some(chardev) = self.idle.take() else { return Ok(()) };
        let (port, shared) = (Port::with_flow(Flow::Console)?, Arc::clone(&self.shared));
        let bell = Arc::clone(&shared.bell);
        let pump = Pump::spawn(chardev, port.clone(), move || bell.ring())?;
        let mut switch = Switch::new(port, escape, Box::new(pressed));
        self.thread = Some(Thread::spawn("mux", Role::Monitor, move || {
            while step(&mut switch, &shared) {}
            pump.flush(&|| shared.hurried.load(Ordering::Acquire));
        })?);
        Ok(())
    }

    /// Waits until the reader has all that the users have written. A drop waits only a short while.
    pub fn finish(mut self) {
        self.shared.closing.store(true, Ordering::Release);
        self.shared.bell.ring();
        self.thread = None;
    }
}

impl Drop for Multiplexer {
    fn drop(&mut self) {
        self.shared.hurried.store(true, Ordering::Release);
        self.shared.closing.store(true, Ordering::Release);
        self.shared.bell.ring();
    }
}

/// Waits for something to do and does it; false at the end.
fn step(switch: &mut Switch, shared: &Shared) -> bool {
    let closing = shared.closing.load(Ordering::Acquire);
    std::mem::take(&mut *shared.arrivals.lock()).into_iter().for_each(|user| switch.add(user));
    switch.take_keys();
    // What is left at the end is no more than the users' sockets hold.
    let has_room = closing || !switch.port.is_congested();
    let mut interests = vec![(Some(shared.bell.as_fd()), PollFlags::IN)];
    for (index, user) in switch.users.iter().enumerate() {
        let heard = user.connection.input().filter(|_| has_room && switch.is_heard(index));
        let fed = user.connection.output().filter(|_| !user.unsent.is_empty());
        interests.extend([(heard, PollFlags::IN), (fed, PollFlags::OUT)]);
    }
    let ready = wait(&interests, closing.then_some(Duration::ZERO));
    if ready[0] {
        shared.bell.silence();
    }
    let mut has_heard = false;
    for (index, ready) in ready[1..].chunks(2).enumerate() {
        if ready[0] {
            switch.hear(index);
            has_heard = true;
        }
        if ready[1] {
            let User { connection, unsent, .. } = &mut switch.users[index];
            unsent.drain(..connection.write(unsent).unwrap_or(unsent.len()));
        }
    }
    switch.forget_departed();
    !closing || has_heard && switch.port.room() > 0
}
