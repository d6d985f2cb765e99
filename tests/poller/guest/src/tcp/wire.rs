//! The frames of one TCP connection, from 10.0.2.15 to the gateway.

use core::ops::Range;

use crate::frames::{HEADER, LONGEST};
use crate::machine::allocate;
use crate::net::{Card, OFFLOADS};

pub(super) const FIN: u8 = 1;
pub(super) const SYN: u8 = 2;
pub(super) const RST: u8 = 4;
pub(super) const ACK: u8 = 16;
pub(super) const MSS: usize = 1460;

const ADDRESSES: [[u8; 4]; 2] = [[10, 0, 2, 15], [10, 0, 2, 2]];
const OUR_PORT: u16 = 40000;
/// Linux's window grows to 3 MiB, in units of 128 bytes.
const WINDOW: u16 = 24576;
const SYN_OPTIONS: [u8; 8] = [2, 4, 0x05, 0xb4, 1, 3, 3, 7];

/// Where the headers start.
const IP: usize = HEADER + 14;
const TCP: usize = IP + 20;
const IPV4: [u8; 2] = [8, 0];
const ARP: [u8; 2] = [8, 6];

const CARD_SUMS: u64 = 1;
const CARD_CUTS: u64 = 1 << 11;

#[derive(Clone, Copy)]
pub(super) struct Segment {
    pub(super) flags: u8,
    pub(super) seq: u32,
    pub(super) ack: u32,
    pub(super) window: usize,
    /// That of a SYN.
    pub(super) scale: u8,
}

pub(super) struct Wire {
    card: Card,
    /// The gateway's Ethernet address, and ours.
    stations: [[u8; 6]; 2],
    port: u16,
    /// A copy of the last frame, and where its data lies.
    frame: &'static mut [u8],
    data: Range<usize>,
}

fn short(len: usize) -> u16 {
    len.try_into().expect("it fits a header")
}

/// The Internet checksum before its inversion, in the order of the wire.
fn sum(parts: &[&[u8]]) -> [u8; 2] {
    let mut total = 0_u64;
    for part in parts {
        let (words, rest) = part.as_chunks::<4>();
        total += words.iter().map(|word| u64::from(u32::from_le_bytes(*word))).sum::<u64>();
        total += rest.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte));
    }
    while total > 0xffff {
        total = (total & 0xffff) + (total >> 16);
    }
    [total.to_le_bytes()[0], total.to_le_bytes()[1]]
}

fn pseudo_sum(len: usize) -> [u8; 2] {
    sum(&[ADDRESSES.as_flattened(), &[0, 6], &short(len).to_be_bytes()])
}

fn window_scale(mut options: &[u8]) -> u8 {
    loop {
        options = match *options {
            [3, 3, scale, ..] => return scale,
            [1, ..] => &options[1..],
            [2..=255, len @ 2..=255, ..] => &options[len.into()..],
            _ => return 0,
        }
    }
}

/// Writes `parts` one after another, and returns their length.
fn write(room: &mut [u8], parts: &[&[u8]]) -> usize {
    parts.iter().fold(0, |at, part| {
        room[at..at + part.len()].copy_from_slice(part);
        at + part.len()
    })
}

/// Waits for a buffer to send.
fn room(card: &mut Card) -> &mut [u8] {
    while card.room().is_none() {
        card.kick();
    }
    card.room().expect("it was there")
}

impl Wire {
    /// Finds the gateway.
    pub(super) fn open(port: u16) -> Self {
        let mut card = Card::open(OFFLOADS, LONGEST);
        card.listen();
        let (stations, frame) = ([[0xff; 6], card.mac()], allocate(HEADER + LONGEST + 64));
        let ([to, from], [ours, theirs]) = (&stations, &ADDRESSES);
        let question: [&[u8]; 5] = [&[0, 1, 8, 0, 6, 4, 0, 1], from, ours, &[0; 6], theirs];
        let room = room(&mut card);
        write(room, &[&[0; HEADER], to, from, &ARP]);
        let len = IP + write(&mut room[IP..], &question);
        card.send(len);
        let mut wire = Self { card, stations, port, frame, data: 0..0 };
        while wire.next_frame() != Some(ARP) {
            wire.kick();
        }
        wire.stations[0].copy_from_slice(&wire.frame[IP + 8..IP + 14]);
        wire
    }

