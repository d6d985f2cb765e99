//! Branches, calls and returns, and the gates at which they arrive.

use std::mem::offset_of;

use iced_x86::{Code as Form, Instruction};

use super::block::{Block, Open};
use super::emit::{CALL_TO, Code, JUMP_TO, LEA, LOAD, Place, STORE, at, entry, field, sum};
use super::frame::{ADDRESS, COUNT, Frame, SPARE};
use super::pages::Key;
use super::stubs::Cause;
use crate::memory::{PAGE, Table};

const RETURN: u8 = 0xc3;

/// How control leaves an instruction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Way {
    Onward,
    Jump,
    Call,
    Return,
}

impl Code {
    /// Where in a gate its key is, negated and with the value that passes added.
    pub(super) const KEY_IN_GATE: i32 = 3;

    /// Goes to `spent` if that was the last of the budget.
    pub(super) fn spend(&mut self, spent: u32) {
        let budget = field(offset_of!(Frame, budget));
        self.sized(false, &[LOAD], COUNT, budget);
        self.sized(false, &[LEA], COUNT, at(COUNT, -1));
        self.sized(false, &[STORE], COUNT, budget);
        self.jump_if_zero().aim(self, spent);
    }

    /// Puts the key of `ADDRESS` into `COUNT`; or a number that no gate has.
    pub(super) fn find_key(&mut self) {
        self.tlb_slot(ADDRESS);
        self.wide(LOAD, COUNT, entry(offset_of!(Table, code), COUNT));
        self.wide(LEA, COUNT, sum(COUNT, ADDRESS, 0));
    }

    /// The jump table's entry for that key, as in [`Key::slot`].
    pub(super) fn jump_slot(&mut self) -> Place {
        self.page_number(SPARE, COUNT);
        self.wide(LEA, SPARE, sum(COUNT, SPARE, 0));
        self.low_word(SPARE);
        entry(offset_of!(Table, jumps), SPARE)
    }

    /// Goes to `turned_away` unless `COUNT` has this key.
    pub(super) fn gate(&mut self, key: Key, turned_away: u32) {
        // Even the least key needs four bytes, so all gates are alike.
        self.wide(LEA, COUNT, at(COUNT, self.passing() - key.0 as i32));
        self.check().aim(self, turned_away);
    }
}

impl Block<'_> {
    /// Lets only the address that has this offset in this page go on.
    fn gate(&mut self, offset: u16) {
        self.code.gate(Key::new(self.page.id, offset), self.stubs.turned_away);
        self.code.wide(LEA, ADDRESS, at(ADDRESS, -i32::from(offset)));
        self.code.wide(STORE, ADDRESS, field(offset_of!(Frame, page)));
    }

    /// Makes the gate that other pages use for the code that follows.
    pub(super) fn open_gate(&mut self, offset: u16) {
        self.page.add_gate(offset, self.code.here());
        self.gate(offset);
    }

    /// `None` unless it is a branch that is translated. Addresses count from the page's start.
    pub(super) fn branch(&mut self, instruction: &Instruction) -> Option<()> {
        use Form::*;
        let (target, next) = (instruction.near_branch_target(), instruction.next_ip());
        let kept = field(offset_of!(Frame, kept));
        // Every loop within a page has a branch that goes back. `go_to` pays for leaving the page.
        let goes_back = target < next;
        match instruction.code() {
            _ if instruction.is_jcc_short_or_near() => {
                goes_back.then(|| self.spend());
                let jump = self.code.jump(Some(instruction.condition_code() as u8 - 1));
                self.open.push((jump, Open::Branch(target, self.offset)));
            }
            Jmp_rel8_64 | Jmp_rel32_64 => {
                goes_back.then(|| self.spend());
                self.go_to(target, Way::Jump);
            }
            Call_rel32_64 => {
                self.spend();
                self.push(|block| block.locate(COUNT, next));
                self.go_to(target, Way::Call);
                self.expect_return(next);
            }
            Jmp_rm64 => {
                self.spend();
                self.read(instruction, ADDRESS, 8);
                self.go_by_table(Way::Jump);
            }
            Call_rm64 => {
                self.spend();
                self.read(instruction, COUNT, 8);
                self.code.wide(STORE, COUNT, kept);
                self.push(|block| block.locate(COUNT, next));
                self.code.wide(LOAD, ADDRESS, kept);
                self.go_by_table(Way::Call);
                self.expect_return(next);
            }
            Retnq => {
                self.pop(Place::Register(ADDRESS));
                self.note(Way::Return);
                self.code.find_key();
                self.code.bytes(&[RETURN]);
            }
            _ => return None,
        }
        Some(())
    }

    fn spend(&mut self) {
        self.code.spend(self.stubs.instruction(self.offset));
    }

    pub(super) fn go_to(&mut self, target: u64, way: Way) {
        let open = if target < PAGE {
            Open::Branch(target, self.offset)
        } else {
            self.note(way);
            self.locate(ADDRESS, target);
            // A guest can map one page so often that running straight on never ends.
            (way != Way::Call).then(|| self.code.spend(self.stubs.unknown));
            self.code.find_key();
            Open::Exit(Cause::Far, 0)
        };
        let jump = if way == Way::Call { self.code.call() } else { self.code.jump(None) };
        self.open.push((jump, open));
    }

    /// Notes how to undo the branch, in case its target is no possible address.
    fn note(&mut self, way: Way) {
        let stack_change: i8 = [0, 0, -8, 8][way as usize];
        let note = u32::from(self.offset) << 8 | u32::from(stack_change as u8);
        self.code.sized(false, &[0xc7], 0, field(offset_of!(Frame, branch)));
        self.code.bytes(&if way == Way::Onward { u32::MAX } else { note }.to_le_bytes());
    }

    fn go_by_table(&mut self, way: Way) {
        self.note(way);
        self.code.find_key();
        let entry = self.code.jump_slot();
        self.code.indirect(if way == Way::Call { CALL_TO } else { JUMP_TO }, entry);
    }

    fn expect_return(&mut self, next: u64) {
        match next {
            ..PAGE => self.gate(next as u16),
            _ => self.code.jump(None).aim(self.code, self.stubs.turned_away),
        }
    }
}
