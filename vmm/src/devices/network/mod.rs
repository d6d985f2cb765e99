//! What a network card is connected to.

mod address;
mod capture;
mod hub;
mod socket;
mod tap;
mod user;

use std::fmt;
use std::sync::Arc;

use quoll_devices::confine::Role;
use quoll_virtio::net::user::User;
use quoll_virtio::net::{Backend, Cable, PeerWatcher, Stream, Tap};
pub use quoll_virtio::net::{NetCounters, NetDirection, NetFaults};

pub use self::capture::Capture;
pub use self::hub::{Hub, HubLink};
pub use self::user::*;
use super::MacAddress;
use crate::custom::{Adapter, NetworkBackend};
use crate::error::{Context, Error, ErrorKind};

pub(super) const IN_USE: &str =
    "the network has a card or a hub already; remove that, or open another";

#[derive(Clone)]
enum Kind {
    /// Its first queue.
    Tap(Arc<Tap>),
    User(Arc<User>),
    Stream(Arc<Stream>),
    /// With its number on the hub.
    Port(Hub, u64),
    Other,
}

/// An open network back end, with the link that leads to it.
///
/// Give a clone to [`Nic::new`](crate::Nic::new), and keep one to control it. It serves one card at
/// a time, and a new one after that card is unplugged.
///
/// ```
/// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
/// # let (mut console, output) = std::io::pipe()?;
/// use std::os::unix::net::UnixDatagram;
/// use quoll_vmm::{NetDirection, Network, Nic, Vm};
///
/// let peer = UnixDatagram::bind("peer.sock")?;
/// let network = Network::unix_datagram("vm.sock", "peer.sock")?;
/// let vm = Vm::builder()
///     .kernel("vmlinuz")
/// #   .accel(quoll_vmm::Accel::Software).kernel("poller").cmdline("job=echo")
/// #   .serial(quoll_vmm::Chardev::pair(std::fs::File::open("/dev/null")?, output))
///     .device(Nic::new(network.clone()))
///     .build()?;
/// vm.resume()?;
/// # std::io::Read::read_exact(&mut console, &mut [0; "ready".len()])?;
/// // This guest answers each frame.
/// let mut frame = [0; 60];
/// frame[..6].copy_from_slice(&network.default_mac().0);
/// peer.send_to(&frame, "vm.sock")?;
/// peer.recv(&mut frame)?;
/// vm.pause()?;
/// assert_eq!(network.counters(NetDirection::Transmit).frames, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Network {
    pub(super) cable: Arc<Cable>,
    kind: Kind,
    mac: MacAddress,
}

impl Network {
    fn with(kind: Kind, queues: Vec<Arc<dyn Backend>>, mac: MacAddress) -> Result<Self, Error> {
        let cable = Cable::new(queues).context(ErrorKind::Host, "cannot make a network")?;
        Ok(Self { cable: Arc::new(cable), kind, mac })
    }

    /// One that no other VM is on.
    fn new(kind: Kind) -> Result<Self, Error> {
        let queues: Vec<Arc<dyn Backend>> = match &kind {
            Kind::User(user) => vec![user.clone()],
            _ => Vec::new(),
        };
        Self::with(kind, queues, address::PRIVATE)
    }

    /// A link with nothing at its far end.
    ///
    /// ```
    /// use quoll_vmm::{Network, Nic, Vm};
    ///
    /// let network = Network::disconnected()?;
    /// let vm = Vm::builder()
    /// #   .accel(quoll_vmm::Accel::Software)
    ///     .device(Nic::new(network.clone()))
    ///     .build()?;
    /// // The guest has a card, with its cable pulled.
    /// network.set_link(false);
    /// assert!(!network.link_is_up());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn disconnected() -> Result<Self, Error> {
        Self::new(Kind::Other)
    }

    /// A link to a back end of the program's own.
    pub fn on_backend(backend: impl NetworkBackend) -> Result<Self, Error> {
        Self::with(Kind::Other, vec![Arc::new(Adapter::new(backend))], address::random())
    }

    /// That of its card's thread.
    pub(super) fn role(&self) -> Role {
        if matches!(self.kind, Kind::Tap(_)) { Role::Device } else { Role::Network }
    }

    pub(super) fn watch(&self, watcher: &Arc<PeerWatcher>) {
        if let Kind::Stream(stream) = &self.kind {
            stream.watch(watcher);
        }
    }

    /// The address of a card that is given none.
    ///
    /// On a user network it is 52:54:00:12:34:56. Elsewhere it differs between VMs: it derives from
    /// the host and the name of the interface or socket that this one holds, or else is random.
    pub fn default_mac(&self) -> MacAddress {
        if let Kind::Port(hub, number) = &self.kind { hub.mac_of_port(*number) } else { self.mac }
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
        f.debug_struct("Network").field("interface", &self.interface()).finish_non_exhaustive()
    }
}
