//! The Ctrl-a keys, between a character device and its user.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use quoll_vmm::{Chardev, Connection, VmHandle};

use crate::error::{Error, Result};
use crate::poll::{Latch, readable, wait, writable};

const ESCAPE: u8 = 0x01;
const HELP: &str =
    "\r\nC-a h    print this help\r\nC-a x    exit emulator\r\nC-a C-a  sends C-a\r\n";
/// Nothing more is read in a direction while this much waits in it.
const BACKLOG: usize = 64 << 10;
/// The output that is kept at least for a client that is late or slow.
const KEPT: usize = 1 << 20;
/// How long the last output may wait for its reader, when the VM was told to quit.
const PATIENCE: Duration = Duration::from_millis(500);

pub(crate) struct Mux {
    outer: Chardev,
    client: Option<Connection>,
    inner: Connection,
    to_client: Vec<u8>,
    to_inner: Vec<u8>,
    escaped: bool,
}

impl Mux {
    /// Wraps `outer`, and returns what its user gets instead.
    pub(crate) fn new(mut outer: Chardev) -> Result<(Self, Chardev)> {
        let (ours, theirs) = UnixStream::pair()?;
        let inner = Chardev::pair(ours.try_clone()?, ours).accept()?;
        let inner = inner.ok_or_else(|| Error::new("a pipe has no connection"))?;
        let (client, to_client, to_inner) = (outer.accept()?, Vec::new(), Vec::new());
        let mux = Self { outer, client, inner, to_client, to_inner, escaped: false };
        Ok((mux, Chardev::pair(theirs.try_clone()?, theirs)))
    }

    pub(crate) fn start(self, vm: VmHandle) -> Result<RunningMux> {
        let hurry = Arc::new(Latch::new()?);
        let latch = Arc::clone(&hurry);
        let thread =
            std::thread::Builder::new().name("mux".into()).spawn(move || self.run(&vm, &latch))?;
        Ok(RunningMux { hurry, thread: Some(thread) })
    }

    fn run(mut self, vm: &VmHandle, hurry: &Latch) {
        let (mut buffer, mut hurried) = ([0; 4096], false);
        loop {
            let input = self.client.as_ref().and_then(Connection::input);
            let output = self.client.as_ref().and_then(Connection::output);
            let lossless =
                output.is_some() && !self.client.as_ref().is_some_and(Connection::is_client);
            if !lossless && self.to_client.len() > 2 * KEPT {
                self.to_client.drain(..self.to_client.len() - KEPT);
            }
            let output = output.filter(|_| !self.to_client.is_empty());
            if output.is_none() && self.inner.input().is_none() {
                return;
            }
            let has_room = self.to_inner.len() < BACKLOG && self.to_client.len() < 4 * KEPT;
            let impatient = hurried || !lossless && self.inner.input().is_none();
            let ready = wait(
                &[
                    hurry.interest().filter(|_| !hurried),
                    readable(self.outer.listener().filter(|_| input.is_none())),
                    readable(input.filter(|_| has_room)),
                    writable(output),
                    readable(
                        self.inner.input().filter(|_| !lossless || self.to_client.len() < BACKLOG),
                    ),
                    writable(self.inner.output().filter(|_| !self.to_inner.is_empty())),
                ],
                impatient.then_some(PATIENCE),
            );
            if !ready.contains(&true) {
                return;
            }
            hurried |= ready[0];
            if let (true, Some(client)) = (ready[3], &mut self.client) {
                self.to_client.drain(..client.write(&self.to_client).unwrap_or(0));
            }
            if let (true, Some(client)) = (ready[2], &mut self.client) {
                let count = client.read(&mut buffer);
                buffer[..count].iter().for_each(|&key| self.key(key, vm));
            }
            if ready[4] {
                let count = self.inner.read(&mut buffer);
                self.to_client.extend(&buffer[..count]);
            }
            if ready[5] {
                self.to_inner.drain(..self.inner.write(&self.to_inner).unwrap_or(0));
            }
            if ready[1] {
                self.client = self.outer.accept().ok().flatten().or(self.client.take());
            }
        }
    }

    fn key(&mut self, key: u8, vm: &VmHandle) {
        match (std::mem::take(&mut self.escaped), key) {
            (false, ESCAPE) => self.escaped = true,
            (false, _) | (true, ESCAPE) => self.to_inner.push(key),
            (true, b'h' | b'?') => self.to_client.extend(HELP.as_bytes()),
            (true, b'x') => {
                self.to_client.extend(b"Quoll: Terminated\r\n");
                vm.quit();
            }
            (true, _) => {}
        }
    }
}

/// A multiplexer's thread, which ends after its user has closed the inner end.
#[derive(Debug)]
pub(crate) struct RunningMux {
    hurry: Arc<Latch>,
    thread: Option<JoinHandle<()>>,
}

impl RunningMux {
    /// Waits until the reader has every byte.
    pub(crate) fn finish(mut self) {
        self.thread.take().map(JoinHandle::join);
    }
}

impl Drop for RunningMux {
    fn drop(&mut self) {
        self.hurry.set();
        self.thread.take().map(JoinHandle::join);
    }
}
