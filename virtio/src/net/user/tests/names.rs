//! DNS, with a list of servers that is the test's own.

use std::time::Instant;

use tempfile::NamedTempFile;

use super::*;
use crate::net::user::resolver::Resolver;

fn listing(text: &str) -> (NamedTempFile, UserNetwork) {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let options = UserNetwork { resolv_conf: file.path().into(), ..UserNetwork::default() };
    (file, options)
}

#[test]
fn queries_follow_the_hosts_list_as_it_changes() {
    let (file, options) = listing("");
    let lab = Lab::new(options);
    let clients = lab.guest(|| [udp("0.0.0.0:0"), udp("[::]:0")]);
    for (text, server) in [
        ("# nameserver 192.0.2.9\nsearch lab.test\nnameserver\t127.0.0.53#stub\n", "127.0.0.53:53"),
        ("nameserver what\nnameserver 2001:db8::1\nnameserver 127.0.0.53", "[2001:db8::1]:53"),
        ("", "127.0.0.1:53"),
    ] {
        std::fs::write(&file, text).unwrap();
        let (datagrams, streams) = (udp(server), TcpListener::bind(server).unwrap());
        for (client, target) in clients.iter().zip(["10.0.2.3:53", "[fec0::3]:53"]) {
            [30, 4000].into_iter().for_each(|len| _ = exchange(client, target, &datagrams, len));
            converse(lab.pair(target, &streams), 5000);
        }
    }
    // An answered query keeps no socket.
    lab.await_no_connections();
}

#[test]
fn a_server_that_cannot_be_reached_gives_way_to_the_next() {
    let (_file, options) = listing(
        "nameserver 198.51.100.1\nnameserver 127.0.0.2\nnameserver ::1\nnameserver 127.0.0.4",
    );
    let (lab, server) = (Lab::new(options), udp("127.0.0.4:53"));
    for _ in 0..2 {
        let client = lab.guest(|| udp("0.0.0.0:0"));
        assert_eq!(bounce(&client, "10.0.2.3:53"), Some(libc::ECONNREFUSED));
    }
    assert_eq!(lab.call("10.0.2.3:53").unwrap_err().kind(), io::ErrorKind::ConnectionRefused);
    exchange(&lab.guest(|| udp("0.0.0.0:0")), "10.0.2.3:53", &server, 30);
}

#[test]
fn a_silent_server_gives_way_for_a_while() {
    let (_file, mut options) = listing("nameserver 192.0.2.1\nnameserver fe80::1%lo");
    let (mut resolver, start) = (Resolver::default(), Instant::now());
    let mut pick = |options: &UserNetwork, seconds, answers: bool| {
        let server = resolver.pick(options, start + Duration::from_secs(seconds));
        answers.then(|| resolver.note(server, true));
        server.to_string()
    };
    for (seconds, answers) in [(0, true), (10, false), (11, false)] {
        assert_eq!(pick(&options, seconds, answers), "192.0.2.1:53");
    }
    assert_eq!([15, 100].map(|seconds| pick(&options, seconds, true)), ["[fe80::1%1]:53"; 2]);
    assert_eq!(pick(&options, 400, true), "192.0.2.1:53");
    options.resolver = "127.0.0.1:5353".parse().ok();
    assert_eq!(pick(&options, 400, true), "127.0.0.1:5353");
}
