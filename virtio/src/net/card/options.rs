//! What a card offers its driver.

use std::sync::Arc;

use virtio_bindings::virtio_net::*;

use crate::Config;
use crate::net::PeerWatcher;

/// The set of the features with these numbers.
pub(super) const fn bits(mut features: &[u32]) -> u64 {
    let mut set = 0;
    while let [first, rest @ ..] = features {
        (set, features) = (set | 1 << *first, rest);
    }
    set
}

const TO_GUEST_TSO: u64 = bits(&[VIRTIO_NET_F_GUEST_TSO4, VIRTIO_NET_F_GUEST_TSO6]);
const TO_GUEST_USO: u64 = bits(&[VIRTIO_NET_F_GUEST_USO4, VIRTIO_NET_F_GUEST_USO6]);
const FROM_GUEST_TSO: u64 = bits(&[VIRTIO_NET_F_HOST_TSO4, VIRTIO_NET_F_HOST_TSO6]);
/// The offloads that a driver may switch while it runs.
pub(super) const TO_GUEST: u64 =
    TO_GUEST_TSO | TO_GUEST_USO | bits(&[VIRTIO_NET_F_GUEST_CSUM, VIRTIO_NET_F_GUEST_ECN]);
const COMMANDS: u64 = bits(&[
    VIRTIO_NET_F_CTRL_RX,
    VIRTIO_NET_F_CTRL_RX_EXTRA,
    VIRTIO_NET_F_CTRL_VLAN,
    VIRTIO_NET_F_CTRL_MAC_ADDR,
    VIRTIO_NET_F_CTRL_GUEST_OFFLOADS,
    VIRTIO_NET_F_GUEST_ANNOUNCE,
]);
const ALWAYS: u64 =
    bits(&[VIRTIO_NET_F_MAC, VIRTIO_NET_F_STATUS, VIRTIO_NET_F_MRG_RXBUF, VIRTIO_NET_F_CTRL_VQ]);

/// Features, and those of which they need one. Linux refuses a card that breaks these rules.
const NEEDS: [(u64, u64); 6] = [
    (COMMANDS | 1 << VIRTIO_NET_F_MQ, 1 << VIRTIO_NET_F_CTRL_VQ),
    (1 << VIRTIO_NET_F_CTRL_RX_EXTRA, 1 << VIRTIO_NET_F_CTRL_RX),
    (TO_GUEST_TSO | TO_GUEST_USO, 1 << VIRTIO_NET_F_GUEST_CSUM),
    (1 << VIRTIO_NET_F_GUEST_ECN, TO_GUEST_TSO),
    (FROM_GUEST_TSO | 1 << VIRTIO_NET_F_HOST_USO, 1 << VIRTIO_NET_F_CSUM),
    (1 << VIRTIO_NET_F_HOST_ECN, FROM_GUEST_TSO),
];

/// The settings of a card.
#[derive(Clone)]
pub struct NetOptions {
    /// Its address.
    pub mac: [u8; 6],
    /// The entries of each receive queue, and of each transmit queue.
    pub queue_sizes: [u16; 2],
    /// The MTU that the driver is told to use.
    pub mtu: Option<u16>,
    /// The speed that it is told, in Mbit/s.
    pub speed: Option<u32>,
    /// Whether it is told of a full or a half duplex.
    pub full_duplex: Option<bool>,
    /// Feature bits that are not offered.
    pub withheld: u64,
    /// Lives as long as the card.
    pub watcher: Option<Arc<PeerWatcher>>,
}

impl Default for NetOptions {
    fn default() -> Self {
        let (mac, mtu, speed, full_duplex, withheld, watcher) = Default::default();
        Self { mac, queue_sizes: [256; 2], mtu, speed, full_duplex, withheld, watcher }
    }
}

impl std::fmt::Debug for NetOptions {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("NetOptions").field("mtu", &self.mtu).finish_non_exhaustive()
    }
}

impl NetOptions {
    /// Says what is wrong with them.
    pub fn check(&self) -> Result<(), String> {
        let is_odd = |size: &u16| !size.is_power_of_two() || !(256..=1024).contains(size);
        match (self.queue_sizes.into_iter().find(is_odd), self.mtu, self.speed) {
            (Some(size), ..) => Err(format!("a queue has 256, 512 or 1024 entries, not {size}")),
            (_, Some(mtu @ ..68), _) => Err(format!("an MTU is at least 68, not {mtu}")),
            (.., Some(0x8000_0000..)) => Err("a speed is less than 2^31 Mbit/s".into()),
            _ => Ok(()),
        }
    }

    /// What is offered, on a back end with these offloads and this many queues.
    pub(super) fn features(&self, offloads: u64, pairs: usize) -> u64 {
        let optional = u64::from(pairs > 1) << VIRTIO_NET_F_MQ
            | u64::from(self.mtu.is_some()) << VIRTIO_NET_F_MTU
            | u64::from(self.speed.is_some() || self.full_duplex.is_some())
                << VIRTIO_NET_F_SPEED_DUPLEX;
        let wanted = (ALWAYS | COMMANDS | offloads | optional) & !self.withheld;
        NEEDS
            .iter()
            .fold(wanted, |all, (some, need)| if all & need == 0 { all & !some } else { all })
    }

    pub(super) fn config(&self, pairs: usize) -> Config {
        // The status is the cable's to fill in. All ones stand for "unknown".
        let words = [0, u16::try_from(pairs).unwrap_or(1), self.mtu.unwrap_or(0)];
        let mut bytes = self.mac.to_vec();
        bytes.extend(words.map(u16::to_le_bytes).as_flattened());
        bytes.extend(self.speed.unwrap_or(u32::MAX).to_le_bytes());
        bytes.push(self.full_duplex.map_or(u8::MAX, u8::from));
        bytes.into()
    }
}
