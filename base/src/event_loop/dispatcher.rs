//! One round of an event loop: it registers the changes of its source sets, waits in epoll, and
//! calls the handler.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use event_manager::{
    EventManager, EventOps, EventSet, Events, MutEventSubscriber, SubscriberId, SubscriberOps,
};

use super::source_set::{Change, SharedFd};
use super::{Handler, Source, SourceSet, Step};
use crate::log_limit::LogLimit;
use crate::poll::EventNotifier;
use crate::timer::Timer;

const WAKE_TOKEN: u32 = u32::MAX;
const TIMER_TOKEN: u32 = u32::MAX - 1;
/// The epoll data of the first set's members. The handler's tokens are smaller.
const FIRST_SET_DATA: u32 = 1 << 31;
/// The number of events of source sets for which one `epoll_wait` has room.
const SET_EVENTS_PER_ROUND: usize = 64;
/// The timeouts of `epoll_wait` that mean no waiting, and waiting without a limit.
const NO_WAIT: i32 = 0;
const NO_TIMEOUT: i32 = -1;

/// A source set on this loop.
struct AttachedSet {
    set: SourceSet,
    token: u32,
    /// The members that are in epoll. The loop keeps each open until it has removed it. Otherwise a
    /// copy of the descriptor, as in a forked child, could go on reporting events under its number.
    registered: HashMap<RawFd, SharedFd>,
    /// The level-triggered members that cannot be polled, and the events that each has in every
    /// round.
    always_ready: HashMap<RawFd, EventSet>,
    /// True if the handler is to be called for this set when the round ends.
    is_ready: bool,
}

impl AttachedSet {
    fn remove(&mut self, fd: RawFd, ops: &mut EventOps<'_>) -> io::Result<()> {
        self.always_ready.remove(&fd);
        if self.registered.contains_key(&fd) {
            ops.remove(Events::empty_raw(fd)).map_err(to_io)?;
            self.registered.remove(&fd);
        }
        Ok(())
    }

