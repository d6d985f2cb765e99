//! CPU features by the names that QEMU and `/proc/cpuinfo` give them.

use super::cpuid::Leaf;
use crate::error::{ErrorKind, Result};

/// A leaf, its index, a register, and the names of its bits from the lowest on. `-` skips a bit.
const WORDS: [(u32, u32, usize, &str); 10] = [
    (
        1,
        0,
        2,
        "pni|sse3 pclmulqdq|pclmuldq dtes64 monitor ds-cpl vmx smx est tm2 ssse3 cid - fma cx16 xtpr pdcm - pcid dca \
      sse4.1|sse4-1 sse4.2|sse4-2 x2apic movbe popcnt tsc-deadline aes xsave - avx f16c rdrand hypervisor",
    ),
    (
        1,
        0,
        3,
        "fpu vme de pse tsc msr pae mce cx8 apic - sep mtrr pge mca cmov pat pse36 pn clflush - ds acpi mmx fxsr \
      sse sse2 ss ht tm - pbe",
    ),
    (
        7,
        0,
        1,
        "fsgsbase tsc-adjust sgx bmi1 hle avx2 - smep bmi2 erms invpcid rtm - - mpx - avx512f avx512dq rdseed adx \
      smap avx512ifma - clflushopt clwb intel-pt avx512pf avx512er avx512cd sha-ni avx512bw avx512vl",
    ),
    (
        7,
        0,
        2,
        "- avx512vbmi umip pku - waitpkg avx512vbmi2 - gfni vaes vpclmulqdq avx512vnni avx512bitalg - \
      avx512-vpopcntdq - la57 - - - - - rdpid - bus-lock-detect cldemote - movdiri movdir64b",
    ),
    (
        7,
        0,
        3,
        "- - - - fsrm - - - - - md-clear - - - serialize - tsx-ldtrk - - - - - amx-bf16 avx512-fp16 amx-tile \
      amx-int8 spec-ctrl stibp flush-l1d arch-capabilities - ssbd",
    ),
    (0xd, 1, 0, "xsaveopt xsavec xgetbv1 xsaves xfd"),
    (
        0x4000_0001,
        0,
        0,
        "- kvm-nopiodelay - kvmclock kvm-asyncpf kvm-steal-time kvm-pv-eoi kvm-pv-unhalt - \
      kvm-pv-tlb-flush - kvm-pv-ipi kvm-poll-control kvm-pv-sched-yield kvm-asyncpf-int",
    ),
    (
        0x8000_0001,
        0,
        2,
        "lahf-lm cmp-legacy svm extapic cr8legacy abm sse4a misalignsse 3dnowprefetch osvw ibs xop - - - \
      - fma4 - - - - tbm topoext perfctr-core",
    ),
    (
        0x8000_0001,
        0,
        3,
        "- - - - - - - - - - - syscall - - - - - - - - nx - mmxext - - fxsr-opt pdpe1gb rdtscp - lm",
    ),
    (0x8000_0007, 0, 3, "- - - - - - - - invtsc"),
];

/// A processor as its guest sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Processor {
    /// The maker's mark, such as `GenuineIntel`.
    pub vendor: String,
    /// The family, with its extension.
    pub family: u32,
    /// The model, with its extension.
    pub model: u32,
    /// The revision of that model.
    pub stepping: u32,
    /// Each feature that Quoll has a name for, and whether it is there.
    pub features: Vec<(&'static str, bool)>,
}

impl Processor {
    pub(crate) fn new(leaves: &[Leaf]) -> Self {
        let word = |function, index, register| word(leaves, (function, index, register));
        let features = WORDS.iter().flat_map(|&(function, index, register, names)| {
            let bits = word(function, index, register);
            let named = names.split_whitespace().enumerate().filter(|(_, names)| *names != "-");
            named.filter_map(move |(bit, names)| {
                Some((names.split('|').next()?, bits >> bit & 1 == 1))
            })
        });
        let vendor = [1, 3, 2].map(|register| word(0, 0, register).to_le_bytes());
        let signature = word(1, 0, 0);
        Self {
            vendor: String::from_utf8_lossy(vendor.as_flattened()).into_owned(),
            family: (signature >> 8 & 0xf) + (signature >> 20 & 0xff),
            model: signature >> 4 & 0xf | signature >> 12 & 0xf0,
            stepping: signature & 0xf,
            features: features.collect(),
        }
    }
}

