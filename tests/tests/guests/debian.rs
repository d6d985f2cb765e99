//! A whole Debian, with its own initramfs and systemd.

use qapi::qmp::system_powerdown;
use quoll_tests::{Guest, Launch, Scratch, quoll};

#[test]
fn debian_reaches_login_and_shuts_down_by_the_power_button() {
    let (scratch, debian) = (Scratch::default(), Guest::DEBIAN);
    scratch.run(&format!("cp '{}' root.qcow2", debian.file("root.qcow2").display()));
    let mut vm = Launch::bare(&quoll(), &scratch)
        .headless()
        .flags("-m 1G -drive file=root.qcow2,format=qcow2,if=virtio")
        .flags("-qmp unix:qmp.sock,server=on,wait=off")
        .linux(&debian.bzimage(), &debian.initrd(), "root=/dev/vda systemd.show_status=1 TERM=dumb")
        .spawn();
    let mut qmp = vm.qmp();
    vm.console.expect("debian login: ");
    vm.console.send("root\n");
    vm.console.expect("root@debian:~# ");
    vm.console.quieten();
    let state = vm.run("systemctl is-system-running --wait || systemctl --failed --no-pager");
    assert_eq!(state, "running");
    // udev may load the button's driver after that, and a press that nobody watches is lost.
    vm.run(
        "until journalctl -b -u systemd-logind | grep 'Watching.*Power Button'; do sleep 2; done",
    );
    // Only an orderly shutdown takes this from the page cache to the disk in time.
    vm.run("echo farewell >/root/note");

    qmp.execute(system_powerdown {});
    qmp.expect_event("POWERDOWN");
    assert_eq!(qmp.expect_event("SHUTDOWN")["reason"], "guest-shutdown");
    vm.expect_exit();

    scratch.run(
        "qemu-img check root.qcow2
         qemu-img convert -f qcow2 -O raw root.qcow2 root.raw
         e2fsck -f -n root.raw",
    );
    let superblock = scratch.run("dumpe2fs -h root.raw");
    assert!(!superblock.contains("needs_recovery"), "the root was left mounted:\n{superblock}");
    assert_eq!(scratch.run("debugfs -R 'cat /root/note' root.raw"), "farewell");
}
