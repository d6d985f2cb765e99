//! Which frames the driver wants.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use virtio_bindings::virtio_net::*;

use crate::Buffers;
use crate::net::HEADER_SIZE;

/// A longer list of addresses lets all of its kind through.
const MOST_ADDRESSES: usize = 64;
const VLAN_TAG: [u8; 2] = [0x81, 0];

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Filter {
    pub(super) mac: [u8; 6],
    /// A bit for each `VIRTIO_NET_CTRL_RX_*` that is on.
    modes: u8,
    /// Further unicast addresses, and multicast ones. `None` stands for all.
    lists: [Option<Vec<[u8; 6]>>; 2],
    /// `None` if the driver does not choose VLANs.
    pub(super) vlans: Option<BTreeSet<u16>>,
}

impl Filter {
    /// It passes everything, for a driver that never sets it.
    pub(super) fn new(mac: [u8; 6], chooses_vlans: bool) -> Self {
        let (lists, vlans) =
            ([Some(Vec::new()), Some(Vec::new())], chooses_vlans.then(BTreeSet::new));
        Self { mac, modes: 1 << VIRTIO_NET_CTRL_RX_PROMISC, lists, vlans }
    }

    pub(super) fn set_mode(&mut self, mode: u32, on: bool) {
        self.modes = self.modes & !(1 << mode) | u8::from(on) << mode;
    }

    /// Reads both lists, each after its length. Nothing changes if they are malformed.
    pub(super) fn set_lists(&mut self, mut data: Buffers<'_>) -> Option<()> {
        let mut next = || {
            let count = u32::from_le_bytes(data.read_obj()?) as usize;
            let mut list;
            (list, data) = data.split_at(6 * count)?;
            let addresses = std::iter::from_fn(|| list.read_obj());
            Some((count <= MOST_ADDRESSES).then(|| addresses.collect()))
        };
        let lists = [next()?, next()?];
        data.is_empty().then(|| self.lists = lists)
    }

    /// Judges a frame with its header.
    pub(super) fn passes(&self, mut frame: Buffers<'_>) -> bool {
        let is_on = |mode: u32| self.modes & 1 << mode != 0;
        if is_on(VIRTIO_NET_CTRL_RX_PROMISC) {
            return true;
        }
        let mut start = [0; 16];
        frame.advance(HEADER_SIZE);
        frame.copy_to(&mut start);
        let vlan = u16::from_be_bytes([start[14], start[15]]) & 0xfff;
        if start[12..14] == VLAN_TAG && self.vlans.as_ref().is_some_and(|all| !all.contains(&vlan))
        {
            return false;
        }
        let to = &start[..6];
        let listed = |kind: usize| {
            self.lists[kind].as_ref().is_none_or(|list| list.iter().any(|entry| entry == to))
        };
        if to == [0xff; 6] {
            !is_on(VIRTIO_NET_CTRL_RX_NOBCAST)
        } else if to[0] & 1 != 0 {
            !is_on(VIRTIO_NET_CTRL_RX_NOMULTI) && (is_on(VIRTIO_NET_CTRL_RX_ALLMULTI) || listed(1))
        } else {
            !is_on(VIRTIO_NET_CTRL_RX_NOUNI)
                && (to == self.mac || is_on(VIRTIO_NET_CTRL_RX_ALLUNI) || listed(0))
        }
    }
}
