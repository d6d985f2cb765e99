//! From an instruction's bytes to a form that is quick to run, and the same at any address.

use iced_x86::{Decoder, DecoderError, DecoderOptions, Instruction, OpKind, Register};

use crate::Cpu;
use crate::execute;
use crate::fault::{Fault, Result};

/// As the base or the index of an address.
pub(crate) const NO_REGISTER: u8 = 16;
pub(crate) const NEXT_INSTRUCTION: u8 = 17;

pub(crate) type Handler = fn(&mut Cpu, &Op) -> Result;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    #[default]
    None,
    Register,
    /// AH, CH, DH or BH.
    HighByte,
    Memory,
    Immediate,
    Xmm,
    Mmx,
    Stack,
    Segment,
    Control,
    Debug,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Operand {
    pub(crate) kind: Kind,
    pub(crate) number: u8,
    /// In bytes.
    pub(crate) size: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Prefix {
    None,
    Lock,
    Repeat,
    RepeatUnequal,
}

#[derive(Clone, Copy)]
pub(crate) struct Op {
    pub(crate) run: Handler,
    /// For a near branch, the distance.
    pub(crate) immediate: u64,
    pub(crate) displacement: u64,
    /// The selector of a far branch, or the depth of `enter`.
    pub(crate) second_immediate: u16,
    pub(crate) operands: [Operand; 3],
    pub(crate) base: u8,
    pub(crate) index: u8,
    pub(crate) scale: u8,
    pub(crate) segment: u8,
    pub(crate) address_size: u8,
    /// The operand size that the mode and the prefixes give, and that of a push.
    pub(crate) size: u8,
    pub(crate) stack_size: u8,
    pub(crate) condition: u8,
    pub(crate) prefix: Prefix,
    pub(crate) len: u8,
}

impl Op {
    pub(crate) const UNDEFINED: Self = Self {
        run: |_, _| Err(Fault::UNDEFINED),
        immediate: 0,
        displacement: 0,
        second_immediate: 0,
        operands: [Operand { kind: Kind::None, number: 0, size: 0 }; 3],
        base: NO_REGISTER,
        index: NO_REGISTER,
        scale: 0,
        segment: 0,
        address_size: 0,
        size: 0,
        stack_size: 0,
        condition: 0,
        prefix: Prefix::None,
        len: 0,
    };

    /// The size of the first operand.
    #[inline]
    pub(crate) fn width(&self) -> u8 {
        self.operands[0].size
    }

    #[inline]
    pub(crate) fn kind(&self, index: usize) -> Kind {
        self.operands[index].kind
    }
}

pub(crate) fn decoder(bytes: &[u8], width: u8) -> Decoder<'_> {
    // Without BMI and LZCNT, a prefix does not change `bsf` and `bsr`.
    Decoder::new(
        8 * u32::from(width),
        bytes,
        DecoderOptions::NO_MPFX_0FBC | DecoderOptions::NO_MPFX_0FBD,
    )
}

/// `None` if the instruction goes on past `bytes`. `width` is the mode's.
pub(crate) fn decode(bytes: &[u8], width: u8) -> Option<Result<Op>> {
    let mut decoder = decoder(bytes, width);
    let instruction = decoder.decode();
    match decoder.last_error() {
        DecoderError::NoMoreBytes if bytes.len() < 15 => None,
        DecoderError::None => Some(convert(&instruction, bytes, width).ok_or(Fault::UNDEFINED)),
        _ => Some(Err(Fault::UNDEFINED)),
    }
}

