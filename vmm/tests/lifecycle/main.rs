//! The library's VM from its build to its end, with a tiny guest, on each accelerator.

#![expect(clippy::unwrap_used, reason = "helpers of tests")]
#![expect(clippy::duplicate_mod, reason = "the same tests for each")]

#[path = "."]
mod kvm {
    const ACCEL: quoll_vmm::Accel = quoll_vmm::Accel::Kvm;
    mod cases;
}

#[path = "."]
mod software {
    const ACCEL: quoll_vmm::Accel = quoll_vmm::Accel::Software;
    mod cases;
}
