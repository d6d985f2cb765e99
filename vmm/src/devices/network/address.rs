//! Default addresses, which stay the same from run to run and differ between VMs.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::MacAddress;

/// QEMU's, for a network with no other VM on it.
pub(super) const PRIVATE: MacAddress = MacAddress([0x52, 0x54, 0, 0x12, 0x34, 0x56]);

/// The address for whoever holds `resource`, which only one VM in this network namespace can.
pub(super) fn for_holder_of(resource: &str) -> MacAddress {
    let machine = fs::read("/etc/machine-id").unwrap_or_default();
    let host = fs::read("/proc/sys/kernel/hostname").unwrap_or_default();
    let namespace = fs::metadata("/proc/thread-self/ns/net").map_or(0, |file| file.ino());
    MacAddress::derived(
        &[&machine, &host, &namespace.to_le_bytes()[..], resource.as_bytes()].concat(),
    )
}

/// For a network on which nothing tells this VM from the others.
pub(super) fn random() -> MacAddress {
    let mut seed = [0; 16];
    // It fails only before Linux 3.17.
    _ = rustix::rand::getrandom(&mut seed, rustix::rand::GetRandomFlags::empty());
    MacAddress::derived(&seed)
}
