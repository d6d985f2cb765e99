//! virtio-fs shares under Debian's cloud kernel, which has no 9p.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use qapi::qmp::quit;
use quoll_tests::{Guest, Launch, Scratch, Vmm, eventually};
use serde_json::json;

/// Creates the directory `tag`, and returns the flags that share it over virtio-fs.
pub(crate) fn share(scratch: &Scratch, tag: &str, options: &str) -> String {
    let path = scratch.path(tag);
    fs::create_dir_all(&path).unwrap();
    format!("-virtfs local,path={},mount_tag={tag},protocol=virtio-fs,{options}", path.display())
}

/// Describes a guest that has the `shares`, and the host's root as the share `host`.
fn launch<'a>(scratch: &'a Scratch, shares: &str) -> Launch<'a> {
    Launch::new(scratch, Guest::CLOUD, "").flags(shares).flags(
        "-m 192 -virtfs local,path=/,mount_tag=host,security_model=none,protocol=virtio-fs,readonly=on,cache=always",
    )
}

/// Gives the guest the host's `flock`, which its busybox lacks. It can lock only descriptors.
fn install_flock(vm: &mut Vmm) {
    vm.run(
        "mkdir /host; mount -t virtiofs host /host
         printf '#!/bin/sh\\nexec chroot /host /usr/bin/flock \"$@\"' >/bin/flock; chmod +x /bin/flock",
    );
}

/// Returns whether the host can take a `flock` lock on the file `name`.
fn is_lockable(scratch: &Scratch, name: &str) -> bool {
    File::open(scratch.path(name)).unwrap().try_lock().is_ok()
}

#[test]
fn files_locks_and_owners_work_and_a_share_can_be_hot_plugged() {
    let scratch = Scratch::default();
    let work = share(&scratch, "work", "security_model=none,cache=never");
    let mut vm = launch(&scratch, &work).boot();
    install_flock(&mut vm);
    vm.run("mount -t virtiofs work /share");

    // An open file outlives its name, and a directory can be removed from inside.
    let orphan = vm.run(
        "cd /share; echo old >f; exec 3<>f; rm f; echo newer >f; stat -Lc %s/%h /proc/self/fd/3; cat - f <&3
         exec 3<&-; mkdir -p d/e; cd d/e; rm -rf /share/d; ls",
    );
    assert_eq!(orphan, "4/0\nold\nnewer");
    scratch.write("work/f", b"from the host\n");
    assert_eq!(vm.run("echo guest >>/share/f; cat /share/f"), "from the host\nguest");

    // The guest waits for the host's lock, also across a pause, and then excludes the host.
    let held = File::open(scratch.path("work/f")).unwrap();
    held.lock().unwrap();
    vm.run("if flock -n 3 3</share/f; then false; fi");
    vm.console.start("exec 3</share/f; echo waiting; flock 3; echo held; read line");
    vm.console.expect("waiting\n");
    let mut qmp = vm.qmp();
    qmp.hmp("stop");
    drop(held);
    qmp.hmp("cont");
    vm.console.expect("held\n");
    assert!(!is_lockable(&scratch, "work/f"));
    vm.console.send("\n");
    vm.console.finish();
    eventually("the lock's release", || is_lockable(&scratch, "work/f").then_some(()));

    // The directory is outside the sandbox's grants, so the broker serves it.
    scratch.write("later/f", b"");
    let own = scratch.path("later/f").metadata().unwrap();
    qmp.call(
        "x-quoll-fsdev-add",
        json!({
            "id": "f", "path": "later", "security_model": "passthrough", "local-locks": true,
            "uid-map": format!("500:{}", own.uid()), "gid-map": format!("600:{}", own.gid()),
        }),
    );
    qmp.call(
        "device_add",
        json!({"driver": "virtio-fs-pci", "id": "d", "fsdev": "f", "tag": "later"}),
    );
    vm.console.start(
        "until mount -t virtiofs later /disk 2>/dev/null; do usleep 100000; done; cd /disk
         mv f g; chown 500:600 g; stat -c %u:%g g
         exec 3<g; flock 3; flock -w 0.2 4 4<g || echo interrupted; read line",
    );
    assert_eq!(vm.console.expect("interrupted\n").trim(), "500:600");
    assert!(is_lockable(&scratch, "later/g"));
    vm.console.send("\n");
    vm.console.finish();
    vm.run("umount /disk");
    qmp.discard_events();
    qmp.call("device_del", json!({"id": "d"}));
    qmp.expect_event("DEVICE_DELETED");
    vm.power_off();
}

