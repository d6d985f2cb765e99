//! The serial console on standard input and output.

use quoll_tests::{Guest, Launch, Scratch, quoll, random_bytes, sha256};

#[test]
fn large_input_and_output_lose_no_byte() {
    // More than a pipe holds, sent at once, with every byte value in it.
    let data = random_bytes(1, 70_000);
    let scratch = Scratch::default();
    let mut vm = Launch::new(&scratch, Guest::CLOUD, "").flags("-m 256").boot();
    vm.console.start(&format!(
        "saved=$(stty -g); stty raw; echo listening; head -c {} >/tmp/data; stty $saved",
        data.len()
    ));
    vm.console.expect("listening");
    vm.console.send(&data);
    vm.console.finish();
    assert_eq!(vm.console.sha256("cat /tmp/data"), sha256(&data));

    let lines: Vec<_> = (1..=3000).map(|line| line.to_string()).collect();
    assert!(vm.run("seq 3000") == lines.join("\n"), "the guest's output was damaged");
    vm.power_off();
}

#[test]
fn nographic_puts_the_console_on_standard_input_and_output() {
    let scratch = Scratch::default();
    let mut vm = Launch::bare(&quoll(), &scratch)
        .flags("-accel kvm -cpu host -m 256 -nographic")
        .linux(&Guest::CLOUD.bzimage(), &Guest::CLOUD.initrd(), "")
        .boot();
    assert_eq!(vm.run("echo $((6 * 7))"), "42");
    vm.power_off();
}
