//! Our server against clients that are old, greedy, slow or wrong.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use quoll_block::NbdServer;

use crate::judge::{MIB, pattern};
use crate::peers::{ANSWER, Folder, Ours, Wire, bytes, chunk, len32, server_of, simple};

const SIZE: u64 = 64 << 20;
const INVALID: u32 = 0x8000_0003;

/// A raw disk whose first MiB is data.
fn serve(settings: impl FnOnce(NbdServer) -> NbdServer) -> (Ours, Folder) {
    let folder = Folder::new();
    folder.img("create -f raw disk 64M");
    folder.patch("disk", 0, &pattern(0, MIB));
    let server = settings(server_of(folder.open("disk")).handshake_limit(None));
    (Ours::start(&folder, server), folder)
}

fn greeted(folder: &Folder) -> Wire {
    let mut wire = Wire(UnixStream::connect(folder.socket()).unwrap());
    wire.expect(&bytes!["NBDMAGICIHAVEOPT", 3_u16]);
    wire
}

fn haggling(folder: &Folder) -> Wire {
    let mut wire = greeted(folder);
    wire.send(&bytes![3_u32]);
    wire
}

/// The kinds of the answers to an option.
fn ask(wire: &mut Wire, option: u32, data: Vec<u8>) -> Vec<u32> {
    wire.send(&bytes!["IHAVEOPT", option, len32(&data), data]);
    let mut kinds = Vec::new();
    while kinds.last().is_none_or(|kind| (2..5).contains(kind)) {
        wire.expect(&bytes![ANSWER, option]);
        kinds.push(wire.u32());
        wire.counted();
    }
    kinds
}

fn go(mut wire: Wire) -> Wire {
    assert_eq!(ask(&mut wire, 7, bytes![0_u32, 0_u16]).last(), Some(&1));
    wire
}

fn request(flags: u16, command: u16, offset: u64, len: u32) -> Vec<u8> {
    bytes![0x25609513_u32, flags, command, 77_u64, offset, len]
}

#[track_caller]
fn still_works(wire: &mut Wire) {
    wire.send(&request(0, 0, 0, 16));
    wire.expect(&bytes![simple(77, 0), pattern(0, 16)]);
}

#[test]
fn an_old_client_names_the_export_and_sends_byte_by_byte() {
    let (_server, folder) = serve(|it| it);
    let mut wire = greeted(&folder);
    let all =
        bytes![0_u32, "IHAVEOPT", 1_u32, 0_u32, request(1, 1, 999, 2), "hi", request(0, 2, 0, 0)];
    all.chunks(1).for_each(|byte| wire.send(byte));
    wire.expect(&bytes![SIZE, 0xc6d_u16, vec![0; 124], simple(77, 0)]);
    assert_eq!(wire.0.read(&mut [0]).unwrap(), 0);
    assert_eq!(&folder.read("disk")[999..1001], b"hi");
}

#[test]
fn bad_options_get_errors_and_the_handshake_goes_on() {
    let (_server, folder) = serve(|it| it);
    let mut wire = haggling(&folder);
    let context = bytes![0_u32, 1_u32, 15_u32, "base:allocation"];
    for (option, data, answers) in [
        (5, vec![], &[0x8000_0001][..]),
        (999, vec![1; 100], &[0x8000_0001]),
        (7, vec![1; MIB], &[0x8000_0009]),
        (3, vec![1], &[INVALID]),
        (8, vec![1], &[INVALID]),
        (7, vec![], &[INVALID]),
        (7, bytes![u32::MAX, 0_u16], &[INVALID]),
        (7, bytes![0_u32, 2_u16, 3_u16], &[INVALID]),
        (6, bytes![1_u32, "x", 0_u16], &[0x8000_0006]),
        (10, context, &[INVALID]),
        (9, bytes![0_u32, u32::MAX], &[INVALID]),
        (9, bytes![0_u32, 1_u32, 5_u32, "qemu:"], &[1]),
        (9, bytes![0_u32, 1_u32, 5_u32, "base:"], &[4, 1]),
        (3, vec![], &[2, 1]),
    ] {
        assert_eq!(ask(&mut wire, option, data), answers, "option {option}");
    }
    still_works(&mut go(wire));
}

#[test]
fn bad_requests_get_errors_and_the_connection_goes_on() {
    let (_server, folder) = serve(|it| it);
    let mut wire = go(haggling(&folder));
    for (flags, command, offset, len, error) in [
        (0, 0, SIZE, 1, 22),
        (0, 0, u64::MAX, 2, 22),
        (0, 0, 0, (32 << 20) + 1, 22),
        (0, 0, SIZE, 0, 0),
        (4, 0, 0, 1, 22),
        (0, 1, SIZE - 1, 2, 28),
        (0, 1, 0, (32 << 20) + 1, 22),
        (0x8000, 1, 0, 100_000, 22),
        (0, 1, 0, 0, 0),
        (0, 3, 0, 1, 22),
        (0, 4, 1, u32::MAX, 22),
        (0, 5, 0, 64 << 20, 0),
        (2, 5, 0, 1, 22),
        (0, 6, u64::MAX, 1, 28),
        (0, 7, 0, 1, 22),
        (0, 99, 0, 0, 22),
    ] {
        wire.send(&request(flags, command, offset, len));
        wire.send(&vec![9; if command == 1 { len as usize } else { 0 }]);
        assert_eq!(wire.take(16), simple(77, error), "command {command} of {len} at {offset}");
        still_works(&mut wire);
    }
    // The disk was probed as raw.
    wire.send(&bytes![request(0, 1, 0, 4), 0x514649fb_u32]);
    wire.expect(&simple(77, 1));
}

