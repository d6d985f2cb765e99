//! Shifts, rotations, and instructions on single bits.

use iced_x86::{Instruction, Mnemonic};

use crate::Cpu;
use crate::decode::{Handler, Kind, Op};
use crate::fault::Result;
use crate::flags::{CARRY, OVERFLOW, STATUS, ZERO, flag, logical, mask, signed, top_bit};

/// The flags that a rotation changes.
const ROTATED: u64 = CARRY | OVERFLOW;
/// Castagnoli's, reflected.
const CRC_POLYNOMIAL: u64 = 0x82f6_3b78;

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match instruction.mnemonic() {
        Shl | Sal => |cpu, op| cpu.shift(op, 1, STATUS, |a, count, bits| left(a, 0, count, bits)),
        Shr => |cpu, op| cpu.shift(op, 1, STATUS, |a, count, bits| right(a, 0, count, bits)),
        Sar => |cpu, op| {
            cpu.shift(op, 1, STATUS, |a, count, _| {
                let nearly = signed(a, op.width()) >> (count - 1);
                ((nearly >> 1) as u64, nearly & 1 != 0)
            })
        },
        Shld => |cpu, op| {
            let fill = cpu.get(op, 1)?;
            cpu.shift(op, 2, STATUS, |a, count, bits| left(a, fill, count, bits))
        },
        Shrd => |cpu, op| {
            let fill = cpu.get(op, 1)?;
            cpu.shift(op, 2, STATUS, |a, count, bits| right(a, fill, count, bits))
        },
        Rol => |cpu, op| {
            cpu.shift(op, 1, ROTATED, |a, count, bits| {
                let value = rotate(a.into(), count % bits, bits) as u64;
                (value, value & 1 != 0)
            })
        },
        Ror => |cpu, op| {
            cpu.shift(op, 1, ROTATED, |a, count, bits| {
                let value = rotate(a.into(), bits - count % bits, bits) as u64;
                (value, top_bit(value, op.width()))
            })
        },
        Rcl => |cpu, op| cpu.rotate_with_carry(op, |count, bits| count % bits),
        Rcr => |cpu, op| cpu.rotate_with_carry(op, |count, bits| bits - count % bits),
        Bt => |cpu, op| {
            let (op, bit) = cpu.find_bit(op)?;
            let is_set = cpu.get(&op, 0)? & bit != 0;
            cpu.set_status(CARRY, is_set.into())
        },
        Bts => |cpu, op| cpu.change_bit(op, |value, bit| value | bit),
        Btr => |cpu, op| cpu.change_bit(op, |value, bit| value & !bit),
        Btc => |cpu, op| cpu.change_bit(op, |value, bit| value ^ bit),
        Bsf => |cpu, op| cpu.scan(op, u64::trailing_zeros),
        Bsr => |cpu, op| cpu.scan(op, u64::ilog2),
        Popcnt => |cpu, op| {
            let value = cpu.get(op, 1)?;
            cpu.set(op, 0, value.count_ones().into())?;
            cpu.set_status(STATUS, flag(ZERO, value == 0))
        },
        Crc32 => |cpu, op| {
            let start = cpu.get(op, 0)? & mask(4) ^ cpu.get(op, 1)?;
            let step = |crc: u64, _| crc >> 1 ^ ((crc & 1) * CRC_POLYNOMIAL);
            cpu.set(op, 0, (0..8 * op.operands[1].size).fold(start, step))
        },
        _ => return None,
    })
}

/// Shifts `fill` in from the right. Returns the result and the last bit that left.
#[inline]
fn left(value: u64, fill: u64, count: u32, bits: u32) -> (u64, bool) {
    let nearly = (u128::from(value) << bits | u128::from(fill)) << (count - 1);
    ((nearly << 1 >> bits) as u64, nearly >> (2 * bits - 1) & 1 != 0)
}

#[inline]
fn right(value: u64, fill: u64, count: u32, bits: u32) -> (u64, bool) {
    let nearly = (u128::from(fill) << bits | u128::from(value)) >> (count - 1);
    ((nearly >> 1) as u64, nearly & 1 != 0)
}

/// To the left, by at most `bits`. What lies above those bits is left for the caller to cut.
#[inline]
fn rotate(value: u128, count: u32, bits: u32) -> u128 {
    value << count | value >> (bits - count)
}

impl Cpu {
    /// `work` gets the value, a count that is not zero and the width in bits. It gives the result
    /// and the carry.
    #[inline(always)]
    fn shift(
        &mut self,
        op: &Op,
        count_at: usize,
        which: u64,
        work: impl Fn(u64, u32, u32) -> (u64, bool),
    ) -> Result {
        let size = op.width();
        match self.get(op, count_at)? as u32 & if size == 8 { 63 } else { 31 } {
            0 => self.modify(op, |value| value).map(drop),
            count => self.unary(op, which, |old| {
                let (new, carry) = work(old, count, 8 * u32::from(size));
                // Overflow is defined for a count of one, where it says that the sign has changed.
                (
                    new,
                    logical(new, size).1
                        | flag(CARRY, carry)
                        | flag(OVERFLOW, top_bit(old ^ new, size)),
                )
            }),
        }
    }

    fn rotate_with_carry(&mut self, op: &Op, leftwards: fn(u32, u32) -> u32) -> Result {
        let carry = u128::from(self.state.rflags & CARRY);
        self.shift(op, 1, ROTATED, |value, count, bits| {
            let wide =
                rotate(carry << bits | u128::from(value), leftwards(count, bits + 1), bits + 1);
            (wide as u64, wide >> bits & 1 != 0)
        })
    }

    /// The operand with the bit, which a register can put far from the address, and the bit's mask.
    fn find_bit(&mut self, op: &Op) -> Result<(Op, u64)> {
        let (number, size, mut op) = (self.get(op, 1)?, op.width(), *op);
        if op.kind(1) == Kind::Register {
            let distance = (signed(number, size) >> 3) as u64 & !u64::from(size - 1);
            op.displacement = op.displacement.wrapping_add(distance);
        }
        Ok((op, 1 << (number & (8 * u64::from(size) - 1))))
    }

    fn change_bit(&mut self, op: &Op, change: fn(u64, u64) -> u64) -> Result {
        let (op, bit) = self.find_bit(op)?;
        self.unary(&op, CARRY, |old| (change(old, bit), flag(CARRY, old & bit != 0)))
    }

    /// With no bit set the target stays as it is, which Linux counts on.
    fn scan(&mut self, op: &Op, find: fn(u64) -> u32) -> Result {
        let value = self.get(op, 1)?;
        if value != 0 {
            self.set(op, 0, find(value).into())?;
        }
        self.set_status(ZERO, flag(ZERO, value == 0))
    }
}
