//! The guest's side of a connection: a socket of smoltcp, and a check on what passes by.
//!
//! smoltcp is told that the guest takes segments of 64 KiB, which the link cuts up if it must.
//! The other changes to segments steer it clear of states in which it would stall or panic.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use smoltcp::iface::{SocketHandle, SocketSet};
use smoltcp::phy::ChecksumCapabilities;
use smoltcp::socket::tcp::{Socket, SocketBuffer, State};
use smoltcp::wire::{TcpPacket, TcpRepr, TcpSeqNumber};

use super::engine::{Engine, HASTE, Outlet};
use crate::net::user::Ends;
use crate::net::user::ip::HEADROOM;
use crate::net::user::link::Link;

/// How long the guest may take over a handshake.
const HANDSHAKE: Duration = Duration::from_secs(75);
/// The most data that a frame carries under either version of IP.
const LONGEST: u16 = u16::MAX - 60;
const DEFAULT_MSS: u16 = 536;

/// What the segments so far have shown.
#[derive(Default)]
struct Marks {
    /// The last that we acknowledged, and the last that the guest did.
    ours: TcpSeqNumber,
    theirs: TcpSeqNumber,
    /// The end of all that we have sent into an open window.
    sent: TcpSeqNumber,
    /// The guest has taken all that, and has no room for more.
    is_shut: bool,
}

impl Marks {
    fn outgoing(&mut self, mut segment: TcpPacket<&mut [u8]>) {
        let end = segment.seq_number() + segment.segment_len();
        if segment.syn() || !self.is_shut && end > self.sent {
            self.sent = end;
        }
        if segment.ack() {
            self.ours = segment.ack_number();
        }
        // Rounding moves the edge of smoltcp's window back at times. It would then cut off the
        // guest's last bytes, yet obey their FIN, and ignore the acknowledgements that follow.
        segment.set_window_len(segment.window_len().saturating_sub(1));
    }

    /// Returns whether smoltcp may see the segment.
    fn incoming(&mut self, segment: &mut TcpPacket<&mut [u8]>, socket: &Socket<'_>) -> bool {
        // Its comparisons contradict each other for numbers that are half a turn away.
        if segment.seq_number().0.wrapping_sub(self.ours.0).unsigned_abs() > 1 << 30 {
            return false;
        }
        if segment.rst() || !segment.ack() {
            return true;
        }
        let (ack, state) = (segment.ack_number(), socket.state());
        let is_repeated = std::mem::replace(&mut self.theirs, ack) == ack;
        // With nothing but a FIN to send again, three of these would stop its timer for good.
        let awaits_end = matches!(state, State::FinWait1 | State::Closing | State::LastAck);
        if awaits_end && socket.send_queue() == 0 && is_repeated && ack != self.sent {
            return segment.segment_len() > 0;
        }
        // So would a window that shuts on data in flight.
        self.is_shut = segment.window_len() == 0 && ack == self.sent;
        if !self.is_shut {
            segment.set_window_len(segment.window_len().max(1));
        }
        true
    }
}

pub(super) struct Session {
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    ends: Ends,
    /// The most data that the guest takes in an ordinary frame.
    mss: u16,
    marks: Marks,
    /// The guest has sent its last byte.
    pub(super) guest_done: bool,
}

impl Session {
    /// With buffers of 64 KiB times two to the power of `scale`. smoltcp scales the window of its
    /// SYN like any other, and would overrun a buffer that was any larger than this.
    pub(super) fn new(ends: Ends, scale: u8) -> Self {
        let buffer = || SocketBuffer::new(vec![0; usize::from(u16::MAX) << scale]);
        let mut socket = Socket::new(buffer(), buffer());
        // The programs at the two ends have made these choices already.
        socket.set_nagle_enabled(false);
        socket.set_ack_delay(None);
        socket.set_timeout(Some((HANDSHAKE * HASTE).into()));
        let mut sockets = SocketSet::new(Vec::with_capacity(1));
        let (handle, marks) = (sockets.add(socket), Marks::default());
        Self { sockets, handle, ends, mss: DEFAULT_MSS, marks, guest_done: false }
    }

