//! Threads for requests that block.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};
use quoll_devices::confine::Role;
use quoll_devices::thread::Thread;

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Backlog {
    jobs: VecDeque<Job>,
    threads: Vec<Thread>,
    /// Threads that are not inside a job.
    free: usize,
    closing: bool,
}

struct Shared {
    name: String,
    limit: usize,
    backlog: Mutex<Backlog>,
    arrived: Condvar,
}

/// Runs jobs in parallel, on threads that start on demand and sleep without a timer.
///
/// Dropping it finishes all jobs.
pub(super) struct Pool(Handle);

/// A way to give a [`Pool`] jobs, which its own jobs may hold.
pub(super) struct Handle(Arc<Shared>);

impl Pool {
    /// A pool that grows to `limit` threads called `name`.
    pub(super) fn new(name: &str, limit: usize) -> Self {
        let (name, backlog) = (name.to_owned(), Mutex::default());
        Self(Handle(Arc::new(Shared { name, limit, backlog, arrived: Condvar::new() })))
    }

    pub(super) fn handle(&self) -> Handle {
        Handle(Arc::clone(&self.0.0))
    }
}

impl Handle {
    /// Queues `job`. Jobs start in the order of these calls.
    pub(super) fn run(&self, job: impl FnOnce() + Send + 'static) {
        let mut backlog = self.0.backlog.lock();
        let has_room = backlog.threads.len() < self.0.limit && !backlog.closing;
        if backlog.free <= backlog.jobs.len() && has_room {
            let shared = Arc::clone(&self.0);
            if let Ok(thread) = Thread::spawn(&self.0.name, Role::Share, move || shared.work()) {
                backlog.threads.push(thread);
                backlog.free += 1;
            }
        }
        if backlog.threads.is_empty() {
            // The host has no thread to give, or the pool is closing; slow is better than stuck.
            drop(backlog);
            return job();
        }
        backlog.jobs.push_back(Box::new(job));
        drop(backlog);
        self.0.arrived.notify_one();
    }
}

impl Shared {
    fn work(&self) {
        let mut backlog = self.backlog.lock();
        loop {
            if let Some(job) = backlog.jobs.pop_front() {
                backlog.free -= 1;
                MutexGuard::unlocked(&mut backlog, job);
                backlog.free += 1;
            } else if backlog.closing {
                return;
            } else {
                self.arrived.wait(&mut backlog);
            }
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let Handle(shared) = &self.0;
        let mut backlog = shared.backlog.lock();
        backlog.closing = true;
        let _joined_after_unlocking = std::mem::take(&mut backlog.threads);
        drop(backlog);
        shared.arrived.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    #[test]
    fn jobs_run_side_by_side_up_to_the_limit_and_all_end_before_the_drop() {
        let pool = Pool::new("test", 4);
        let (barrier, done) = (Arc::new(Barrier::new(4)), Arc::new(AtomicUsize::new(0)));
        for _ in 0..40 {
            let (barrier, done) = (barrier.clone(), done.clone());
            pool.handle().run(move || {
                barrier.wait();
                done.fetch_add(1, Ordering::SeqCst);
            });
        }
        assert_eq!(pool.0.0.backlog.lock().threads.len(), 4);
        drop(pool);
        assert_eq!(done.load(Ordering::SeqCst), 40);
    }
}
