//! A small x86-64 assembler for the glue code in translation blocks.
//!
//! The host's flags are the guest's while translated code runs, so none of the helpers here changes
//! them: they use `lea`, `mov`, BMI2's shifts, `jrcxz` and `loop`. See the Intel SDM, Vol. 2A,
//! chapter "Instruction Format".

use std::mem::offset_of;

use super::frame::{HOST_RCX, TLB_BASE, TLB_BASE_BIAS};
use crate::mmu::TlbTable;

pub(super) const LOAD: u8 = 0x8b;
pub(super) const STORE: u8 = 0x89;
pub(super) const LEA: u8 = 0x8d;
/// The ModRM opcode extension of an indirect `call`. The next constant is that of an indirect
/// `jmp`.
pub(super) const CALL_INDIRECT: u8 = 2;
pub(super) const JMP_INDIRECT: u8 = 4;
const JMP_REL32: u8 = 0xe9;
const JRCXZ: u8 = 0xe3;
const LOOP: u8 = 0xe2;

/// The register or memory operand that a ModRM byte encodes.
#[derive(Clone, Copy)]
pub(super) enum HostOperand {
    Register(u8),
    /// A base, an index with the base-2 logarithm of its scale, and a displacement.
    Memory(Option<u8>, Option<(u8, u8)>, i32),
}

pub(super) fn base_disp(base: u8, displacement: i32) -> HostOperand {
    HostOperand::Memory(Some(base), None, displacement)
}

pub(super) fn base_index(base: u8, index: u8, displacement: i32) -> HostOperand {
    HostOperand::Memory(Some(base), Some((index, 0)), displacement)
}

/// Returns the operand for the [`Frame`](super::Frame) field at this offset.
pub(super) fn frame_field(offset: usize) -> HostOperand {
    base_disp(TLB_BASE, (offset_of!(TlbTable, frame) + offset) as i32 - TLB_BASE_BIAS)
}

/// Returns the operand for element `index` of the TLB table's array at this offset.
pub(super) fn tlb_entry(offset: usize, index: u8) -> HostOperand {
    HostOperand::Memory(Some(TLB_BASE), Some((index, 3)), offset as i32 - TLB_BASE_BIAS)
}

/// An emitted jump or call whose target has yet to be set.
#[derive(Clone, Copy)]
#[must_use]
pub(super) struct Jump {
    pub(super) end: u32,
}

impl Jump {
    pub(super) fn patch_jump(self, code: &mut Assembler, target: u32) {
        let end = (self.end - code.start) as usize;
        code.buffer[end - 4..end].copy_from_slice(&target.wrapping_sub(self.end).to_le_bytes());
    }
}

/// A buffer of host code on its way into the code cache. Positions are offsets in the code cache.
pub(super) struct Assembler {
    pub(super) start: u32,
    pub(super) buffer: Vec<u8>,
    /// Whether to check with `loop`, which is one micro-op on AMD CPUs and seven on Intel's.
    pub(super) has_fast_loop: bool,
}

impl Assembler {
    pub(super) fn new(has_fast_loop: bool) -> Self {
        Self { start: 0, buffer: Vec::new(), has_fast_loop }
    }

    pub(super) fn restart(&mut self, start: u32) {
        self.start = start;
        self.buffer.clear();
    }

    pub(super) fn position(&self) -> u32 {
        self.start + self.buffer.len() as u32
    }

    /// Discards the code emitted after `position`.
    pub(super) fn truncate(&mut self, position: u32) {
        self.buffer.truncate((position - self.start) as usize);
    }