    pub(super) fn socket(&self) -> &Socket<'static> {
        self.sockets.get(self.handle)
    }

    pub(super) fn socket_mut(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    /// Whether the guest has stopped reading.
    pub(super) fn is_shut(&self) -> bool {
        self.marks.is_shut
    }

    /// Calls the guest. Our SYN leaves at once, since smoltcp expects no segment before it.
    pub(super) fn call(&mut self, engine: &mut Engine, link: &mut Link) {
        engine.connect(self.sockets.get_mut(self.handle), self.ends);
        self.transmit(engine, link);
    }

    /// Accepts the guest's SYN.
    pub(super) fn answer(&mut self, syn: &mut [u8], engine: &mut Engine, link: &mut Link) {
        let port = self.ends.remote.port();
        // It fails only for port 0, and then stays closed.
        let _ = self.socket_mut().listen(port);
        self.receive(syn, engine, link);
        self.transmit(engine, link);
    }

    /// Notes the segment size in the guest's SYN, and returns the SYN with a larger one.
    fn widen(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        let (any, unchecked) = (Ipv4Addr::UNSPECIFIED.into(), ChecksumCapabilities::ignored());
        let segment = TcpPacket::new_unchecked(&bytes[HEADROOM..]);
        let mut syn = TcpRepr::parse(&segment, &any, &any, &unchecked).ok()?;
        self.mss = syn.max_seg_size.unwrap_or(DEFAULT_MSS).clamp(64, LONGEST);
        self.marks.ours = syn.seq_number;
        (syn.max_seg_size, syn.payload) = (Some(LONGEST / self.mss * self.mss), &[]);
        (syn.sack_ranges, syn.timestamp) = ([None; 3], None);
        let mut bytes = vec![0; HEADROOM + syn.buffer_len()];
        syn.emit(&mut TcpPacket::new_unchecked(&mut bytes[HEADROOM..]), &any, &any, &unchecked);
        Some(bytes)
    }

    /// Takes a segment behind its headroom.
    pub(super) fn receive(&mut self, bytes: &mut [u8], engine: &mut Engine, link: &mut Link) {
        let socket = self.sockets.get::<Socket<'_>>(self.handle);
        let mut segment = TcpPacket::new_unchecked(&mut bytes[HEADROOM..]);
        let mut widened = match socket.state() {
            State::Listen | State::SynSent => segment.syn().then(|| self.widen(bytes)).flatten(),
            _ if self.marks.incoming(&mut segment, socket) => None,
            _ => return,
        };
        let inspect = &mut |segment: TcpPacket<&mut [u8]>| self.marks.outgoing(segment);
        let outlet = &mut Outlet { link, ends: self.ends, mss: self.mss, inspect };
        engine.receive(widened.as_deref_mut().unwrap_or(bytes), &mut self.sockets, outlet);

        let socket = self.sockets.get_mut::<Socket<'_>>(self.handle);
        match socket.state() {
            // The SYN was malformed, or a reset has followed it.
            State::Listen => socket.close(),
            State::SynSent | State::SynReceived | State::Closed => {}
            state => {
                // A guest may now be idle or paused for any time.
                socket.set_timeout(None);
                self.guest_done |=
                    !matches!(state, State::Established | State::FinWait1 | State::FinWait2);
            }
        }
    }

    /// Sends one segment; false if none is due.
    pub(super) fn transmit(&mut self, engine: &mut Engine, link: &mut Link) -> bool {
        let inspect = &mut |segment: TcpPacket<&mut [u8]>| self.marks.outgoing(segment);
        let outlet = &mut Outlet { link, ends: self.ends, mss: self.mss, inspect };
        engine.transmit(&mut self.sockets, outlet)
    }

    pub(super) fn alarm(&self, engine: &mut Engine) -> Option<Instant> {
        engine.alarm(&self.sockets)
    }
}