#[test]
fn a_read_only_export_refuses_changes() {
    let folder = Folder::new();
    folder.write("disk", &pattern(0, MIB));
    let _server =
        Ours::start(&folder, server_of(folder.open_read_only("disk").unwrap()).discard(true));
    let mut wire = go(haggling(&folder));
    wire.send(&bytes![request(0, 1, 0, 1), "x", request(0, 4, 0, 512), request(16, 6, 0, 8192)]);
    wire.expect(&simple(77, 1).repeat(3));
    assert!(folder.read("disk") == pattern(0, MIB));
}

#[test]
fn structured_replies_have_holes_extents_and_errors() {
    let (_server, folder) = serve(|it| it);
    let mut wire = haggling(&folder);
    assert_eq!(ask(&mut wire, 8, vec![]), [1]);
    assert_eq!(ask(&mut wire, 10, bytes![0_u32, 1_u32, 15_u32, "base:allocation"]), [4, 1]);
    let (mut wire, mib, far) = (go(wire), 1_u32 << 20, 32_u64 << 20);
    for (request, kind, data) in [
        (request(0, 7, 0, 3 * mib), 5, bytes![1_u32, mib, 0_u32, 2 * mib, 3_u32]),
        (request(8, 7, 1, 3 * mib), 5, bytes![1_u32, mib - 1, 0_u32]),
        (request(0, 7, 0, 0), 0x8001, bytes![22_u32, 0_u16]),
        (request(0, 0, 0, 8), 1, bytes![0_u64, pattern(0, 8)]),
        (request(0, 0, far, 8), 2, bytes![far, 8_u32]),
        (request(0, 0, far, mib), 2, bytes![far, mib]),
        (request(0, 0, 1 << 20, 8), 2, bytes![1_u64 << 20, 8_u32]),
        (
            request(0, 0, 0xf_fff8, 16),
            1,
            bytes![0xf_fff8_u64, pattern(0, MIB)[MIB - 8..].to_vec(), 0_u64],
        ),
        (request(4, 0, far, 8), 1, bytes![far, 0_u64]),
        (request(0, 0, 0, 0), 0, vec![]),
        (request(0, 0, SIZE, 1), 0x8001, bytes![22_u32, 0_u16]),
    ] {
        wire.send(&request);
        wire.expect(&chunk(77, true, kind, data));
    }
}

#[test]
fn nonsense_ends_only_its_own_connection() {
    let (_server, folder) = serve(|it| it.max_clients(2));
    let mut good = go(haggling(&folder));
    for (mut wire, nonsense) in [
        (greeted(&folder), bytes![4_u32]),
        (haggling(&folder), vec![0; 16]),
        (haggling(&folder), bytes!["IHAVEOPT", 1_u32, 1_u32, "x"]),
        (go(haggling(&folder)), vec![0; 28]),
    ] {
        wire.send(&nonsense);
        assert_eq!(wire.0.read(&mut [0]).unwrap(), 0);
        still_works(&mut good);
    }
    // Half a write is no write.
    let mut wire = go(haggling(&folder));
    wire.send(&bytes![request(0, 1, 0, 16), "half"]);
    wire.0.shutdown(std::net::Shutdown::Write).unwrap();
    wire.drain();
    still_works(&mut good);
}

#[test]
fn a_client_that_never_reads_is_held_back_and_harms_no_other() {
    let (_server, folder) = serve(|it| it.max_clients(2));
    let mut greedy = go(haggling(&folder));
    greedy.0.set_nonblocking(true).unwrap();
    // A server without a bound would take all of these, and 100 GiB for them.
    let flood = request(0, 0, 0, 1 << 20).repeat(100_000);
    assert_eq!(greedy.0.write_all(&flood).unwrap_err().kind(), ErrorKind::WouldBlock);
    let mut good = go(haggling(&folder));
    still_works(&mut good);
    good.send(&bytes![request(1, 1, 1 << 20, 1), "x"]);
    good.expect(&simple(77, 0));

    greedy.0.set_nonblocking(false).unwrap();
    let reply = bytes![simple(77, 0), pattern(0, MIB)];
    (0..200).for_each(|_| assert!(greedy.take(reply.len()) == reply));
}

#[test]
fn idle_handshakes_keep_nobody_out() {
    let (_server, folder) = serve(|it| it);
    let mut idle: Vec<_> = (0..130).map(|_| greeted(&folder)).collect();
    still_works(&mut go(haggling(&folder)));
    assert_eq!(idle[0].0.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_handshake_has_a_time_limit() {
    let (_server, folder) = serve(|it| it.handshake_limit(Some(Duration::from_millis(20))));
    let (mut stream, mut seen) = (UnixStream::connect(folder.socket()).unwrap(), Vec::new());
    stream.read_to_end(&mut seen).unwrap();
    assert!(bytes!["NBDMAGICIHAVEOPT", 3_u16].starts_with(&seen));
}

#[test]
fn a_client_waits_for_a_free_seat() {
    let (_server, folder) = serve(|it| it);
    let (mut first, mut second) = (go(haggling(&folder)), haggling(&folder));
    second.send(&bytes!["IHAVEOPT", 1_u32, 0_u32]);
    (0..100).for_each(|_| still_works(&mut first));
    second.0.set_nonblocking(true).unwrap();
    assert_eq!(second.0.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
    second.0.set_nonblocking(false).unwrap();
    drop(first);
    assert_eq!(second.take(10)[..8], SIZE.to_be_bytes());
    still_works(&mut second);
}
