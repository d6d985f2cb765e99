//! The dispatcher, which decides which thread serves which request of a share.
//!
//! Any call on the host's file system may block, so the device's thread makes none: it hands
//! requests to a thread pool. But most calls take a microsecond or two, far less than a
//! notification and two wake-ups. A pool thread that has completed a request therefore polls the
//! queue for the next, with notifications suppressed, and serves that too.
//!
//! While the polling thread serves a request, nobody looks at the queue. The thread therefore stops
//! polling before a request that is likely to keep others waiting, and a timer ends its polling if
//! that guess was wrong.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use quoll_base::timer::Timer;

use crate::{Chain, Queue};
use quoll_base::adaptive_poll::AdaptivePoll;
use quoll_base::thread_pool::PoolHandle;

/// The maximum number of requests that can wait on the host at once.
pub(crate) const MAX_THREADS: usize = 64;
/// The period of the timer. An unexpectedly slow request holds up others for one or two periods.
const TICK: Duration = Duration::from_millis(1);
/// A request that takes less than this is over before another thread could wake.
const FAST_REQUEST: Duration = Duration::from_micros(30);
/// After two requests have overlapped, this many more are expected to overlap with others.
const CONCURRENCY_MEMORY: u8 = 32;

/// The protocol whose requests are dispatched.
pub(crate) trait Protocol: Send + Sync + 'static {
    type Request: Send;
    type Reply;

    /// Takes a chain from a queue, and returns the request in it if that needs a thread. This never
    /// blocks.
    fn begin(&self, chain: Chain) -> Option<Self::Request>;

    /// Returns the request's type, by which its duration is predicted.
    fn kind(request: &Self::Request) -> u8;

    /// Executes a request, which may block on the host's file system.
    fn serve(&self, request: &Self::Request) -> Self::Reply;

    /// Completes a request that has been served.
    fn end(&self, request: Self::Request, reply: Self::Reply);

    /// Sets a request that has not started aside until after a pause.
    fn postpone(&self, request: Self::Request);
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Polling {
    /// Notifications are enabled, and no request waits for a thread to be chosen.
    Off,
    /// A thread is polling the queue.
    Active,
    /// The polling thread is serving a request, and the timer runs.
    Serving { since_last_tick: bool },
}

struct DispatchState<P: Protocol> {
    polling: Polling,
    /// The requests that were taken from the queue, but not yet given to a thread.
    waiting: VecDeque<P::Request>,
    /// The number of requests that were given to a thread or to the pool, and are not served yet.
    running: usize,
    /// Non-zero while requests are expected to overlap. It counts down from [`CONCURRENCY_MEMORY`].
    concurrency: u8,
    /// For each message type, how long its last request took.
    last_duration: [Duration; 256],
    adaptive_poll: AdaptivePoll,
    timer_armed: bool,
}

pub(crate) struct Dispatcher<P: Protocol> {
    /// The device's queues, which are polled together.
    queues: Vec<Queue>,
    pub(crate) protocol: P,
    pool: PoolHandle,
    timer: Arc<Timer>,
    /// The dispatcher's state. Its lock also lets only one thread at a time drain the queues.
    state: Mutex<DispatchState<P>>,
}

impl<P: Protocol> Dispatcher<P> {
    pub(crate) fn new(
        queues: Vec<Queue>,
        protocol: P,
        pool: PoolHandle,
        timer: Arc<Timer>,
    ) -> Arc<Self> {
        let state = Mutex::new(DispatchState {
            polling: Polling::Off,
            waiting: VecDeque::new(),
            running: 0,
            concurrency: 0,
            last_duration: [Duration::ZERO; 256],
            adaptive_poll: AdaptivePoll::default(),
            timer_armed: false,
        });
        Arc::new(Self { queues, protocol, pool, timer, state })
    }

    pub(crate) fn handle_notification(self: &Arc<Self>) {
        let mut state = self.state.lock();
        // In any other state the notification is a late one, and draining would enable more of
        // them.
        if state.polling == Polling::Off {
            state.adaptive_poll.wake(Instant::now());
            self.stop_polling(state);
        }
    }

