//! All connections of a device, and whose turn it is.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::ops::Bound::{Excluded, Unbounded};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::io::Errno;

use zerocopy::IntoBytes;

use super::Host;
use super::packet::*;
use super::stream::{Caller, Stream};
use crate::{Buffers, Fault};

const MOST_STREAMS: usize = 768;
/// With as many streams, a state has at most 1,024 to reset.
const MOST_REFUSALS: usize = 256;
const FIRST_PORT: u32 = 1 << 30;
/// The guest's port for a client that has yet to name one. No socket can have it.
const UNNAMED: u32 = u32::MAX;
const LONGEST_GREETING: usize = 32;

/// The host's, and the guest's.
pub(super) type Ports = (u32, u32);

pub(super) struct Streams {
    pub(super) cid: u32,
    pub(super) host: Arc<Host>,
    pub(super) next_port: u32,
    watched: OwnedFd,
    open: BTreeMap<Ports, Stream>,
    /// Clients of the host's socket, with as much of their first line as has come.
    greeting: BTreeMap<u32, (OwnedFd, Vec<u8>)>,
    /// Those that may have something for the guest, and the last that had a turn.
    ready: BTreeSet<Ports>,
    turn: Ports,
    refusals: VecDeque<Ports>,
}

fn watch(watched: &OwnedFd, fd: impl AsFd, (host, guest): Ports) -> io::Result<()> {
    let token = EventData::new_u64(u64::from(host) << 32 | u64::from(guest));
    rustix::io::ioctl_fionbio(&fd, true)?;
    Ok(epoll::add(
        watched,
        fd,
        token,
        EventFlags::IN | EventFlags::OUT | EventFlags::RDHUP | EventFlags::ET,
    )?)
}

impl Drop for Streams {
    fn drop(&mut self) {
        self.host.set_served(false);
    }
}

impl Streams {
    pub(super) fn new(cid: u32, host: Arc<Host>) -> io::Result<Self> {
        let watched = epoll::create(CreateFlags::CLOEXEC)?;
        let mut own = host.door.iter().map(|door| door.1.as_fd()).chain([host.bell.as_fd()]);
        own.try_for_each(|fd| watch(&watched, fd, (0, UNNAMED)))?;
        drop(own);
        let (open, greeting, ready, turn, refusals) = Default::default();
        Ok(Self {
            cid,
            host,
            next_port: FIRST_PORT,
            watched,
            open,
            greeting,
            ready,
            turn,
            refusals,
        })
    }

