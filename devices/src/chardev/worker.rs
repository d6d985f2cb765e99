//! The thread that moves bytes between a [`CharFrontend`] and a [`Chardev`].

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::worker_loop::{FRONTEND, STREAMS, WorkerLoop};
use super::{CharFrontend, Chardev};
use quoll_base::confine::Role;
use quoll_base::event_loop::{EventLoop, Source, SourceSet};

/// A source of output that may still be buffered when a VM ends.
pub trait Flush: Send + Sync {
    /// Blocks until a lossless reader has received every byte, or until `cancelled` returns true.
    fn flush(&self, cancelled: &dyn Fn() -> bool);
}

/// A running worker thread. Dropping it gives the reader a short while to take the last output.
#[derive(Debug)]
pub struct CharWorker {
    frontend: CharFrontend,
    event_loop: EventLoop,
}

impl CharWorker {
    /// Starts the thread. `changed` is called when input has arrived, congestion has ended, or the
    /// host's end has opened or closed.
    pub fn spawn(
        chardev: Chardev,
        frontend: CharFrontend,
        changed: impl Fn() + Send + 'static,
    ) -> io::Result<Self> {
        let connection = chardev.next_connection()?;
        let role = if matches!(chardev.0.source, super::ConnectionSource::Reconnector(_)) {
            Role::Socket
        } else {
            Role::Chardev
        };
        chardev.0.state.lock().user = Arc::downgrade(&frontend.0);
        let set = SourceSet::default();
        let handler =
            WorkerLoop::new(chardev, connection, frontend.clone(), &set, Box::new(changed));
        let sources =
            [(Source::input(&frontend.0.notifier), FRONTEND), (Source::Set(set), STREAMS)];
        let event_loop = EventLoop::spawn("chardev", role, sources, handler)?;
        Ok(Self { frontend, event_loop })
    }
}

impl Flush for CharWorker {
    fn flush(&self, cancelled: &dyn Fn() -> bool) {
        let mut buffers = self.frontend.0.buffers.lock();
        while buffers.lossless && !buffers.stalled && buffers.output.len() + buffers.in_transit > 0
        {
            if cancelled() || self.event_loop.is_finished() {
                return;
            }
            self.frontend.0.progress.wait_for(&mut buffers, Duration::from_millis(50));
        }
    }
}
