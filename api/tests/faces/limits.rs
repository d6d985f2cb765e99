//! Input that would take all of the stack, the memory or the time.

use crate::cell::{Cell, HUMAN, QMP, start, try_start};
use crate::clients::{Qmp, debug, packet};

fn human(line: &str) -> String {
    Cell::new().run(|| {
        let _vm = start(&format!("-M none -accel tcg {QMP}"));
        Qmp::connect().human(line)
    })
}

#[test]
fn keys_do_not_nest_without_end() {
    let keys = (0..600).map(|depth| format!("{}driver=raw", "file.".repeat(depth)));
    let said = human(&format!("drive_add -n 0 {}", keys.collect::<Vec<_>>().join(",")));
    assert!(said.contains("nested too deeply"), "{said:.200}");
}

#[test]
fn a_list_has_a_bounded_number_of_keys() {
    let keys: String = (0..150_000).map(|key| format!(",{key:x}")).collect();
    let said = human(&format!("device_add virtio-rng{keys}"));
    assert!(said.contains("at most 1024 keys"), "{said:.200}");
}

#[test]
fn hundreds_of_cards_are_refused() {
    let line = format!("-accel tcg -m 4 -nodefaults -S {}", "-device e1000 ".repeat(257));
    let error = Cell::new().run(|| try_start(line.split_whitespace()).unwrap_err());
    assert!(error.to_string().contains("at most 31 PCI devices"), "{error}");
}

#[test]
fn a_vast_file_of_trace_events_is_refused() {
    let error = Cell::new().run(|| {
        std::fs::File::create("events").unwrap().set_len(2 << 20).unwrap();
        try_start("-M none -accel tcg -trace events=events".split(' ')).unwrap_err()
    });
    assert!(error.to_string().contains("larger than 1 MiB"), "{error}");
}

#[test]
fn a_debugger_does_not_get_all_of_the_memory_in_one_reply() {
    Cell::new().run(|| {
        let vm = start(&format!("-accel tcg -m 4 -nodefaults -kernel tiny -S {HUMAN}"));
        let bytes = [0x12, 0x34].repeat(1 << 19);
        vm.vm().write_memory(quoll_vmm::Address::Physical(2 << 20), &bytes).unwrap();
        let said = debug(&[packet(b"m200000,2"), packet(b"m200000,100000")].concat());
        assert!(said.starts_with(b"+$1234#") && said.len() < 100, "{} bytes", said.len());
    });
}

#[test]
fn they_pass_with_memory_and_time_capped() {
    quoll_fuzz::rerun_capped(&["limits::"], 1024);
}
