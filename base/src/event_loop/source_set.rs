//! A set of descriptors that come and go while an event loop waits for them.
//!
//! Only a loop's own thread can reach its `EventManager`. A set therefore queues its changes, and
//! the loop applies them before it next waits. A set can outlast a loop, as a network back end
//! outlasts its NIC: the next loop starts with the members that it has then.

use std::collections::HashMap;
use std::fmt;
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::thread::{self, ThreadId};

use event_manager::EventSet;
use parking_lot::{Condvar, Mutex};

use crate::poll::EventNotifier;

pub(super) type SharedFd = Arc<dyn AsFd + Send + Sync>;

/// A change that the loop has yet to make in epoll.
pub(super) enum Change {
    /// Adds a member, or has its readiness checked afresh if it is in epoll already.
    Arm(SharedFd, EventSet),
    Remove(RawFd),
}

struct Member {
    source: SharedFd,
    token: u64,
    /// The events of interest, with `EDGE_TRIGGERED` unless the member is level-triggered.
    interest: EventSet,
    /// The events that nobody has taken yet.
    events: EventSet,
    /// The reason why epoll has refused the member, until somebody takes it.
    refusal: Option<io::Error>,
}

impl Member {
    fn arm(&self) -> Change {
        Change::Arm(Arc::clone(&self.source), self.interest)
    }
}

/// The loop that waits for a set.
struct Attachment {
    waker: Arc<EventNotifier>,
    /// The loop's thread, once it has run a round.
    thread: Option<ThreadId>,
    changes: Vec<Change>,
}

#[derive(Default)]
struct SetState {
    members: HashMap<RawFd, Member>,
    /// The members that have events, in the order in which they got them.
    ready: Vec<RawFd>,
    is_notified: bool,
    attachment: Option<Attachment>,
    /// The number of changes that were ever queued, and how many of them are done with.
    queued: usize,
    applied: usize,
}

impl SetState {
    /// Returns the attached loop, unless the caller is on its thread.
    fn remote_loop(&self) -> Option<&Attachment> {
        self.attachment.as_ref().filter(|attached| attached.thread != Some(thread::current().id()))
    }

    fn wake_loop(&self) {
        if let Some(attached) = self.remote_loop() {
            attached.waker.notify();
        }
    }

    fn queue(&mut self, change: Change) {
        if let Some(attached) = &mut self.attachment {
            attached.changes.push(change);
            self.queued += 1;
            self.wake_loop();
        }
    }
}

#[derive(Default)]
struct SharedSet {
    state: Mutex<SetState>,
    progress: Condvar,
}

/// A changing set of descriptors, which is one [`Source`](super::Source) of an event loop. Clones
/// refer to the same set, and any thread may use them.
#[derive(Clone, Default)]
pub struct SourceSet(Arc<SharedSet>);

impl fmt::Debug for SourceSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SourceSet").finish_non_exhaustive()
    }
}

impl SourceSet {
    /// Makes `source` a member until the returned guard is dropped. Its events are edge-triggered,
    /// and its present readiness counts as the first.
    ///
    /// A file that cannot be polled, such as a regular file or `/dev/null`, is always ready. If epoll
    /// refuses a member for another reason, the member gets `ERROR` and `HANG_UP` as its last events.
    pub fn watch(
        &self,
        source: &Arc<impl AsFd + Send + Sync + 'static>,
        token: u64,
        interest: EventSet,
    ) -> Watch {
        self.add(source.clone(), token, interest | EventSet::EDGE_TRIGGERED)
    }

    pub(super) fn add(&self, source: SharedFd, token: u64, interest: EventSet) -> Watch {
        let fd = source.as_fd().as_raw_fd();
        let member = Member { source, token, interest, events: EventSet::empty(), refusal: None };
        let mut state = self.0.state.lock();
        state.queue(member.arm());
        let previous = state.members.insert(fd, member);
        debug_assert!(previous.is_none(), "a descriptor has only one watch at a time");
        Watch { set: self.clone(), fd }
    }

    /// Makes the loop call its handler for this set, although no member may have an event.
    pub fn notify(&self) {
        let mut state = self.0.state.lock();
        state.is_notified = true;
        state.wake_loop();
    }

