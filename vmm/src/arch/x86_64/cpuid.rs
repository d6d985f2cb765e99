//! What CPUID tells each vCPU: the accelerator's features, and the VM's own topology.

pub(crate) use quoll_softcpu::Leaf;

use super::{apic_id, id_bits};
use crate::Topology;

#[cfg(test)]
mod tests;

const FEATURES: u32 = 1;
const INTEL_CACHES: u32 = 4;
const TOPOLOGY: u32 = 0xb;
const TOPOLOGY_V2: u32 = 0x1f;
const EXTENDED: u32 = 0x8000_0000;
const EXTENDED_FEATURES: u32 = 0x8000_0001;
const AMD_L1: u32 = 0x8000_0005;
const AMD_L2_L3: u32 = 0x8000_0006;
const POWER: u32 = 0x8000_0007;
const SIZES: u32 = 0x8000_0008;
const AMD_CACHES: u32 = 0x8000_001d;
const AMD_TOPOLOGY: u32 = 0x8000_001e;

const EAX: usize = 0;
const EBX: usize = 1;
const ECX: usize = 2;
const EDX: usize = 3;
const AMD_TOPOLOGY_BIT: u32 = 22;

trait Bits {
    /// Sets `width` bits from bit `low` on, to `value` or to the most that they hold.
    fn set(&mut self, register: usize, low: u32, width: u32, value: u32);
}

impl Bits for Leaf {
    fn set(&mut self, register: usize, low: u32, width: u32, value: u32) {
        let mask = u32::MAX >> (32 - width);
        let register = &mut self.registers[register];
        *register = *register & !(mask << low) | value.min(mask) << low;
    }
}

fn get(leaves: &[Leaf], function: u32) -> [u32; 4] {
    leaves.iter().find(|leaf| leaf.function == function).map_or([0; 4], |leaf| leaf.registers)
}

pub(crate) fn physical_address_bits(leaves: &[Leaf]) -> u32 {
    (get(leaves, SIZES)[EAX] & 0xff).clamp(36, 52)
}

/// Turns what an accelerator can do into what all vCPUs show.
pub(crate) fn adapt(leaves: &mut [Leaf], has_tsc_deadline: bool) {
    for leaf in leaves {
        match leaf.function {
            FEATURES => {
                leaf.set(ECX, 24, 1, has_tsc_deadline.into());
                // A hypervisor is present.
                leaf.set(ECX, 31, 1, 1);
            }
            // The TSC is not called invariant, so the guest keeps to kvmclock, which a pause stops.
            POWER => leaf.set(EDX, 8, 1, 0),
            _ => {}
        }
    }
}

/// The leaves of the vCPU with this index.
pub(crate) fn for_vcpu(common: &[Leaf], topology: Topology, index: u32) -> Vec<Leaf> {
    let (id, (socket, core, _)) = (apic_id(topology, index), topology.place(index));
    let (thread_bits, socket_bits) = id_bits(topology);
    let per_socket = topology.cores * topology.threads;
    let is_amd = [b"Auth", b"Hygo"].contains(&&get(common, 0)[EBX].to_le_bytes());

    let mut leaves = common.to_vec();
    leaves.retain(|leaf| !matches!(leaf.function, TOPOLOGY | TOPOLOGY_V2));
    // Linux learns of AMD's threads only from leaves that some hosts lack.
    let lacks_threads = get(common, EXTENDED_FEATURES)[ECX] >> AMD_TOPOLOGY_BIT & 1 == 0;
    if is_amd && lacks_threads && topology.threads > 1 {
        add_amd_topology(&mut leaves);
    }
    for leaf in &mut leaves {
        match leaf.function {
            0 => leaf.registers[EAX] = leaf.registers[EAX].max(TOPOLOGY),
            FEATURES => {
                leaf.set(EBX, 24, 8, id);
                leaf.set(EBX, 16, 8, if is_amd { per_socket } else { 1 << socket_bits });
                leaf.set(EDX, 28, 1, (per_socket > 1).into());
            }
            INTEL_CACHES | AMD_CACHES if leaf.registers[EAX] & 0x1f != 0 => {
                // A socket shares its third level, and a core the others.
                let shared_bits =
                    if leaf.registers[EAX] >> 5 & 7 >= 3 { socket_bits } else { thread_bits };
                leaf.set(EAX, 14, 12, (1 << shared_bits) - 1);
                if leaf.function == INTEL_CACHES {
                    leaf.set(EAX, 26, 6, (1 << (socket_bits - thread_bits)) - 1);
                }
            }
            EXTENDED_FEATURES if is_amd => leaf.set(ECX, 1, 1, (per_socket > 1).into()),
            SIZES if is_amd => {
                leaf.set(ECX, 0, 8, per_socket - 1);
                leaf.set(ECX, 12, 4, socket_bits);
            }
            AMD_TOPOLOGY => leaf.registers = [id, (topology.threads - 1) << 8 | core, socket, 0],
            _ => {}
        }
    }
    let highest = get(&leaves, 0)[EAX];
    let levels = [
        [thread_bits, topology.threads, 0x100, id],
        [socket_bits, per_socket, 0x201, id],
        [0, 0, 2, id],
    ];
    for function in [TOPOLOGY, TOPOLOGY_V2].into_iter().filter(|&function| function <= highest) {
        leaves.extend(indexed(function, levels));
    }
    leaves
}

fn indexed<const N: usize>(function: u32, answers: [[u32; 4]; N]) -> impl Iterator<Item = Leaf> {
    (0..).zip(answers).map(move |(index, registers)| Leaf {
        function,
        index: Some(index),
        registers,
    })
}

/// Adds AMD's topology leaves, with caches of the sizes that the older leaves give.
fn add_amd_topology(leaves: &mut Vec<Leaf>) {
    let (first, outer) = (get(leaves, AMD_L1), get(leaves, AMD_L2_L3));
    let cache = |kind: u32, level: u32, kib: u32| match kib * 1024 / (8 * 64) {
        0 => [0; 4],
        sets => [0x100 | level << 5 | kind, 7 << 22 | 63, sets - 1, 0],
    };
    let caches = [
        cache(1, 1, first[ECX] >> 24),
        cache(2, 1, first[EDX] >> 24),
        cache(3, 2, outer[ECX] >> 16),
        cache(3, 3, (outer[EDX] >> 18).min(4096) * 512),
        [0; 4],
    ];
    leaves.retain(|leaf| !matches!(leaf.function, AMD_CACHES | AMD_TOPOLOGY));
    for leaf in leaves.iter_mut() {
        match leaf.function {
            EXTENDED => leaf.registers[EAX] = leaf.registers[EAX].max(AMD_TOPOLOGY),
            EXTENDED_FEATURES => leaf.set(ECX, AMD_TOPOLOGY_BIT, 1, 1),
            _ => {}
        }
    }
    leaves.extend(indexed(AMD_CACHES, caches));
    leaves.push(Leaf { function: AMD_TOPOLOGY, index: None, registers: [0; 4] });
}
