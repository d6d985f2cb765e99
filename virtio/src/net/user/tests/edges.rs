//! TCP at the edges of its windows and timers, with segments made by hand.

use std::cell::Cell;

use smoltcp::wire::TcpPacket;

use super::malformed::{ACK, Bench, FIN, RST, SYN, segment};
use super::*;
use crate::net::user::ip;

#[test]
fn wild_segments_harm_nothing() {
    let (mut bench, server) =
        (Bench::new(UserNetwork::default()), TcpListener::bind("127.0.0.1:80"));
    let (server, mut dice, data) = (server.unwrap(), fastrand::Rng::with_seed(1), noise(65000));
    let mut hosts = Vec::new();
    for port in 1..400 {
        let (mut numbers, host) = bench.connect(port, dice.u32(..), &server);
        host.set_nonblocking(true).unwrap();
        for _ in 0..60 {
            let mut near = |number: u32| {
                let far = [1, 65535, 65535 << 3, 1 << 30, 1 << 31][dice.usize(..5)];
                let jitter = dice.i32(-4..4) << dice.choice([0, 0, 14]).unwrap();
                let wild = number.wrapping_add(far).wrapping_add_signed(jitter);
                if dice.u8(..5) == 0 { wild } else { number }
            };
            let ([seq, ack], len) =
                (numbers.map(&mut near), dice.choice([0, 0, 1, 999, 65000]).unwrap());
            let flags =
                [ACK | FIN, ACK | SYN, RST, 0].get(dice.usize(..100)).copied().unwrap_or(ACK);
            let window = dice.choice([0, 1, 300, 65535]).unwrap();
            bench.send(segment(port, flags, [seq, ack], window, &data[..len]));
            numbers[0] =
                numbers[0].wrapping_add(if seq == numbers[0] { ip::short(len) } else { 0 }.into());
            match dice.u8(..40) {
                0 => _ = host.shutdown(Shutdown::Write),
                1..5 => _ = (&host).write(&data[..dice.usize(..65000)]),
                // Every other guest sends on without a look at the answers.
                _ if port % 2 == 0 => {}
                _ => std::iter::from_fn(|| bench.next()).take(1000).for_each(|answer| {
                    let it = TcpPacket::new_unchecked(answer);
                    if it.dst_port() == port && it.ack() {
                        let end = it.seq_number() + it.segment_len();
                        numbers = [it.ack_number().0.cast_unsigned(), end.0.cast_unsigned()];
                    }
                }),
            }
        }
        // Those that stay open make the later ones get small buffers.
        hosts.extend((port % 5 == 0).then_some(host));
    }
    let (numbers, mut host) = bench.connect(999, 0, &server);
    bench.send(segment(999, ACK | FIN, numbers, 1000, b"still here"));
    bench.expect(|it| it.dst_port() == 999 && it.ack_number().0 == 12);
    assert_eq!(io::read_to_string(&mut host).unwrap(), "still here");
}

#[test]
fn nothing_that_is_lost_stays_lost() {
    let (mut bench, server) =
        (Bench::new(UserNetwork::default()), TcpListener::bind("127.0.0.1:80"));
    let server = server.unwrap();
    let has_data = |it: &TcpPacket<Vec<u8>>| it.segment_len() > 0;

    // The guest drops data for want of memory, and shuts its window on it.
    let ([seq, ack], mut host) = bench.connect(1, 0, &server);
    host.write_all(&[7; 100]).unwrap();
    bench.expect(has_data);
    for window in [0, 1000] {
        bench.send(segment(1, ACK, [seq, ack.wrapping_add(40)], window, &[]));
    }
    let numbers = bench.expect(|it| it.segment_len() == 60);

    // It misses the FIN, and repeats itself.
    bench.send(segment(1, ACK, numbers, 1000, &[]));
    host.shutdown(Shutdown::Write).unwrap();
    bench.expect(TcpPacket::fin);
    (0..4).for_each(|_| bench.send(segment(1, ACK, numbers, 1000, &[])));
    bench.expect(TcpPacket::fin);

    // It reboots, and uses the same port.
    let (_, _second) = bench.connect(1, 5000, &server);
    assert_eq!(io::read_to_string(host).unwrap_err().kind(), io::ErrorKind::ConnectionReset);
}

