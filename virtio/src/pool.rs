//! Threads for requests that block.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};
use quoll_devices::thread::Thread;

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Backlog {
    jobs: VecDeque<Job>,
    /// Threads that are not inside a job.
    free: usize,
    closing: bool,
}

#[derive(Default)]
struct Shared {
    backlog: Mutex<Backlog>,
    arrived: Condvar,
}

/// Runs jobs in parallel, on threads that start on demand and sleep without a timer.
///
/// Dropping it finishes all jobs.
pub struct Pool {
    name: String,
    limit: usize,
    shared: Arc<Shared>,
    threads: Vec<Thread>,
}

impl Pool {
    /// A pool that grows to `limit` threads called `name`.
    pub fn new(name: &str, limit: usize) -> Self {
        Self { name: name.to_owned(), limit, shared: Arc::default(), threads: Vec::new() }
    }

    /// Queues `job`. Jobs start in the order of these calls.
    pub fn run(&mut self, job: impl FnOnce() + Send + 'static) {
        let mut backlog = self.shared.backlog.lock();
        if backlog.free <= backlog.jobs.len() && self.threads.len() < self.limit {
            let shared = Arc::clone(&self.shared);
            if let Ok(thread) = Thread::spawn(&self.name, move || shared.work()) {
                self.threads.push(thread);
                backlog.free += 1;
            }
        }
        if self.threads.is_empty() {
            // The host has no thread to give; slow is better than stuck.
            drop(backlog);
            return job();
        }
        backlog.jobs.push_back(Box::new(job));
        drop(backlog);
        self.shared.arrived.notify_one();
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
        self.shared.backlog.lock().closing = true;
        self.shared.arrived.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    #[test]
    fn jobs_run_side_by_side_up_to_the_limit_and_all_end_before_the_drop() {
        let mut pool = Pool::new("test", 4);
        let (barrier, done) = (Arc::new(Barrier::new(4)), Arc::new(AtomicUsize::new(0)));
        for _ in 0..40 {
            let (barrier, done) = (barrier.clone(), done.clone());
            pool.run(move || {
                barrier.wait();
                done.fetch_add(1, Ordering::SeqCst);
            });
        }
        assert_eq!(pool.threads.len(), 4);
        drop(pool);
        assert_eq!(done.load(Ordering::SeqCst), 40);
    }
}
