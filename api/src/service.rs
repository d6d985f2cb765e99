//! A thread that serves clients for as long as its owner lives.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use quoll_vmm::internal::confine::Role;
use quoll_vmm::internal::thread::Thread;

/// Dropping it tells the thread to end, and waits for that.
#[derive(Debug)]
pub(crate) struct Service {
    // Dropped in this order.
    _open: PipeWriter,
    _thread: Thread,
}

impl Service {
    pub(crate) fn start(
        name: &str,
        body: impl FnOnce(Closing) + Send + 'static,
    ) -> io::Result<Self> {
        let (closing, open) = io::pipe()?;
        let thread = Thread::spawn(name, Role::Monitor, move || body(Closing(Arc::new(closing))))?;
        Ok(Self { _open: open, _thread: thread })
    }
}

/// How a [`Service`]'s threads hear of its end.
#[derive(Clone)]
pub(crate) struct Closing(Arc<PipeReader>);

impl Closing {
    /// Becomes readable at the end, and stays so.
    pub(crate) fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.0.as_fd())
    }
}
