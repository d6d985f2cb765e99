//! Translating a run of instructions within one page: its entry, its memory accesses and its exits.

use std::mem::offset_of;

use iced_x86::{Instruction, Register};

use super::emit::{Code, LEA, LOAD, Place, RETURN, STORE, at, field, sum};
use super::frame::{ADDRESS, COUNT, Frame, HOMES, SPARE, TABLES};
use super::{Site, jump_slot};
use crate::memory::{Access, SLOTS, Table, slot};

pub(super) struct Block<'a> {
    pub(super) code: Code,
    pub(super) user: bool,
    /// Those of all blocks. The last is that of the present instruction.
    pub(super) sites: &'a mut Vec<Site>,
    /// Each instruction's address, and where its code starts.
    pub(super) labels: Vec<(u64, usize)>,
    /// Jumps that are still open: to a site's exit, and to an address of the guest's.
    pub(super) to_sites: Vec<(usize, usize)>,
    pub(super) to_addresses: Vec<(usize, u64)>,
}

fn number(register: Register) -> usize {
    register.full_register().number()
}

/// Where a general register of the guest's is.
pub(super) fn home(register: Register) -> Place {
    let in_frame = || field(offset_of!(Frame, general) + 8 * number(register));
    HOMES[number(register)].map_or_else(in_frame, Place::Register)
}

