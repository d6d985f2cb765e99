//! Every form of instruction that a program can run, and operands that try its edges.

use std::collections::BTreeMap;

use fastrand::Rng;
use iced_x86::CpuidFeature::*;
use iced_x86::{Code, Decoder, FlowControl, Instruction, Mnemonic, OpKind, Register};

use crate::common::WINDOW;
use crate::{DATA, DATA_LEN, Sample};

const UD2: [u8; 2] = [0x0f, 0x0b];

fn decode(bytes: &[u8]) -> (Instruction, iced_x86::ConstantOffsets) {
    let mut decoder = Decoder::with_ip(64, bytes, WINDOW, 0);
    let instruction = decoder.decode();
    (instruction, decoder.get_constant_offsets(&instruction))
}

fn can_be_compared(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    let has_feature = instruction.cpuid_features().iter().all(|feature| {
        let integer = matches!(
            feature,
            INTEL8086
                | INTEL186
                | INTEL286
                | INTEL386
                | INTEL486
                | X64
                | CMOV
                | CX8
                | CMPXCHG16B
                | POPCNT
        );
        let vector = matches!(
            feature,
            MMX | SSE | SSE2 | SSE3 | SSSE3 | SSE4_1 | SSE4_2 | FXSR | CLFSH | MULTIBYTENOP
        );
        integer || vector || matches!(feature, FPU | FPU287 | FPU387)
    });
    // These show the host's own tables, or could leave it with flags and segments of the sample's.
    let is_hosts = matches!(
        instruction.mnemonic(),
        Sgdt | Sidt
            | Sldt
            | Str
            | Smsw
            | Lar
            | Lsl
            | Verr
            | Verw
            | Lss
            | Lfs
            | Lgs
            | Popf
            | Popfq
            | Reservednop
    );
    let is_local = instruction.flow_control() == FlowControl::Next
        || instruction.flow_control() == FlowControl::ConditionalBranch;
    let has_segment = (0..2).any(|index| instruction.op_register(index).is_segment_register());
    has_feature
        && is_local
        && !is_hosts
        && !has_segment
        && !instruction.is_privileged()
        && instruction.segment_prefix() == Register::None
}

/// For each form, the starts of its encodings: the prefix, REX, the opcode and ModRM.
pub(crate) fn forms() -> BTreeMap<Code, Vec<Vec<u8>>> {
    let mut forms = BTreeMap::<_, Vec<_>>::new();
    let prefixes: [&[u8]; 7] =
        [&[], &[0x66], &[0xf2], &[0xf3], &[0x66, 0xf2], &[0x66, 0xf3], &[0xf0]];
    for (prefix, rex) in
        prefixes.into_iter().flat_map(|it| [&[][..], &[0x40], &[0x48]].map(|rex| (it, rex)))
    {
        for (map, opcode) in [&[][..], &[0x0f], &[0x0f, 0x38], &[0x0f, 0x3a]]
            .into_iter()
            .flat_map(|map| (0..=255).map(move |it| (map, it)))
        {
            for modrm in 0..=255 {
                let start = [prefix, rex, map, &[opcode, modrm]].concat();
                let (instruction, _) = decode(&[&start[..], &[0; 12]].concat());
                // Makers differ on a branch with a size prefix.
                let is_odd = instruction.flow_control() != FlowControl::Next
                    && (!prefix.is_empty() || matches!(opcode, 0x66 | 0xf2 | 0xf3));
                if !instruction.is_invalid() && !is_odd && can_be_compared(&instruction) {
                    forms.entry(instruction.code()).or_default().push(start);
                }
            }
        }
    }
    forms
}

fn integer(random: &mut Rng) -> u64 {
    match random.u8(..6) {
        0 => random.i64(-2..70).cast_unsigned(),
        1 => (1_u64 << (8 * (1 << random.u8(..4)) - 1)).wrapping_add_signed(random.i64(-2..2)),
        2 => (random.i64(..) >> random.u8(..64)).cast_unsigned(),
        3 => u64::from_le_bytes(std::array::from_fn(|_| {
            [0, 1, 2, 0x7f, 0x80, 0xff, b'a', b'b'][random.usize(..8)]
        })),
        _ => random.u64(..),
    }
}

