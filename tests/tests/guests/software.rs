//! A stock kernel on the software processor. These need no KVM, so they run on the machine itself.

use quoll_tests::{Guest, Launch, Scratch, random_bytes, sha256};

/// A 32-bit program: it asks for its process ID, doubles 21 on the x87, and exits with that.
fn program_32() -> Vec<u8> {
    let code = [
        0xb8, 20, 0, 0, 0, 0xcd, 0x80, 0x6a, 21, 0xdb, 4, 0x24, 0xd8, 0xc0, 0xdb, 0x1c, 0x24, 0x5b,
        0xb8, 1, 0, 0, 0, 0xcd, 0x80,
    ];
    let (base, len) = (0x10_0000, 116 + u32::try_from(code.len()).unwrap());
    let header = [0x464c_457f, 0x1_0101, 0, 0, 0x3_0002, 1, base + 116, 52, 0, 0, 0x20_0034, 2, 0];
    // Linux warns unless the second says that the stack is not executable.
    let segments = [1, 0, base, base, len, len, 5, 0x1000, 0x6474_e551, 0, 0, 0, 0, 0, 6, 16];
    header.into_iter().chain(segments).flat_map(u32::to_le_bytes).chain(code).collect()
}

#[test]
fn linux_boots_on_two_processors_with_no_warning_and_uses_a_disk() {
    let (scratch, mut data) = (Scratch::default(), random_bytes(1, 1 << 20));
    data[..program_32().len()].copy_from_slice(&program_32());
    scratch.write("disk", &data);
    let mut vm = Launch::on("tcg", &scratch, Guest::CLOUD, "")
        .flags("-m 256 -smp 2 -drive file=disk,format=raw,if=virtio")
        .boot();
    assert_eq!(
        vm.run("echo $(nproc) $(taskset 2 awk 'BEGIN { printf \"%.12f\", 22 / 7 }')"),
        "2 3.142857142857"
    );
    assert_eq!(vm.console.sha256("cat /dev/vda"), sha256(&data));
    assert_eq!(
        vm.run("head -c 512 /dev/vda >/tmp/old; chmod +x /tmp/old; /tmp/old || echo $?"),
        "42"
    );
    vm.run("echo written | dd of=/dev/vda conv=fsync");
    // A slow processor is late for its timer, which is no fault of what it computes.
    assert_eq!(vm.run("dmesg -r | sed -n '/hrtimer: interrupt took/d; /^<[0-4]>/p'"), "");
    vm.power_off();
    assert!(scratch.read("disk").starts_with(b"written\n"));
}
