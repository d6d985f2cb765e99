//! Frames that Linux would not send, made by hand.

use std::net::IpAddr;

use smoltcp::wire::{IpProtocol, TcpPacket};

use super::servers::dhcp_message;
use super::*;
use crate::net::HEADER_SIZE;
use crate::net::user::ip::{self, Fragment, Header};

pub(super) const FIN: u8 = 1;
pub(super) const SYN: u8 = 2;
pub(super) const RST: u8 = 4;
pub(super) const ACK: u8 = 16;

/// A network in a namespace that has only its loopback interface.
pub(super) struct Bench {
    user: User,
    room: Vec<u8>,
}

fn header(version: usize, protocol: IpProtocol) -> Header {
    let [from, to] = [["10.0.2.15", "10.0.2.2"], ["fec0::15", "fec0::2"]][version];
    Header::new(from.parse::<IpAddr>().unwrap(), to.parse().unwrap(), protocol)
}

/// A frame whose checksum is left to the card.
fn frame(header: Header, fragment: Option<Fragment>, payload: &[u8]) -> Vec<u8> {
    let kind = if header.to.is_ipv4() { [8, 0] } else { [0x86, 0xdd] };
    let mut frame = [&[1; HEADER_SIZE][..], &[0xff; 6], &[2; 6], &kind].concat();
    header.write(payload.len(), fragment, &mut frame);
    [&frame, payload].concat()
}

pub(super) fn segment(
    port: u16,
    flags: u8,
    [seq, ack]: [u32; 2],
    window: u16,
    data: &[u8],
) -> Vec<u8> {
    let options: &[u8] = if flags & SYN == 0 { &[] } else { &[2, 4, 5, 0xb4, 1, 3, 3, 2] };
    let (words, numbers) =
        (if options.is_empty() { 5 } else { 7 }, [seq, ack].map(u32::to_be_bytes));
    let head: [&[u8]; 4] =
        [&port.to_be_bytes(), &[0, 80], numbers.as_flattened(), &[words << 4, flags]];
    let tail: [&[u8]; 4] = [&window.to_be_bytes(), &[0; 4], options, data];
    frame(header(0, IpProtocol::Tcp), None, &[head.concat(), tail.concat()].concat())
}

impl Bench {
    pub(super) fn new(options: UserNetwork) -> Self {
        new_side();
        let user = User::start(options).unwrap();
        user.set_offloads(link::OFFLOADS).unwrap();
        Self { user, room: vec![0; MAX_FRAME] }
    }

    pub(super) fn send(&self, mut frame: Vec<u8>) {
        lend(&mut frame, |frame| self.user.send(frame)).unwrap();
    }

    /// The payload of the next IP packet.
    pub(super) fn next(&mut self) -> Option<Vec<u8>> {
        let len = lend(&mut self.room, |room| self.user.receive(room)).ok()?;
        let packet = &self.room[HEADER_SIZE + 14..len];
        Some(ip::parse(packet).map_or(Vec::new(), |(_, payload, _)| packet[payload].into()))
    }

    /// Waits for a segment that is `wanted`, and returns its numbers as the guest would use them.
    pub(super) fn expect(&mut self, wanted: impl Fn(&TcpPacket<Vec<u8>>) -> bool) -> [u32; 2] {
        let start = std::time::Instant::now();
        loop {
            assert!(Some(start.elapsed()) < TIMEOUT, "it never came");
            match self.next().map(TcpPacket::new_unchecked) {
                Some(it) if wanted(&it) => {
                    let end = it.seq_number() + it.segment_len();
                    return [it.ack_number().0.cast_unsigned(), end.0.cast_unsigned()];
                }
                Some(_) => {}
                None => std::thread::sleep(Duration::from_millis(1)),
            }
        }
    }

    pub(super) fn connect(
        &mut self,
        port: u16,
        first: u32,
        server: &TcpListener,
    ) -> ([u32; 2], TcpStream) {
        self.send(segment(port, SYN, [first, 0], 1000, &[]));
        let numbers = self.expect(|it| it.syn() && it.dst_port() == port);
        self.send(segment(port, ACK, numbers, 1000, &[]));
        (numbers, patient(server.accept().unwrap().0))
    }
}

#[test]
fn mangled_frames_harm_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let tftp = Some(folder.path().into());
    let mut bench = Bench::new(UserNetwork { restrict: true, tftp, ..UserNetwork::default() });
    let (discover, mut dice) = (dhcp_message(1, &[53, 1, 1]), fastrand::Rng::with_seed(1));
    let mut samples = vec![segment(1, SYN, [0; 2], 1, b"data")];
    for version in 0..2 {
        let (udp, piece) =
            (header(version, IpProtocol::Udp), Fragment { ident: 1, offset: 8, more: false });
        samples.push(frame(udp, None, &ip::datagram(68, 67, &discover)));
        samples.push(frame(udp, None, &ip::datagram(9, 69, b"\0\x01a\0octet\0blksize\x008\0")));
        samples.push(frame(udp, Some(piece), &[0; 16]));
        samples.push(frame(udp, Some(Fragment { offset: 0, more: true, ..piece }), &[0; 8]));
        for kind in [0, 8, 128, 133, 135, 136] {
            let icmp = Header { hops: 255, ..header(version, icmp::protocol(udp.to)) };
            samples.push(frame(icmp, None, &[&[kind][..], &[0; 23]].concat()));
        }
        samples.push(frame(header(version, IpProtocol::HopByHop), None, &[60; 600]));
    }
    for _ in 0..20_000 {
        let mut frame = dice.choice(&samples).unwrap().clone();
        for _ in 0..dice.usize(..4) {
            let at = dice.usize(..frame.len());
            frame[at] = dice.u8(..) & dice.u8(..);
        }
        frame.truncate(dice.usize(..4 * frame.len()));
        let packet = frame.get_mut(HEADER_SIZE + 14..).map(smoltcp::wire::Ipv4Packet::new_checked);
        packet
            .into_iter()
            .flatten()
            .filter(|it| it.version() == 4)
            .for_each(|mut it| it.fill_checksum());
        bench.send(frame);
        while bench.next().is_some() {}
    }
    bench.send(samples[1].clone());
    assert_eq!(bench.next().unwrap()[..4], [0, 67, 0, 68]);
}

#[test]
fn fragments_join_in_any_order_and_a_wrong_checksum_passes_nothing() {
    let (bench, server) = (Bench::new(UserNetwork::default()), udp("[::]:9"));
    for (version, bound) in [(0, "127.0.0.1"), (1, "::1")] {
        let header = header(version, IpProtocol::Udp);
        let datagrams = [3000, 3001, 3002].map(|len| {
            let mut datagram = ip::datagram(7, 9, &noise(len));
            let sum = header.checksum(&datagram) ^ u16::from(len == 3000);
            datagram[6..8].copy_from_slice(&sum.to_be_bytes());
            datagram
        });
        for index in [2, 0, 2, 1] {
            for (datagram, ident) in datagrams.iter().zip(0..) {
                let fragment = Fragment { ident, offset: 1024 * index, more: index < 2 };
                let piece = datagram.chunks(1024).nth(index.into()).unwrap();
                bench.send(frame(header, Some(fragment), piece));
            }
        }
        for len in [3001, 3002] {
            let mut buffer = [0; 4000];
            let (count, sender) = server.recv_from(&mut buffer).unwrap();
            assert!(buffer[..count] == noise(len));
            assert_eq!(sender.ip().to_canonical().to_string(), bound);
        }
    }
}
