//! From the guest's registers and addresses to the host's. All its memory is reached through here.

use std::mem::offset_of;

use iced_x86::{Instruction, OpKind, Register};

use super::block::{Block, Open};
use super::emit::{Code, Jump, LEA, LOAD, Place, STORE, at, entry, field, sum};
use super::frame::{ADDRESS, COUNT, Frame, HOMELESS, HOMES, SPARE};
use super::runs::Run;
use super::stubs::Cause;
use crate::memory::{Access, PAGE, SLOTS, Table};
use crate::state::RSP;

pub(super) const GUEST_STACK: u8 = HOMES[RSP];

/// What the run of an instruction has checked. `SPARE` has the host's address of the run's bytes.
#[derive(Clone, Copy)]
pub(super) struct Window {
    /// The bytes that come before the instruction's, and those from there on.
    pub(super) skip: i32,
    pub(super) room: usize,
    pub(super) access: Access,
}

/// Where a general register of the guest's is.
pub(super) fn home(register: Register) -> Place {
    let number = register.full_register().number();
    match HOMELESS.iter().position(|it| *it == number) {
        Some(index) => field(offset_of!(Frame, homeless) + 8 * index),
        None => Place::Register(HOMES[number]),
    }
}

impl Code {
    /// Puts the TLB's slot for an address into `COUNT`.
    pub(super) fn tlb_slot(&mut self, address: u8) {
        self.page_number(COUNT, address);
        self.low_word(COUNT);
    }

    /// Jumps unless the TLB allows the bytes from `first` to `last`, which is a register and a
    /// distance and a few pages away at most. `SPARE` gets the host's address less the guest's.
    pub(super) fn look_up(&mut self, first: u8, last: (u8, i32), access: Access) -> Jump {
        self.tlb_slot(first);
        self.wide(LOAD, SPARE, entry(offset_of!(Table, offsets), COUNT));
        self.wide(LOAD, COUNT, entry(offset_of!(Table, tags) + access as usize * 8 * SLOTS, COUNT));
        self.wide(LEA, COUNT, sum(COUNT, last.0, last.1 + (self.passing() - 1) * PAGE as i32));
        self.page_number(COUNT, COUNT);
        self.check()
    }
}

