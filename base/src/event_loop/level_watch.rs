//! A level-triggered interest in a descriptor, which a handler turns on and off.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use event_manager::EventSet;

use super::{SourceSet, Watch};

/// A place in a [`SourceSet`] for at most one descriptor, which is reported in every round in which
/// it is ready.
///
/// This is for a handler that cannot go on until `EAGAIN`, as an edge requires, because its
/// descriptor has to stay blocking. The handler calls [`set`](Self::set) before each wait, and
/// [`take_ready`](Self::take_ready) when the set is ready. It must withdraw a descriptor that it
/// cannot serve, or else the loop spins.
#[derive(Debug)]
pub struct LevelWatch {
    sources: SourceSet,
    interest: EventSet,
    watch: Option<Watch>,
}

impl LevelWatch {
    /// Creates a watch for the events in `interest`, which has no descriptor yet.
    pub fn new(sources: &SourceSet, interest: EventSet) -> Self {
        Self { sources: sources.clone(), interest, watch: None }
    }

    /// Watches `source` from now on, or nothing. Naming the same descriptor again costs nothing.
    ///
    /// A descriptor has only one watch at a time, so input and output each need their own duplicate.
    pub fn set(&mut self, source: Option<&Arc<impl AsFd + Send + Sync + 'static>>) {
        // The set keeps a member open, so no other descriptor can have its number.
        let fd = source.map(|source| source.as_fd().as_raw_fd());
        if fd != self.watch.as_ref().map(Watch::fd) {
            // An unwanted descriptor leaves epoll, which would otherwise still report its hang-up.
            self.watch = source.map(|source| self.sources.add(source.clone(), 0, self.interest));
        }
    }

    /// Returns whether the descriptor was ready, had hung up or had failed in this round.
    ///
    /// Fails if epoll has refused the descriptor. It is then no longer watched, and the next call of
    /// [`set`](Self::set) tries again.
    pub fn take_ready(&mut self) -> io::Result<bool> {
        let Some(watch) = &self.watch else { return Ok(false) };
        match watch.take_events() {
            Ok(events) => Ok(!events.is_empty()),
            Err(error) => {
                self.watch = None;
                Err(error)
            }
        }
    }
}
