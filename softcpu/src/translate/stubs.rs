//! The code that all blocks share, at the start of the arena.

use std::mem::offset_of;

use super::emit::{Code, JUMP_TO, LEA, LOAD, Place, STORE, at, field, sum};
use super::frame::{ADDRESS, COUNT, Frame, SPARE};
use super::pages::Key;
use crate::memory::PAGE;

const STACK: u8 = 4;
/// The length of `mov ecx, imm32; jmp rel32`.
const EXIT_LEN: u32 = 10;

/// Why translated code has stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    /// The jump table lacks the code for `ADDRESS`.
    Unknown,
    /// The instruction is the interpreter's, or the budget is spent.
    Instruction,
    /// It needs the vector registers.
    Vectors,
    /// The jump in `SPARE` has yet to be linked: to `ADDRESS`, to a key of the same page, or to
    /// code that does without a run.
    Far,
    Near,
    Detour,
}

impl Cause {
    pub(super) fn with(self, key: Key) -> u64 {
        (self as u64) << Key::BITS | u64::from(key.0)
    }

    #[inline]
    pub(super) fn split(stop: u32) -> (Self, Key) {
        use Cause::*;
        let cause =
            [Unknown, Instruction, Vectors, Far, Near, Detour][(stop >> Key::BITS) as usize];
        (cause, Key(stop % (1 << Key::BITS)))
    }
}

/// Places in the arena.
pub(super) struct Stubs {
    /// Leaves with what ECX has.
    pub(super) exit: u32,
    /// Leaves, to go on at `ADDRESS`.
    pub(super) unknown: u32,
    /// Where a gate turns `ADDRESS` away to.
    pub(super) turned_away: u32,
    /// The return address below all others.
    pub(super) bottom: u32,
    /// What an empty entry of the jump table leads to.
    pub(super) closed_gate: u32,
    instructions: u32,
    pub(super) end: u32,
}

impl Stubs {
    pub(super) fn emit(code: &mut Code) -> Self {
        let kept = field(offset_of!(Frame, kept));
        let unknown = code.here();
        code.constant(COUNT, Cause::Unknown.with(Key(0)));
        let exit = code.here();
        code.indirect(JUMP_TO, field(offset_of!(Frame, exit)));

        let closed_gate = code.here();
        code.gate(Key::IMPOSSIBLE, unknown);
        let gate_len = code.here() - closed_gate;

        // The address stays where it was, which a signal's frame keeps clear of.
        let bottom = code.here();
        code.wide(LEA, STACK, at(STACK, -8));

        // The table's gate could turn it away too, so that one's key is read from its code.
        let turned_away = code.here();
        code.spend(unknown);
        code.find_key();
        let entry = code.jump_slot();
        code.wide(LOAD, SPARE, entry);
        code.wide(STORE, ADDRESS, kept);
        code.wide(0x63, ADDRESS, at(SPARE, Code::KEY_IN_GATE));
        code.wide(LEA, COUNT, sum(COUNT, ADDRESS, 0));
        code.wide(LOAD, ADDRESS, kept);
        code.check().aim(code, unknown);
        code.wide(LEA, SPARE, at(SPARE, gate_len as i32));
        code.indirect(JUMP_TO, Place::Register(SPARE));

        let instructions = code.here();
        for offset in 0..PAGE as u16 {
            code.constant(COUNT, Cause::Instruction.with(Key::new(0, offset)));
            code.jump(None).aim(code, exit);
        }
        assert_eq!(code.here() - instructions, EXIT_LEN * PAGE as u32);
        Self { exit, unknown, turned_away, bottom, closed_gate, instructions, end: code.here() }
    }

    /// Leaves the instruction at this offset of the running page to the interpreter.
    pub(super) fn instruction(&self, offset: u16) -> u32 {
        self.instructions + EXIT_LEN * u32::from(offset)
    }
}