/// With these many bits of exponent and of fraction, and for the x87 with the leading bit.
fn float(random: &mut Rng, exponent_bits: u32, bits: u32) -> u128 {
    let top = (1_u64 << exponent_bits) - 1;
    let exponent = match random.u8(..16) {
        0 | 1 => 0,
        2 | 3 => top,
        4 => random.u64(1..4),
        5 => top - random.u64(1..4),
        6 => random.u64(..top),
        7..=10 => top / 2 + random.u64(..136) - 68,
        _ => top / 2 + random.u64(..8) - 4,
    };
    let fraction = match random.u8(..6) {
        0 => 0,
        1 => u64::MAX << random.u8(..64),
        2 => random.u64(..) << random.u8(..64),
        3 => random.u64(..) >> random.u8(..64),
        _ => random.u64(..),
    };
    let mut bits_below = u128::from(fraction >> (64 - bits));
    if exponent_bits == 15 {
        bits_below |= u128::from((exponent != 0) != (random.u8(..40) == 0)) << 63;
    }
    (u128::from(random.bool()) << exponent_bits | u128::from(exponent))
        << (bits + u32::from(exponent_bits == 15))
        | bits_below
}

/// Sixteen bytes of one kind of value.
fn vector(random: &mut Rng, kind: u8) -> u128 {
    match kind {
        0 => (0..4).fold(0, |all, _| all << 32 | float(random, 8, 23)),
        1 => float(random, 11, 52) << 64 | float(random, 11, 52),
        2 => float(random, 15, 63),
        _ => u128::from(integer(random)) << 64 | u128::from(integer(random)),
    }
}

fn fpu(random: &mut Rng, kind: u8) -> [u8; 512] {
    let mut area = [0; 512];
    // Now and then an exception is not masked, though never the x87's overflow or underflow.
    let unmasked = if random.u8(..8) == 0 { random.u16(..0x40) } else { 0 };
    let control = (0x7f & !(unmasked & 0x27))
        | [0x300, 0x300, 0x200, 0][random.usize(..4)]
        | random.u16(..4) << 10;
    let status = random.u16(..) & 0x7f00;
    // The place above the top is mostly free, and the others mostly in use.
    let used = if random.u8(..12) == 0 {
        random.u8(..)
    } else {
        0x7f_u8.rotate_left((status >> 11 & 7).into())
    };
    area[..6].copy_from_slice([control, status, used.into()].map(u16::to_le_bytes).as_flattened());
    area[24..26]
        .copy_from_slice(&((0x1f80 & !(unmasked << 7)) | random.u16(..) & 0xe040).to_le_bytes());
    for (index, slot) in area[32..416].chunks_mut(16).enumerate() {
        let value = if index < 8 {
            vector(random, if kind == 3 { 3 } else { 2 }) & ((1 << 80) - 1)
        } else {
            vector(random, kind)
        };
        slot.copy_from_slice(&value.to_le_bytes());
    }
    area
}

