//! The part of a spec that describes a network back end.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::encoding::is_default;
use crate::{NetFaults, PortForward, SocketAddress, UserNetwork};

/// A network back end, and the state of its link.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct NetworkSpec {
    /// Where the frames go.
    #[serde(flatten)]
    pub backend: NetworkBackend,
    /// Whether the link has no carrier.
    #[serde(default, skip_serializing_if = "is_default")]
    pub link_down: bool,
    /// The faults to inject into the frames that the guest sends.
    #[serde(default, skip_serializing_if = "is_default")]
    pub transmit_faults: NetFaults,
    /// The faults to inject into the frames that the guest receives.
    #[serde(default, skip_serializing_if = "is_default")]
    pub receive_faults: NetFaults,
}

impl NetworkSpec {
    /// Returns the ID of the back end that this one connects to its hub, if it is such a hub port.
    pub fn uplink(&self) -> Option<&str> {
        match &self.backend {
            NetworkBackend::HubPort { network, .. } => network.as_deref(),
            _ => None,
        }
    }
}

impl From<NetworkBackend> for NetworkSpec {
    fn from(backend: NetworkBackend) -> Self {
        Self {
            backend,
            link_down: false,
            transmit_faults: NetFaults::default(),
            receive_faults: NetFaults::default(),
        }
    }
}

/// The kinds of network back end.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case", deny_unknown_fields)]
#[expect(clippy::large_enum_variant, reason = "a VM has few of them")]
#[non_exhaustive]
pub enum NetworkBackend {
    /// User-mode networking: a private network behind a NAT, which needs no privileges.
    User {
        /// The addresses and services of the network.
        #[serde(default)]
        options: UserNetwork,
        /// The host ports that are forwarded to the guest.
        #[serde(default)]
        forwards: Vec<PortForward>,
    },
    /// A TAP interface that is opened by name.
    Tap(TapSpec),
    /// A TAP or macvtap interface that is open already.
    TapFds {
        /// The name of the attached file descriptor for each queue.
        fds: Vec<String>,
        /// The bridge to add the interface to.
        bridge: Option<String>,
    },
    /// A new TAP interface on a bridge of the host. Without the privileges to create one, a helper
    /// such as `qemu-bridge-helper` is run.
    Bridge {
        /// The bridge's name.
        bridge: String,
        /// The helper to run. By default, QEMU's is looked for in the usual places.
        helper: Option<String>,
    },
    /// A stream socket that accepts one peer at a time.
    Listen {
        /// Where to listen.
        address: SocketAddress,
    },
    /// A stream socket that connects to a peer.
    Connect {
        /// Where the peer listens.
        address: SocketAddress,
        /// The interval between attempts to connect. Without one, a failure to connect is an error.
        reconnect_ms: Option<u64>,
    },
    /// A UDP socket that carries a frame in each datagram.
    Udp {
        /// The address to bind.
        local: SocketAddr,
        /// The address to send to.
        remote: SocketAddr,
    },
    /// A UDP multicast group, whose members are all on one segment.
    Multicast {
        /// The group's address and port.
        group: SocketAddrV4,
        /// The address of the host interface to use. By default, the routing table decides.
        interface: Option<Ipv4Addr>,
    },
    /// A Unix datagram socket.
    UnixDatagram {
        /// The path to bind.
        local: PathBuf,
        /// The path to send to.
        remote: PathBuf,
    },
    /// A stream or datagram socket that is open already.
    Socket {
        /// The name of the attached file descriptor.
        fd: String,
    },
    /// A port of a hub inside this VM's process. A hub exists as long as it has ports.
    HubPort {
        /// The hub's number.
        hub: i32,
        /// The ID of a back end to connect to this port, instead of a NIC.
        network: Option<String>,
    },
    /// A link with nothing at its other end.
    Disconnected {},
    /// An open network that the program attaches under this ID.
    Attached {},
}

/// A TAP interface that is opened by name, and created if it does not exist.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TapSpec {
    /// The interface's name. If it is empty, the host picks one.
    pub name: String,
    /// The number of queues, up to 64.
    pub queues: usize,
    /// The bridge to add the interface to.
    pub bridge: Option<String>,
    /// A program to run with the interface's name once it is open.
    pub up_script: Option<PathBuf>,
    /// A program to run with the interface's name before it is closed.
    pub down_script: Option<PathBuf>,
}

impl Default for TapSpec {
    fn default() -> Self {
        Self { name: String::new(), queues: 1, bridge: None, up_script: None, down_script: None }
    }
}
