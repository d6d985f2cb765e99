//! Kinds of disk, as the guest and `qemu-img` see them.

use quoll_tests::{Guest, Launch, Scratch, random_bytes, sha256};

const SIZE: usize = 4 << 20;
const SECTOR: usize = 512;

#[test]
fn raw_read_only_and_backed_disks() {
    let scratch = Scratch::default();
    let [mut raw, fixed, mut chain] = [1, 2, 3].map(|seed| random_bytes(seed, SIZE));
    scratch.write("disk.raw", &raw);
    scratch.write("fixed.raw", &fixed);
    scratch.write("images/base.raw", &chain);
    scratch.run(
        "qemu-img create -q -f qcow2 -b base.raw -F raw images/middle.qcow2
         qemu-io -c 'write -P 0x5a 1M 100k' -c 'write -z 2M 128k' images/middle.qcow2
         qemu-img create -q -f qcow2 -b middle.qcow2 -F qcow2 images/top.qcow2
         sha256sum fixed.raw images/base.raw images/middle.qcow2 >untouched",
    );
    chain[1 << 20..][..100 << 10].fill(0x5a);
    chain[2 << 20..][..128 << 10].fill(0);

    let mut vm = Launch::new(&scratch, Guest::CLOUD, "")
        .flags("-m 256 -drive file=disk.raw,format=raw,if=virtio")
        .flags("-drive file=fixed.raw,format=raw,if=virtio,readonly=on")
        .flags("-drive file=images/top.qcow2,format=qcow2,if=virtio")
        .boot();
    assert_eq!(vm.run("echo $(cat /sys/block/vd[abc]/ro)"), "0 1 0");
    for (disk, content) in [("vda", &raw), ("vdb", &fixed), ("vdc", &chain)] {
        assert_eq!(vm.console.sha256(&format!("cat /dev/{disk}")), sha256(content), "{disk}");
    }
    assert_eq!(vm.run("echo x 2>&- >/dev/vdb || echo refused"), "refused");

    // In sectors: inside a cluster, across the middle layer's data, into its zeros, at the end.
    for (start, count) in [(3, 1), (2040, 300), (4100, 7), (SIZE / SECTOR - 9, 9)] {
        let bytes = start * SECTOR..(start + count) * SECTOR;
        for (disk, content) in [("vda", &mut raw), ("vdc", &mut chain)] {
            vm.run(&format!(
                "dd if=/dev/vdb of=/dev/{disk} bs={} count=1 skip={1} seek={1} \
                 iflag=skip_bytes oflag=seek_bytes,direct conv=fsync",
                bytes.len(),
                bytes.start
            ));
            content[bytes.clone()].copy_from_slice(&fixed[bytes.clone()]);
        }
    }
    assert_eq!(vm.console.sha256("dd if=/dev/vdc bs=1M iflag=direct status=none"), sha256(&chain));
    vm.power_off();

    scratch.run(
        "sha256sum --check untouched
         qemu-img check images/top.qcow2
         qemu-img convert -f qcow2 -O raw images/top.qcow2 flat.raw",
    );
    assert_eq!(sha256(&scratch.read("disk.raw")), sha256(&raw));
    assert_eq!(sha256(&scratch.read("flat.raw")), sha256(&chain));
}
