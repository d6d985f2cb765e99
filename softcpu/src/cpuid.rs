//! The CPUID leaves of the software CPU, and the lookup that the CPUID instruction does.
//!
//! See the Intel SDM, Vol. 2A, "CPUID—CPU Identification", and in recent editions Vol. 1, "CPUID
//! Leaves". The leaves from 0x4000_0000 are KVM's, described in Linux's
//! `Documentation/virt/kvm/x86/cpuid.rst`.

use crate::Cpu;
use crate::chipset::TSC_HZ;

/// The width of a guest physical address (GPA) in bits.
pub(crate) const MAXPHYADDR: u32 = 46;

/// The number under which a table of leaves holds the MSR IA32_ARCH_CAPABILITIES, in EDX:EAX. Its
/// bits are feature flags like CPUID's, but the CPUID instruction does not return them.
pub const ARCH_CAPABILITIES_LEAF: u32 = 0xffff_010a;

/// The default value of IA32_ARCH_CAPABILITIES, laid out as a leaf.
///
/// Meltdown, speculative store bypass, the kinds of data sampling and their kin are reported
/// absent: they lie in hardware that a guest's privilege levels do not map to. Against branch
/// target injection the guest keeps its own mitigations.
const ARCH_CAPABILITIES: [u32; 4] =
    [1 | 0x7 << 4 | 1 << 8 | 0x7 << 13 | 1 << 20 | 1 << 24 | 0x3 << 26, 0, 0, 1 << 30];

/// One CPUID leaf or subleaf.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leaf {
    /// The leaf's number, which CPUID takes in EAX.
    pub function: u32,
    /// The subleaf's number, which CPUID takes in ECX, for leaves that have subleaves.
    pub index: Option<u32>,
    /// The output in EAX, EBX, ECX and EDX.
    pub registers: [u32; 4],
}

fn bits(numbers: &[u32]) -> u32 {
    numbers.iter().fold(0, |all, number| all | 1 << number)
}

/// Packs a string of up to sixteen bytes into four registers.
fn text(text: &str) -> [u32; 4] {
    let mut bytes = [0; 16];
    bytes[..text.len()].copy_from_slice(text.as_bytes());
    std::array::from_fn(|index| u32::from_le_bytes(bytes.as_chunks().0[index]))
}

/// Returns the CPUID leaves with every feature that the software CPU supports, and no topology.
///
/// The vendor is `GenuineIntel`, because Linux warns about an unknown one, but the model is none
/// that Intel made. The hypervisor signature is KVM's, so that the guest uses kvmclock.
pub fn features() -> Vec<Leaf> {
    let [genu, ine, ntel, _] = text("GenuineIntel");
    let [kvm_1, kvm_2, kvm_3, _] = text("KVMKVMKVM");
    // SSE3, SSSE3, CX16, SSE4.1, SSE4.2, x2APIC, POPCNT, TSC-deadline, RDRAND and the hypervisor
    // bit.
    let leaf_1_ecx = bits(&[0, 9, 13, 19, 20, 21, 23, 24, 30, 31]);
    // FPU, DE, PSE, TSC, MSR, PAE, MCE, CX8, APIC, SEP, MTRR, PGE, MCA, CMOV, PAT, CLFLUSH, MMX,
    // FXSR, SSE, SSE2.
    let leaf_1_edx = bits(&[0, 2, 3, 4, 5, 6, 7, 8, 9, 11, 12, 13, 14, 15, 16, 19, 23, 24, 25, 26]);
    let cache =
        |kind: u32, level: u32, kib: u32| [0x100 | level << 5 | kind, 7 << 22 | 63, 2 * kib - 1, 0];
    let plain = [
        (0, [0x16, genu, ntel, ine]),
        (1, [0x1_0641, 8 << 8, leaf_1_ecx, leaf_1_edx]),
        // Descriptor 0xff refers the guest to leaf 4 for the caches.
        (2, [0xff01, 0, 0, 0]),
        // ARAT: the LAPIC timer always runs.
        (6, [bits(&[2]), 0, 0, 0]),
        (0x15, [1, 1, TSC_HZ, 0]),
        (0x16, [TSC_HZ / 1_000_000; 4]),
        (0x4000_0000, [0x4000_0001, kvm_1, kvm_2, kvm_3]),
        // KVM_FEATURE_NOP_IO_DELAY, KVM_FEATURE_CLOCKSOURCE2 (kvmclock) and
        // KVM_FEATURE_CLOCKSOURCE_STABLE_BIT.
        (0x4000_0001, [bits(&[1, 3, 24]), 0, 0, 0]),
        (0x8000_0000, [0x8000_0008, 0, 0, 0]),
        // LAHF, PREFETCHW; SYSCALL, NX, RDTSCP, long mode.
        (0x8000_0001, [0, 0, bits(&[0, 8]), bits(&[11, 20, 27, 29])]),
        (0x8000_0002, text("Quoll software p")),
        (0x8000_0003, text("rocessor")),
        (0x8000_0006, [0, 0, 1024 << 16 | 6 << 12 | 64, 0]),
        (0x8000_0008, [48 << 8 | MAXPHYADDR, 0, 0, 0]),
        (ARCH_CAPABILITIES_LEAF, ARCH_CAPABILITIES),
    ];
    let indexed = [
        (4, 0, cache(1, 1, 32)),
        (4, 1, cache(2, 1, 32)),
        (4, 2, cache(3, 2, 1024)),
        (4, 3, cache(3, 3, 16384)),
        // FSGSBASE and ERMS in EBX; FSRM and ARCH_CAPABILITIES in EDX.
        (7, 0, [0, bits(&[0, 9]), 0, bits(&[4, 29])]),
    ];
    let plain = plain.map(|(function, registers)| Leaf { function, index: None, registers });
    let indexed = indexed.map(|(function, index, registers)| Leaf {
        function,
        index: Some(index),
        registers,
    });
    [&plain[..], &indexed].concat()
}

impl Cpu {
    /// Returns the output of the CPUID instruction, which is all zeros for an unknown leaf.
    pub(crate) fn cpuid_output(&self, function: u32, index: u32) -> [u32; 4] {
        if function == ARCH_CAPABILITIES_LEAF {
            return [0; 4];
        }
        let is_match = |leaf: &&Leaf| {
            leaf.function == function && leaf.index.is_none_or(|subleaf| subleaf == index)
        };
        self.cpuid.iter().find(is_match).map_or([0; 4], |leaf| leaf.registers)
    }

    /// Returns the value of IA32_ARCH_CAPABILITIES, or the default if the CPUID table comes from an
    /// older snapshot that lacks it.
    pub(crate) fn arch_capabilities(&self) -> u64 {
        let leaf = self.cpuid.iter().find(|leaf| leaf.function == ARCH_CAPABILITIES_LEAF);
        let [low, _, _, high] = leaf.map_or(ARCH_CAPABILITIES, |leaf| leaf.registers);
        u64::from(high) << 32 | u64::from(low)
    }
}