    pub(crate) fn handle_timer(self: &Arc<Self>) {
        // Whoever holds the lock is not stuck, and may be waiting for this very CPU.
        if let Some(mut state) = self.state.try_lock() {
            match state.polling {
                Polling::Active => {}
                Polling::Serving { since_last_tick: false } => {
                    state.polling = Polling::Serving { since_last_tick: true };
                }
                Polling::Serving { since_last_tick: true } | Polling::Off => {
                    state.timer_armed = false;
                    return self.stop_polling(state);
                }
            }
        }
        self.timer.set(Some(TICK));
    }

    /// Enables notifications, and gives all waiting requests to the pool.
    fn stop_polling(self: &Arc<Self>, mut state: MutexGuard<'_, DispatchState<P>>) {
        state.polling = Polling::Off;
        for queue in &self.queues {
            queue.drain(|chain| state.waiting.extend(self.protocol.begin(chain)));
        }
        state.running += state.waiting.len();
        let waiting: Vec<_> = state.waiting.drain(..).collect();
        drop(state);
        for request in waiting {
            let dispatcher = Arc::clone(self);
            self.pool.run(move || dispatcher.work(request));
        }
    }

    fn collect_requests(&self, state: &mut DispatchState<P>) {
        for queue in &self.queues {
            queue.drain_without_notifications(|chain| {
                state.waiting.extend(self.protocol.begin(chain))
            });
        }
    }

    /// Serves `first`, and then further requests for as long as they keep coming.
    fn work(self: &Arc<Self>, first: P::Request) {
        // A pause does not wait for the backlog, which a guest could make as slow as it likes.
        if !self.queues.iter().any(Queue::is_running) {
            self.state.lock().running -= 1;
            return self.protocol.postpone(first);
        }
        let mut next = Some(first);
        while let Some(request) = next {
            let start = Instant::now();
            let reply = self.protocol.serve(&request);
            let end = Instant::now();

            let mut state = self.state.lock();
            state.last_duration[usize::from(P::kind(&request))] = end - start;
            state.running -= 1;
            // If the pool has a backlog, this thread is needed there.
            let is_poller = state.polling != Polling::Active && state.running < MAX_THREADS;
            if is_poller {
                state.polling = Polling::Active;
                // A request that is available before this reply was sent without waiting for the
                // reply.
                self.collect_requests(&mut state);
            }
            let alone = state.running == 0 && state.waiting.is_empty();
            state.concurrency =
                if alone { state.concurrency.saturating_sub(1) } else { CONCURRENCY_MEMORY };
            drop(state);

            self.protocol.end(request, reply);
            next = if is_poller { self.poll_for_request(end) } else { None };
        }
    }

    /// Polls for a request for a short while. If none comes, polling ends.
    fn poll_for_request(self: &Arc<Self>, since: Instant) -> Option<P::Request> {
        loop {
            let mut state = self.state.lock();
            self.collect_requests(&mut state);
            if let Some(request) = state.waiting.pop_front() {
                self.begin_serving(&request, state);
                return Some(request);
            }
            if since.elapsed() >= state.adaptive_poll.window() {
                state.adaptive_poll.sleep(since);
                self.stop_polling(state);
                return None;
            }
            let alone = state.running == 0;
            drop(state);
            // The other threads may need this very CPU.
            if alone { std::hint::spin_loop() } else { std::thread::yield_now() }
        }
    }

    fn begin_serving(
        self: &Arc<Self>,
        request: &P::Request,
        mut state: MutexGuard<'_, DispatchState<P>>,
    ) {
        state.running += 1;
        let longest = if state.concurrency > 0 { FAST_REQUEST } else { TICK };
        if state.last_duration[usize::from(P::kind(request))] > longest
            || state.adaptive_poll.window().is_zero()
        {
            return self.stop_polling(state);
        }
        state.polling = Polling::Serving { since_last_tick: false };
        if !std::mem::replace(&mut state.timer_armed, true) {
            self.timer.set(Some(TICK));
        }
    }
}
