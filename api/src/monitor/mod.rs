//! Serving a monitor of either kind on a character device.

mod client;

use std::sync::Arc;
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use quoll_vmm::Chardev;

pub(crate) use self::client::Protocol;
use crate::context::{Call, Context};
use crate::error::Result;
use crate::poll::{Latch, readable, wait};
use crate::{hmp, qmp};

/// Clients served at once. Further ones wait to be accepted.
const MAX_CLIENTS: usize = 256;
const RETRY: Duration = Duration::from_millis(100);
const STACK_SIZE: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Qmp,
    Human,
}

/// Each client has a thread, so one that stalls or floods harms no other. Dropping the server sends
/// clients what they are still owed, and closes their connections.
#[derive(Debug)]
pub(crate) struct Server {
    closing: Arc<Latch>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    pub(crate) fn start(context: Arc<Context>, chardev: Chardev, mode: Mode) -> Result<Self> {
        let closing = Arc::new(Latch::new()?);
        let latch = Arc::clone(&closing);
        let thread = spawn("monitor", move || accept_clients(&context, chardev, mode, &latch))?;
        Ok(Self { closing, thread: Some(thread) })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.closing.set();
        self.thread.take().map(JoinHandle::join);
    }
}

fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> std::io::Result<JoinHandle<()>> {
    Builder::new().name(name.into()).stack_size(STACK_SIZE).spawn(body)
}

fn accept_clients(context: &Arc<Context>, chardev: Chardev, mode: Mode, closing: &Arc<Latch>) {
    let mut clients: Vec<JoinHandle<()>> = Vec::new();
    loop {
        clients.retain(|client| !client.is_finished());
        // Short of room, descriptors or threads, look again in a while.
        let keeping_up = clients.len() < MAX_CLIENTS
            && chardev.accept().is_ok_and(|connection| {
                let Some(connection) = connection else { return true };
                let call = Call { context: Arc::clone(context), fds: Vec::new(), cpu: 0 };
                let closing = Arc::clone(closing);
                let serve = move || match mode {
                    Mode::Qmp => client::serve(qmp::Session::default(), call, connection, &closing),
                    Mode::Human => {
                        client::serve(hmp::Session::default(), call, connection, &closing)
                    }
                };
                spawn("monitor-client", serve).map(|client| clients.push(client)).is_ok()
            });
        let listener = readable(chardev.listener().filter(|_| keeping_up));
        if wait(&[closing.interest(), listener], (!keeping_up).then_some(RETRY))[0] {
            break;
        }
    }
    // Clients first, so that a pty or a socket's file outlasts their last replies.
    clients.into_iter().for_each(|client| _ = client.join());
}
