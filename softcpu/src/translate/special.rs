//! Instructions that are rewritten: control flow, the stack, and those that could trap on the host.

use std::mem::offset_of;

use iced_x86::{Code as Form, Instruction, Mnemonic, OpKind, Register};

use super::block::{Block, home};
use super::emit::{LEA, LOAD, Place, STORE, at, field, sum};
use super::frame::{ADDRESS, COUNT, Frame, HOMES, SPARE};
use crate::flags::INTERRUPTS;
use crate::memory::Access;
use crate::state::{RAX, RDX, RSP};

const GUEST_STACK: u8 = HOMES[RSP].unwrap();
const NOT_EQUAL: u8 = 5;
const NOT_BELOW: u8 = 3;
const NOT_ABOVE: u8 = 6;

impl Block<'_> {
    /// `None` unless it is one of these. `has_next` says that the block goes on after it.
    pub(super) fn special(&mut self, instruction: &Instruction, has_next: bool) -> Option<()> {
        use Form::*;
        let (kept, register) = (field(offset_of!(Frame, kept)), instruction.op0_register());
        let (target, next) = (instruction.near_branch_target(), instruction.next_ip());
        match instruction.code() {
            _ if instruction.is_jcc_short_or_near() => {
                let condition = instruction.condition_code() as u8 - 1;
                if target >= next {
                    self.to_addresses.push((self.code.jump(Some(condition)), target));
                } else {
                    let skip = self.code.jump(Some(condition ^ 1));
                    self.go_to(target, true);
                    self.code.aim(skip, self.code.here());
                }
            }
            Jmp_rel8_64 | Jmp_rel32_64 if target >= next => {
                self.to_addresses.push((self.code.jump(None), target))
            }
            Jmp_rel8_64 | Jmp_rel32_64 => self.go_to(target, true),
            Call_rel32_64 => {
                self.push(|block| block.code.constant(COUNT, next));
                self.go_to(target, target < next);
            }
            Jmp_rm64 => {
                self.read(instruction, ADDRESS, 8);
                self.go_to_address();
            }
            Call_rm64 => {
                self.read(instruction, COUNT, 8);
                self.code.wide(STORE, COUNT, kept);
                self.push(|block| block.code.constant(COUNT, next));
                self.code.wide(LOAD, ADDRESS, kept);
                self.go_to_address();
            }
            Retnq => {
                self.pop(Register::RSP, Place::Register(ADDRESS));
                self.go_to_address();
            }
            Push_r64 => self.push(|block| block.code.wide(LOAD, COUNT, home(register))),
            Pushq_imm8 | Pushq_imm32 => {
                self.push(|block| block.code.constant(COUNT, instruction.immediate(0)))
            }
            Push_rm64 => {
                self.read(instruction, COUNT, 8);
                self.code.wide(STORE, COUNT, kept);
                self.push(|block| block.code.wide(LOAD, COUNT, kept));
            }
            Pop_r64 => self.pop(Register::RSP, home(register)),
            Leaveq => self.pop(Register::RBP, home(Register::RBP)),
            Pushfq => self.push(|block| {
                block.code.bytes(&[0x9c, 0x58 + COUNT]);
                for part in [offset_of!(Frame, other_flags), offset_of!(Frame, interrupts)] {
                    block.code.wide(LOAD, SPARE, field(part));
                    block.code.wide(LEA, COUNT, sum(COUNT, SPARE, 0));
                }
            }),
            Cli if !self.user => self.code.store_constant(field(offset_of!(Frame, interrupts)), 0),
            // No interrupt is taken inside a block, so the next instruction is safe from them.
            Sti if !self.user && has_next => {
                self.code.wide(LOAD, COUNT, field(offset_of!(Frame, interrupt_waits)));
                self.leave_unless_zero();
                self.code.store_constant(field(offset_of!(Frame, interrupts)), INTERRUPTS as i32);
            }
            Lea_r32_m | Lea_r64_m => match home(register) {
                Place::Register(own) => self.offset(instruction, own, register.is_gpr64()),
                place => {
                    self.offset(instruction, COUNT, register.is_gpr64());
                    self.code.wide(STORE, COUNT, place);
                }
            },
            Div_rm32 | Div_rm64 | Idiv_rm32 | Idiv_rm64 => self.divide(instruction),
            _ => {
                use Mnemonic::*;
                let is_idle = matches!(
                    instruction.mnemonic(),
                    Nop | Reservednop
                        | Endbr64
                        | Lfence
                        | Prefetchw
                        | Prefetchnta
                        | Prefetcht0
                        | Prefetcht1
                        | Prefetcht2
                );
                return is_idle.then_some(());
            }
        }
        Some(())
    }

    /// Puts the first operand, of 4 or 8 bytes, into `target`.
    fn read(&mut self, instruction: &Instruction, target: u8, size: usize) {
        let mut place = at(ADDRESS, 0);
        if instruction.op0_kind() == OpKind::Register {
            place = home(instruction.op0_register());
        } else {
            self.address(instruction);
            self.look_up(size, Access::Read);
        }
        self.code.sized(size == 8, &[LOAD], target, place);
    }

    /// Pushes what `make` puts into `COUNT`.
    fn push(&mut self, make: impl FnOnce(&mut Self)) {
        self.code.wide(LEA, ADDRESS, at(GUEST_STACK, -8));
        self.look_up(8, Access::Write);
        make(self);
        self.code.wide(STORE, COUNT, at(ADDRESS, 0));
        self.code.wide(LEA, GUEST_STACK, at(GUEST_STACK, -8));
    }

    /// Pops from the stack that `pointer` points to.
    fn pop(&mut self, pointer: Register, target: Place) {
        let pointer = self.value(pointer, ADDRESS);
        self.code.wide(LEA, ADDRESS, at(pointer, 0));
        self.look_up(8, Access::Read);
        self.code.wide(LEA, GUEST_STACK, at(pointer, 8));
        self.code.wide(LOAD, COUNT, at(ADDRESS, 0));
        self.code.wide(STORE, COUNT, target);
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