    /// Passes `visit` the token and the events of each member that has had any since the last call.
    /// The set is locked meanwhile, so `visit` must not use it.
    pub fn take_ready(&self, mut visit: impl FnMut(u64, EventSet)) {
        let SetState { members, ready, .. } = &mut *self.0.state.lock();
        for fd in ready.drain(..) {
            if let Some(member) = members.get_mut(&fd) {
                visit(member.token, std::mem::replace(&mut member.events, EventSet::empty()));
            }
        }
    }

    /// Blocks until the loop has released the descriptors whose watches were dropped, so that their
    /// ports are free. The caller must hold no lock that the loop's handler takes.
    pub fn wait_until_released(&self) {
        let mut state = self.0.state.lock();
        let queued = state.queued;
        while state.remote_loop().is_some() && state.applied < queued {
            self.0.progress.wait(&mut state);
        }
    }

    pub(super) fn attach(&self, waker: Arc<EventNotifier>) -> io::Result<()> {
        let mut state = self.0.state.lock();
        if state.attachment.is_some() {
            return Err(io::Error::other("another event loop waits for these sockets already"));
        }
        let changes = Vec::from_iter(state.members.values().map(Member::arm));
        state.queued += changes.len();
        state.attachment = Some(Attachment { waker, thread: None, changes });
        Ok(())
    }

    pub(super) fn detach(&self) {
        let mut state = self.0.state.lock();
        state.attachment = None;
        state.applied = state.queued;
        self.0.progress.notify_all();
    }

    /// Gives the loop's thread the queued changes, and tells it whether the set has been notified.
    pub(super) fn take_changes(&self) -> (Vec<Change>, bool) {
        let mut state = self.0.state.lock();
        let mut changes = Vec::new();
        if let Some(attached) = &mut state.attachment {
            attached.thread.get_or_insert_with(|| thread::current().id());
            changes = std::mem::take(&mut attached.changes);
        }
        (changes, std::mem::take(&mut state.is_notified))
    }

    pub(super) fn mark_applied(&self, count: usize) {
        self.0.state.lock().applied += count;
        self.0.progress.notify_all();
    }

    /// Records the events of a member. Returns false if it has left the set.
    pub(super) fn record(&self, fd: RawFd, events: EventSet) -> bool {
        let SetState { members, ready, .. } = &mut *self.0.state.lock();
        let Some(member) = members.get_mut(&fd) else { return false };
        if member.events.is_empty() {
            ready.push(fd);
        }
        member.events |= events;
        true
    }

    /// Records that epoll has refused a member. Returns false if it has left the set.
    pub(super) fn record_refusal(&self, fd: RawFd, error: io::Error) -> bool {
        if let Some(member) = self.0.state.lock().members.get_mut(&fd) {
            member.refusal = Some(error);
        }
        self.record(fd, EventSet::ERROR | EventSet::HANG_UP)
    }
}

/// A descriptor's membership in a [`SourceSet`]. Dropping it ends the membership. The descriptor
/// stays open until the loop's next round.
#[derive(Debug)]
#[must_use]
pub struct Watch {
    set: SourceSet,
    fd: RawFd,
}

impl Watch {
    /// Makes epoll check the descriptor's readiness afresh, as it does for a new member.
    pub fn rearm(&self) {
        let mut state = self.set.0.state.lock();
        if let Some(change) = state.members.get(&self.fd).map(Member::arm) {
            state.queue(change);
        }
    }

    pub(super) fn fd(&self) -> RawFd {
        self.fd
    }

    /// Takes the events of this member alone. Fails if epoll has refused it.
    pub(super) fn take_events(&self) -> io::Result<EventSet> {
        let SetState { members, ready, .. } = &mut *self.set.0.state.lock();
        let Some(member) = members.get_mut(&self.fd) else { return Ok(EventSet::empty()) };
        ready.retain(|fd| *fd != self.fd);
        let events = std::mem::replace(&mut member.events, EventSet::empty());
        member.refusal.take().map_or(Ok(events), Err)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut state = self.set.0.state.lock();
        let member = state.members.remove(&self.fd);
        if member.as_ref().is_some_and(|member| !member.events.is_empty()) {
            state.ready.retain(|fd| *fd != self.fd);
        }
        state.queue(Change::Remove(self.fd));
    }
}
