//! CPUID, between KVM's tables and ours.

use super::Request;
use crate::arch::Feature;
use crate::arch::cpuid::{self, Leaf};
use crate::error::Result;
use kvm_bindings::{CpuId, KVM_MAX_CPUID_ENTRIES, kvm_cpuid_entry2};
use kvm_ioctls::{Cap, Kvm};

/// The features that this KVM can give a guest.
pub(super) fn supported_cpuid(kvm: &Kvm) -> Result<Vec<Leaf>> {
    let table = kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES).asking("list its CPU features")?;
    let leaf = |entry: &kvm_cpuid_entry2| Leaf {
        function: entry.function,
        index: (entry.flags & kvm_bindings::KVM_CPUID_FLAG_SIGNIFCANT_INDEX != 0)
            .then_some(entry.index),
        registers: [entry.eax, entry.ebx, entry.ecx, entry.edx],
    };
    Ok(table.as_slice().iter().map(leaf).collect())
}

/// What all vCPUs of a guest show.
pub(super) fn guest_cpuid(kvm: &Kvm, features: &[Feature]) -> Result<Vec<Leaf>> {
    let supported = supported_cpuid(kvm)?;
    let mut cpuid = supported.clone();
    cpuid::adapt(&mut cpuid, kvm.check_extension(Cap::TscDeadlineTimer));
    features.iter().for_each(|feature| feature.apply(&mut cpuid, &supported));
    Ok(cpuid)
}

pub(super) fn kvm_cpuid(leaves: &[Leaf]) -> Result<CpuId> {
    let entry = |&Leaf { function, index, registers: [eax, ebx, ecx, edx] }: &Leaf| {
        let flags = index.map_or(0, |_| kvm_bindings::KVM_CPUID_FLAG_SIGNIFCANT_INDEX);
        kvm_cpuid_entry2 {
            function,
            index: index.unwrap_or(0),
            flags,
            eax,
            ebx,
            ecx,
            edx,
            padding: [0; 3],
        }
    };
    CpuId::from_entries(&leaves.iter().map(entry).collect::<Vec<_>>())
        .asking("hold all CPUID leaves")
}
