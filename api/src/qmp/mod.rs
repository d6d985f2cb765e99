//! The QEMU Machine Protocol.

mod client;
mod commands;
mod error;
mod events;
mod output;
mod request;
mod splitter;

use std::sync::Arc;
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use quoll_vmm::{Chardev, VmHandle};

use self::client::Client;
use crate::Error;
use crate::poll::{Latch, readable, wait};

/// Clients served at once. Further ones wait to be accepted.
const MAX_CLIENTS: usize = 256;
const RETRY: Duration = Duration::from_millis(100);
const STACK_SIZE: usize = 1 << 20;

/// Serves QMP for one VM on one character device.
///
/// Each client has a thread, so one that stalls or floods harms no other. Dropping the server sends
/// clients what they are still owed, and closes their connections.
#[derive(Debug)]
pub struct QmpServer {
    closing: Arc<Latch>,
    thread: Option<JoinHandle<()>>,
}

impl QmpServer {
    /// Starts serving.
    pub fn start(vm: VmHandle, chardev: Chardev) -> Result<Self, Error> {
        let closing = Arc::new(Latch::new()?);
        let latch = Arc::clone(&closing);
        let thread = spawn("qmp", move || accept_clients(&vm, chardev, &latch))?;
        Ok(Self { closing, thread: Some(thread) })
    }
}

impl Drop for QmpServer {
    fn drop(&mut self) {
        self.closing.set();
        self.thread.take().map(JoinHandle::join);
    }
}

fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> std::io::Result<JoinHandle<()>> {
    Builder::new().name(name.into()).stack_size(STACK_SIZE).spawn(body)
}

fn accept_clients(vm: &VmHandle, mut chardev: Chardev, closing: &Arc<Latch>) {
    let mut clients: Vec<JoinHandle<()>> = Vec::new();
    loop {
        clients.retain(|client| !client.is_finished());
        // Short of room, descriptors or threads, look again in a while.
        let keeping_up = clients.len() < MAX_CLIENTS
            && chardev.accept().is_ok_and(|connection| {
                let Some(connection) = connection else { return true };
                let (client, closing) = (Client::new(vm.clone(), connection), Arc::clone(closing));
                spawn("qmp-client", move || client.serve(&closing)).map(|c| clients.push(c)).is_ok()
            });
        let listener = readable(chardev.listener().filter(|_| keeping_up));
        if wait(&[closing.interest(), listener], (!keeping_up).then_some(RETRY))[0] {
            break;
        }
    }
    drop(chardev);
    clients.into_iter().for_each(|client| _ = client.join());
}