impl Block<'_> {
    /// The host's register with the value of the guest's, which may have to be `scratch`.
    pub(super) fn value(&mut self, register: Register, scratch: u8) -> u8 {
        match home(register) {
            Place::Register(own) => own,
            place => {
                self.code.wide(LOAD, scratch, place);
                scratch
            }
        }
    }

    /// Puts the address that lies `distance` from the start of the running page into `target`.
    pub(super) fn locate(&mut self, target: u8, distance: u64) {
        self.code.wide(LOAD, target, field(offset_of!(Frame, page)));
        self.add(target, target, distance as i64);
    }

    /// `distance` may be a little more than one displacement holds.
    fn add(&mut self, target: u8, base: u8, distance: i64) {
        let first = distance.clamp(i32::MIN.into(), i32::MAX.into());
        self.code.wide(LEA, target, at(base, first as i32));
        if first != distance {
            self.code.wide(LEA, target, at(target, (distance - first) as i32));
        }
    }

    /// Puts the offset of the memory operand into `target`, as 64 bits or as 32.
    pub(super) fn offset(&mut self, instruction: &Instruction, target: u8, is_wide: bool) {
        let (base, index) = (instruction.memory_base(), instruction.memory_index());
        let displacement = instruction.memory_displacement64();
        if base.is_ip() {
            self.locate(target, displacement);
            if !is_wide || base == Register::EIP {
                self.code.sized(false, &[LOAD], target, Place::Register(target));
            }
        } else if base.is_gpr() || index.is_gpr() {
            let is_wide = is_wide && !base.is_gpr32() && !index.is_gpr32();
            let base = base.is_gpr().then(|| self.value(base, ADDRESS));
            let scale = instruction.memory_index_scale().ilog2() as u8;
            let index = index.is_gpr().then(|| (self.value(index, COUNT), scale));
            let place = Place::Memory(base, index, displacement as i32);
            self.code.sized(is_wide, &[LEA], target, place);
        } else {
            let mask = if is_wide { u64::MAX } else { 0xffff_ffff };
            self.code.constant(target, displacement & mask);
        }
    }

    /// The register that gets the linear address of the memory operand, or has it already.
    pub(super) fn address(&mut self, instruction: &Instruction) -> u8 {
        let (base, segment) = (instruction.memory_base(), instruction.memory_segment());
        let segment = [Register::FS, Register::GS].iter().position(|it| *it == segment);
        let is_bare = instruction.memory_index() == Register::None
            && instruction.memory_displacement64() == 0;
        if base.is_gpr64() && is_bare && segment.is_none() {
            return self.value(base, ADDRESS);
        }
        self.offset(instruction, ADDRESS, true);
        if let Some(index) = segment {
            self.code.wide(LOAD, COUNT, field(offset_of!(Frame, bases) + 8 * index));
            self.code.wide(LEA, ADDRESS, sum(ADDRESS, COUNT, 0));
        }
        ADDRESS
    }

    /// Checks all the bytes of a run. If that fails, a detour takes its accesses one by one.
    pub(super) fn open_run(&mut self, run: &Run) {
        if run.base == Register::RIP {
            self.locate(ADDRESS, run.bytes.start as u64);
        } else {
            let base = self.value(run.base, ADDRESS);
            self.add(ADDRESS, base, run.bytes.start);
        }
        let last = (ADDRESS, (run.bytes.end - run.bytes.start - 1) as i32);
        let miss = self.code.look_up(ADDRESS, last, run.access);
        self.open.push((miss, Open::Exit(Cause::Detour, self.offset)));
        self.code.wide(LEA, SPARE, sum(ADDRESS, SPARE, 0));
    }

    /// Where the host has the `size` bytes at the address that `address` puts into a register.
    /// Leaves unless the TLB allows them.
    pub(super) fn reach(
        &mut self,
        size: usize,
        access: Access,
        address: impl FnOnce(&mut Self) -> u8,
    ) -> Place {
        let Some(window) = self.window else {
            let address = address(self);
            let miss = self.code.look_up(address, (address, size as i32 - 1), access);
            self.leave_by(miss);
            return sum(address, SPARE, 0);
        };
        // So no mistake in finding the run can reach what was not checked.
        if size > window.room || access == Access::Write && window.access != Access::Write {
            self.leave(None);
        }
        at(SPARE, window.skip)
    }

    /// Leaves unless `place` is at a multiple of `size`.
    pub(super) fn check_alignment(&mut self, place: Place, size: usize) {
        self.code.sized(false, &[LEA], COUNT, place);
        self.code.low_word(COUNT);
        self.code.rotate_right(COUNT, COUNT, 48 + size.ilog2() as u8);
        self.code.low_word(COUNT);
        let miss = self.code.jump_unless_zero();
        self.leave_by(miss);
    }

    /// Puts the first operand, of 4 or 8 bytes, into `target`.
    pub(super) fn read(&mut self, instruction: &Instruction, target: u8, size: usize) {
        let place = match instruction.op0_kind() {
            OpKind::Register => home(instruction.op0_register()),
            _ => self.reach(size, Access::Read, |block| block.address(instruction)),
        };
        self.code.sized(size == 8, &[LOAD], target, place);
    }

    /// Pushes what `make` puts into `COUNT`.
    pub(super) fn push(&mut self, make: impl FnOnce(&mut Self)) {
        self.push_register(|block| {
            make(block);
            COUNT
        });
    }

    /// Pushes the register that `value` names. It may change only `COUNT`.
    pub(super) fn push_register(&mut self, value: impl FnOnce(&mut Self) -> u8) {
        let place = self.reach(8, Access::Write, |block| {
            block.code.wide(LEA, ADDRESS, at(GUEST_STACK, -8));
            ADDRESS
        });
        let value = value(self);
        self.code.wide(STORE, value, place);
        self.code.wide(LEA, GUEST_STACK, at(GUEST_STACK, -8));
    }

    pub(super) fn pop(&mut self, target: Place) {
        self.pop_from(GUEST_STACK, target);
    }

    /// Pops from the stack that `pointer` points to.
    pub(super) fn pop_from(&mut self, pointer: u8, target: Place) {
        let place = self.reach(8, Access::Read, |_| pointer);
        let through = match target {
            Place::Register(own) if own != pointer && own != GUEST_STACK => own,
            _ => COUNT,
        };
        self.code.wide(LOAD, through, place);
        self.code.wide(LEA, GUEST_STACK, at(pointer, 8));
        if through == COUNT {
            self.code.wide(STORE, COUNT, target);
        }
    }
}
