//! A TCP segment of any length, in as few frames as the guest's driver allows.

use smoltcp::wire::{TcpPacket, checksum};
use virtio_bindings::virtio_net::{
    VIRTIO_NET_F_CSUM, VIRTIO_NET_F_GUEST_CSUM, VIRTIO_NET_F_GUEST_TSO4, VIRTIO_NET_F_GUEST_TSO6,
    VIRTIO_NET_F_HOST_TSO4, VIRTIO_NET_F_HOST_TSO6, VIRTIO_NET_HDR_F_NEEDS_CSUM,
    VIRTIO_NET_HDR_GSO_TCPV4, VIRTIO_NET_HDR_GSO_TCPV6,
};

use crate::Buffers;
use crate::net::HEADER_SIZE;
use crate::net::user::ip::{HEADROOM, Header, short};

/// The guest's own long segments and unfinished checksums need no work, since they end here.
pub(in crate::net::user) const OFFLOADS: u64 = 1 << VIRTIO_NET_F_CSUM
    | 1 << VIRTIO_NET_F_HOST_TSO4
    | 1 << VIRTIO_NET_F_HOST_TSO6
    | 1 << VIRTIO_NET_F_GUEST_CSUM
    | 1 << VIRTIO_NET_F_GUEST_TSO4
    | 1 << VIRTIO_NET_F_GUEST_TSO6;

/// Where the checksum lies in TCP's header.
const CHECKSUM: u16 = 16;

pub(super) struct Segments {
    /// What comes before the IP header.
    pub(super) head: Vec<u8>,
    pub(super) header: Header,
    /// The segment lies between the headroom and `end`.
    pub(super) buffer: Vec<u8>,
    pub(super) end: usize,
    pub(super) mss: u16,
    /// The bytes of data that earlier frames have carried.
    pub(super) done: usize,
}

impl Segments {
    /// Writes the next frame. Returns its length, and whether it was the last.
    pub(super) fn write(&mut self, mut room: Buffers<'_>, features: u64) -> (usize, bool) {
        let (feature, kind, ip_len) = match self.header.to.is_ipv4() {
            true => (VIRTIO_NET_F_GUEST_TSO4, VIRTIO_NET_HDR_GSO_TCPV4, 20),
            false => (VIRTIO_NET_F_GUEST_TSO6, VIRTIO_NET_HDR_GSO_TCPV6, 40),
        };
        let segment = &self.buffer[HEADROOM..self.end];
        let (tcp, data) = segment.split_at(TcpPacket::new_unchecked(segment).header_len().into());
        let (rest, head, mss) = (&data[self.done..], &mut self.head, usize::from(self.mss));
        let (ip_start, tcp_start) = (head.len(), head.len() + ip_len);
        let data_start = tcp_start + tcp.len();
        let is_trusting = features & 1 << VIRTIO_NET_F_GUEST_CSUM != 0;
        let takes_whole =
            is_trusting && features & 1 << feature != 0 && data_start + rest.len() <= room.len();
        let piece = if takes_whole { rest } else { &rest[..rest.len().min(mss)] };
        let (len, is_last) = (tcp.len() + piece.len(), piece.len() == rest.len());

        self.header.write(len, None, head);
        head.extend(tcp);
        let mut packet = TcpPacket::new_unchecked(&mut head[tcp_start..]);
        packet.set_seq_number(packet.seq_number() + self.done);
        packet.set_fin(packet.fin() && is_last);
        packet.set_psh(packet.psh() && is_last);
        packet.set_checksum(self.header.pseudo_sum(len));
        let mut fields = [0; 5];
        if is_trusting {
            let start = short(tcp_start - HEADER_SIZE);
            fields = [short(VIRTIO_NET_HDR_F_NEEDS_CSUM as usize), 0, 0, start, CHECKSUM];
        } else {
            let sums = [checksum::data(packet.as_ref()), checksum::data(piece)];
            packet.set_checksum(!checksum::combine(&sums));
        }
        if piece.len() > mss {
            fields[0] |= short(kind as usize) << 8;
            (fields[1], fields[2]) = (short(data_start - HEADER_SIZE), self.mss);
        }
        head[..10].copy_from_slice(fields.map(u16::to_le_bytes).as_flattened());

        room.copy_from(head);
        room.copy_from(piece);
        head.truncate(ip_start);
        self.done += piece.len();
        (data_start + piece.len(), is_last)
    }
}