    #[inline]
    pub(super) fn bytes(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Returns the R, X and B bits of the REX prefix.
    fn rex_bits(register: u8, place: HostOperand) -> u8 {
        let (index, base) = match place {
            HostOperand::Register(base) => (0, base),
            HostOperand::Memory(base, index, _) => {
                (index.map_or(0, |(index, _)| index), base.unwrap_or(0))
            }
        };
        register >> 3 << 2 | index >> 3 << 1 | base >> 3
    }

    /// Emits the ModRM byte, and the SIB byte and displacement if they are needed.
    fn modrm(&mut self, register: u8, place: HostOperand) {
        let register = (register & 7) << 3;
        let (base, index, displacement) = match place {
            HostOperand::Register(other) => return self.buffer.push(0xc0 | register | other & 7),
            HostOperand::Memory(base, index, displacement) => {
                (base.map(|base| base & 7), index, displacement)
            }
        };
        let (mode, len) = match base {
            None => (0, 4),
            Some(base) if displacement == 0 && base != 5 => (0, 0),
            Some(_) if i8::try_from(displacement).is_ok() => (0x40, 1),
            Some(_) => (0x80, 4),
        };
        match (base, index) {
            (Some(base), None) if base != 4 => self.buffer.push(mode | register | base),
            _ => {
                let (index, scale) = index.unwrap_or((4, 0));
                self.bytes(&[
                    mode | register | 4,
                    scale << 6 | (index & 7) << 3 | base.unwrap_or(5),
                ]);
            }
        }
        match len {
            4 => self.bytes(&displacement.to_le_bytes()),
            1 => self.buffer.push(displacement as u8),
            _ => {}
        }
    }

    /// Emits an instruction with a 64-bit operand size if `is_64_bit`, and otherwise a 32-bit one.
    #[inline]
    pub(super) fn op(&mut self, is_64_bit: bool, opcode: &[u8], register: u8, place: HostOperand) {
        let rex = u8::from(is_64_bit) << 3 | Self::rex_bits(register, place);
        if rex != 0 {
            self.buffer.push(0x40 | rex);
        }
        self.bytes(opcode);
        self.modrm(register, place);
    }

    pub(super) fn op64(&mut self, opcode: u8, register: u8, place: HostOperand) {
        self.op(true, &[opcode], register, place);
    }

    /// Emits the shortest `mov` of a constant to a register.
    pub(super) fn load_immediate(&mut self, register: u8, value: u64) {
        match (u32::try_from(value), i32::try_from(value as i64)) {
            (Err(_), Ok(short)) => self.store_immediate(HostOperand::Register(register), short),
            (short, _) => {
                let rex = u8::from(short.is_err()) << 3 | register >> 3;
                self.bytes(&[0x40 | rex, 0xb8 | register & 7][usize::from(rex == 0)..]);
                self.bytes(&value.to_le_bytes()[..if short.is_ok() { 4 } else { 8 }]);
            }
        }
    }

    pub(super) fn store_immediate(&mut self, place: HostOperand, value: i32) {
        self.op64(0xc7, 0, place);
        self.bytes(&value.to_le_bytes());
    }

    /// Emits a VEX-encoded BMI2 shift, given its opcode map, prefix and opcode.
    fn shift(&mut self, [map, prefix, opcode]: [u8; 3], target: u8, source: u8, count: u8) {
        let place = HostOperand::Register(source);
        self.bytes(&[
            0xc4,
            !Self::rex_bits(target, place) << 5 | map,
            0x80 | (!count & 15) << 3 | prefix,
            opcode,
        ]);
        self.modrm(target, place);
    }

    pub(super) fn rotate_right(&mut self, target: u8, source: u8, count: u8) {
        self.shift([3, 3, 0xf0], target, source, 0);
        self.buffer.push(count);
    }

    /// Emits `sarx` or `shrx`, with `scratch` to hold the count.
    pub(super) fn shift_right(&mut self, register: u8, count: u8, scratch: u8, is_signed: bool) {
        self.load_immediate(scratch, count.into());
        self.shift([2, if is_signed { 2 } else { 3 }, 0xf7], register, register, scratch);
    }

    /// Emits `target = address >> 12`. The low bits of `TLB_BASE` serve as the count.
    pub(super) fn page_number(&mut self, target: u8, address: u8) {
        self.shift([2, 3, 0xf7], target, address, TLB_BASE);
    }

    pub(super) fn zero_extend_word(&mut self, register: u8) {
        self.op(false, &[0x0f, 0xb7], register, HostOperand::Register(register));
    }

    /// Emits an indirect jump or call. `how` is [`JMP_INDIRECT`] or [`CALL_INDIRECT`].
    pub(super) fn indirect(&mut self, how: u8, place: HostOperand) {
        self.op(false, &[0xff], how, place);
    }

    fn emit_rel32(&mut self, start: &[u8]) -> Jump {
        self.bytes(start);
        self.bytes(&[0; 4]);
        Jump { end: self.position() }
    }

    /// Emits a jump that is unconditional, or depends on a condition code of the guest's flags.
    pub(super) fn jump(&mut self, condition: Option<u8>) -> Jump {
        match condition {
            Some(condition) => self.emit_rel32(&[0x0f, 0x80 | condition]),
            None => self.emit_rel32(&[JMP_REL32]),
        }
    }

    pub(super) fn call(&mut self) -> Jump {
        self.emit_rel32(&[0xe8])
    }

    /// Emits a rarely taken branch on RCX.
    ///
    /// Such a branch reaches only 127 bytes, so it leads into the middle of a long `nop` whose
    /// operand bytes are a near jump. A branch that is not taken costs the host's branch predictor
    /// nothing.
    fn unlikely_branch(&mut self, branch: u8) -> Jump {
        self.emit_rel32(&[branch, 3, 0x0f, 0x1f, 0x84, JMP_REL32])
    }

    pub(super) fn jump_if_zero(&mut self) -> Jump {
        self.unlikely_branch(JRCXZ)
    }

    /// Returns the value of RCX that passes a [`jump_unless_passing`](Self::jump_unless_passing)
    /// check.
    pub(super) fn passing_value(&self) -> i32 {
        self.has_fast_loop.into()
    }

    /// Emits a jump that is taken unless RCX holds the [passing value](Self::passing_value).
    pub(super) fn jump_unless_passing(&mut self) -> Jump {
        if self.has_fast_loop {
            self.unlikely_branch(LOOP)
        } else {
            self.emit_rel32(&[JRCXZ, 5, JMP_REL32])
        }
    }

    pub(super) fn jump_unless_zero(&mut self) -> Jump {
        if self.passing_value() != 0 {
            self.op64(LEA, HOST_RCX, base_disp(HOST_RCX, self.passing_value()));
        }
        self.jump_unless_passing()
    }
}
