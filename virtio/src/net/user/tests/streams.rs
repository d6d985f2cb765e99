//! TCP.

use std::io::ErrorKind;
use std::os::unix::net::UnixListener;

use rustix::net::sockopt;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::*;

const TARGETS: [(&str, &str); 4] = [
    ("127.0.0.1:80", "10.0.2.2:80"),
    ("192.0.2.1:81", "192.0.2.1:81"),
    ("[::1]:82", "[fec0::2]:82"),
    ("[2001:db8::1]:83", "[2001:db8::1]:83"),
];

fn lab_with_server() -> (Lab, TcpListener) {
    (Lab::new(UserNetwork::default()), TcpListener::bind("127.0.0.1:80").unwrap())
}

fn reset(stream: TcpStream) {
    sockopt::set_socket_linger(&stream, Some(Duration::ZERO)).unwrap();
}

/// What comes before a reset.
#[track_caller]
fn last_words(mut stream: TcpStream) -> Vec<u8> {
    let mut seen = Vec::new();
    assert_eq!(stream.read_to_end(&mut seen).unwrap_err().kind(), ErrorKind::ConnectionReset);
    seen
}

#[test]
fn the_guest_reaches_the_hosts_loopback_and_other_addresses_with_any_offloads() {
    let sums_only = 1 << virtio_bindings::virtio_net::VIRTIO_NET_F_GUEST_CSUM;
    for (features, len) in [(link::OFFLOADS, 4 << 20), (sums_only, 1 << 20), (0, 300_000)] {
        let lab = Lab::with_offloads(UserNetwork::default(), features);
        for (bound, target) in TARGETS {
            converse(lab.pair(target, &TcpListener::bind(bound).unwrap()), len);
            for longest in lab.controls.longest.iter().map(|it| it.swap(0, SeqCst)) {
                assert!(if features == link::OFFLOADS { longest > 8000 } else { longest == 1526 });
            }
        }
        lab.await_no_connections();
    }
}

#[test]
fn a_failed_call_tells_its_cause() {
    let lab = Lab::new(UserNetwork::default());
    ip("route add unreachable 203.0.113.0/24");
    for (target, cause) in [
        ("10.0.2.2:80", ErrorKind::ConnectionRefused),
        ("10.0.2.3:80", ErrorKind::ConnectionRefused),
        ("[fec0::2]:80", ErrorKind::ConnectionRefused),
        ("198.51.100.1:80", ErrorKind::NetworkUnreachable),
        ("203.0.113.1:80", ErrorKind::HostUnreachable),
        ("[2001:db8:1::1]:80", ErrorKind::NetworkUnreachable),
    ] {
        assert_eq!(lab.call(target).unwrap_err().kind(), cause, "{target}");
    }
    assert_eq!(lab.user.flows(), []);
}

#[test]
fn a_thousand_connections_stay_apart_and_wake_nothing_while_idle() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let (lab, server) = lab_with_server();
    let mut pairs: Vec<_> = (0..500).map(|_| lab.pair("10.0.2.2:80", &server)).collect();
    // The other half calls in one burst.
    let port = lab.forward(NetProtocol::Tcp, "127.0.0.1:0", "0.0.0.0:7");
    let inner = lab.guest(|| TcpListener::bind("0.0.0.0:7")).unwrap();
    rustix::net::listen(&inner, 1000).unwrap();
    let mut clients: Vec<_> = (0..500).map(|_| TcpStream::connect(port).unwrap()).collect();
    for (served, peer) in std::iter::repeat_with(|| inner.accept().unwrap()).take(500) {
        let index = clients.iter().position(|it| it.local_addr().unwrap().port() == peer.port());
        pairs.push((patient(served), patient(clients.swap_remove(index.unwrap()))));
    }
    lab.await_rest();
    assert_eq!(lab.user.flows().iter().filter(|flow| flow.state == "ESTABLISHED").count(), 1000);
    eventually(|| {
        let before = lab.controls.wakes.load(SeqCst);
        std::thread::sleep(Duration::from_millis(300));
        lab.controls.wakes.load(SeqCst) == before
    });

    for ((guest, host), len) in pairs.iter().zip(2000..) {
        for mut end in [guest, host] {
            end.write_all(&noise(len)).and_then(|()| end.shutdown(Shutdown::Write)).unwrap();
        }
    }
    for ((guest, host), len) in pairs.iter().zip(2000..) {
        for mut end in [guest, host] {
            let mut seen = Vec::new();
            assert!(end.read_to_end(&mut seen).is_ok() && seen == noise(len));
        }
    }
    lab.await_no_connections();
    lab.await_rest();
}

