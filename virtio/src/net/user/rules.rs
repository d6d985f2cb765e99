//! Ports that lead in and out of a user network, and what is connected through it.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;

/// A protocol that has ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NetProtocol {
    /// TCP.
    Tcp,
    /// UDP.
    Udp,
}

impl fmt::Display for NetProtocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["TCP", "UDP"][*self as usize])
    }
}

/// A port of the host that leads to one of the guest. Either may be IPv4 or IPv6.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PortForward {
    /// The protocol of both ports.
    pub protocol: NetProtocol,
    /// Where the host listens. With port 0 it picks a free one.
    pub host: SocketAddr,
    /// Where that leads. 0.0.0.0 means the first address that DHCP gives out.
    pub guest: SocketAddr,
}

impl PortForward {
    /// A rule that leads from `host` to `guest`.
    pub fn new(protocol: NetProtocol, host: SocketAddr, guest: SocketAddr) -> Self {
        Self { protocol, host, guest }
    }
}

/// A TCP port of a user network that leads to something of the host.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GuestForward {
    /// What the guest connects to. 0.0.0.0 means 10.0.2.4, or its like in another network.
    pub address: SocketAddr,
    /// What is opened for each connection.
    pub target: GuestTarget,
}

impl GuestForward {
    /// A rule that leads from `address` to `target`.
    pub fn new(address: SocketAddr, target: GuestTarget) -> Self {
        Self { address, target }
    }
}

/// Where a connection of the guest leads.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum GuestTarget {
    /// A TCP server.
    Tcp(SocketAddr),
    /// A server on a Unix stream socket.
    Unix(PathBuf),
    /// A command for `/bin/sh`, whose standard input, output and error are the connection.
    Command(String),
}

/// A forwarded port or a connection of a user network.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NetFlow {
    /// Its protocol.
    pub protocol: NetProtocol,
    /// `HOST_FORWARD` for a forwarded port, `ACTIVE` for UDP, or else the state of TCP.
    pub state: String,
    /// The host's descriptor.
    #[doc(hidden)]
    pub fd: i32,
    /// The host's end of a forwarded port, or else the guest's end.
    pub source: SocketAddr,
    /// The other end, as the guest sees it.
    pub destination: SocketAddr,
    /// The bytes that wait to go to the host.
    pub queued_for_host: usize,
    /// Those for the guest.
    pub queued_for_guest: usize,
}
