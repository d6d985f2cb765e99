//! Requests that a limit or a fault holds back. They take no thread while they wait.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use super::request::Request;
use super::{Backend, DiskLimits, DiskOperation};

#[derive(Default)]
pub(super) struct Waiting {
    /// Reads and writes, each in their order.
    throttled: [VecDeque<Request>; 2],
    /// The direction that goes first next, so that neither starves the other.
    turn: usize,
    /// By their time, and their number.
    delayed: BTreeMap<(Instant, u64), Request>,
    count: u64,
    /// Requests that may go now.
    pub(super) ready: Vec<Request>,
}

impl Waiting {
    /// Takes a request in, and settles what the faults do to it.
    pub(super) fn add(&mut self, backend: &Backend, mut request: Request) {
        let mut rules = backend.rules.lock();
        if std::mem::take(&mut rules.healed) {
            self.end_delays();
        }
        let delay;
        (delay, request.injected) = rules.faults.judge(request.operation, &request.bytes);
        if !delay.is_zero() {
            self.count += 1;
            self.delayed.insert((request.arrived + delay, self.count), request);
        } else if rules.throttle.limits == DiskLimits::default()
            && self.throttled.iter().all(VecDeque::is_empty)
        {
            return self.ready.push(request);
        } else {
            self.enqueue(request);
        }
        drop(rules);
        self.advance(backend);
    }

    fn enqueue(&mut self, request: Request) {
        match request.operation {
            DiskOperation::Read => self.throttled[0].push_back(request),
            DiskOperation::Write => self.throttled[1].push_back(request),
            DiskOperation::Flush | DiskOperation::Discard => self.ready.push(request),
        }
    }

    fn end_delays(&mut self) {
        std::mem::take(&mut self.delayed).into_values().for_each(|request| self.enqueue(request));
    }

    /// Readies the requests whose time has come, and sets the timer for the others.
    pub(super) fn advance(&mut self, backend: &Backend) {
        let (mut rules, now) = (backend.rules.lock(), Instant::now());
        if std::mem::take(&mut rules.healed) {
            self.end_delays();
        }
        while let Some(due) = self.delayed.first_entry().filter(|first| first.key().0 <= now) {
            let request = due.remove();
            self.enqueue(request);
        }
        let mut waits = [None, None, self.delayed.keys().next().map(|(time, _)| *time - now)];
        while let Some(side) = [self.turn, 1 - self.turn]
            .into_iter()
            .find(|&side| waits[side].is_none() && !self.throttled[side].is_empty())
        {
            waits[side] = rules.throttle.admit(side == 1, self.throttled[side][0].len(), now).err();
            if waits[side].is_none() {
                self.ready.extend(self.throttled[side].pop_front());
                self.turn = 1 - side;
            }
        }
        if let Some(wait) = waits.into_iter().flatten().min() {
            backend.timer.set(Some(wait));
        }
    }

    /// Fails the reads and writes. Were they served, stopping the device would be a way past any limit.
    pub(super) fn cancel(&mut self) {
        self.end_delays();
        self.throttled.iter_mut().flat_map(|side| side.drain(..)).for_each(Request::cancel);
    }

    /// Ends the delays, and returns what a limit still holds.
    pub(super) fn hurry(&mut self, backend: &Backend) -> Vec<Request> {
        self.end_delays();
        self.advance(backend);
        self.throttled.iter_mut().flat_map(|side| side.drain(..)).collect()
    }
}
