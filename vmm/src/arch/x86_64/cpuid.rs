//! The CPUID table of each vCPU: the features that the accelerator has, and the VM's own topology.
//!
//! See "CPUID—CPU Identification" in volume 2 of the Intel SDM, "CPUID Leaves" in volume 1 of its
//! recent editions, and "Obtaining Processor Information Via the CPUID Instruction" in volume 3 of
//! AMD's APM.

mod guest;
#[cfg(test)]
mod host_tables;
#[cfg(test)]
mod model_tests;
mod request;
#[cfg(test)]
mod tests;
mod xsave;

use serde::{Deserialize, Serialize};

pub(crate) use self::guest::{GuestCpuid, check_cpu_compatible};
pub use self::request::CpuCheck;
pub(crate) use self::request::{CpuRequest, Resolution};
pub(crate) use self::xsave::{XSTATE_LEGACY, supported_xcr0};
use super::feature_names::{AMD_ALIASES, KVM_FEATURE_CLOCKSOURCE};
use super::{FeatureSet, apic_id, id_bits};
use crate::Topology;

/// One CPUID leaf or subleaf.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Leaf {
    /// The leaf's number, which CPUID takes in EAX.
    pub(crate) function: u32,
    /// The subleaf's number, which CPUID takes in ECX, for leaves that have subleaves.
    pub(crate) index: Option<u32>,
    /// The output in EAX, EBX, ECX and EDX.
    pub(crate) registers: [u32; 4],
}

/// The number under which a table of leaves holds the MSR IA32_ARCH_CAPABILITIES, in EDX:EAX. Its
/// bits are feature flags like CPUID's, but the CPUID instruction does not return them.
pub(crate) const ARCH_CAPABILITIES_LEAF: u32 = 0xffff_010a;

const LEAF_FEATURE_INFO: u32 = 1;
const LEAF_CACHE_PARAMETERS: u32 = 4;
const LEAF_PERFMON: u32 = 0xa;
const LEAF_EXTENDED_TOPOLOGY: u32 = 0xb;
const LEAF_EXTENDED_TOPOLOGY_V2: u32 = 0x1f;
const LEAF_AVX10: u32 = 0x24;
const KVM_CPUID_SIGNATURE: u32 = 0x4000_0000;
pub(super) const KVM_CPUID_FEATURES: u32 = 0x4000_0001;
const LEAF_MAX_EXTENDED: u32 = 0x8000_0000;
const LEAF_EXTENDED_FEATURES: u32 = 0x8000_0001;
const LEAF_AMD_L1_CACHE: u32 = 0x8000_0005;
const LEAF_AMD_L2_L3_CACHE: u32 = 0x8000_0006;
const LEAF_ADDRESS_SIZES: u32 = 0x8000_0008;
const LEAF_AMD_CACHE_TOPOLOGY: u32 = 0x8000_001d;
const LEAF_AMD_TOPOLOGY: u32 = 0x8000_001e;

pub(super) const EAX: usize = 0;
pub(super) const EBX: usize = 1;
pub(super) const ECX: usize = 2;
pub(super) const EDX: usize = 3;
const TOPOEXT_BIT: u32 = 22;

/// The leaves that each describe only one feature: SGX, Processor Trace, AMX, AVX10, SVM or AMD's
/// PMU.
const DETAIL_LEAVES: [(u32, &str); 7] = [
    (0x12, "sgx"),
    (0x14, "intel-pt"),
    (0x1d, "amx-tile"),
    (0x1e, "amx-tile"),
    (LEAF_AVX10, "avx10"),
    (0x8000_000a, "svm"),
    (0x8000_0022, "perfmon-v2"),
];
/// The leaf in which KVM describes the host's SEV, under which Quoll's guests do not run.
const LEAF_AMD_MEMORY_ENCRYPTION: u32 = 0x8000_001f;

trait Bits {
    /// Sets the field of `width` bits that starts at bit `low`. A value that is too large
    /// saturates.
    fn set(&mut self, register: usize, low: u32, width: u32, value: u32);
}

impl Bits for Leaf {
    fn set(&mut self, register: usize, low: u32, width: u32, value: u32) {
        let mask = u32::MAX >> (32 - width);
        let register = &mut self.registers[register];
        *register = *register & !(mask << low) | value.min(mask) << low;
    }
}

/// Returns the registers of a leaf's first subleaf, or zeros if the table lacks the leaf.
fn get(leaves: &[Leaf], function: u32) -> [u32; 4] {
    leaves.iter().find(|leaf| leaf.function == function).map_or([0; 4], |leaf| leaf.registers)
}

fn is_subleaf(leaf: &Leaf, function: u32, index: u32) -> bool {
    leaf.function == function && leaf.index.unwrap_or(0) == index
}

