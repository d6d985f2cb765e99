//! Instructions that are rewritten: the stack's, strings, and those that could trap on the host.

use std::mem::offset_of;

use iced_x86::{Code as Form, Instruction, Mnemonic, OpKind, Register};

use super::access::home;
use super::block::Block;
use super::emit::{LEA, LOAD, Place, STORE, at, field, sum};
use super::frame::{ADDRESS, COUNT, Frame, HOMES, SPARE};
use crate::flags::INTERRUPTS;
use crate::memory::Access;
use crate::state::{RAX, RBP, RCX, RDI, RDX, RSI};

const NOT_EQUAL: u8 = 5;
const NOT_BELOW: u8 = 3;
const NOT_ABOVE: u8 = 6;

/// The host's encoding of a repeated string instruction that is translated.
fn repeated(instruction: &Instruction) -> Option<&'static [u8]> {
    use Form::*;
    let is_plain = instruction.has_rep_prefix()
        && instruction.op0_kind() == OpKind::MemoryESRDI
        && !matches!(instruction.memory_segment(), Register::FS | Register::GS);
    Some(match Some(instruction.code()).filter(|_| is_plain)? {
        Movsb_m8_m8 => &[0xf3, 0xa4],
        Movsd_m32_m32 => &[0xf3, 0xa5],
        Movsq_m64_m64 => &[0xf3, 0x48, 0xa5],
        Stosb_m8_AL => &[0xf3, 0xaa],
        Stosd_m32_EAX => &[0xf3, 0xab],
        Stosq_m64_RAX => &[0xf3, 0x48, 0xab],
        _ => return None,
    })
}

