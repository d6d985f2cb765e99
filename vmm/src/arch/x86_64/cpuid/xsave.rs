//! Leaf 0xD, which lists the state components that XSAVE manages.
//!
//! See "Enumeration of CPU Support for XSAVE Instructions and XSAVE-Supported Features" in volume 1
//! of the Intel SDM.

use super::{EAX, EBX, ECX, EDX, Leaf, subleaf, subleaf_mut};
use crate::arch::x86_64::features::FeatureSet;

const LEAF_XSAVE: u32 = 0xd;
/// The x87 and SSE components, which every processor with XSAVE has.
pub(crate) const XSTATE_LEGACY: u64 = 0b11;
/// The legacy region and the header.
const MIN_AREA_SIZE: u32 = 576;

/// The state components that belong together, and the features that use them.
const COMPONENTS: [(u64, &str); 8] = [
    (1 << 2, "avx"),
    (0b11 << 3, "mpx"),
    (0b111 << 5, "avx512f"),
    (1 << 8, "intel-pt"),
    (1 << 9, "pku"),
    (0b11 << 11, "cet-ss cet-ibt"),
    (1 << 15, "arch-lbr"),
    (0b11 << 17, "amx-tile"),
];

/// The features whose instructions fault unless XCR0 enables their components.
const ENABLED_BY_XCR0: [&str; 4] = ["avx", "mpx", "avx512f", "amx-tile"];

/// Returns the bits that the guest may set in XCR0.
pub(crate) fn supported_xcr0(leaves: &[Leaf]) -> u64 {
    let registers = subleaf(leaves, LEAF_XSAVE, 0);
    u64::from(registers[EDX]) << 32 | u64::from(registers[EAX])
}

/// Returns the bits that the guest may set in XCR0 or in IA32_XSS.
pub(super) fn components(leaves: &[Leaf]) -> u64 {
    let registers = subleaf(leaves, LEAF_XSAVE, 1);
    supported_xcr0(leaves) | u64::from(registers[EDX]) << 32 | u64::from(registers[ECX])
}

/// Returns the components that belong to no named feature.
pub(super) fn unnamed_components() -> u64 {
    !COMPONENTS.iter().fold(XSTATE_LEGACY, |all, (mask, _)| all | mask)
}

/// Returns the size and the offset of a component in the standard format.
pub(super) fn layout(leaves: &[Leaf], component: u32) -> (u32, u32) {
    let registers = subleaf(leaves, LEAF_XSAVE, component);
    (registers[EAX], registers[EBX])
}

/// Returns the features that cannot be enabled, since the table lacks some of their components.
///
/// KVM lists the AMX features even to a process that may not use XTILEDATA. Before Linux 6.4 it
/// then lists XTILECFG alone too, and a guest that enables that takes a #GP at XSETBV.
pub(super) fn features_without_state(leaves: &[Leaf]) -> FeatureSet {
    let supported = supported_xcr0(leaves);
    let mut features = FeatureSet::default();
    for (mask, name) in COMPONENTS {
        if supported & mask != mask && ENABLED_BY_XCR0.contains(&name) {
            features = features | FeatureSet::from_names(name);
        }
    }
    features
}

/// Returns the components that none of `features` uses.
pub(super) fn unused_components(features: FeatureSet) -> u64 {
    if !features.has("xsave") {
        return u64::MAX;
    }
    let is_used = |names: &str| names.split(' ').any(|name| features.has(name));
    COMPONENTS.iter().filter(|(_, names)| !is_used(names)).fold(0, |all, (mask, _)| all | mask)
}

/// Takes components out of the table, and corrects the size of the XSAVE area.
pub(super) fn remove_components(leaves: &mut Vec<Leaf>, mask: u64) {
    if components(leaves) & mask == 0 {
        return;
    }
    leaves.retain(|leaf| match (leaf.function, leaf.index) {
        (LEAF_XSAVE, Some(component @ 2..64)) => mask >> component & 1 == 0,
        _ => true,
    });
    let xcr0 = supported_xcr0(leaves) & !mask;
    let mut area_size = if xcr0 == 0 { 0 } else { MIN_AREA_SIZE };
    for component in (2..64).filter(|component| xcr0 >> component & 1 != 0) {
        let (size, offset) = layout(leaves, component);
        area_size = area_size.max(offset.saturating_add(size));
    }
    let (low, high) = super::halves(mask);
    // KVM keeps EBX of both subleaves in step with what the guest enables.
    if let Some(registers) = subleaf_mut(leaves, LEAF_XSAVE, 0) {
        *registers = [registers[EAX] & !low, area_size, area_size, registers[EDX] & !high];
    }
    if let Some(registers) = subleaf_mut(leaves, LEAF_XSAVE, 1) {
        registers[EBX] = registers[EBX].min(area_size);
        registers[ECX] &= !low;
        registers[EDX] &= !high;
    }
}