fn word(leaves: &[Leaf], (function, index, register): (u32, u32, usize)) -> u32 {
    let is_it = |leaf: &&Leaf| leaf.function == function && leaf.index.unwrap_or(0) == index;
    leaves.iter().find(is_it).map_or(0, |leaf| leaf.registers[register])
}

/// Says why a guest that has seen the processor `saved` cannot go on on `ours`.
pub(crate) fn check_fit(saved: &[Leaf], ours: &[Leaf]) -> std::result::Result<(), String> {
    // The states that XSAVE keeps, and further features that have no names here.
    const UNNAMED: [(u32, u32, usize); 3] = [(0xd, 0, 0), (7, 1, 0), (0x8000_0008, 0, 1)];
    let (theirs, own) = (Processor::new(saved), Processor::new(ours));
    if theirs.vendor != own.vendor {
        return Err(format!(
            "the state is of a {} processor, and this is a {}",
            theirs.vendor, own.vendor
        ));
    }
    let pairs = theirs.features.iter().zip(&own.features);
    let lacking: Vec<_> =
        pairs.filter(|(theirs, own)| theirs.1 && !own.1).map(|(it, _)| it.0).collect();
    if !lacking.is_empty() {
        let names = lacking.join(", ");
        return Err(format!("the guest has CPU features that this processor lacks: {names}"));
    }
    for place in WORDS.iter().map(|it| (it.0, it.1, it.2)).chain(UNNAMED) {
        if let bits @ 1.. = word(saved, place) & !word(ours, place) {
            let leaf = place.0;
            return Err(format!(
                "the guest has CPU features that this processor lacks: {bits:#x} of leaf {leaf:#x}"
            ));
        }
    }
    Ok(())
}

/// One bit of CPUID, and whether it is wanted.
#[derive(Clone, Debug)]
pub(crate) struct Feature {
    name: String,
    word: (u32, u32, usize),
    bit: usize,
    on: bool,
}

impl Feature {
    pub(crate) fn new(name: &str, on: bool) -> Result<Self> {
        let wanted = name.replace(['_', '.'], "-");
        let found = WORDS.iter().find_map(|&(function, index, register, names)| {
            let mut names = names.split_whitespace();
            let bit = names
                .position(|names| names != "-" && names.split('|').any(|name| name == wanted))?;
            Some(Self { name: name.to_owned(), word: (function, index, register), bit, on })
        });
        found.ok_or_else(|| ErrorKind::Config.error(format!("there is no CPU feature '{name}'")))
    }

    /// Sets or clears the bit in `leaves`. Only what is in `supported` can be set.
    pub(crate) fn apply(&self, leaves: &mut [Leaf], supported: &[Leaf]) {
        let (function, index, register) = self.word;
        let is_mine = |leaf: &Leaf| leaf.function == function && leaf.index.unwrap_or(0) == index;
        let mask = 1 << self.bit;
        let available = leaves
            .iter()
            .chain(supported)
            .any(|leaf| is_mine(leaf) && leaf.registers[register] & mask != 0);
        if self.on && !available {
            return log::warn!("the host cannot give the CPU feature '{}'", self.name);
        }
        // kvmclock has an older interface too, in the lowest bit.
        let mask = mask | u32::from(self.name == "kvmclock");
        for leaf in leaves.iter_mut().filter(|leaf| is_mine(leaf)) {
            leaf.registers[register] =
                leaf.registers[register] & !mask | if self.on { mask } else { 0 };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_find_the_bits_of_the_manuals() {
        for (name, function, bit) in [
            ("sse4.2", 1, 20),
            ("hypervisor", 1, 31),
            ("pbe", 1, 31),
            ("avx512vl", 7, 31),
            ("rdpid", 7, 22),
            ("ssbd", 7, 31),
            ("kvm_pv_eoi", 0x4000_0001, 6),
            ("topoext", 0x8000_0001, 22),
            ("lm", 0x8000_0001, 29),
        ] {
            let feature = Feature::new(name, true).unwrap();
            assert_eq!((feature.word.0, feature.bit), (function, bit), "{name}");
        }
        assert!(Feature::new("-", true).is_err());
    }
}
