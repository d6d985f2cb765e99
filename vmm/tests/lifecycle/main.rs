//! Tests of a VM's whole lifecycle through the library's API: boot, reset, pause, snapshots,
//! migration and the sandbox. They use small test guests, and most run once for each accelerator.

#![expect(clippy::unwrap_used, reason = "test helpers may panic")]
#![expect(clippy::duplicate_mod, reason = "the same tests run on each accelerator")]

#[cfg(feature = "async")]
mod asynchronous;
mod concurrency;
mod fixture;
mod format_1;
mod fuzz;
mod specs;

/// The tests on KVM. Without `/dev/kvm`, `scripts/test` runs them on the emulated host.
#[path = "."]
mod on_kvm {
    const ACCEL: quoll_vmm::Accel = quoll_vmm::Accel::Kvm;
    mod checkpoints;
    mod cross_accelerator;
    mod migration;
    mod run_state;
    mod sandbox;
    mod snapshot_errors;
    mod snapshots;
}

/// The tests on the software CPU.
#[path = "."]
mod software {
    const ACCEL: quoll_vmm::Accel = quoll_vmm::Accel::Software;
    mod checkpoints;
    mod migration;
    mod run_state;
    mod sandbox;
    mod snapshot_errors;
    mod snapshots;

    #[test]
    fn bad_snapshots_are_refused_within_memory_and_time_limits() {
        quoll_fuzz::rerun_capped(&["software::snapshot_errors::"], 1024);
    }
}
