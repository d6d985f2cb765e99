//! Network cards.

use std::sync::Arc;

use quoll_virtio::net::{Net, NetOptions, PeerWatcher};

use super::network::IN_USE;
use super::{Hardware, MacAddress, Model, Network, Site};
use crate::EventKind;
use crate::error::{ErrorKind, Result};

#[derive(Debug)]
enum Peer {
    Open(Network),
    Tap(String),
}

/// A network card.
///
/// ```
/// use quoll_vmm::{ErrorKind, Network, Nic, UserNetwork, Vm};
///
/// let network = Network::user(UserNetwork::default())?;
/// let vm = Vm::builder()
/// #   .accel(quoll_vmm::Accel::Software)
///     .device(Nic::new(network.clone()).mac("52:54:00:aa:bb:cc".parse()?).mtu(1400))
///     .build()?;
/// // A network serves one card; a `Hub` joins several.
/// assert_eq!(vm.plug(Nic::new(network)).unwrap_err().kind(), ErrorKind::Config);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct Nic {
    peer: Peer,
    mac: Option<MacAddress>,
    options: NetOptions,
}

impl Nic {
    /// A card on `network`.
    pub fn new(network: Network) -> Self {
        Self { peer: Peer::Open(network), mac: None, options: NetOptions::default() }
    }

    /// A card on a [`Network::tap`] of its own, which is opened when the card joins a VM.
    ///
    /// ```
    /// # // SAFETY: the call takes no pointer.
    /// # assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0, "scripts/test gives the right");
    /// use quoll_vmm::{Network, Nic, Vm};
    ///
    /// let vm = Vm::builder()
    /// #   .accel(quoll_vmm::Accel::Software)
    ///     .device(Nic::tap("tap0"))
    ///     .build()?;
    /// assert!(Network::tap("tap0").is_err(), "the card holds it");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn tap(name: impl Into<String>) -> Self {
        Self { peer: Peer::Tap(name.into()), mac: None, options: NetOptions::default() }
    }

    /// The card's address, in place of the network's [`default_mac`](Network::default_mac).
    pub fn mac(self, mac: MacAddress) -> Self {
        Self { mac: Some(mac), ..self }
    }

    /// Tells the guest to use this MTU, and no larger one.
    pub fn mtu(mut self, mtu: u16) -> Self {
        self.options.mtu = Some(mtu);
        self
    }

    /// Tells the guest of this speed in Mbit/s, which bonding needs. It limits nothing.
    pub fn speed(mut self, speed: u32) -> Self {
        self.options.speed = Some(speed);
        self
    }

    /// Tells the guest of a full or a half duplex.
    pub fn full_duplex(mut self, full: bool) -> Self {
        self.options.full_duplex = Some(full);
        self
    }

    /// The entries of each queue: 256, which is the default, 512 or 1,024.
    pub fn queue_sizes(mut self, receive: u16, transmit: u16) -> Self {
        self.options.queue_sizes = [receive, transmit];
        self
    }

    /// Withholds these feature bits of the virtio specification, and all that build on them.
    pub fn without_features(mut self, bits: u64) -> Self {
        self.options.withheld |= bits;
        self
    }
}

impl Model for Nic {
    fn open(self: Box<Self>, site: &Site) -> Result<Hardware> {
        if let Some(mac) = self.mac.filter(|mac| mac.0[0] & 1 != 0) {
            let why = format!("{mac} is a multicast address; a card's first byte must be even");
            return Err(ErrorKind::Config.error(why));
        }
        self.options.check().map_err(|why| ErrorKind::Config.error(why))?;
        let network = match self.peer {
            Peer::Open(network) => network,
            Peer::Tap(name) => Network::tap(&name)?,
        };
        let (id, reporter) = (site.id.clone(), site.reporter.clone());
        let watcher: Arc<PeerWatcher> = Arc::new(move |peer| {
            reporter.emit(EventKind::PeerChanged { device: id.clone(), peer })
        });
        let mac = self.mac.unwrap_or_else(|| network.default_mac()).0;
        let options = NetOptions { mac, watcher: Some(watcher.clone()), ..self.options };
        let card = Net::new(network.cable.clone(), options);
        let card = card.ok_or_else(|| ErrorKind::Config.error(IN_USE))?;
        network.watch(&watcher);
        Ok(Hardware::holding("virtio-net", network.role(), card, None))
    }
}

into_device!(Nic);
