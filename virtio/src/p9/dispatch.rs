//! Which thread serves which request.
//!
//! Any call on the host's file system may block, so the device's thread makes none: it hands requests
//! to a pool. But most take a microsecond or two, far less than a kick and two wake-ups. So a thread
//! that has answered one watches the queue for the next, with kicks off, and serves that too.
//!
//! While it serves, nobody looks at the queue. It therefore gives up the watch before a request that
//! is likely to keep others waiting, and a timer takes the watch from it if it was wrong.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use quoll_devices::timer::Timer;

use super::flight::{Flight, Request};
use super::pool::Handle;
use super::server::Server;
use crate::Queue;
use crate::linger::Linger;

/// Requests that can wait on the host at once.
pub(super) const THREADS: usize = 64;
/// A request that is unexpectedly slow holds up others for one or two of these.
const TICK: Duration = Duration::from_millis(1);
/// A request that takes less is over before another thread could wake.
const QUICK: Duration = Duration::from_micros(30);
/// After two requests have overlapped, so many more are expected to have company.
const MEMORY: u8 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Watch {
    /// Kicks are on, and no request waits for a thread to be chosen.
    Off,
    /// A thread is looking at the queue.
    Looking,
    /// That thread is serving a request, and the timer runs.
    Away { since_last_tick: bool },
}

struct State {
    watch: Watch,
    /// Taken from the queue, but not yet given to a thread.
    waiting: VecDeque<Request>,
    /// Given to a thread or to the pool, and not yet served.
    running: usize,
    /// Counts down from [`MEMORY`].
    company: u8,
    /// By type, how long the last request took.
    took: [Duration; 256],
    linger: Linger,
    ticking: bool,
}

pub(super) struct Dispatcher {
    queue: Queue,
    server: Arc<Server>,
    flight: Flight,
    pool: Handle,
    timer: Arc<Timer>,
    /// Also lets one thread at a time drain the queue.
    state: Mutex<State>,
}

impl Dispatcher {
    pub(super) fn new(
        queue: Queue,
        server: Arc<Server>,
        pool: Handle,
        timer: Arc<Timer>,
    ) -> Arc<Self> {
        let state = Mutex::new(State {
            watch: Watch::Off,
            waiting: VecDeque::new(),
            running: 0,
            company: 0,
            took: [Duration::ZERO; 256],
            linger: Linger::default(),
            ticking: false,
        });
        Arc::new(Self { queue, server, flight: Flight::default(), pool, timer, state })
    }

    pub(super) fn kicked(self: &Arc<Self>) {
        let mut state = self.state.lock();
        // Otherwise the kick is a late one, and draining would ask for more of them.
        if state.watch == Watch::Off {
            state.linger.wake(Instant::now());
            self.end_watch(state);
        }
    }

    pub(super) fn tick(self: &Arc<Self>) {
        // Whoever has the lock is not stuck, and may be waiting for this very CPU.
        if let Some(mut state) = self.state.try_lock() {
            match state.watch {
                Watch::Looking => {}
                Watch::Away { since_last_tick: false } => {
                    state.watch = Watch::Away { since_last_tick: true };
                }
                Watch::Away { since_last_tick: true } | Watch::Off => {
                    state.ticking = false;
                    return self.end_watch(state);
                }
            }
        }
        self.timer.set(Some(TICK));
    }

    /// Turns kicks on, and gives all that waits to the pool.
    fn end_watch(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        state.watch = Watch::Off;
        self.queue.drain(|chain| state.waiting.extend(self.flight.begin(chain)));
        state.running += state.waiting.len();
        let waiting: Vec<_> = state.waiting.drain(..).collect();
        drop(state);
        for request in waiting {
            let this = Arc::clone(self);
            self.pool.run(move || this.work(request));
        }
    }

    fn look(&self, state: &mut State) {
        self.queue.drain_quietly(|chain| state.waiting.extend(self.flight.begin(chain)));
    }

    /// Serves `first`, and then others for as long as they keep coming.
    fn work(self: &Arc<Self>, first: Request) {
        // A pause waits for no backlog, which a guest could make as slow as it likes.
        if !self.queue.is_running() {
            self.state.lock().running -= 1;
            return self.flight.postpone(first);
        }
        let mut next = Some(first);
        while let Some(request) = next {
            let start = Instant::now();
            let reply = self.server.serve(request.header, &request.chain);
            let end = Instant::now();

            let mut state = self.state.lock();
            state.took[usize::from(request.header.op)] = end - start;
            state.running -= 1;
            // With a backlog in the pool, this thread is wanted there.
            let watches = state.watch != Watch::Looking && state.running < THREADS;
            if watches {
                state.watch = Watch::Looking;
                // What is there before the answer was sent without waiting for it.
                self.look(&mut state);
            }
            let alone = state.running == 0 && state.waiting.is_empty();
            state.company = if alone { state.company.saturating_sub(1) } else { MEMORY };
            drop(state);

            self.flight.end(request, reply);
            next = watches.then(|| self.watch(end)).flatten();
        }
    }

    /// Waits a short while for a request. If none comes, the watch ends.
    fn watch(self: &Arc<Self>, since: Instant) -> Option<Request> {
        loop {
            let mut state = self.state.lock();
            self.look(&mut state);
            if let Some(request) = state.waiting.pop_front() {
                self.leave_for(&request, state);
                return Some(request);
            }
            if since.elapsed() >= state.linger.window() {
                state.linger.sleep(since);
                self.end_watch(state);
                return None;
            }
            let alone = state.running == 0;
            drop(state);
            // The others may need this very CPU.
            if alone { std::hint::spin_loop() } else { std::thread::yield_now() }
        }
    }

    fn leave_for(self: &Arc<Self>, request: &Request, mut state: MutexGuard<'_, State>) {
        state.running += 1;
        let longest = if state.company > 0 { QUICK } else { TICK };
        if state.took[usize::from(request.header.op)] > longest || state.linger.window().is_zero() {
            return self.end_watch(state);
        }
        state.watch = Watch::Away { since_last_tick: false };
        if !std::mem::replace(&mut state.ticking, true) {
            self.timer.set(Some(TICK));
        }
    }
}