impl Block<'_> {
    fn table(&self, offset: usize) -> i32 {
        (usize::from(self.user) * size_of::<Table>() + offset) as i32
    }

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

    /// Goes back to the dispatcher unless this block is the one for `ADDRESS`, and its page is good.
    pub(super) fn check_entry(&mut self, rip: u64, id: u64) {
        self.code.wide(
            LOAD,
            COUNT,
            at(TABLES, self.table(offset_of!(Table, code) + 8 * slot(rip))),
        );
        self.code.constant(SPARE, rip.wrapping_add(id).wrapping_neg());
        self.code.wide(LEA, COUNT, sum(COUNT, ADDRESS, 0));
        self.code.wide(LEA, COUNT, sum(COUNT, SPARE, 0));
        self.code.unless_zero(|code| {
            code.constant(COUNT, 0);
            code.bytes(&[RETURN]);
        });
    }

    /// Leaves the present instruction to the interpreter, always or on a condition.
    pub(super) fn leave(&mut self, condition: Option<u8>) {
        self.to_sites.push((self.code.jump(condition), self.sites.len()));
    }

    pub(super) fn leave_unless_zero(&mut self) {
        self.to_sites.push((self.code.unless_zero(|code| code.jump(None)), self.sites.len()));
    }

    /// Puts the offset of the memory operand into `target`, as 64 bits or as 32.
    pub(super) fn offset(&mut self, instruction: &Instruction, target: u8, is_wide: bool) {
        let (base, index) = (instruction.memory_base(), instruction.memory_index());
        let displacement = instruction.memory_displacement64();
        if !base.is_gpr() && !index.is_gpr() {
            return self
                .code
                .constant(target, if is_wide { displacement } else { displacement & 0xffff_ffff });
        }
        let is_wide = is_wide && !base.is_gpr32() && !index.is_gpr32();
        let base = base.is_gpr().then(|| self.value(base, ADDRESS));
        let index = index
            .is_gpr()
            .then(|| (self.value(index, SPARE), instruction.memory_index_scale().ilog2() as u8));
        self.code.sized(is_wide, &[LEA], target, Place::Memory(base, index, displacement as i32));
    }

    /// Puts the linear address of the memory operand into `ADDRESS`.
    pub(super) fn address(&mut self, instruction: &Instruction) {
        self.offset(instruction, ADDRESS, true);
        if let Some(index) =
            [Register::FS, Register::GS].iter().position(|it| *it == instruction.memory_segment())
        {
            self.code.wide(LOAD, SPARE, field(offset_of!(Frame, bases) + 8 * index));
            self.code.wide(LEA, ADDRESS, sum(ADDRESS, SPARE, 0));
        }
    }

    /// Leaves unless `ADDRESS` is a multiple of `size`.
    pub(super) fn check_alignment(&mut self, size: usize) {
        let bits = size.ilog2() as u8;
        self.code.rotate_right(COUNT, ADDRESS, bits);
        self.code.shift_right(COUNT, 64 - bits, SPARE, false);
        self.leave_unless_zero();
    }

    /// Turns `ADDRESS` into the host's, or leaves unless the TLB allows all `size` bytes. Every
    /// access to the guest's memory goes through here.
    pub(super) fn look_up(&mut self, size: usize, access: Access) {
        let entry = |offset| Place::Memory(Some(TABLES), Some((SPARE, 3)), self.table(offset));
        let (tag, offset) = (
            entry(offset_of!(Table, tags) + access as usize * 8 * SLOTS),
            entry(offset_of!(Table, offsets)),
        );
        self.code.rotate_right(SPARE, ADDRESS, 12);
        self.code.low_word(SPARE);
        self.code.wide(LOAD, COUNT, tag);
        self.code.wide(LOAD, SPARE, offset);
        self.code.wide(LEA, COUNT, sum(COUNT, ADDRESS, size as i32 - 1));
        self.code.wide(LEA, ADDRESS, sum(ADDRESS, SPARE, 0));
        self.code.shift_right(COUNT, 12, SPARE, false);
        self.leave_unless_zero();
    }

    /// Runs `go` unless the budget is spent, and then returns with ECX zero.
    fn spend(&mut self, go: impl FnOnce(&mut Code), target: Option<u64>) {
        let budget = field(offset_of!(Frame, budget));
        self.code.sized(false, &[LOAD], COUNT, budget);
        self.code.sized(false, &[LEA], COUNT, at(COUNT, -1));
        self.code.sized(false, &[STORE], COUNT, budget);
        self.code.unless_zero(go);
        target.into_iter().for_each(|target| self.code.constant(ADDRESS, target));
        self.code.bytes(&[RETURN]);
    }

    /// Goes on at `ADDRESS`, by the table of recent targets.
    pub(super) fn go_to_address(&mut self) {
        let go = |code: &mut Code| {
            code.rotate_right(SPARE, ADDRESS, 16);
            code.wide(LEA, SPARE, sum(ADDRESS, SPARE, 0));
            code.low_word(SPARE);
            code.wide(LOAD, COUNT, field(offset_of!(Frame, jumps)));
            code.sized(false, &[0xff], 4, Place::Memory(Some(COUNT), Some((SPARE, 3)), 0));
        };
        self.spend(go, None);
    }

    /// Goes on at `target`. Any loop has a branch that `goes_back`.
    pub(super) fn go_to(&mut self, target: u64, goes_back: bool) {
        let label = self.labels.iter().find(|label| label.0 == target).map(|label| label.1);
        let go = |code: &mut Code| match label {
            Some(label) => {
                let jump = code.jump(None);
                code.aim(jump, label);
            }
            None => {
                code.constant(ADDRESS, target);
                code.wide(LOAD, COUNT, field(offset_of!(Frame, jumps)));
                code.sized(false, &[0xff], 4, at(COUNT, 8 * jump_slot(target) as i32));
            }
        };
        if goes_back { self.spend(go, Some(target)) } else { go(&mut self.code) }
    }

    /// Adds the exits, out of the way of the rest.
    pub(super) fn finish(mut self) -> Vec<u8> {
        for (jump, target) in std::mem::take(&mut self.to_addresses) {
            let label = self.labels.iter().find(|label| label.0 == target).map(|label| label.1);
            self.code.aim(jump, label.unwrap_or(self.code.here()));
            if label.is_none() {
                self.go_to(target, false);
            }
        }
        for (jump, site) in self.to_sites {
            self.code.aim(jump, self.code.here());
            self.code.constant(COUNT, site as u64);
            self.code.bytes(&[RETURN]);
        }
        self.code.0
    }
}