/// Writes until nothing has moved for a while, and returns what was taken.
fn fill(mut stream: &TcpStream, data: &[u8]) -> usize {
    stream.set_write_timeout(Some(Duration::from_millis(150))).unwrap();
    let mut taken = 0;
    // Odd sizes leave the window at no multiple of its unit.
    while let Ok(count) = stream.write(&data[taken..][..9973]) {
        taken += count;
    }
    taken
}

#[test]
fn a_reader_that_stops_holds_its_writer_back_and_nobody_else() {
    let (lab, server) = lab_with_server();
    let data = noise(8 << 20);
    for guest_reads_first in [false, true] {
        for side in [0, 1, 1] {
            enter(&lab.sides[side]);
            ["ipv4/tcp_rmem", "ipv4/tcp_wmem"].iter().for_each(|it| set(it, "4096 65536 262144"));
        }
        let (guest, host) = lab.pair("10.0.2.2:80", &server);
        let taken = [fill(&guest, &data), fill(&host, &data)];
        converse(lab.pair("10.0.2.2:80", &server), 100_000);
        // Each way must drain while the other is still blocked.
        let mut ways = [(&guest, &host, taken[0]), (&host, &guest, taken[1])];
        ways.rotate_left(guest_reads_first.into());
        for (from, mut to, taken) in ways {
            let mut seen = Vec::new();
            from.shutdown(Shutdown::Write).and_then(|()| to.read_to_end(&mut seen)).unwrap();
            assert!(seen == data[..taken], "{} of {taken} bytes came", seen.len());
        }
        lab.await_no_connections();
    }
}

#[test]
fn what_the_guest_sent_before_it_closed_waits_for_a_slow_host() {
    let (lab, _) = lab_with_server();
    ["ipv4/tcp_rmem", "ipv4/tcp_wmem"].iter().for_each(|it| set(it, "4096 16384 16384"));
    let (server, data) = (TcpListener::bind("127.0.0.1:81").unwrap(), noise(200_000));
    let [mut first, second] = [(); 2].map(|()| {
        let (mut guest, host) = lab.pair("10.0.2.2:81", &server);
        host.shutdown(Shutdown::Write).and_then(|()| guest.write_all(&data)).unwrap();
        assert_eq!(guest.read_to_end(&mut Vec::new()).unwrap(), 0);
        host
    });
    eventually(|| {
        lab.user.flows().iter().all(|it| it.state == "CLOSED" || it.state == "TIME_WAIT")
    });
    let mut seen = Vec::new();
    assert!(first.read_to_end(&mut seen).is_ok() && seen == data);
    // A stream that the network's end cuts short must not look whole.
    lab.user.close();
    assert!(data.starts_with(&last_words(second)));
}

#[test]
fn lost_and_doubled_frames_change_no_byte() {
    for features in [link::OFFLOADS, 0] {
        let lab = Lab::with_offloads(UserNetwork::default(), features);
        let server = TcpListener::bind("127.0.0.1:80").unwrap();
        let pairs: Vec<_> = (0..8).map(|_| lab.pair("10.0.2.2:80", &server)).collect();
        lab.controls.faults.store(5, SeqCst);
        std::thread::scope(|scope| {
            for ((guest, host), len) in pairs.iter().zip((1..).step_by(20_000)) {
                scope.spawn(move || pour(guest, host, len));
                scope.spawn(move || pour(host, guest, len));
            }
        });
        lab.await_no_connections();
    }
}

