//! Passing this process's signals on to the command.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use libc::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH};
use quoll_vmm::internal::confine::Role;
use quoll_vmm::internal::thread::Thread;
use quoll_vmm::run::Remote;

use crate::signals::{block, catch_fatal, leave_for, take};

/// A guest may be frozen, so a request to end that is repeated after this long is obeyed here.
const PATIENCE: Duration = Duration::from_secs(2);

/// Call before any other thread exists. Until there is a recipient, a signal ends the process.
pub(super) fn pass_on() -> io::Result<Arc<OnceLock<Remote>>> {
    catch_fatal();
    let set = block(&[SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH]);
    let recipient = Arc::<OnceLock<Remote>>::default();
    let shared = Arc::clone(&recipient);
    let mut first_asked = None;
    let serve = move || loop {
        match (take(&set), shared.get()) {
            (SIGWINCH, remote) => remote
                .zip(super::terminal::size())
                .into_iter()
                .for_each(|(it, size)| it.resize(size.0, size.1)),
            (signal @ (SIGINT | SIGTERM), Some(_))
                if first_asked.get_or_insert_with(Instant::now).elapsed() > PATIENCE =>
            {
                leave_for(signal)
            }
            (signal, Some(remote)) => remote.signal(signal),
            (signal, None) => leave_for(signal),
        }
    };
    // It lasts as long as the process.
    Thread::spawn("signals", Role::Device, serve).map(std::mem::forget).map(|()| recipient)
}
