//! Runs: instructions in a row whose accesses lie close together by one register, as a function's
//! pushes do. One look at the TLB serves them all.

use std::ops::Range;

use iced_x86::{Code as Form, Instruction, Mnemonic, OpKind, Register};

use super::access::Window;
use super::plain::is_listed;
use crate::memory::Access;

/// The wider its bytes, the more often they span two pages.
const WIDEST: i64 = 384;

pub(super) struct Run {
    pub(super) base: Register,
    /// Counted from the base as it is at the start.
    pub(super) bytes: Range<i64>,
    pub(super) access: Access,
    /// The address of each instruction that makes an access, and where that starts.
    starts: Vec<(u64, i64)>,
}

fn has_memory(instruction: &Instruction) -> bool {
    instruction.op_kinds().any(|kind| kind == OpKind::Memory)
}

fn only_reads(instruction: &Instruction) -> bool {
    matches!(instruction.mnemonic(), Mnemonic::Cmp | Mnemonic::Test)
}

/// Whether it runs as itself, and changes no general register and no memory but its first operand.
fn is_simple(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    match instruction.mnemonic() {
        Xchg | Xadd | Cmpxchg | Cmpxchg8b | Cmpxchg16b | Mul | Bt | Bts | Btr | Btc => false,
        Pcmpistri | Pcmpestri | Pcmpestri64 => false,
        Imul => instruction.op_count() > 1,
        _ => instruction.op_count() > 0 && is_listed(instruction),
    }
}

/// The base and the bytes of its one access, if nothing else decides them, and whether it writes.
fn touch(instruction: &Instruction) -> Option<(Register, Range<i64>, bool)> {
    use Form::*;
    let (base, start) = (instruction.memory_base(), instruction.memory_displacement64() as i64);
    match instruction.code() {
        Push_r64 | Pushq_imm8 | Pushq_imm32 => Some((Register::RSP, -8..0, true)),
        Pop_r64 | Retnq => Some((Register::RSP, 0..8, false)),
        _ if (base.is_gpr64() || base == Register::RIP)
            && instruction.memory_index() == Register::None
            && !matches!(instruction.memory_segment(), Register::FS | Register::GS)
            && has_memory(instruction)
            && is_simple(instruction) =>
        {
            let writes = instruction.op0_kind() == OpKind::Memory && !only_reads(instruction);
            Some((base, start..start + instruction.memory_size().size() as i64, writes))
        }
        _ => None,
    }
}

fn can_stand_between(instruction: &Instruction) -> bool {
    matches!(instruction.code(), Form::Lea_r32_m | Form::Lea_r64_m)
        || instruction.mnemonic() == Mnemonic::Nop
        || instruction.is_jcc_short_or_near()
            && instruction.near_branch_target() as i64 > instruction.ip() as i64
        || !has_memory(instruction) && is_simple(instruction)
}

/// What it adds to `base`, if that is known.
fn movement(instruction: &Instruction, base: Register) -> Option<i64> {
    use Form::*;
    let names_base = instruction.op0_register().full_register() == base;
    match instruction.code() {
        Push_r64 | Pushq_imm8 | Pushq_imm32 => Some(-8),
        Pop_r64 if !names_base => Some(8),
        Retnq => None,
        _ if !names_base || only_reads(instruction) => Some(0),
        Add_rm64_imm8 | Add_rm64_imm32 => Some(instruction.immediate(1) as i64),
        Sub_rm64_imm8 | Sub_rm64_imm32 => Some(-(instruction.immediate(1) as i64)),
        _ => None,
    }
}

impl Run {
    /// The run that `instructions` start with. None of `targets` may lie within it.
    pub(super) fn find(instructions: &[Instruction], targets: &[u64]) -> Option<Self> {
        let (base, bytes, _) = touch(instructions.first()?)?;
        let (mut run, mut moved) = (Self { base, bytes, access: Access::Read, starts: vec![] }, 0);
        for instruction in instructions {
            match touch(instruction) {
                _ if !run.starts.is_empty() && targets.contains(&instruction.ip()) => break,
                Some((its_base, bytes, writes)) if its_base == base => {
                    let start = bytes.start + moved;
                    let all = run.bytes.start.min(start)..run.bytes.end.max(bytes.end + moved);
                    if all.end - all.start > WIDEST {
                        break;
                    }
                    (run.bytes, run.access) =
                        (all, if writes { Access::Write } else { run.access });
                    run.starts.push((instruction.ip(), start));
                }
                None if can_stand_between(instruction) => {}
                _ => break,
            }
            let Some(distance) = movement(instruction, base) else { break };
            moved += distance;
        }
        (run.starts.len() > 1).then_some(run)
    }

    pub(super) fn reaches(&self, instruction: &Instruction) -> bool {
        self.starts.last().is_some_and(|last| instruction.ip() <= last.0)
    }

    pub(super) fn window(&self, instruction: &Instruction) -> Window {
        let start = self.starts.iter().find(|it| it.0 == instruction.ip());
        let start = start.map_or(self.bytes.end, |it| it.1);
        let [skip, room] = [start - self.bytes.start, self.bytes.end - start];
        Window { skip: skip as i32, room: room as usize, access: self.access }
    }
}