#[test]
fn a_reset_passes_either_way_after_the_data_before_it() {
    let (lab, server) = lab_with_server();
    let (guest, mut host) = lab.pair("10.0.2.2:80", &server);
    host.write_all(&noise(5000)).unwrap();
    reset(host);
    assert!(last_words(guest) == noise(5000));

    let (guest, host) = lab.pair("10.0.2.2:80", &server);
    reset(guest);
    assert_eq!(last_words(host), []);

    // A guest that only writes learns that the host has gone.
    let (mut guest, _) = lab.pair("10.0.2.2:80", &server);
    let error =
        std::iter::repeat_with(|| guest.write_all(&[0; 1000])).find_map(Result::err).unwrap();
    assert!(matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset), "{error}");
    lab.await_no_connections();
}

#[test]
fn a_forwarded_port_leads_to_either_version_of_ip() {
    let lab = Lab::new(UserNetwork::default());
    let port = lab.forward(NetProtocol::Tcp, "127.0.0.1:0", "0.0.0.0:7");
    assert!(TcpStream::connect(port).map(patient).map_or(true, |it| last_words(it).is_empty()));
    let server = lab.guest(|| TcpListener::bind("[::]:7")).unwrap();
    let ipv6 = format!("[{GUEST_IPV6}]:7");
    for (host, guest, seen) in [
        ("127.0.0.1:1", "0.0.0.0:7", "10.0.2.2"),
        ("192.0.2.1:1", "10.0.2.15:7", "192.0.2.1"),
        ("[2001:db8::1]:1", "0.0.0.0:7", "10.0.2.2"),
        ("[::1]:2", &ipv6, "fec0::2"),
        ("[2001:db8::1]:2", &ipv6, "2001:db8::1"),
    ] {
        let port = lab.forward(NetProtocol::Tcp, host, guest);
        let (client, (served, peer)) =
            (TcpStream::connect(port).unwrap(), server.accept().unwrap());
        assert_eq!(peer.ip().to_canonical().to_string(), seen);
        assert!(lab.user.remove_forward(NetProtocol::Tcp, port));
        assert!(!lab.user.remove_forward(NetProtocol::Tcp, port));
        converse((patient(client), patient(served)), 200_000);
    }
    lab.await_no_connections();
}

#[test]
fn a_restricted_guest_reaches_only_what_is_forwarded() {
    let folder = tempfile::tempdir().unwrap();
    let (socket, pid) = (folder.path().join("socket"), folder.path().join("pid"));
    let script = format!("echo $$ >{}; exec grep SigBlk /proc/self/status >&2", pid.display());
    let guest_forwards = [
        ("10.0.2.100:1", GuestTarget::Tcp("127.0.0.1:80".parse().unwrap())),
        ("0.0.0.0:2", GuestTarget::Unix(socket.clone())),
        ("[fec0::100]:3", GuestTarget::Command("cat".into())),
        ("10.0.2.2:4", GuestTarget::Command(script)),
    ];
    let guest_forwards = guest_forwards.map(|(at, to)| GuestForward::new(at.parse().unwrap(), to));
    // The binary blocks signals too, in all its threads.
    vmm_sys_util::signal::block_signal(libc::SIGTERM).unwrap();
    let guest_forwards = guest_forwards.into();
    let lab = Lab::new(UserNetwork { restrict: true, guest_forwards, ..UserNetwork::default() });
    let server = TcpListener::bind("0.0.0.0:80").unwrap();
    for target in ["10.0.2.2:80", "192.0.2.1:80", "10.0.2.100:80", "10.0.2.4:2"] {
        assert_eq!(lab.call(target).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    }
    assert_eq!(lab.guest(|| show("-6 route show default")), "");

    let unix = UnixListener::bind(socket).unwrap();
    for len in [1, 1 << 20] {
        converse(lab.pair("10.0.2.100:1", &server), len);
        pour(&lab.call("10.0.2.4:2").unwrap(), unix.accept().unwrap().0, len);
        let echo = lab.call("[fec0::100]:3").unwrap();
        pour(&echo, &echo, len);
    }
    // The command ends without reading this.
    let mut guest = lab.call("10.0.2.2:4").unwrap();
    guest.write_all(b"GET /\n").unwrap();
    assert_eq!(io::read_to_string(guest).unwrap(), "SigBlk:\t0000000000000000\n");
    let process = format!("/proc/{}", std::fs::read_to_string(pid).unwrap().trim());
    eventually(|| !std::fs::exists(&process).unwrap());
    lab.await_no_connections();
}
