//! MMX and SSE shuffles, unpacks and blends.
//!
//! See the Intel SDM, Vol. 1, chapter "Programming with Intel MMX Technology" and the three
//! chapters on SSE that follow it.

use iced_x86::{Instruction, Mnemonic};

use super::{build, lane, signed_lane};
use crate::Cpu;
use crate::decode::{Handler, Op};
use crate::exception::Result;

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match instruction.mnemonic() {
        Punpcklbw => |cpu, op| cpu.interleave(op, 1, false),
        Punpcklwd => |cpu, op| cpu.interleave(op, 2, false),
        Punpckldq | Unpcklps => |cpu, op| cpu.interleave(op, 4, false),
        Punpcklqdq | Unpcklpd => |cpu, op| cpu.interleave(op, 8, false),
        Punpckhbw => |cpu, op| cpu.interleave(op, 1, true),
        Punpckhwd => |cpu, op| cpu.interleave(op, 2, true),
        Punpckhdq | Unpckhps => |cpu, op| cpu.interleave(op, 4, true),
        Punpckhqdq | Unpckhpd => |cpu, op| cpu.interleave(op, 8, true),
        Pshufb => |cpu, op| {
            let pick =
                |a, choice: i64| if choice < 0 { 0 } else { lane(a, 1, choice as u8 % op.width()) };
            cpu.combine(op, |a, b| build(1, |index| pick(a, signed_lane(b, 1, index))))
        },
        Pshufd => |cpu, op| {
            cpu.map(op, |vector| build(4, |index| lane(vector, 4, selected_lane(op, index))))
        },
        Pshufw | Pshuflw => |cpu, op| cpu.shuffle_words(op, 0),
        Pshufhw => |cpu, op| cpu.shuffle_words(op, 4),
        Shufps => |cpu, op| {
            cpu.combine(op, |a, b| {
                build(4, |index| lane(if index < 2 { a } else { b }, 4, selected_lane(op, index)))
            })
        },
        Shufpd => |cpu, op| {
            cpu.combine(op, |a, b| {
                build(8, |index| {
                    lane([a, b][usize::from(index)], 8, op.immediate as u8 >> index & 1)
                })
            })
        },
        Palignr => |cpu, op| {
            let shift = 8 * op.immediate as u32;
            let bits = 8 * u32::from(op.width());
            cpu.combine(op, |a, b| match shift.checked_sub(bits) {
                Some(beyond) => a.unbounded_shr(beyond),
                None => b >> shift | a.unbounded_shl(bits - shift),
            })
        },
        Pblendw => |cpu, op| cpu.blend(op, 2, |index| op.immediate >> index & 1 != 0),
        Blendps => |cpu, op| cpu.blend(op, 4, |index| op.immediate >> index & 1 != 0),
        Blendpd => |cpu, op| cpu.blend(op, 8, |index| op.immediate >> index & 1 != 0),
        Pblendvb => |cpu, op| cpu.blend_by_signs(op, 1),
        Blendvps => |cpu, op| cpu.blend_by_signs(op, 4),
        Blendvpd => |cpu, op| cpu.blend_by_signs(op, 8),
        _ => return None,
    })
}

/// Returns the two bits of the immediate that select the source of one of four lanes.
fn selected_lane(op: &Op, index: u8) -> u8 {
    op.immediate as u8 >> (2 * index) & 3
}

impl Cpu {
    #[inline(always)]
    fn interleave(&mut self, op: &Op, size: u8, is_high: bool) -> Result {
        let first = if is_high { op.width() / size / 2 } else { 0 };
        self.combine(op, |a, b| {
            build(size, |index| lane(if index % 2 == 0 { a } else { b }, size, first + index / 2))
        })
    }

    fn shuffle_words(&mut self, op: &Op, first: u8) -> Result {
        let source = |index: u8| {
            if index & 4 == first { first + selected_lane(op, index % 4) } else { index }
        };
        self.map(op, |vector| build(2, |index| lane(vector, 2, source(index))))
    }

    fn blend(&mut self, op: &Op, size: u8, takes_second: impl Fn(u8) -> bool) -> Result {
        self.combine(op, |a, b| {
            build(size, |index| lane(if takes_second(index) { b } else { a }, size, index))
        })
    }

    fn blend_by_signs(&mut self, op: &Op, size: u8) -> Result {
        let signs = self.state.fpu.xmm[0];
        self.blend(op, size, |index| signed_lane(signs, size, index) < 0)
    }
}