/// Returns the registers of one subleaf, or zeros if the table lacks it.
pub(super) fn subleaf(leaves: &[Leaf], function: u32, index: u32) -> [u32; 4] {
    let found = leaves.iter().find(|leaf| is_subleaf(leaf, function, index));
    found.map_or([0; 4], |leaf| leaf.registers)
}

pub(super) fn subleaf_mut(leaves: &mut [Leaf], function: u32, index: u32) -> Option<&mut [u32; 4]> {
    let found = leaves.iter_mut().find(|leaf| is_subleaf(leaf, function, index));
    found.map(|leaf| &mut leaf.registers)
}

fn clear(leaves: &mut [Leaf], function: u32) {
    for leaf in leaves.iter_mut().filter(|leaf| leaf.function == function) {
        leaf.registers = [0; 4];
    }
}

/// Returns the low and the high half of a value.
#[expect(clippy::cast_possible_truncation, reason = "the halves are wanted")]
fn halves(value: u64) -> (u32, u32) {
    (value as u32, (value >> 32) as u32)
}

pub(super) fn vendor(leaves: &[Leaf]) -> String {
    let text = [EBX, EDX, ECX].map(|register| get(leaves, 0)[register].to_le_bytes());
    String::from_utf8_lossy(text.as_flattened()).into_owned()
}

/// Returns the pseudo-leaf that holds a value of IA32_ARCH_CAPABILITIES.
pub(crate) fn arch_capabilities_leaf(value: u64) -> Leaf {
    let (low, high) = halves(value);
    Leaf { function: ARCH_CAPABILITIES_LEAF, index: None, registers: [low, 0, 0, high] }
}

/// Returns the value of IA32_ARCH_CAPABILITIES, if the table has both the feature and the value.
pub(crate) fn arch_capabilities(leaves: &[Leaf]) -> Option<u64> {
    let leaf = leaves.iter().find(|leaf| leaf.function == ARCH_CAPABILITIES_LEAF)?;
    let value = u64::from(leaf.registers[EDX]) << 32 | u64::from(leaf.registers[EAX]);
    FeatureSet::of(leaves).has("arch-capabilities").then_some(value)
}

/// Makes a table consistent: removes the features that depend on an absent one, and then everything
/// that describes a feature that is off.
fn normalize(leaves: &[Leaf]) -> Vec<Leaf> {
    let features = FeatureSet::of(leaves) - xsave::features_without_state(leaves);
    let features = features.without_unmet_dependencies();
    let mut leaves = leaves.to_vec();
    features.write_to(&mut leaves);
    xsave::remove_components(&mut leaves, xsave::unused_components(features));
    for (function, feature) in DETAIL_LEAVES {
        if !features.has(feature) {
            clear(&mut leaves, function);
        }
    }
    clear(&mut leaves, LEAF_AMD_MEMORY_ENCRYPTION);
    let aliased = get(&leaves, LEAF_FEATURE_INFO)[EDX];
    for leaf in &mut leaves {
        match leaf.function {
            LEAF_EXTENDED_FEATURES => leaf.registers[EDX] &= aliased | !AMD_ALIASES,
            KVM_CPUID_FEATURES if !features.has("kvmclock") => {
                leaf.registers[EAX] &= !KVM_FEATURE_CLOCKSOURCE;
            }
            // These bits give the width of a linear address.
            LEAF_ADDRESS_SIZES if !features.has("la57") => leaf.set(EAX, 8, 8, 48),
            _ => {}
        }
    }
    leaves
}

/// Returns the width of a physical address (MAXPHYADDR).
pub(crate) fn physical_address_bits(leaves: &[Leaf]) -> u32 {
    (get(leaves, LEAF_ADDRESS_SIZES)[EAX] & 0xff).clamp(36, 52)
}

/// Adds the features that KVM can give, but that older kernels do not list.
pub(crate) fn add_unlisted_features(leaves: &mut [Leaf], has_tsc_deadline: bool) {
    for leaf in leaves.iter_mut().filter(|leaf| leaf.function == LEAF_FEATURE_INFO) {
        leaf.set(ECX, 24, 1, has_tsc_deadline.into());
        // This is the bit that says that a hypervisor is present.
        leaf.set(ECX, 31, 1, 1);
    }
}