    pub(super) fn source(&self) -> BorrowedFd<'_> {
        self.watched.as_fd()
    }

    pub(super) fn close_all(&mut self) {
        self.host.set_served(false);
        (self.open, self.greeting, self.ready, self.refusals) = Default::default();
    }

    /// Those that the guest may believe in.
    pub(super) fn known(&self) -> Vec<Ports> {
        self.open.keys().chain(&self.refusals).copied().take(MOST_STREAMS + MOST_REFUSALS).collect()
    }

    pub(super) fn owes_much(&self) -> bool {
        self.refusals.len() >= MOST_REFUSALS
    }

    pub(super) fn refuse(&mut self, ports: Ports) {
        self.open.remove(&ports);
        self.ready.remove(&ports);
        self.refusals.push_back(ports);
    }

    fn has_room(&self) -> bool {
        self.open.len() + self.greeting.len() < MOST_STREAMS
    }

    fn new_port(&mut self) -> u32 {
        loop {
            self.next_port = FIRST_PORT | (self.next_port.wrapping_add(1) % FIRST_PORT);
            if self.open.range((self.next_port, 0)..=(self.next_port, UNNAMED)).next().is_none() {
                return self.next_port;
            }
        }
    }

    fn add(&mut self, ports: Ports, stream: Stream) -> bool {
        let fits = self.has_room()
            && ports.1 != UNNAMED
            && watch(&self.watched, &stream.socket, ports).is_ok();
        fits.then(|| (self.open.insert(ports, stream), self.ready.insert(ports))).is_some()
    }

    /// Takes in all that has happened on the host.
    pub(super) fn look_around(&mut self) {
        let mut events = Vec::with_capacity(MOST_STREAMS + 2);
        _ = epoll::wait(
            &self.watched,
            rustix::buffer::spare_capacity(&mut events),
            Some(&Timespec::default()),
        );
        for Event { flags, data, .. } in events {
            let [host, guest] =
                [32, 0].map(|shift| u32::try_from(data.u64() >> shift & 0xffff_ffff).unwrap_or(0));
            if let Some(stream) = self.open.get_mut(&(host, guest)) {
                (stream.is_readable, stream.has_hung_up) = (true, flags.contains(EventFlags::HUP));
                self.stir((host, guest));
            } else if host == 0 {
                self.answer_host();
            } else if let Some((socket, line)) = self.greeting.remove(&host) {
                self.hear_greeting(host, socket, line);
            }
        }
    }

    fn answer_host(&mut self) {
        for call in self.host.take_calls() {
            let ports = (self.new_port(), call.port);
            self.add(ports, Stream::new(call.socket, Some(Caller::Program(call.accepted))));
        }
        while let Some(Ok(Some(socket))) = self.host.door.as_ref().map(|door| door.1.accept()) {
            let port = self.new_port();
            if self.has_room() && watch(&self.watched, &socket, (port, UNNAMED)).is_ok() {
                self.greeting.insert(port, (socket, Vec::new()));
            }
        }
    }

    /// Reads `CONNECT PORT`, and not a byte more. Any other line closes the socket.
    fn hear_greeting(&mut self, own: u32, socket: OwnedFd, mut line: Vec<u8>) -> Option<()> {
        while line.last() != Some(&b'\n') {
            let mut byte = [0];
            match rustix::io::read(&socket, &mut byte) {
                Ok(1) if line.len() < LONGEST_GREETING => line.push(byte[0].to_ascii_uppercase()),
                Err(Errno::AGAIN) => return self.greeting.insert(own, (socket, line)).map(drop),
                _ => return None,
            }
        }
        let port = str::from_utf8(&line).ok()?.strip_prefix("CONNECT ")?.trim().parse().ok()?;
        epoll::delete(&self.watched, &socket).ok()?;
        self.add((own, port), Stream::new(socket, Some(Caller::Client))).then_some(())
    }

    fn stir(&mut self, ports: Ports) {
        let Some(stream) = self.open.get_mut(&ports) else { return };
        stream.flush();
        if stream.is_over() {
            self.open.remove(&ports);
            self.ready.remove(&ports);
        } else {
            self.ready.insert(ports);
        }
    }

    /// Takes a packet from the guest.
    pub(super) fn take(&mut self, mut packet: Buffers<'_>) {
        let is_ours =
            |it: &Header| it.source_cid == u64::from(self.cid) && it.target_cid == HOST_CID;
        let Some(header) = packet.read_obj::<Header>().filter(is_ours) else { return };
        let (ports, operation) =
            ((header.target_port.get(), header.source_port.get()), header.operation.get());
        let has_room = self.has_room();
        let is_sound = match self.open.get_mut(&ports) {
            _ if header.kind != STREAM => false,
            Some(stream) => stream.take(&header, packet, ports.0),
            None if operation == REQUEST && has_room => {
                self.host.reach(ports.0).is_some_and(|socket| {
                    let mut stream = Stream::new(socket, None);
                    stream.take(
                        &Header { operation: CREDIT_UPDATE.into(), ..header },
                        packet,
                        ports.0,
                    ) && self.add(ports, stream)
                })
            }
            None => false,
        };
        if is_sound || operation == RESET { self.stir(ports) } else { self.refuse(ports) }
    }

    fn next(&mut self, room: Buffers<'_>) -> Option<(Ports, Header)> {
        if let Some(ports) = self.refusals.pop_front() {
            return Some((ports, Header::of(RESET)));
        }
        loop {
            let ports = *self
                .ready
                .range((Excluded(self.turn), Unbounded))
                .next()
                .or(self.ready.first())?;
            self.turn = ports;
            let header = self.open.get_mut(&ports).and_then(|stream| stream.next(room));
            if self.open.get(&ports).is_some_and(Stream::is_over) {
                self.open.remove(&ports);
            }
            match header {
                Some(header) => return Some((ports, header)),
                None => self.ready.remove(&ports),
            };
        }
    }

    /// Writes the next packet for the guest, if there is one, and returns its length.
    pub(super) fn fill(&mut self, room: Buffers<'_>) -> Result<Option<usize>, Fault> {
        let halves = room.split_at(size_of::<Header>()).filter(|(_, data)| !data.is_empty());
        let (mut head, data) =
            halves.ok_or_else(|| Fault::new("a receive buffer has no room for data"))?;
        Ok(self.next(data).map(|((host, guest), mut header)| {
            (header.source_cid, header.source_port) = (HOST_CID.into(), host.into());
            (header.target_cid, header.target_port) = (u64::from(self.cid).into(), guest.into());
            head.copy_from(header.as_bytes());
            size_of::<Header>() + header.len.get() as usize
        }))
    }
}
