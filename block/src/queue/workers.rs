//! Threads that finish requests with blocking calls.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::job::Job;
use super::{Finished, Request};

const MAX_THREADS: usize = 32;

struct State<R> {
    waiting: VecDeque<Job<R>>,
    finished: Vec<Finished<R>>,
    /// Threads that are not inside a job.
    free: usize,
    closing: bool,
}

struct Shared<R> {
    state: Mutex<State<R>>,
    arrived: Condvar,
    signal: Arc<OwnedFd>,
}

/// They start on demand, and sleep without a timer.
pub(super) struct Workers<R> {
    shared: Arc<Shared<R>>,
    pub(super) threads: Vec<JoinHandle<()>>,
}

impl<R: Request> Workers<R> {
    /// Finished requests are announced on the eventfd `signal`.
    pub(super) fn new(signal: Arc<OwnedFd>) -> Self {
        let (waiting, finished, free, closing) = Default::default();
        let state = State { waiting, finished, free, closing }.into();
        Self {
            shared: Shared { state, arrived: Condvar::new(), signal }.into(),
            threads: Vec::new(),
        }
    }

    pub(super) fn run(&mut self, mut job: Job<R>) {
        job.abandon_step();
        let mut state = self.shared.state.lock();
        if state.free <= state.waiting.len() && self.threads.len() < MAX_THREADS {
            let shared = self.shared.clone();
            if let Ok(thread) =
                thread::Builder::new().name("blk-io".into()).spawn(move || shared.work())
            {
                self.threads.push(thread);
                state.free += 1;
            }
        }
        state.waiting.push_back(job);
        drop(state);
        self.shared.arrived.notify_one();
    }

    /// Moves the finished requests to `target`, and returns how many.
    pub(super) fn take_finished(
        &mut self,
        target: &mut VecDeque<Finished<R>>,
        idle: bool,
    ) -> usize {
        let mut state = self.shared.state.lock();
        // The host has no thread to give. Slow is better than stuck, once nothing that this could
        // wait for depends on the caller.
        if self.threads.is_empty() && idle {
            let job = state.waiting.pop_front();
            state.finished.extend(job.map(Job::finish));
        }
        let count = state.finished.len();
        target.extend(state.finished.drain(..));
        count
    }
}

impl<R: Request> Shared<R> {
    fn work(&self) {
        let mut state = self.state.lock();
        while !state.closing {
            let Some(job) = state.waiting.pop_front() else {
                self.arrived.wait(&mut state);
                continue;
            };
            state.free -= 1;
            let finished = MutexGuard::unlocked(&mut state, || job.finish());
            state.free += 1;
            state.finished.push(finished);
            if state.finished.len() == 1 {
                // Only a counter at 2^64 - 1 refuses a write.
                MutexGuard::unlocked(&mut state, || {
                    _ = rustix::io::write(&self.signal, &1_u64.to_ne_bytes())
                });
            }
        }
    }
}

impl<R> Drop for Workers<R> {
    fn drop(&mut self) {
        self.shared.state.lock().closing = true;
        self.shared.arrived.notify_all();
        // A panic there has been reported already.
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
