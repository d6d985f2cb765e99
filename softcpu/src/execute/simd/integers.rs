//! MMX and SSE packed integer arithmetic, logic, shifts and packs.
//!
//! See the Intel SDM, Vol. 1, chapter "Programming with Intel MMX Technology" and the three
//! chapters on SSE that follow it.

use iced_x86::{Instruction, Mnemonic};

use super::{build, lane, signed_lane};
use crate::Cpu;
use crate::decode::{Handler, Op};
use crate::exception::Result;
use crate::flags::{RFLAGS_CF, RFLAGS_ZF, STATUS_FLAGS, flag, mask};

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    // Each row lists instructions with their lane size, and then the function that combines two
    // lanes.
    macro_rules! table {
        ($($method:ident $($name:ident $size:literal)+ => $operation:expr,)*) => {
            match instruction.mnemonic() {
                $($($name => return Some(|cpu, op| cpu.$method(op, $size, $operation)),)+)*
                _ => {}
            }
        };
    }
    table! {
        unsigned_lanes Paddb 1 Paddw 2 Paddd 4 Paddq 8 => |a, b, _| a.wrapping_add(b),
        unsigned_lanes Psubb 1 Psubw 2 Psubd 4 Psubq 8 => |a, b, _| a.wrapping_sub(b),
        unsigned_lanes Paddusb 1 Paddusw 2 => |a, b, size| (a + b).min(mask(size)),
        unsigned_lanes Psubusb 1 Psubusw 2 => |a, b, _| a.saturating_sub(b),
        signed_lanes Paddsb 1 Paddsw 2 => |a, b, size| saturate(a + b, size),
        signed_lanes Psubsb 1 Psubsw 2 => |a, b, size| saturate(a - b, size),
        unsigned_lanes Pavgb 1 Pavgw 2 => |a, b, _| (a + b).div_ceil(2),
        unsigned_lanes Pminub 1 Pminuw 2 Pminud 4 => |a, b, _| a.min(b),
        unsigned_lanes Pmaxub 1 Pmaxuw 2 Pmaxud 4 => |a, b, _| a.max(b),
        signed_lanes Pminsb 1 Pminsw 2 Pminsd 4 => |a, b, _| a.min(b),
        signed_lanes Pmaxsb 1 Pmaxsw 2 Pmaxsd 4 => |a, b, _| a.max(b),
        signed_lanes Pcmpeqb 1 Pcmpeqw 2 Pcmpeqd 4 Pcmpeqq 8 => |a, b, _| -i64::from(a == b),
        signed_lanes Pcmpgtb 1 Pcmpgtw 2 Pcmpgtd 4 Pcmpgtq 8 => |a, b, _| -i64::from(a > b),
        signed_lanes Pabsb 1 Pabsw 2 Pabsd 4 => |_, b, _| b.abs(),
        signed_lanes Psignb 1 Psignw 2 Psignd 4 => |a, b, _| a * b.signum(),
        signed_lanes Pmullw 2 Pmulld 4 => |a, b, _| a * b,
        signed_lanes Pmulhw 2 => |a, b, _| (a * b) >> 16,
        unsigned_lanes Pmulhuw 2 => |a, b, _| (a * b) >> 16,
        signed_lanes Pmulhrsw 2 => |a, b, _| (a * b + 0x4000) >> 15,
        unsigned_lanes Pmuludq 8 => |a, b, _| (a & mask(4)) * (b & mask(4)),
        signed_lanes Pmuldq 8 => |a, b, _| i64::from(a as i32) * i64::from(b as i32),
        signed_lanes Pmaddwd 4 => |a, b, _| i64::from(a as i16) * i64::from(b as i16) + (a >> 16) * (b >> 16),
        signed_lanes Pmaddubsw 2 => |a, b, _| saturate((a & 0xff) * i64::from(b as i8) + (a >> 8 & 0xff) * (b >> 8), 2),
        unsigned_lanes Psadbw 8 => |a, b, _| sum_of_differences(a, b),
        horizontal Phaddw 2 Phaddd 4 => |a, b| a + b,
        horizontal Phsubw 2 Phsubd 4 => |a, b| a - b,
        horizontal Phaddsw 2 => |a, b| saturate(a + b, 2),
        horizontal Phsubsw 2 => |a, b| saturate(a - b, 2),
        shift_lanes Psllw 2 Pslld 4 Psllq 8 => |a, count, _| a.unbounded_shl(count),
        shift_lanes Psrlw 2 Psrld 4 Psrlq 8 => |a, count, _| a.unbounded_shr(count),
        shift_lanes Psraw 2 Psrad 4 => |a, count, size| (crate::flags::sign_extend(a, size) >> count.min(63)) as u64,
        narrow Packsswb 1 Packssdw 2 => saturate,
        narrow Packuswb 1 Packusdw 2 => |a, size| a.clamp(0, mask(size) as i64),
    }
    Some(match instruction.mnemonic() {
        Pand | Andps | Andpd => |cpu, op| cpu.combine(op, |a, b| a & b),
        Pandn | Andnps | Andnpd => |cpu, op| cpu.combine(op, |a, b| !a & b),
        Por | Orps | Orpd => |cpu, op| cpu.combine(op, |a, b| a | b),
        Pxor | Xorps | Xorpd => |cpu, op| cpu.combine(op, |a, b| a ^ b),
        Pslldq => |cpu, op| cpu.combine(op, |a, count| a.unbounded_shl(8 * count as u32)),
        Psrldq => |cpu, op| cpu.combine(op, |a, count| a.unbounded_shr(8 * count as u32)),
        Ptest => |cpu, op| {
            cpu.simd(op, |cpu| {
                let a = cpu.vector(op, 0)?;
                let b = cpu.vector(op, 1)?;
                cpu.set_status(
                    STATUS_FLAGS,
                    flag(RFLAGS_ZF, a & b == 0) | flag(RFLAGS_CF, !a & b == 0),
                )
            })
        },
        Phminposuw => |cpu, op| {
            cpu.map(op, |all| {
                let (least, index) =
                    (0..8).map(|index| (lane(all, 2, index), index)).min().unwrap_or_default();
                u128::from(index) << 16 | u128::from(least)
            })
        },
        Mpsadbw => |cpu, op| {
            let choice = op.immediate as u8;
            let window = |a: u128, index: u8| lane(a >> (8 * (index + (choice & 4))), 4, 0);
            cpu.combine(op, |a, b| {
                build(2, |index| sum_of_differences(window(a, index), lane(b, 4, choice & 3)))
            })
        },
        _ => return None,
    })
}