/// Returns the table of the vCPU with this index: `common`, with its APIC ID and the VM's topology.
pub(crate) fn for_vcpu(common: &[Leaf], topology: Topology, index: u32) -> Vec<Leaf> {
    let id = apic_id(topology, index);
    let (socket, core, _) = topology.locate(index);
    let (thread_bits, socket_bits) = id_bits(topology);
    let per_socket = topology.cores * topology.threads;
    let is_amd = [b"Auth", b"Hygo"].contains(&&get(common, 0)[EBX].to_le_bytes());

    let mut leaves = common.to_vec();
    leaves.retain(|leaf| {
        !matches!(leaf.function, LEAF_EXTENDED_TOPOLOGY | LEAF_EXTENDED_TOPOLOGY_V2)
    });
    // Linux learns of AMD's threads only from leaves that some hosts lack.
    let lacks_threads = get(common, LEAF_EXTENDED_FEATURES)[ECX] >> TOPOEXT_BIT & 1 == 0;
    if is_amd && lacks_threads && topology.threads > 1 {
        add_amd_topology(&mut leaves);
    }
    for leaf in &mut leaves {
        match leaf.function {
            0 => leaf.registers[EAX] = leaf.registers[EAX].max(LEAF_EXTENDED_TOPOLOGY),
            LEAF_FEATURE_INFO => {
                leaf.set(EBX, 24, 8, id);
                leaf.set(EBX, 16, 8, if is_amd { per_socket } else { 1 << socket_bits });
                leaf.set(EDX, 28, 1, (per_socket > 1).into());
            }
            LEAF_CACHE_PARAMETERS | LEAF_AMD_CACHE_TOPOLOGY if leaf.registers[EAX] & 0x1f != 0 => {
                // The L3 cache is shared by a socket, and the other caches by a core.
                let shared_bits =
                    if leaf.registers[EAX] >> 5 & 7 >= 3 { socket_bits } else { thread_bits };
                leaf.set(EAX, 14, 12, (1 << shared_bits) - 1);
                if leaf.function == LEAF_CACHE_PARAMETERS {
                    leaf.set(EAX, 26, 6, (1 << (socket_bits - thread_bits)) - 1);
                }
            }
            LEAF_EXTENDED_FEATURES if is_amd => leaf.set(ECX, 1, 1, (per_socket > 1).into()),
            LEAF_ADDRESS_SIZES if is_amd => {
                leaf.set(ECX, 0, 8, per_socket - 1);
                leaf.set(ECX, 12, 4, socket_bits);
            }
            LEAF_AMD_TOPOLOGY => {
                leaf.registers = [id, (topology.threads - 1) << 8 | core, socket, 0]
            }
            _ => {}
        }
    }
    let highest = get(&leaves, 0)[EAX];
    // The extended topology leaves list the SMT level, the core level, and an invalid level as the
    // end.
    let levels = [
        [thread_bits, topology.threads, 0x100, id],
        [socket_bits, per_socket, 0x201, id],
        [0, 0, 2, id],
    ];
    for function in [LEAF_EXTENDED_TOPOLOGY, LEAF_EXTENDED_TOPOLOGY_V2]
        .into_iter()
        .filter(|&function| function <= highest)
    {
        leaves.extend(indexed(function, levels));
    }
    leaves
}

/// Makes the subleaves of a leaf from their registers.
fn indexed<const N: usize>(function: u32, subleaves: [[u32; 4]; N]) -> impl Iterator<Item = Leaf> {
    (0..).zip(subleaves).map(move |(index, registers)| Leaf {
        function,
        index: Some(index),
        registers,
    })
}

/// Adds AMD's topology leaves, with caches of the sizes that the older leaves give.
fn add_amd_topology(leaves: &mut Vec<Leaf>) {
    let l1 = get(leaves, LEAF_AMD_L1_CACHE);
    let l2_l3 = get(leaves, LEAF_AMD_L2_L3_CACHE);
    let cache = |kind: u32, level: u32, kib: u32| match kib * 1024 / (8 * 64) {
        0 => [0; 4],
        sets => [0x100 | level << 5 | kind, 7 << 22 | 63, sets - 1, 0],
    };
    let caches = [
        cache(1, 1, l1[ECX] >> 24),
        cache(2, 1, l1[EDX] >> 24),
        cache(3, 2, l2_l3[ECX] >> 16),
        cache(3, 3, (l2_l3[EDX] >> 18).min(4096) * 512),
        [0; 4],
    ];
    leaves.retain(|leaf| !matches!(leaf.function, LEAF_AMD_CACHE_TOPOLOGY | LEAF_AMD_TOPOLOGY));
    for leaf in leaves.iter_mut() {
        match leaf.function {
            LEAF_MAX_EXTENDED => leaf.registers[EAX] = leaf.registers[EAX].max(LEAF_AMD_TOPOLOGY),
            LEAF_EXTENDED_FEATURES => leaf.set(ECX, TOPOEXT_BIT, 1, 1),
            _ => {}
        }
    }
    leaves.extend(indexed(LEAF_AMD_CACHE_TOPOLOGY, caches));
    leaves.push(Leaf { function: LEAF_AMD_TOPOLOGY, index: None, registers: [0; 4] });
}