/// `None` if the random parts do not make an instruction that stays in the window.
pub(crate) fn sample(random: &mut Rng, start: &[u8], code: Code) -> Option<Sample> {
    let mut bytes = start.to_vec();
    let rex = bytes.iter_mut().find(|byte| !matches!(byte, 0x66 | 0xf0 | 0xf2 | 0xf3));
    rex.filter(|byte| matches!(byte, 0x40 | 0x48))
        .into_iter()
        .for_each(|byte| *byte |= random.u8(..8));
    if random.u8(..10) == 0 {
        bytes.insert(0, 0x67);
    }
    bytes.extend([integer(random), integer(random)].map(u64::to_le_bytes).as_flattened());
    let (instruction, offsets) = decode(&bytes);
    (instruction.code() == code && can_be_compared(&instruction)).then_some(())?;
    bytes.truncate(instruction.len());
    let mut patch = |at: usize, len: usize, value: u64| {
        bytes[at..at + len].copy_from_slice(&value.to_le_bytes()[..len])
    };

    let mut general: [u64; 16] = std::array::from_fn(|_| integer(random));
    let is_locked = instruction.has_lock_prefix() || instruction.mnemonic() == Mnemonic::Xchg;
    // Around the border of the two pages, or at their end, which has no page after it.
    let target = DATA
        + if random.u8(..16) == 0 {
            8192 - random.u64(..32)
        } else {
            4096 - 256 + random.u64(..512)
        };
    let target = if is_locked || random.u8(..4) > 0 { target & !15 } else { target };
    general[4] = DATA + 2048 + random.u64(..64);
    let number = |register: Register| register.full_register().number();
    let has = |kind| instruction.op_kinds().any(|it| it == kind);
    let (base, index) = (instruction.memory_base(), instruction.memory_index());
    let is_implicit = instruction.is_string_instruction()
        || has(OpKind::MemorySegRDI)
        || has(OpKind::MemorySegEDI);
    if is_implicit
        || matches!(instruction.mnemonic(), Mnemonic::Xlatb | Mnemonic::Leave | Mnemonic::Enter)
    {
        (general[1], general[7]) = (random.u64(..40), target);
        [3, 5, 6].into_iter().for_each(|register| general[register] = target - random.u64(..40));
    } else if has(OpKind::Memory) && instruction.mnemonic() != Mnemonic::Lea {
        let is_bit = matches!(
            instruction.mnemonic(),
            Mnemonic::Bt | Mnemonic::Bts | Mnemonic::Btr | Mnemonic::Btc
        );
        let bit = Some(instruction.op1_register()).filter(|it| is_bit && it.is_gpr());
        let small: Vec<_> =
            bit.into_iter().chain(Some(index).filter(|it| it.is_gpr())).map(number).collect();
        small
            .iter()
            .for_each(|register| general[*register] = random.i64(-3000..3000).cast_unsigned());
        let value = |register: Register, _, _| {
            Some(if register.is_gpr() { general[number(register)] } else { 0 })
        };
        let operand = instruction.op_kinds().position(|kind| kind == OpKind::Memory)?;
        let shift = target.wrapping_sub(instruction.virtual_address(
            operand.try_into().unwrap(),
            0,
            value,
        )?);
        if base.is_gpr() {
            (!small.contains(&number(base))
                && (number(base) != 4 || !instruction.is_stack_instruction()))
            .then_some(())?;
            general[number(base)] = general[number(base)].wrapping_add(shift);
        } else {
            let next = if base == Register::None { 0 } else { instruction.next_ip() };
            let displacement =
                instruction.memory_displacement64().wrapping_add(shift).wrapping_sub(next);
            patch(offsets.displacement_offset(), offsets.displacement_size(), displacement);
            (!small.contains(&4) || !instruction.is_stack_instruction()).then_some(())?;
        }
    } else if instruction.flow_control() != FlowControl::Next {
        patch(offsets.immediate_offset(), offsets.immediate_size(), 2);
    }
    if matches!(instruction.mnemonic(), Mnemonic::Div | Mnemonic::Idiv)
        && !has(OpKind::Memory)
        && random.bool()
    {
        general[2] = random.i64(-1..2).cast_unsigned();
    }

    let kind = random.u8(..4);
    let tile: Vec<u8> = (0..16).flat_map(|_| vector(random, kind).to_le_bytes()).collect();
    let mut data = tile.repeat(DATA_LEN / tile.len());
    let offset = usize::try_from(target - DATA).unwrap();
    // A comparison should often find what it looks for.
    if random.u8(..4) == 0 && offset + 16 <= DATA_LEN {
        let pair = if code == Code::Cmpxchg8b_m64 {
            [general[2] << 32 | general[0] & 0xffff_ffff, 0]
        } else {
            [general[0], general[2]]
        };
        data[offset..offset + 16].copy_from_slice(pair.map(u64::to_le_bytes).as_flattened());
    }
    if matches!(instruction.mnemonic(), Mnemonic::Fxrstor | Mnemonic::Fxrstor64 | Mnemonic::Ldmxcsr)
    {
        // AMD has one more bit of MXCSR.
        let at = offset + if instruction.mnemonic() == Mnemonic::Ldmxcsr { 2 } else { 26 };
        data.get_mut(at..at + 2)?.copy_from_slice(&[0, u8::from(random.u8(..8) == 0)]);
    }
    let (code, flags) = ([&bytes[..], &UD2, &UD2].concat(), random.u64(..) & 0xcd5 | 0x202);
    Some(Sample {
        instruction: decode(&code).0,
        code,
        general,
        flags,
        fpu: fpu(random, kind),
        data,
        offset,
    })
}
