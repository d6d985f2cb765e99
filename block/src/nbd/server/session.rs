//! One client's requests, from its socket through a queue and back.
//!
//! The thread never waits for the socket alone while a request is in the queue, since such a
//! request may hold what those of other clients need.

use std::io;
use std::os::fd::AsFd;

use rustix::event::{PollFd, PollFlags};
use rustix::io::retry_on_intr;

use super::NbdServer;
use super::command::Command;
use super::handshake::Terms;
use super::inbox::Inbox;
use super::outbox::Outbox;
use super::pool::Pool;
use crate::nbd::socket::{Socket, require};
use crate::nbd::wire::{self, command};
use crate::{Error, Queue};

/// The most requests between their header and the end of their reply.
const MAX_REQUESTS: usize = 128;
/// Replies of this many bytes go out without waiting for more, while they are in the CPU's cache.
const BATCH: usize = 64 << 10;

pub(super) struct Session<'a> {
    server: &'a NbdServer,
    socket: &'a Socket,
    terms: Terms,
    inbox: Inbox,
    /// A request, and how much of its payload has come.
    arriving: Option<(Command, usize)>,
    queue: Queue<Command>,
    outbox: Outbox,
    pool: Pool,
    /// Whether to try the socket without a `poll` first.
    is_readable: bool,
    is_writable: bool,
    is_leaving: bool,
    /// Whether the last read has found zeros.
    expects_holes: bool,
}

impl<'a> Session<'a> {
    pub(super) fn new(server: &'a NbdServer, socket: &'a Socket, terms: Terms) -> io::Result<Self> {
        Ok(Self {
            server,
            socket,
            terms,
            inbox: Inbox::new(),
            arriving: None,
            queue: Queue::new(server.aio)?,
            outbox: Outbox::default(),
            pool: Pool::default(),
            is_readable: false,
            is_writable: true,
            is_leaving: false,
            expects_holes: false,
        })
    }

    pub(super) fn run(mut self) -> io::Result<()> {
        loop {
            let wants_input = self.start_requests()?;
            let held = self.held();
            while let Some((command, result)) = self.queue.poll() {
                self.answer(command, result);
            }
            self.send()?;
            match (self.held(), wants_input) {
                (0, false) if self.is_leaving => return Ok(()),
                (0, true) => self.receive(0)?,
                (_, true) if self.is_readable => self.receive(libc::MSG_DONTWAIT)?,
                (now, false) if now < held => {}
                _ => self.wait(wants_input)?,
            }
        }
    }

    /// How many requests have started, and not been answered in full.
    fn held(&self) -> usize {
        self.queue.len() + self.outbox.len()
    }

    /// Starts all that has arrived and has room. Returns whether it ran out of input.
    fn start_requests(&mut self) -> io::Result<bool> {
        loop {
            if let Some((command, received)) = &mut self.arriving {
                let bytes = self.inbox.skip(command.incoming() - *received);
                // A refused write has no memory, and its payload is dropped.
                if let Some(target) = command.payload.get_mut(*received..*received + bytes.len()) {
                    target.copy_from_slice(bytes);
                }
                *received += bytes.len();
                match self.arriving.take_if(|(command, received)| *received == command.incoming()) {
                    Some((command, _)) => self.start(command)?,
                    None => return Ok(true),
                }
            }
            if self.is_leaving || self.held() >= MAX_REQUESTS {
                return Ok(false);
            }
            let Some(header) = self.inbox.peek() else { return Ok(true) };
            require(header.magic == wire::REQUEST_MAGIC, "a request without its magic number")?;
            if header.command == command::DISCONNECT {
                self.is_leaving = true;
                return Ok(false);
            }
            let mut command = Command::new(self.server, self.terms, &header);
            command.look_for_hole(self.expects_holes);
            let Some(payload) = self.pool.take(command.memory_needed()) else { return Ok(false) };
            command.payload = payload;
            self.inbox.advance(command.incoming());
            self.arriving = Some((command, 0));
        }
    }

    fn start(&mut self, mut command: Command) -> io::Result<()> {
        while command.must_be_alone()
            && let Some((command, result)) = self.queue.wait()
        {
            self.answer(command, result);
        }
        match command.prepare() {
            Ok(true) => self.queue.start(command),
            result => self.answer(command, result.map(drop)),
        }
        while let Some((command, result)) = self.queue.pop() {
            self.answer(command, result);
        }
        if self.outbox.unsent_bytes() >= BATCH { self.send() } else { Ok(()) }
    }

    fn answer(&mut self, mut command: Command, result: Result<(), Error>) {
        if let Err(error) = result {
            self.server.complain(format_args!("{error}"));
            command.fail(&error);
        }
        self.expects_holes = command.look_for_zeros().unwrap_or(self.expects_holes);
        self.outbox.push(command.into_reply());
    }

    fn send(&mut self) -> io::Result<()> {
        self.is_writable = self.is_writable && self.outbox.send(self.socket, &mut self.pool)?;
        Ok(())
    }

    fn receive(&mut self, flags: i32) -> io::Result<()> {
        let mut unused = 0;
        let (rest, received) = match &mut self.arriving {
            Some((command, received)) => (command.payload.get_mut(*received..), received),
            None => (None, &mut unused),
        };
        let (len, is_readable) =
            match self.inbox.receive(self.socket, rest.unwrap_or_default(), flags) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => (0, false),
                result => result?,
            };
        *received += len;
        self.is_readable = is_readable;
        Ok(())
    }

    fn wait(&mut self, wants_input: bool) -> io::Result<()> {
        let mut wanted = PollFlags::empty();
        wanted.set(PollFlags::IN, wants_input);
        wanted.set(PollFlags::OUT, !self.is_writable);
        let queue = self.queue.as_fd();
        let mut events = [PollFd::new(self.socket, wanted), PollFd::new(&queue, PollFlags::IN)];
        retry_on_intr(|| rustix::event::poll(&mut events, None))?;
        let [socket, finished] = events.map(|it| it.revents());
        if !finished.is_empty() {
            _ = rustix::io::read(queue, &mut [0; 8]);
        }
        self.is_readable = socket.contains(PollFlags::IN);
        self.is_writable |= socket.contains(PollFlags::OUT);
        let is_over = socket.intersects(PollFlags::HUP | PollFlags::ERR);
        if is_over { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(()) }
    }
}
