//! The host's end of a forwarded port.

use std::io;
use std::net::{TcpListener, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use super::poller::Poller;
use super::{NetFlow, NetProtocol, PortForward, UserNetwork};

pub(super) enum Listener {
    Tcp(TcpListener),
    /// The guest's answers leave through it too.
    Udp(Arc<UdpSocket>),
}

pub(super) struct Forward {
    pub(super) rule: PortForward,
    pub(super) listener: Listener,
}

impl Forward {
    pub(super) fn open(
        mut rule: PortForward,
        options: &UserNetwork,
        poller: &Poller,
    ) -> io::Result<Self> {
        if rule.guest.ip().is_unspecified() {
            rule.guest.set_ip(options.dhcp_start);
        }
        let ip = *rule.guest.ip();
        if !options.contains(ip) || options.is_ours(ip) || rule.guest.port() == 0 {
            let why = format!("{} is no port of a guest in {}", rule.guest, options.cidr());
            return Err(io::Error::new(io::ErrorKind::InvalidInput, why));
        }
        let (bound, listener) = match rule.protocol {
            NetProtocol::Tcp => {
                let socket = TcpListener::bind(rule.host)?;
                socket.set_nonblocking(true)?;
                poller.watch_edges(&socket)?;
                (socket.local_addr()?, Listener::Tcp(socket))
            }
            NetProtocol::Udp => {
                let socket = UdpSocket::bind(rule.host)?;
                socket.set_nonblocking(true)?;
                poller.watch_input(&socket)?;
                (socket.local_addr()?, Listener::Udp(Arc::new(socket)))
            }
        };
        rule.host.set_port(bound.port());
        Ok(Self { rule, listener })
    }

    pub(super) fn flow(&self) -> NetFlow {
        let PortForward { protocol, host: source, guest: destination } = self.rule;
        let fd = match &self.listener {
            Listener::Tcp(socket) => socket.as_raw_fd(),
            Listener::Udp(socket) => socket.as_raw_fd(),
        };
        NetFlow { protocol, state: "HOST_FORWARD".into(), fd, source, destination, queued: [0; 2] }
    }
}