impl Block<'_> {
    /// `None` unless it is one of these. `has_next` says that the block goes on after it.
    pub(super) fn special(&mut self, instruction: &Instruction, has_next: bool) -> Option<()> {
        use Form::*;
        let (kept, register) = (field(offset_of!(Frame, kept)), instruction.op0_register());
        let (interrupts, user) = (field(offset_of!(Frame, interrupts)), self.page.kind.user);
        match instruction.code() {
            Push_r64 => self.push_register(|block| block.value(register, COUNT)),
            Pushq_imm8 | Pushq_imm32 => {
                self.push(|block| block.code.constant(COUNT, instruction.immediate(0)))
            }
            Push_rm64 => {
                self.read(instruction, COUNT, 8);
                self.code.wide(STORE, COUNT, kept);
                self.push(|block| block.code.wide(LOAD, COUNT, kept));
            }
            Pop_r64 => self.pop(home(register)),
            Leaveq => self.pop_from(HOMES[RBP], home(Register::RBP)),
            Pushfq => {
                self.code.bytes(&[0x9c, 0x58 + COUNT]);
                for part in [field(offset_of!(Frame, other_flags)), interrupts] {
                    self.code.wide(LOAD, ADDRESS, part);
                    self.code.wide(LEA, COUNT, sum(COUNT, ADDRESS, 0));
                }
                self.code.wide(STORE, COUNT, kept);
                self.push(|block| block.code.wide(LOAD, COUNT, kept));
            }
            Cli if !user => self.code.store_constant(interrupts, 0),
            // No slice ends between two instructions of a block without a shadow.
            Sti if !user && has_next => {
                self.leave_unless_clear(offset_of!(Frame, interrupt_waits));
                self.code.store_constant(interrupts, INTERRUPTS as i32);
            }
            Lea_r32_m | Lea_r64_m => match home(register) {
                Place::Register(own) => self.offset(instruction, own, register.is_gpr64()),
                place => {
                    self.offset(instruction, COUNT, register.is_gpr64());
                    self.code.wide(STORE, COUNT, place);
                }
            },
            Mov_rm64_r64 | Mov_r64_rm64 | Mov_rm32_r32 | Mov_r32_rm32
                if register.is_gpr() && instruction.op1_register().is_gpr() =>
            {
                self.copy(register, instruction.op1_register())
            }
            Div_rm32 | Div_rm64 | Idiv_rm32 | Idiv_rm64 => self.divide(instruction),
            _ if instruction.is_string_instruction() => {
                self.repeat(instruction, repeated(instruction)?)
            }
            _ => {
                use Mnemonic::*;
                let is_hint = matches!(
                    instruction.mnemonic(),
                    Prefetchw | Prefetchnta | Prefetcht0 | Prefetcht1 | Prefetcht2
                );
                let is_idle =
                    matches!(instruction.mnemonic(), Nop | Reservednop | Endbr64 | Lfence);
                return (is_hint || is_idle).then_some(());
            }
        }
        Some(())
    }

    fn leave_unless_clear(&mut self, offset: usize) {
        self.code.wide(LOAD, COUNT, field(offset));
        let set = self.code.jump_unless_zero();
        self.leave_by(set);
    }

    fn copy(&mut self, to: Register, from: Register) {
        match (home(to), home(from)) {
            (Place::Register(own), source) => self.code.sized(to.is_gpr64(), &[LOAD], own, source),
            (target, Place::Register(own)) if to.is_gpr64() => self.code.wide(STORE, own, target),
            (target, source) => {
                self.code.sized(to.is_gpr64(), &[LOAD], COUNT, source);
                self.code.wide(STORE, COUNT, target);
            }
        }
    }

    /// Only a string that runs upwards, and within one page on each side, is the host's.
    fn repeat(&mut self, instruction: &Instruction, encoding: &[u8]) {
        let [count, source, target] = [RCX, RSI, RDI].map(|it| HOMES[it]);
        let [kept_start, kept_end] = [0, 8].map(|at| field(offset_of!(Frame, kept) + at));
        let scale = instruction.memory_size().size().ilog2() as u8;
        self.leave_unless_clear(offset_of!(Frame, direction));
        self.code.page_number(COUNT, count);
        let is_long = self.code.jump_unless_zero();
        self.leave_by(is_long);
        // `ADDRESS` gets the guest's end, and `SPARE` the host's start.
        let check = |block: &mut Self, pointer, access| {
            block.code.wide(LEA, ADDRESS, Place::Memory(Some(pointer), Some((count, scale)), 0));
            let miss = block.code.look_up(pointer, (ADDRESS, -1), access);
            block.leave_by(miss);
            block.code.wide(LEA, SPARE, sum(pointer, SPARE, 0));
        };
        let copies = instruction.op1_kind() != OpKind::Register;
        if copies {
            check(self, source, Access::Read);
            self.code.wide(STORE, SPARE, kept_start);
            self.code.wide(STORE, ADDRESS, kept_end);
        }
        check(self, target, Access::Write);
        copies.then(|| self.code.wide(LOAD, source, kept_start));
        self.code.wide(LOAD, target, Place::Register(SPARE));
        self.code.wide(LOAD, COUNT, Place::Register(count));
        self.code.bytes(encoding);
        self.code.constant(count, 0);
        self.code.wide(LOAD, target, Place::Register(ADDRESS));
        copies.then(|| self.code.wide(LOAD, source, kept_end));
    }

    /// Only a division that cannot fail is the host's. It leaves the flags undefined anyway.
    fn divide(&mut self, instruction: &Instruction) {
        const COMPARE: u8 = 0x3b;
        let is_wide = matches!(instruction.code(), Form::Div_rm64 | Form::Idiv_rm64);
        let is_signed = instruction.mnemonic() == Mnemonic::Idiv;
        let (count, high) = (Place::Register(COUNT), RDX as u8);
        self.read(instruction, SPARE, if is_wide { 8 } else { 4 });
        if is_signed {
            // The dividend must fit into its low half, and the divisor be neither 0 nor -1.
            self.code.sized(is_wide, &[LOAD], COUNT, Place::Register(RAX as u8));
            self.code.sized(is_wide, &[0xc1], 7, count);
            self.code.bytes(&[63]);
            self.code.sized(is_wide, &[COMPARE], high, count);
            self.leave(Some(NOT_EQUAL));
            self.code.sized(is_wide, &[LEA], COUNT, at(SPARE, 1));
            self.code.sized(is_wide, &[0x83], 7, count);
            self.code.bytes(&[1]);
            self.leave(Some(NOT_ABOVE));
        } else {
            self.code.sized(is_wide, &[COMPARE], high, Place::Register(SPARE));
            self.leave(Some(NOT_BELOW));
        }
        self.code.sized(is_wide, &[0xf7], 6 + u8::from(is_signed), Place::Register(SPARE));
    }
}
