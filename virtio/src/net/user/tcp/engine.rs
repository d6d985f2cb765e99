//! smoltcp, set up to answer for every address. It sees bare IP packets.

use std::time::{Duration, Instant};

use smoltcp::iface::{Config, Interface, PollResult, SocketHandle, SocketSet};
use smoltcp::phy::{Device, DeviceCapabilities, Medium, RxToken, TxToken};
use smoltcp::socket::tcp::{Socket, SocketBuffer};
use smoltcp::wire::HardwareAddress;

use crate::net::user::ethernet::Ethernet;
use crate::net::user::packet::MTU;
use crate::net::user::{Ends, UserNetwork};

const BUFFER_SIZE: usize = 64 << 10;
/// How long the guest may take over a handshake.
const HANDSHAKE: Duration = Duration::from_secs(75);

struct Port<'a> {
    input: Option<&'a [u8]>,
    link: &'a mut Ethernet,
    /// smoltcp starts no packet once the link's output is this long.
    limit: usize,
}

struct Input<'a>(&'a [u8]);
struct Output<'a>(&'a mut Ethernet);

impl RxToken for Input<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

impl TxToken for Output<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        let mut packet = vec![0; len];
        let result = write(&mut packet);
        self.0.send(&packet);
        result
    }
}

impl Device for Port<'_> {
    type RxToken<'a>
        = Input<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = Output<'a>
    where
        Self: 'a;

    fn receive(&mut self, _: smoltcp::time::Instant) -> Option<(Input<'_>, Output<'_>)> {
        Some((Input(self.input.take()?), Output(self.link)))
    }

    fn transmit(&mut self, _: smoltcp::time::Instant) -> Option<Output<'_>> {
        (self.link.output.len() < self.limit).then_some(Output(self.link))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ip, MTU);
        capabilities
    }
}

pub(super) struct Engine {
    interface: Interface,
    pub(super) sockets: SocketSet<'static>,
    start: Instant,
}

impl Engine {
    pub(super) fn new(options: &UserNetwork, link: &mut Ethernet) -> Self {
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = fastrand::u64(..);
        let port = &mut Port { input: None, link, limit: 0 };
        let mut interface = Interface::new(config, port, smoltcp::time::Instant::ZERO);
        let address = smoltcp::wire::IpCidr::new(options.host.into(), options.prefix);
        interface.update_ip_addrs(|addresses| addresses.extend([address]));
        interface.set_any_ip(true);
        Self { interface, sockets: SocketSet::new(Vec::new()), start: Instant::now() }
    }

    fn now(&self) -> smoltcp::time::Instant {
        smoltcp::time::Instant::ZERO + self.start.elapsed().into()
    }

    fn socket() -> Socket<'static> {
        let buffer = || SocketBuffer::new(vec![0; BUFFER_SIZE]);
        let mut socket = Socket::new(buffer(), buffer());
        // The programs at the two ends have made these choices already.
        socket.set_nagle_enabled(false);
        socket.set_ack_delay(None);
        socket.set_timeout(Some(HANDSHAKE.into()));
        socket
    }

    /// A socket for the guest's next SYN.
    pub(super) fn listen(&mut self, ends: Ends) -> Option<SocketHandle> {
        let mut socket = Self::socket();
        socket.listen(ends.remote).ok().map(|()| self.sockets.add(socket))
    }

    /// A socket that calls the guest.
    pub(super) fn connect(&mut self, ends: Ends) -> Option<SocketHandle> {
        let mut socket = Self::socket();
        socket.connect(self.interface.context(), ends.guest, ends.remote).ok()?;
        Some(self.sockets.add(socket))
    }

    /// Takes a packet of the guest. One that no socket wants gets a reset.
    pub(super) fn receive(&mut self, packet: &[u8], link: &mut Ethernet) {
        let port = &mut Port { input: Some(packet), link, limit: 0 };
        self.interface.poll_ingress_single(self.now(), port, &mut self.sockets);
    }

    /// Sends what the sockets have to send, until the link's output has `limit` frames.
    pub(super) fn transmit(&mut self, link: &mut Ethernet, limit: usize) {
        let (now, port) = (self.now(), &mut Port { input: None, link, limit });
        while self.interface.poll_egress(now, port, &mut self.sockets) != PollResult::None {}
    }

    /// How long until a socket has work of its own.
    pub(super) fn delay(&mut self) -> Option<Duration> {
        self.interface.poll_delay(self.now(), &self.sockets).map(Into::into)
    }
}
