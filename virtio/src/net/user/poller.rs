//! Whose turn it is among the host's descriptors, which come and go.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::Instant;

use quoll_devices::poll::Bell;
use quoll_devices::timer::Timer;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};

/// The fewest turns between two looks at the kernel's events, while there is work anyway.
const ROUND: usize = 16;
/// The token of the bell and the timer, which is no descriptor's number.
const OWN: u64 = u64::MAX;

/// A descriptor's turn. Its number may have passed to another since, so this is only a reason to
/// try.
#[derive(Clone, Copy)]
pub(super) struct Turn {
    pub(super) fd: RawFd,
    /// The kernel has told of a change since its last turn.
    pub(super) changed: bool,
}

/// Its own descriptor signals when [`Poller::next`] may have something new.
pub(super) struct Poller {
    epoll: OwnedFd,
    bell: Bell,
    line: VecDeque<RawFd>,
    /// Those in the line, and whether each has changed.
    waiting: HashMap<RawFd, bool>,
    turns_left: usize,
    alarms: BTreeSet<(Instant, RawFd)>,
    alarm_of: HashMap<RawFd, Instant>,
    timer: Timer,
    /// The timer is only ever brought forward, since TCP puts its alarms off all the time.
    timer_at: Option<Instant>,
}

impl Poller {
    pub(super) fn new() -> io::Result<Self> {
        let epoll = epoll::create(CreateFlags::CLOEXEC)?;
        let (bell, timer) = (Bell::new()?, Timer::new()?);
        for own in [bell.as_fd(), timer.as_fd()] {
            epoll::add(&epoll, own, EventData::new_u64(OWN), EventFlags::IN | EventFlags::ET)?;
        }
        let (line, waiting, alarms, alarm_of) = Default::default();
        Ok(Self {
            epoll,
            bell,
            line,
            waiting,
            turns_left: 0,
            alarms,
            alarm_of,
            timer,
            timer_at: None,
        })
    }

    fn add(&self, source: impl AsFd, flags: EventFlags) -> io::Result<()> {
        let token = EventData::new_u64(source.as_fd().as_raw_fd().unsigned_abs().into());
        Ok(epoll::add(&self.epoll, source, token, flags | EventFlags::ET)?)
    }

    /// Gives `source` a turn for each arrival, until it is closed.
    pub(super) fn watch_input(&self, source: impl AsFd) -> io::Result<()> {
        self.add(source, EventFlags::IN)
    }

    /// The same, and also when there is room to write again.
    pub(super) fn watch_both(&self, source: impl AsFd) -> io::Result<()> {
        self.add(source, EventFlags::IN | EventFlags::OUT)
    }

    pub(super) fn ring(&self) {
        self.bell.ring();
    }

    fn line_up(&mut self, fd: RawFd) -> &mut bool {
        self.waiting.entry(fd).or_insert_with(|| {
            self.line.push_back(fd);
            false
        })
    }

    /// Gives `fd` a turn after the others.
    pub(super) fn enqueue(&mut self, fd: RawFd) {
        self.line_up(fd);
    }

    pub(super) fn has_turns(&self) -> bool {
        !self.line.is_empty()
    }

    /// Replaces the time at which `fd` gets a turn.
    pub(super) fn set_alarm(&mut self, fd: RawFd, time: Option<Instant>) {
        if let Some(old) = self.alarm_of.remove(&fd) {
            self.alarms.remove(&(old, fd));
        }
        if let Some(time) = time {
            self.alarm_of.insert(fd, time);
            self.alarms.insert((time, fd));
            self.bring_forward(time);
        }
    }

    fn bring_forward(&mut self, time: Instant) {
        if self.timer_at.is_none_or(|set| time < set) {
            self.timer_at = Some(time);
            self.timer.set(Some(time.saturating_duration_since(Instant::now())));
        }
    }

    pub(super) fn next(&mut self) -> Option<Turn> {
        if self.turns_left == 0 || self.line.is_empty() {
            self.gather();
            self.turns_left = self.line.len().max(ROUND);
        }
        self.turns_left -= 1;
        let fd = self.line.pop_front()?;
        Some(Turn { fd, changed: self.waiting.remove(&fd)? })
    }

    fn gather(&mut self) {
        let mut room = [MaybeUninit::uninit(); 64];
        // Since it does not wait, it cannot fail.
        if let Ok((events, _)) = epoll::wait(&self.epoll, &mut room, Some(&Timespec::default())) {
            for fd in events.iter().filter_map(|event| { event.data }.u64().try_into().ok()) {
                *self.line_up(fd) = true;
            }
        }
        let now = Instant::now();
        if self.timer_at.take_if(|set| *set <= now).is_none() {
            return;
        }
        while let Some(&(time, fd)) = self.alarms.first() {
            if time > now {
                return self.bring_forward(time);
            }
            self.set_alarm(fd, None);
            self.enqueue(fd);
        }
    }

    /// Whether nothing will happen unless a descriptor changes.
    #[cfg(test)]
    pub(super) fn is_at_rest(&self) -> bool {
        self.timer_at.is_none() && self.line.is_empty()
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}
