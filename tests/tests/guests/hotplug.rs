//! Devices that come and go while the guest is busy.

use std::fs;

use quoll_tests::{
    Guest, Launch, Monitor, Network, Qmp, Scratch, accel, eventually, random_bytes, sha256,
};
use serde_json::json;

/// A round plugs these disks, a card and a share: ten cycles.
const DISKS: usize = 8;
const ROUNDS: u64 = 20;

/// The monitor's threads and descriptors, but for the pools' threads, which come on demand.
pub(crate) fn holdings(vm: &Monitor) -> [usize; 2] {
    let list = |folder| fs::read_dir(format!("/proc/{}/{folder}", vm.id())).unwrap().flatten();
    let lasting = |task: &fs::DirEntry| {
        fs::read_to_string(task.path().join("comm")).is_ok_and(|name| name != "blk-io\n")
    };
    [list("task").filter(lasting).count(), list("fd").count()]
}

/// Resident anonymous memory outside the guest's RAM, in KiB.
pub(crate) fn heap(vm: &Monitor) -> u64 {
    let maps = fs::read_to_string(format!("/proc/{}/smaps", vm.id())).unwrap();
    let sizes = maps.lines().filter_map(|line| {
        line.strip_prefix("Anonymous:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok()
    });
    sizes.filter(|&size| size < 32 << 10).sum()
}

fn round(vm: &mut Monitor, qmp: &mut Qmp, scratch: &Scratch, number: u64) {
    let data = random_bytes(number, 4096);
    scratch.write("share/word", &data);
    let mut ids = vec!["card".to_owned(), "share".to_owned()];
    qmp.call(
        "netdev_add",
        json!({"type": "tap", "id": "n", "ifname": "tap0", "script": "no", "downscript": "no"}),
    );
    qmp.call("device_add", json!({"driver": "virtio-net-pci", "id": "card", "netdev": "n"}));
    qmp.call(
        "device_add",
        json!({"driver": "virtio-9p-pci", "id": "share", "fsdev": "f", "mount_tag": "share"}),
    );
    for disk in 0..DISKS {
        let (node, id) = (format!("node{disk}"), format!("disk{disk}"));
        let file = json!({"driver": "file", "filename": format!("{id}.qcow2")});
        qmp.call("blockdev-add", json!({"driver": "qcow2", "node-name": node, "file": file}));
        qmp.call("device_add", json!({"driver": "virtio-blk-pci", "id": id, "drive": node}));
        ids.push(id);
    }
    // The last disk is still being written when it is pulled; by its name, dd could make a file.
    let seen = vm.run(&format!(
        "until true </dev/vdi && [ -e /sys/class/net/eth0 ] && mount -t 9p -o trans=virtio share /share; do usleep 200000; done 2>/dev/null
         for disk in /dev/vd[b-i]; do dd if=/share/word of=$disk bs=4k seek={number} oflag=direct 2>/dev/null; done
         sha256sum </share/word; umount /share
         ip address add 192.0.2.2/24 dev eth0; ip link set eth0 up; ping -c 1 192.0.2.1 >/dev/null
         exec 3</dev/vdi; dd if=/dev/zero of=/proc/self/fd/3 bs=4k seek=64 oflag=direct >/dev/null 2>&1 &"
    ));
    assert!(seen.starts_with(&sha256(&data)), "{seen}");
    for id in &ids {
        qmp.call("device_del", json!({"id": id}));
    }
    while !ids.is_empty() {
        let gone = qmp.expect_event("DEVICE_DELETED");
        ids.retain(|id| gone["device"] != *id);
    }
    qmp.call("netdev_del", json!({"id": "n"}));
    for disk in 0..DISKS {
        qmp.call("blockdev-del", json!({"node-name": format!("node{disk}")}));
    }
}

#[test]
fn two_hundred_plugs_and_unplugs_under_io_leak_nothing() {
    let (scratch, _network) = (Scratch::default(), Network::enter());
    scratch.run("mkdir share; for name in busy disk0 disk1 disk2 disk3 disk4 disk5 disk6 disk7; do qemu-img create -f qcow2 $name.qcow2 64M; done");
    let mut vm = Launch::new(&scratch, Guest::LINUX_6_12, "")
        .flags("-m 256 -drive file=busy.qcow2,format=qcow2,if=virtio -fsdev local,id=f,path=share,security_model=none")
        .boot();
    let mut qmp = vm.qmp();
    vm.run("while dd if=/dev/vda of=/dev/null bs=4k count=16 iflag=direct 2>/dev/null; do sleep 1; done &");
    round(&mut vm, &mut qmp, &scratch, 0);
    let (before, heap_before) = (holdings(&vm), heap(&vm));
    (1..ROUNDS).for_each(|number| round(&mut vm, &mut qmp, &scratch, number));
    eventually("the threads and descriptors of the first round", || {
        (holdings(&vm) == before).then_some(())
    });
    // The software processor goes on meeting new code, and keeps it.
    let allowed = if accel() == "kvm" { 2048 } else { 8192 };
    assert!(
        heap(&vm) < heap_before + allowed,
        "the heap grew from {heap_before} to {} KiB",
        heap(&vm)
    );
    assert_eq!(vm.run("ls /sys/bus/pci/devices | wc -l; dmesg | sed -n '/WARNING\\|BUG/p'"), "2");
    vm.power_off();

    let written: Vec<u8> = (0..ROUNDS).flat_map(|number| random_bytes(number, 4096)).collect();
    for disk in 0..DISKS {
        scratch.run(&format!("qemu-img check disk{disk}.qcow2; qemu-img dd -f qcow2 bs=4k count={ROUNDS} if=disk{disk}.qcow2 of=start"));
        assert_eq!(sha256(&scratch.read("start")), sha256(&written), "disk {disk}");
    }
}
