//! Threads that end with their owner.

use std::io;
use std::sync::mpsc::channel;
use std::thread::{Builder, JoinHandle};

use crate::confine::{Role, Scope};

/// Under 2 MiB, so that a stack is never backed by a transparent huge page.
const STACK_SIZE: usize = 1 << 20;

/// A named thread that is joined on drop. Its owner tells it to stop first.
#[derive(Debug)]
pub struct Thread(Option<JoinHandle<()>>);

impl Thread {
    /// Starts `body` on a new thread, which is confined by the time this returns if the caller has a
    /// [`Scope`]. Linux shows the first 15 bytes of `name`.
    pub fn spawn(name: &str, role: Role, body: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        let builder = Builder::new().name(name.replace('\0', "")).stack_size(STACK_SIZE);
        let ((begin, may_fail), (begun, outcome)) = (Scope::hand_down(role), channel());
        let this = Self(Some(builder.spawn(move || {
            let result = begin();
            let goes_on = result.is_ok();
            _ = begun.send(result);
            goes_on.then(body);
        })?));
        if may_fail {
            outcome.recv().map_err(io::Error::other)??;
        }
        Ok(this)
    }

    /// Whether the thread has run to its end.
    pub fn is_finished(&self) -> bool {
        self.0.as_ref().is_none_or(JoinHandle::is_finished)
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        let Some(handle) = self.0.take() else { return };
        // A thread may hold the last reference to its own owner.
        if handle.thread().id() != std::thread::current().id() && handle.join().is_err() {
            log::error!("a thread of the monitor panicked");
        }
    }
}
