//! The library's VM from its build to its end, with small guests, on each accelerator.

#![expect(clippy::unwrap_used, reason = "helpers of tests")]
#![expect(clippy::duplicate_mod, reason = "the same tests for each")]

mod format_1;
mod fuzz;
mod lab;

/// Without `/dev/kvm`, `scripts/test` takes these to the emulated host.
#[path = "."]
mod on_kvm {
    const ACCEL: quoll_vmm::Accel = quoll_vmm::Accel::Kvm;
    mod cases;
    mod crossing;
    mod migration;
    mod refusals;
    mod sandbox;
    mod snapshots;
}

#[path = "."]
mod software {
    const ACCEL: quoll_vmm::Accel = quoll_vmm::Accel::Software;
    mod cases;
    mod migration;
    mod refusals;
    mod sandbox;
    mod snapshots;

    #[test]
    fn refusals_pass_with_memory_and_time_capped() {
        quoll_fuzz::rerun_capped(&["software::refusals::"], 1024);
    }
}