#[test]
fn an_overlay_and_open_locked_files_survive_migrations() {
    let common = Scratch::default();
    let sides = [0, 1].map(|_| Scratch::default());
    let shares = [
        share(&common, "lower", "security_model=mapped,readonly=on,cache=always"),
        share(&common, "work", "security_model=none"),
    ];
    common.run(&format!(
        "xz -dc '{}'/*/kernel/fs/overlayfs/overlay.ko.xz >lower/overlay.ko
         mkdir -p lower/a/b work/d; cd lower/a/b; for n in $(seq 300); do echo $n >$n; done; ln -s 7 link",
        Guest::CLOUD.file("lib/modules").display()
    ));
    let shares = shares.join(" ");
    let mut vm = launch(&sides[0], &shares).boot();
    install_flock(&mut vm);
    vm.console.start(
        "mkdir /lower /tmp/upper /tmp/work; mount -t virtiofs -o ro lower /lower; insmod /lower/overlay.ko
         mount -t overlay -o lowerdir=/lower,upperdir=/tmp/upper,workdir=/tmp/work overlay /disk
         mount -t virtiofs work /share; ls -l /disk/a/b >/dev/null
         cd /share/d; exec 3>>log 4</disk/a/b/300; flock 3; echo start >&3; ln log ../twin
         (flock 5; echo waited >&5) 3>&- 5>>log &
         for n in 1 2; do echo ready; read line; echo $n >&3; echo more >>/disk/a/b/$n; done
         echo ready; read line; cat /disk/a/b/1 /disk/a/b/2 - /disk/a/b/link <&4
         rm /disk/a/b/9; ls /disk/a/b | wc -l; mv /share/d /share/e; exec 3>&-; wait; pwd -P; cat ../twin",
    );
    vm.console.expect("ready\n");
    for round in 1..=2 {
        let uri = format!("unix:{}", common.path("link").display());
        let mut target = launch(&sides[round % 2], &shares).option("-incoming", &uri).spawn();
        let mut source_qmp = vm.qmp();
        let mut target_qmp = target.qmp();
        source_qmp.call("migrate-set-parameters", json!({"max-bandwidth": 1u64 << 32}));
        source_qmp.call("migrate", json!({"uri": uri}));
        source_qmp.expect_migrated();
        target_qmp.expect_migrated();
        source_qmp.execute(quit {});
        std::mem::replace(&mut vm, target).expect_exit();
        vm.console.send("\n");
        vm.console.expect("ready\n");
        assert!(!is_lockable(&common, "work/twin"));
    }
    vm.console.send("\n");
    assert_eq!(vm.console.finish(), "1\nmore\n2\nmore\n300\n7\n300\n/share/e\nstart\n1\n2\nwaited");
    assert_eq!(common.read("lower/a/b/1"), b"1\n");
    vm.power_off();
}

#[test]
fn clones_of_one_snapshot_use_its_shares_side_by_side() {
    let common = Scratch::default();
    let sides = [0, 1, 2].map(|_| Scratch::default());
    let work = share(&common, "work", "security_model=none");
    let mut original = launch(&sides[0], &work).boot();
    install_flock(&mut original);
    original.console.start(
        "mount -t virtiofs work /share; exec 3>>/share/log; ls -l /host/usr/bin >/dev/null
         echo ready; read name; chroot /host /usr/bin/echo $name >&3",
    );
    original.console.expect("ready\n");
    let uri = format!("file:{}", common.path("snapshot").display());
    let mut qmp = original.qmp();
    qmp.call("migrate", json!({"uri": uri}));
    qmp.expect_migrated();

    let mut clones =
        [1, 2].map(|side| launch(&sides[side], &work).option("-incoming", &uri).spawn());
    for (clone, name) in clones.iter_mut().zip(["first\n", "second\n"]) {
        clone.qmp().expect_migrated();
        clone.console.send(name);
        clone.console.finish();
    }
    assert_eq!(common.read("work/log"), b"first\nsecond\n");
}