fn saturate(value: i64, size: u8) -> i64 {
    let max = (mask(size) >> 1) as i64;
    value.clamp(!max, max)
}

/// Returns the sum of the absolute differences between the bytes of `a` and `b`.
fn sum_of_differences(a: u64, b: u64) -> u64 {
    a.to_le_bytes().into_iter().zip(b.to_le_bytes()).map(|(a, b)| u64::from(a.abs_diff(b))).sum()
}

impl Cpu {
    #[inline(always)]
    fn unsigned_lanes(&mut self, op: &Op, size: u8, operation: fn(u64, u64, u8) -> u64) -> Result {
        self.combine(op, |a, b| {
            build(size, |index| operation(lane(a, size, index), lane(b, size, index), size))
        })
    }

    #[inline(always)]
    fn signed_lanes(&mut self, op: &Op, size: u8, operation: fn(i64, i64, u8) -> i64) -> Result {
        self.combine(op, |a, b| {
            build(size, |index| {
                operation(signed_lane(a, size, index), signed_lane(b, size, index), size) as u64
            })
        })
    }

    /// Makes each lane from one of twice its size: first from the first operand's lanes, then from
    /// the second's.
    fn narrow(&mut self, op: &Op, size: u8, operation: impl Fn(i64, u8) -> i64) -> Result {
        let half = op.width() / size / 2;
        self.combine(op, |a, b| {
            build(size, |index| {
                operation(
                    signed_lane(if index < half { a } else { b }, 2 * size, index % half),
                    size,
                ) as u64
            })
        })
    }

    fn horizontal(&mut self, op: &Op, size: u8, operation: fn(i64, i64) -> i64) -> Result {
        self.narrow(op, size, |pair, _| {
            operation(crate::flags::sign_extend(pair as u64, size), pair >> (8 * size))
        })
    }

    #[inline(always)]
    fn shift_lanes(&mut self, op: &Op, size: u8, operation: fn(u64, u32, u8) -> u64) -> Result {
        self.combine(op, |a, count| {
            build(size, |index| {
                operation(lane(a, size, index), (count as u64).min(64) as u32, size)
            })
        })
    }
}
