//! What a network card is connected to.

mod user;

use std::fmt;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use quoll_virtio::net::user::User;
use quoll_virtio::net::{Backend, Cable, Tap};
pub use quoll_virtio::net::{NetCounters, NetDirection, NetFaults};

pub use self::user::*;
use super::MacAddress;
use crate::error::{Context, Error, ErrorKind};

#[derive(Clone)]
enum Kind {
    Tap(Arc<Tap>, MacAddress),
    User(Arc<User>),
    Disconnected,
}

/// An open network back end, with the link that leads to it.
///
/// Give a clone to [`Nic::new`](crate::Nic::new), and keep one to control it. It serves one card at
/// a time, and a new one after that card is unplugged.
#[derive(Clone)]
pub struct Network {
    pub(super) cable: Arc<Cable>,
    kind: Kind,
}

impl Network {
    fn new(kind: Kind) -> Result<Self, Error> {
        let backend: Option<Arc<dyn Backend>> = match &kind {
            Kind::Tap(tap, _) => Some(tap.clone()),
            Kind::User(user) => Some(user.clone()),
            Kind::Disconnected => None,
        };
        let cable = Cable::new(backend).context(ErrorKind::Host, "cannot make a network")?;
        Ok(Self { cable: Arc::new(cable), kind })
    }

    fn on_tap(tap: std::io::Result<Tap>) -> Result<Self, Error> {
        let tap = tap.map_err(|error| ErrorKind::Network.error(error))?;
        let mac = tap
            .guest_mac()
            .context(ErrorKind::Network, format_args!("TAP interface {}", tap.name()))?;
        Self::new(Kind::Tap(Arc::new(tap), MacAddress(mac)))
    }

    /// Opens the host's TAP interface `name`, which is created if there is none. With an empty name
    /// the host picks one.
    pub fn tap(name: &str) -> Result<Self, Error> {
        Self::on_tap(Tap::open(name))
    }

    /// Takes over a TAP or macvtap that is open already.
    pub fn tap_fd(fd: OwnedFd) -> Result<Self, Error> {
        Self::on_tap(Tap::adopt(fd))
    }

    /// A link with nothing at its far end.
    pub fn disconnected() -> Result<Self, Error> {
        Self::new(Kind::Disconnected)
    }

    /// The name of the TAP interface, if this is one.
    pub fn interface(&self) -> Option<&str> {
        if let Kind::Tap(tap, _) = &self.kind { Some(tap.name()) } else { None }
    }

    /// The address of a card that is given none. On a TAP it derives from the interface's own, so
    /// it differs between VMs; on a private network it is 52:54:00:12:34:56.
    pub fn default_mac(&self) -> MacAddress {
        if let Kind::Tap(_, mac) = self.kind {
            mac
        } else {
            MacAddress([0x52, 0x54, 0, 0x12, 0x34, 0x56])
        }
    }

    /// Gives or takes the carrier, which the guest notices. Without it, all frames are dropped.
    pub fn set_link(&self, up: bool) {
        self.cable.set_link(up);
    }

    /// Whether there is a carrier.
    pub fn link_is_up(&self) -> bool {
        self.cable.is_up()
    }

    /// Closes the interface or the sockets now, even under a card, which loses its carrier for good.
    /// Otherwise that happens when the card and the last clone are gone.
    pub fn close(&self) {
        self.cable.close();
    }

    /// Replaces the faults of one direction, at any time. Frames that the old ones held back go on.
    pub fn set_faults(&self, direction: NetDirection, faults: NetFaults) -> Result<(), Error> {
        self.cable.set_faults(direction, faults).map_err(|why| ErrorKind::Config.error(why))
    }

    /// The faults of one direction.
    pub fn faults(&self, direction: NetDirection) -> NetFaults {
        self.cable.faults(direction)
    }

    /// The traffic of one direction since the network was opened.
    pub fn counters(&self, direction: NetDirection) -> NetCounters {
        self.cable.counters(direction)
    }
}

impl fmt::Debug for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kind {
            Kind::Tap(tap, _) => write!(f, "Network(tap {})", tap.name()),
            Kind::User(_) => f.write_str("Network(user)"),
            Kind::Disconnected => f.write_str("Network(disconnected)"),
        }
    }
}