    pub(super) fn kick(&mut self) {
        self.card.kick();
    }

    pub(super) fn drain(&mut self) {
        self.card.drain();
    }

    /// The most data that `send` takes.
    pub(super) fn longest(&self) -> usize {
        if self.card.device.features & CARD_CUTS == 0 { MSS } else { 44 * MSS }
    }

    pub(super) fn send(&mut self, flags: u8, seq: u32, ack: u32, data: &[u8]) {
        let options = if flags & SYN == 0 { &[][..] } else { &SYN_OPTIONS };
        let (words, len) =
            (if options.is_empty() { 5 } else { 7 }, 20 + options.len() + data.len());
        let card_sums = self.card.device.features & CARD_SUMS != 0;
        let header = match data.len() > MSS {
            true => [1, 1, 54, 0, 0xb4, 0x05, 34, 0, 16, 0, 0, 0],
            false if card_sums => [1, 0, 0, 0, 0, 0, 34, 0, 16, 0, 0, 0],
            false => [0; HEADER],
        };
        let (room, [high, low]) = (room(&mut self.card), short(20 + len).to_be_bytes());
        let ip = [0x45, 0, high, low, 0, 0, 0x40, 0, 64, 6];
        let ip_sum = sum(&[&ip, ADDRESSES.as_flattened()]).map(|byte| !byte);
        let link = self.stations.as_flattened();
        write(room, &[&header, link, &IPV4, &ip, &ip_sum, ADDRESSES.as_flattened()]);
        let (ports, numbers) = ([OUR_PORT, self.port], [seq, ack].map(u32::to_be_bytes));
        let (ports, window) = (ports.map(u16::to_be_bytes), WINDOW.to_be_bytes());
        let tcp = &mut room[TCP..TCP + len];
        let at = write(tcp, &[ports.as_flattened(), numbers.as_flattened(), &[words << 4, flags]]);
        write(&mut tcp[at..], &[&window, &pseudo_sum(len), &[0; 2], options, data]);
        if !card_sums {
            let checksum = sum(&[tcp]).map(|byte| !byte);
            tcp[16..18].copy_from_slice(&checksum);
        }
        self.card.send(TCP + len);
    }

    /// Copies the next frame, and returns its Ethernet type.
    fn next_frame(&mut self) -> Option<[u8; 2]> {
        self.card.receive(|at, piece| self.frame[at..at + piece.len()].copy_from_slice(piece))?;
        Some([self.frame[IP - 2], self.frame[IP - 1]])
    }

    pub(super) fn receive(&mut self) -> Option<Segment> {
        while self.next_frame()? != IPV4 || self.frame[IP + 9] != 6 {}
        let end = IP + usize::from(u16::from_be_bytes([self.frame[IP + 2], self.frame[IP + 3]]));
        let tcp = &self.frame[TCP..end];
        let is_trusted = self.frame[0] != 0;
        assert!(is_trusted || sum(&[&pseudo_sum(tcp.len()), tcp]) == [0xff; 2], "a wrong checksum");
        let (start, word) = (usize::from(tcp[12] >> 4) * 4, |at: usize| tcp.as_chunks().0[at]);
        self.data = TCP + start..end;
        Some(Segment {
            flags: tcp[13],
            seq: u32::from_be_bytes(word(1)),
            ack: u32::from_be_bytes(word(2)),
            window: u16::from_be_bytes([tcp[14], tcp[15]]).into(),
            scale: window_scale(&tcp[20..start]),
        })
    }

    /// That of the last segment.
    pub(super) fn data(&self) -> &[u8] {
        &self.frame[self.data.clone()]
    }
}