#[test]
fn a_window_can_be_filled_to_its_last_byte_and_no_further() {
    let mut bench = Bench::new(UserNetwork::default());
    ["ipv4/tcp_rmem", "ipv4/tcp_wmem"].iter().for_each(|it| set(it, "4096 4096 4096"));
    let (server, data) = (TcpListener::bind("127.0.0.1:80").unwrap(), noise(65000));
    let piece = |len: u32| &data[..len as usize];

    // The furthest edge that was ever offered holds.
    let (([mut seq, ack], _host), edge) = (bench.connect(1, 0, &server), Cell::new(65000));
    while edge.get() - seq > 20_000 {
        bench.send(segment(1, ACK, [seq, ack], 1000, piece(9973)));
        seq += 9973;
        bench.expect(|it| {
            let acked = it.ack_number().0.cast_unsigned();
            edge.set(edge.get().max(acked + (u32::from(it.window_len()) << 3)));
            acked == seq
        });
    }
    bench.send(segment(1, ACK | FIN, [seq, ack], 1000, piece(edge.get() - seq)));
    assert_eq!(bench.expect(|it| it.ack_number().0.cast_unsigned() > seq)[0], edge.get() + 1);

    // A guest that heeds no window, and then jumps by half a turn.
    let (([first, ack], _host), end) = (bench.connect(2, 0, &server), 1 + (65535 << 3));
    for seq in (first..end).step_by(65000) {
        let flags = if seq + 65000 < end { ACK } else { ACK | FIN };
        bench.send(segment(2, flags, [seq, ack], 1000, &data));
    }
    bench.send(segment(2, ACK, [end + (1 << 31), ack], 1000, &data));
    assert_eq!(bench.expect(|it| it.dst_port() == 2)[0], end + 1);
}

#[test]
fn an_answer_is_read_even_if_a_write_finds_its_server_gone_first() {
    let mut bench = Bench::new(UserNetwork::default());
    let (numbers, mut host) = bench.connect(1, 0, &TcpListener::bind("127.0.0.1:80").unwrap());
    while bench.next().is_some() {}
    host.write_all(b"too long").unwrap();
    rustix::net::sockopt::set_socket_linger(&host, Some(Duration::ZERO)).unwrap();
    drop(host);
    bench.send(segment(1, ACK, numbers, 1000, b"more of the request"));
    let after = bench.expect(|it| it.rst() || it.segment_len() > 0);
    assert_eq!(after[1].wrapping_sub(numbers[1]), 8);
    bench.send(segment(1, ACK, after, 1000, &[]));
    bench.expect(TcpPacket::rst);
}

#[test]
fn each_protocol_takes_a_quarter_of_the_descriptors() {
    quoll_fuzz::under_ulimit("-n 400", || {
        let (lab, server) = (Lab::new(UserNetwork::default()), udp("127.0.0.1:9"));
        for port in 2000..2500 {
            let guest = lab.guest(|| udp(&format!("0.0.0.0:{port}")));
            exchange(&guest, "10.0.2.2:9", &server, 1);
        }
        assert_eq!(lab.user.flows().len(), 100);
        drop(lab);

        let lab = Lab::new(UserNetwork::default());
        let server = TcpListener::bind("127.0.0.1:80").unwrap();
        let _open: Vec<_> = (0..100).map(|_| lab.pair("10.0.2.2:80", &server)).collect();
        assert!(lab.call("10.0.2.2:80").is_err());
        File::open("/dev/null").unwrap();
    });
}
