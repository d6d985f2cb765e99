//! smoltcp, as a machine that takes and makes bare segments.
//!
//! Each connection has a socket set of its own, so that no step looks at the others. That leaves
//! no use for true addresses either: smoltcp sees the same two IPv4 ones for all.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use smoltcp::iface::{Config, Interface, PollResult, SocketSet};
use smoltcp::phy::{ChecksumCapabilities, Device, DeviceCapabilities, Medium, RxToken, TxToken};
use smoltcp::socket::tcp::Socket;
use smoltcp::wire::{HardwareAddress, IpCidr, IpProtocol, Ipv4Packet, Ipv4Repr, TcpPacket};

use crate::net::user::Ends;
use crate::net::user::ip::{HEADROOM, Header, USUAL_HOPS};
use crate::net::user::link::Link;

const OURS: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const THEIRS: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);

/// smoltcp waits a whole second before it sends anything again. With a clock that runs this many
/// times too fast, it waits about as long as Linux does.
pub(super) const HASTE: u32 = 4;

/// The way of a connection's segments to the guest.
pub(super) struct Outlet<'a> {
    pub(super) link: &'a mut Link,
    pub(super) ends: Ends,
    pub(super) mss: u16,
    /// Sees each segment first.
    pub(super) inspect: &'a mut dyn FnMut(TcpPacket<&mut [u8]>),
}

struct Port<'a, 'b> {
    input: Option<&'a [u8]>,
    outlet: Option<&'a mut Outlet<'b>>,
}

struct Input<'a>(&'a [u8]);

impl RxToken for Input<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

impl TxToken for &mut Outlet<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        let mut buffer = self.link.buffer(len);
        let result = write(&mut buffer[..len]);
        (self.inspect)(TcpPacket::new_unchecked(&mut buffer[HEADROOM..len]));
        self.link.send_tcp(Header::to_guest(self.ends, IpProtocol::Tcp), buffer, len, self.mss);
        result
    }
}

impl<'b> Device for Port<'_, 'b> {
    type RxToken<'a>
        = Input<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = &'a mut Outlet<'b>
    where
        Self: 'a;

    fn receive(&mut self, _: smoltcp::time::Instant) -> Option<(Input<'_>, &mut Outlet<'b>)> {
        Some((Input(self.input.take()?), self.outlet.as_deref_mut()?))
    }

    fn transmit(&mut self, _: smoltcp::time::Instant) -> Option<&mut Outlet<'b>> {
        self.outlet.as_deref_mut()
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ip, u16::MAX.into());
        capabilities.checksum = ChecksumCapabilities::ignored();
        capabilities
    }
}

pub(super) struct Engine {
    interface: Interface,
    start: Instant,
}

impl Engine {
    pub(super) fn new() -> Self {
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = fastrand::u64(..);
        let port = &mut Port { input: None, outlet: None };
        let mut interface = Interface::new(config, port, smoltcp::time::Instant::ZERO);
        interface.update_ip_addrs(|addresses| addresses.extend([IpCidr::new(OURS.into(), 24)]));
        Self { interface, start: Instant::now() }
    }

    fn now(&self) -> smoltcp::time::Instant {
        smoltcp::time::Instant::ZERO + (self.start.elapsed() * HASTE).into()
    }

    #[cfg(test)]
    pub(super) fn skip(&mut self, time: Duration) {
        self.start -= time;
    }

    /// Has `socket` call the guest.
    pub(super) fn connect(&mut self, socket: &mut Socket<'_>, ends: Ends) {
        let theirs = SocketAddr::from((THEIRS, ends.guest.port()));
        // It fails only for port 0, and then stays closed.
        let _ = socket.connect(self.interface.context(), theirs, (OURS, ends.remote.port()));
    }

    /// Takes a segment behind its headroom. One that no socket wants gets a reset.
    pub(super) fn receive(
        &mut self,
        bytes: &mut [u8],
        sockets: &mut SocketSet<'_>,
        outlet: &mut Outlet<'_>,
    ) {
        let header = Ipv4Repr {
            src_addr: THEIRS,
            dst_addr: OURS,
            next_header: IpProtocol::Tcp,
            payload_len: bytes.len() - HEADROOM,
            hop_limit: USUAL_HOPS,
        };
        header.emit(&mut Ipv4Packet::new_unchecked(&mut *bytes), &ChecksumCapabilities::ignored());
        let port = &mut Port { input: Some(bytes), outlet: Some(outlet) };
        self.interface.poll_ingress_single(self.now(), port, sockets);
    }

    /// Answers a segment with a reset.
    pub(super) fn refuse(&mut self, ends: Ends, bytes: &mut [u8], link: &mut Link) {
        let outlet = &mut Outlet { link, ends, mss: u16::MAX, inspect: &mut |_| {} };
        self.receive(bytes, &mut SocketSet::new(Vec::new()), outlet);
    }

    /// Sends one segment; false if none is due.
    pub(super) fn transmit(
        &mut self,
        sockets: &mut SocketSet<'_>,
        outlet: &mut Outlet<'_>,
    ) -> bool {
        let port = &mut Port { input: None, outlet: Some(outlet) };
        self.interface.poll_egress(self.now(), port, sockets) != PollResult::None
    }

    /// When the socket next has work of its own.
    pub(super) fn alarm(&mut self, sockets: &SocketSet<'_>) -> Option<Instant> {
        let delay = Duration::from(self.interface.poll_delay(self.now(), sockets)?);
        // Its clock counts whole microseconds.
        Some(Instant::now() + delay / HASTE + Duration::from_micros(1))
    }
}