    fn arm(
        &mut self,
        source: SharedFd,
        interest: EventSet,
        data: u32,
        ops: &mut EventOps<'_>,
    ) -> io::Result<()> {
        let fd = source.as_fd().as_raw_fd();
        let events = Events::with_data_raw(fd, data, interest);
        let result =
            if self.registered.contains_key(&fd) { ops.modify(events) } else { ops.add(events) };
        match result.map_err(to_io) {
            Ok(()) => _ = self.registered.insert(fd, source),
            // This is epoll's answer for a file that never makes anybody wait, such as a regular
            // file. As in poll(2), it counts as readable and writable.
            Err(error) if error.raw_os_error() == Some(libc::EPERM) => {
                let ready = interest & (EventSet::IN | EventSet::OUT);
                if ready.is_empty() {
                    return Ok(());
                }
                if interest.contains(EventSet::EDGE_TRIGGERED) {
                    self.is_ready |= self.set.record(fd, ready);
                } else {
                    self.always_ready.insert(fd, ready);
                }
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

impl Drop for AttachedSet {
    fn drop(&mut self) {
        self.registered.clear();
        self.set.detach();
    }
}

struct Subscriber<H> {
    // The sets come first, so that they are free for another loop before the handler's drop offers
    // its back end to one.
    sets: Vec<AttachedSet>,
    handler: H,
}

impl<H: Handler> MutEventSubscriber for Subscriber<H> {
    fn process(&mut self, events: Events, _: &mut EventOps<'_>) {
        match events.data() {
            WAKE_TOKEN => self.handler.woken(),
            // The timer only has to end the wait, after which the handler looks at the clock.
            TIMER_TOKEN => {}
            data @ FIRST_SET_DATA.. => {
                let attached = &mut self.sets[(data - FIRST_SET_DATA) as usize];
                attached.is_ready |= attached.set.record(events.fd(), events.event_set());
            }
            token => self.handler.ready(token),
        }
    }

    // `Dispatcher::new` registers the sources itself, where a failure can be returned.
    fn init(&mut self, _: &mut EventOps<'_>) {}
}

/// An event loop without a thread. [`EventLoop`](super::EventLoop) runs one to its end, and a test can
/// run one round at a time.
pub struct Dispatcher<H: Handler> {
    manager: EventManager<Subscriber<H>>,
    subscriber: SubscriberId,
    waker: Arc<EventNotifier>,
    /// The timer for the handler's deadlines, which is created for the first of them.
    timer: Option<Timer>,
    /// The time for which `timer` was last set.
    deadline: Option<Instant>,
    log: LogLimit,
}

impl<H: Handler> Dispatcher<H> {
    /// Registers `sources`, each with a token below 2^31 for the handler.
    pub fn new(sources: impl IntoIterator<Item = (Source, u32)>, handler: H) -> io::Result<Self> {
        let waker = Arc::new(EventNotifier::new()?);
        let mut fixed = Vec::new();
        let mut sets = Vec::new();
        for (source, token) in sources.into_iter().chain([(Source::input(&waker), WAKE_TOKEN)]) {
            match source {
                Source::Fd(fd, interest) => fixed.push(edge_triggered(fd, token, interest)),
                Source::Set(set) => {
                    set.attach(Arc::clone(&waker))?;
                    sets.push(AttachedSet {
                        set,
                        token,
                        registered: HashMap::new(),
                        always_ready: HashMap::new(),
                        is_ready: false,
                    });
                }
            }
        }
        // The one further event is the timer's.
        let capacity = fixed.len() + 1 + sets.len() * SET_EVENTS_PER_ROUND;
        let mut manager = EventManager::new_with_capacity(capacity).map_err(to_io)?;
        let subscriber = manager.add_subscriber(Subscriber { sets, handler });
        let mut ops = manager.event_ops(subscriber).map_err(to_io)?;
        for events in fixed {
            ops.add(events).map_err(to_io)?;
        }
        Ok(Self {
            manager,
            subscriber,
            waker,
            timer: None,
            deadline: None,
            log: LogLimit::default(),
        })
    }

    pub(super) fn waker(&self) -> Arc<EventNotifier> {
        Arc::clone(&self.waker)
    }

    /// Runs rounds until the handler finishes, and tells it when `stop` has been set.
    pub(super) fn run(&mut self, stop: &AtomicBool) -> io::Result<()> {
        loop {
            let is_stopping = stop.load(Ordering::Acquire);
            let timeout_ms = match self.subscriber()?.handler.before_wait(is_stopping) {
                Step::Wait => {
                    self.clear_deadline();
                    NO_TIMEOUT
                }
                Step::WaitUntil(deadline) => self.set_deadline(deadline),
                Step::Poll => NO_WAIT,
                Step::Finish => return Ok(()),
            };
            self.run_round(timeout_ms)?;
        }
    }

    /// Handles the events that there are, without blocking.
    pub fn dispatch(&mut self) -> io::Result<()> {
        self.run_round(NO_WAIT)
    }

    /// Makes the next wait end at `deadline`, and returns the timeout to use for it.
    fn set_deadline(&mut self, deadline: Instant) -> i32 {
        let delay = deadline.saturating_duration_since(Instant::now());
        if delay.is_zero() {
            return NO_WAIT;
        }
        if self.timer.is_none() {
            self.timer = self.add_timer().ok();
        }
        let Some(timer) = &self.timer else {
            // A handler often waits just because descriptors have run out. The timeout of epoll
            // needs none, but it counts only whole milliseconds.
            return i32::try_from(delay.as_millis() + 1).unwrap_or(i32::MAX);
        };
        if self.deadline.replace(deadline) != Some(deadline) {
            timer.set(Some(delay));
        }
        NO_TIMEOUT
    }

    /// Disarms the timer, so that a deadline which no longer holds causes no wake-up.
    fn clear_deadline(&mut self) {
        if let Some(timer) = &self.timer
            && self.deadline.take().is_some_and(|deadline| deadline > Instant::now())
        {
            timer.set(None);
        }
    }

    fn add_timer(&mut self) -> io::Result<Timer> {
        let timer = Timer::new()?;
        let events = edge_triggered(timer.as_fd().as_raw_fd(), TIMER_TOKEN, EventSet::IN);
        self.manager.event_ops(self.subscriber).map_err(to_io)?.add(events).map_err(to_io)?;
        Ok(timer)
    }

    fn run_round(&mut self, timeout_ms: i32) -> io::Result<()> {
        let has_ready_set = self.update_sets()?;
        let timeout_ms = if has_ready_set { NO_WAIT } else { timeout_ms };
        self.manager.run_with_timeout(timeout_ms).map_err(to_io)?;
        let Subscriber { sets, handler } = self.subscriber()?;
        for attached in sets {
            if std::mem::take(&mut attached.is_ready) {
                handler.ready(attached.token);
            }
        }
        Ok(())
    }

    fn subscriber(&mut self) -> io::Result<&mut Subscriber<H>> {
        self.manager.subscriber_mut(self.subscriber).map_err(to_io)
    }

    /// Brings epoll up to date with the sets' members. Returns whether a set is ready already.
    fn update_sets(&mut self) -> io::Result<bool> {
        // The manager lends either its subscriber or its operations, so the sets are moved out.
        let mut sets = std::mem::take(&mut self.subscriber()?.sets);
        let mut ops = self.manager.event_ops(self.subscriber).map_err(to_io)?;
        for (attached, data) in sets.iter_mut().zip(FIRST_SET_DATA..) {
            let (changes, is_notified) = attached.set.take_changes();
            attached.is_ready = is_notified;
            let count = changes.len();
            for change in changes {
                let (fd, result) = match change {
                    Change::Arm(source, interest) => {
                        (source.as_fd().as_raw_fd(), attached.arm(source, interest, data, &mut ops))
                    }
                    Change::Remove(fd) => (fd, attached.remove(fd, &mut ops)),
                };
                if let Err(error) = result {
                    self.log.warn(format_args!("cannot watch a descriptor with epoll: {error}"));
                    attached.is_ready |= attached.set.record_refusal(fd, error);
                }
            }
            if count > 0 {
                attached.set.mark_applied(count);
            }
            for (&fd, &events) in &attached.always_ready {
                attached.is_ready |= attached.set.record(fd, events);
            }
        }
        let has_ready_set = sets.iter().any(|attached| attached.is_ready);
        self.subscriber()?.sets = sets;
        Ok(has_ready_set)
    }
}

fn edge_triggered(fd: RawFd, data: u32, interest: EventSet) -> Events {
    Events::with_data_raw(fd, data, interest | EventSet::EDGE_TRIGGERED)
}

fn to_io(error: event_manager::Error) -> io::Error {
    match error {
        event_manager::Error::Epoll(errno) => errno.into(),
        other => io::Error::other(other),
    }
}