/// The sizes of operands, of pushes and of addresses.
fn sizes(bytes: &[u8], width: u8) -> [u8; 3] {
    let is_prefix = |byte: &&u8| match byte {
        0x26 | 0x2e | 0x36 | 0x3e | 0x64..=0x67 | 0xf0 | 0xf2 | 0xf3 => true,
        0x40..=0x4f => width == 8,
        _ => false,
    };
    let prefixes = &bytes[..bytes.iter().take_while(is_prefix).count()];
    let is_wide = matches!(prefixes.last(), Some(0x48..=0x4f));
    let is_short = !is_wide && prefixes.contains(&0x66) != (width == 2);
    let address = match prefixes.contains(&0x67) {
        true if width == 4 => 2,
        true => 4,
        false => width,
    };
    let usual = if is_wide { 8 } else { 4 };
    if is_short { [2, 2, address] } else { [usual, width.max(4), address] }
}

fn register(register: Register) -> Operand {
    let number = register.number() as u8;
    let (kind, number) = match register {
        Register::AH | Register::CH | Register::DH | Register::BH => (Kind::HighByte, number - 4),
        _ if register.is_gpr() => (Kind::Register, register.full_register().number() as u8),
        _ if register.is_xmm() => (Kind::Xmm, number),
        _ if register.is_mm() => (Kind::Mmx, number),
        _ if register.is_st() => (Kind::Stack, number),
        _ if register.is_segment_register() => (Kind::Segment, number),
        _ if register.is_cr() => (Kind::Control, number),
        _ if register.is_dr() => (Kind::Debug, number),
        _ => (Kind::None, 0),
    };
    Operand { kind, number, size: register.size() as u8 }
}

fn convert(instruction: &Instruction, bytes: &[u8], width: u8) -> Option<Op> {
    let ([size, stack_size, address_size], len) = (sizes(bytes, width), instruction.len() as u8);
    let in_address = |part: Register| match part {
        Register::RIP | Register::EIP => NEXT_INSTRUCTION,
        Register::None => NO_REGISTER,
        _ => register(part).number,
    };
    let mut op = Op {
        run: execute::handler(instruction)?,
        base: in_address(instruction.memory_base()),
        index: in_address(instruction.memory_index()),
        scale: instruction.memory_index_scale().ilog2() as u8,
        displacement: instruction.memory_displacement64(),
        segment: instruction.memory_segment().number() as u8,
        condition: (instruction.condition_code() as u8).wrapping_sub(1),
        prefix: match () {
            () if instruction.has_lock_prefix() => Prefix::Lock,
            () if instruction.has_repne_prefix() => Prefix::RepeatUnequal,
            () if instruction.has_rep_prefix() => Prefix::Repeat,
            () => Prefix::None,
        },
        size,
        stack_size,
        address_size,
        len,
        ..Op::UNDEFINED
    };
    // The decoder has worked these out for an instruction at address 0.
    if op.base == NEXT_INSTRUCTION {
        op.displacement = op.displacement.wrapping_sub(len.into());
    }
    for (index, kind) in instruction.op_kinds().enumerate().take(3) {
        let immediate = Operand { kind: Kind::Immediate, number: 0, size: 8 };
        op.operands[index] = match kind {
            OpKind::Register => register(instruction.op_register(index as u32)),
            OpKind::NearBranch16 | OpKind::NearBranch32 | OpKind::NearBranch64 => {
                op.immediate = instruction.near_branch_target().wrapping_sub(len.into());
                immediate
            }
            OpKind::FarBranch16 | OpKind::FarBranch32 => {
                op.second_immediate = instruction.far_branch_selector();
                op.immediate = match kind {
                    OpKind::FarBranch16 => instruction.far_branch16().into(),
                    _ => instruction.far_branch32().into(),
                };
                immediate
            }
            OpKind::Immediate8_2nd => {
                op.second_immediate = instruction.immediate8_2nd().into();
                immediate
            }
            _ => match instruction.try_immediate(index as u32) {
                Ok(value) => {
                    op.immediate = value;
                    immediate
                }
                Err(_) => {
                    let size = instruction.memory_size().size().min(255) as u8;
                    Operand { kind: Kind::Memory, number: 0, size }
                }
            },
        };
    }
    Some(op)
}
