//! A user network, in a network namespace that leads nowhere.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use qapi::qmp::{human_monitor_command, set_link};
use quoll_tests::{
    Guest, Launch, Monitor, Network, PATIENCE, Qmp, Scratch, eventually, random_bytes, sha256,
};

const NETWORK: &str = "
    -netdev user,id=n,net=10.7.0.0/24,dhcpstart=10.7.0.20,hostname=pup,domainname=lab.test,hostfwd=tcp:127.0.0.1:2222-:22
    -device virtio-net-pci,netdev=n,id=card
    -trace enable=virtio_net_*,file=trace";

fn human(qmp: &mut Qmp, line: &str) {
    let said = qmp.execute(human_monitor_command { command_line: line.into(), cpu_index: None });
    assert_eq!(said, "", "{line}");
}

/// Asks for a lease with busybox's client, and takes the address.
fn check_dhcp(vm: &mut Monitor<'_>) {
    vm.run(r"printf '#!/bin/sh\necho $ip/$mask $router $dns $hostname $domain >/tmp/lease\n' >/tmp/hook");
    vm.run("chmod +x /tmp/hook; ip link set eth0 up; udhcpc -fq -i eth0 -s /tmp/hook");
    assert_eq!(vm.run("cat /tmp/lease"), "10.7.0.20/24 10.7.0.2 10.7.0.3 pup lab.test");
    vm.run("ip address add 10.7.0.20/24 dev eth0; ping -c 1 -W 60 -s 3000 10.7.0.2");
}

/// Sends data in through the forwarded port, and has the guest send it back out.
fn check_tcp(vm: &mut Monitor<'_>) {
    let data = random_bytes(1, 300_000);
    vm.run("(nc -l -p 22 </dev/null >/tmp/part; mv /tmp/part /tmp/data) & until netstat -ltn | grep -q :22; do sleep 1; done");
    TcpStream::connect("127.0.0.1:2222").unwrap().write_all(&data).unwrap();
    vm.run("until [ -e /tmp/data ]; do sleep 1; done");

    let listener = TcpListener::bind("127.0.0.1:80").unwrap();
    let server = thread::spawn(move || {
        let (mut peer, mut seen) = (listener.accept().unwrap().0, Vec::new());
        peer.set_read_timeout(Some(PATIENCE)).unwrap();
        peer.read_to_end(&mut seen).map(|_| seen).unwrap()
    });
    vm.run("nc 10.7.0.2 80 </tmp/data; rm /tmp/data");
    assert_eq!(sha256(&server.join().unwrap()), sha256(&data));
}

#[test]
fn a_user_network_with_faults_and_a_second_card() {
    let (scratch, _network) = (Scratch::default(), Network::enter());
    let mut vm = Launch::new(&scratch, Guest::CLOUD, "").flags(NETWORK).boot();
    let mut qmp = vm.qmp();
    check_dhcp(&mut vm);

    for (up, carrier) in [(false, "0"), (true, "1")] {
        qmp.execute(set_link { name: "card".into(), up });
        eventually("the carrier", || {
            (vm.run("cat /sys/class/net/eth0/carrier") == carrier).then_some(())
        });
    }
    human(&mut qmp, "net_set_faults card,loss=0.02,duplication=0.02,delay-ms=2,rate=2M,seed=1");
    check_tcp(&mut vm);
    human(&mut qmp, "net_set_faults card,direction=tx,loss=1");
    vm.run("! ping -c 1 -W 1 10.7.0.2");
    human(&mut qmp, "net_set_faults card");

    human(&mut qmp, "device_del card");
    qmp.expect_event("DEVICE_DELETED");
    human(&mut qmp, "device_add e1000,netdev=n");
    vm.run("until [ -e /sys/class/net/eth0 ]; do sleep 1; done");
    check_dhcp(&mut vm);
    check_tcp(&mut vm);
    vm.power_off();

    let trace = String::from_utf8(scratch.read("trace")).unwrap();
    for (event, detail) in [("receive", "len 1514"), ("transmit", "len 1514"), ("drop", "fault")] {
        let event = format!(":virtio_net_{event} ");
        assert!(
            trace.lines().any(|line| line.contains(&event) && line.ends_with(detail)),
            "{event}"
        );
    }
}
