//! A guest that sends what it likes, in a namespace that has only its loopback interface.

mod frames;
mod host;
mod talks;

use quoll_fuzz::Rng;
use smoltcp::wire::{IpProtocol, TcpPacket};

use self::frames::{GUESTS, Packet};
use self::host::{CANARY, Host, PROOF};
use self::talks::Talks;
use super::malformed::{ACK, SYN};
use super::*;
use crate::fuzz::{one_in, pick};
use crate::net::HEADER_SIZE;
use crate::net::user::ip::{self as packets, Header};

/// More than full buffers make, in the smallest segments.
const MOST_FRAMES: usize = 200_000;

struct Guest {
    user: User,
    talks: Talks,
    room: Vec<u8>,
}

impl Guest {
    fn send(&self, frames: Vec<Vec<u8>>) {
        for mut frame in frames {
            let sent = lend(&mut frame, |frame| self.user.send(frame));
            assert_eq!(sent.is_ok(), frame.len() <= MAX_FRAME);
        }
        self.user.flush();
    }

    /// Takes frames until there is none, checks them, and returns how many there were.
    fn listen(&mut self, room: usize, most: usize) -> usize {
        for count in 0..most {
            let Ok(len) = lend(&mut self.room[..room], |room| self.user.receive(room)) else {
                return count;
            };
            assert!(len <= MAX_FRAME);
            let frame = &self.room[..len];
            if len > room || frame[HEADER_SIZE + 12..][..2] == [8, 6] {
                continue;
            }
            let packet = &frame[HEADER_SIZE + 14..];
            let (header, payload, fragment) = packets::parse(packet).expect("it is well formed");
            assert_eq!(payload.end, packet.len());
            let (payload, is_unsummed) = (&packet[payload], frame[0] != 0);
            if fragment.is_none() {
                assert!(is_unsummed || header.checksum(payload) == 0);
                assert!(!payload.ends_with(CANARY.as_bytes()));
                if header.protocol == IpProtocol::Tcp {
                    self.talks.hear(header, &TcpPacket::new_checked(payload).unwrap());
                }
            }
        }
        most
    }

    fn drain(&mut self, room: usize) {
        assert!(self.listen(room, MOST_FRAMES) < MOST_FRAMES, "the network never falls silent");
    }

    fn step(&mut self, rng: &mut Rng, host: &mut Host, is_talker: bool) {
        match rng.u8(..32) {
            0..5 => host.stir(rng),
            5 => {
                let time = Duration::from_millis(pick(rng, &[100, 300, 300, 2000, 80_000]));
                self.user.with_stack(|stack| stack.tcp.skip(time, &mut stack.net));
            }
            6 if one_in(rng, 4) => self.user.set_offloads(rng.u64(..) & link::OFFLOADS).unwrap(),
            7 => self.send(vec![frames::arp(rng)]),
            roll if roll < 11 || roll < 26 && !is_talker => {
                self.send(Packet::any(rng, host.port).frames(rng));
            }
            _ => {
                let packet = self.talks.segment(rng, host.port);
                self.send(packet.frames(rng));
            }
        }
    }

    /// Asserts that a new connection carries its data.
    fn prove(&mut self, host: &Host, version: usize) {
        self.drain(MAX_FRAME);
        let ends = Ends { guest: (GUESTS[version], 999).into(), remote: PROOF[version] };
        self.talks = Talks::default();
        self.send(vec![talks::plain(ends, SYN, [0; 2], &[]).whole()]);
        let numbers = (0..MOST_FRAMES).find_map(|_| {
            self.listen(MAX_FRAME, 1);
            self.talks.numbers(ends)
        });
        self.send(vec![talks::plain(ends, ACK, numbers.expect("an answer"), b"ping").whole()]);
        let mut stream = host.proof.accept().unwrap().0;
        stream.set_nonblocking(true).unwrap();
        let mut seen = [0; 4];
        _ = (0..MOST_FRAMES).find(|_| {
            self.listen(MAX_FRAME, 1);
            stream.read(&mut seen).is_ok()
        });
        assert_eq!(&seen, b"ping");
    }
}

#[test]
fn user_network() {
    new_side();
    assert_eq!(show("-oneline link show up").lines().count(), 1, "there is a way out");
    ip("address add 192.0.2.1/32 dev lo");
    ip("address add 2001:db8::1/128 dev lo");
    // Or a long run would use up the ports.
    set("ipv4/tcp_max_tw_buckets", "0");
    let folder = host::furnish();
    quoll_fuzz::run(90, |rng| {
        // TCP's first numbers come from there.
        fastrand::seed(rng.u64(..));
        let (mut host, user, version) = Host::start(rng, folder.path());
        user.set_offloads(pick(rng, &[0, link::OFFLOADS])).unwrap();
        let mut guest = Guest { user, talks: Talks::default(), room: vec![0; MAX_FRAME] };
        let (is_talker, deafness) = (rng.bool(), pick(rng, &[1, 1, 2, 10]));
        let room = pick(rng, &[MAX_FRAME, MAX_FRAME, 1526]);
        for _ in 0..rng.usize(..300) {
            guest.step(rng, &mut host, is_talker);
            if one_in(rng, deafness) {
                if one_in(rng, 4) { _ = guest.listen(room, 2) } else { guest.drain(room) }
            }
        }
        guest.prove(&host, version);
        host.check();
    });
}
