//! SSE 4.2's comparisons of strings.

use iced_x86::{Instruction, Mnemonic};

use super::{build, lane, signed_lane};
use crate::Cpu;
use crate::decode::{Handler, Op};
use crate::fault::Result;
use crate::flags::{CARRY, OVERFLOW, SIGN, STATUS, ZERO, flag, signed};
use crate::state::{RAX, RCX, RDX};

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match instruction.mnemonic() {
        Pcmpistri => |cpu, op| cpu.simd(op, |cpu| cpu.compare_text(op, None, false)),
        Pcmpistrm => |cpu, op| cpu.simd(op, |cpu| cpu.compare_text(op, None, true)),
        Pcmpestri => |cpu, op| cpu.simd(op, |cpu| cpu.compare_text(op, Some(4), false)),
        Pcmpestrm => |cpu, op| cpu.simd(op, |cpu| cpu.compare_text(op, Some(4), true)),
        Pcmpestri64 => |cpu, op| cpu.simd(op, |cpu| cpu.compare_text(op, Some(8), false)),
        Pcmpestrm64 => |cpu, op| cpu.simd(op, |cpu| cpu.compare_text(op, Some(8), true)),
        _ => return None,
    })
}

impl Cpu {
    /// The strings end at a zero, or else registers of `length_size` bytes give their lengths.
    fn compare_text(&mut self, op: &Op, length_size: Option<u8>, gives_mask: bool) -> Result {
        let (mode, size) = (op.immediate, 1 + (op.immediate & 1) as u8);
        let (count, operands) = (16 / size, [self.vector(op, 0)?, self.unaligned_vector(op, 1)?]);
        let [a, b] = [(operands[0], RAX), (operands[1], RDX)].map(|(all, register)| {
            let len = match length_size {
                Some(width) => signed(self.state.general[register], width)
                    .unsigned_abs()
                    .min(count.into()) as u8,
                None => (0..count).find(|index| lane(all, size, *index) == 0).unwrap_or(count),
            };
            let element = |index| {
                if mode & 2 != 0 {
                    signed_lane(all, size, index)
                } else {
                    lane(all, size, index) as i64
                }
            };
            (0..len).map(element).collect::<Vec<_>>()
        });
        let matches = |at: usize| match mode >> 2 & 3 {
            0 => b.get(at).is_some_and(|it| a.contains(it)),
            1 => b.get(at).is_some_and(|it| {
                a.chunks_exact(2).any(|range| (range[0]..=range[1]).contains(it))
            }),
            2 => a.get(at) == b.get(at),
            _ => a.iter().zip(at..count.into()).all(|(wanted, at)| b.get(at) == Some(wanted)),
        };
        let is_negated = |at: usize| mode & 0x10 != 0 && (mode & 0x20 == 0 || at < b.len());
        let bits: u32 =
            (0..count.into()).map(|at| u32::from(matches(at) != is_negated(at)) << at).sum();
        match (gives_mask, mode & 0x40 != 0) {
            (true, false) => self.state.fpu.xmm[0] = bits.into(),
            (true, true) => {
                self.state.fpu.xmm[0] =
                    build(size, |index| u64::from(bits >> index & 1).wrapping_neg())
            }
            (false, _) if bits == 0 => self.set_register(RCX, 4, count.into()),
            (false, false) => self.set_register(RCX, 4, bits.trailing_zeros().into()),
            (false, true) => self.set_register(RCX, 4, bits.ilog2().into()),
        }
        let ends = flag(ZERO, b.len() < count.into()) | flag(SIGN, a.len() < count.into());
        self.set_status(STATUS, ends | flag(CARRY, bits != 0) | flag(OVERFLOW, bits & 1 != 0))
    }
}
