//! Shift, rotate, bit test, bit scan, `popcnt` and `crc32` instructions.
//!
//! See the Intel SDM, Vol. 1, chapter "Programming with General-Purpose Instructions".

use iced_x86::{Instruction, Mnemonic};

use crate::Cpu;
use crate::decode::{Handler, Op, OperandKind};
use crate::exception::Result;
use crate::flags::{
    RFLAGS_CF, RFLAGS_OF, RFLAGS_ZF, STATUS_FLAGS, flag, logical, mask, sign_bit, sign_extend,
};

/// The flags that a rotation changes.
const ROTATE_FLAGS: u64 = RFLAGS_CF | RFLAGS_OF;
/// The CRC-32C (Castagnoli) polynomial, bit-reflected.
const CRC32C_POLYNOMIAL: u64 = 0x82f6_3b78;

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match instruction.mnemonic() {
        Shl | Sal => {
            |cpu, op| cpu.shift(op, 1, STATUS_FLAGS, |a, count, bits| shift_left(a, 0, count, bits))
        }
        Shr => |cpu, op| {
            cpu.shift(op, 1, STATUS_FLAGS, |a, count, bits| shift_right(a, 0, count, bits))
        },
        Sar => |cpu, op| {
            cpu.shift(op, 1, STATUS_FLAGS, |a, count, _| {
                let all_but_last = sign_extend(a, op.width()) >> (count - 1);
                ((all_but_last >> 1) as u64, all_but_last & 1 != 0)
            })
        },
        Shld => |cpu, op| {
            let fill = cpu.get(op, 1)?;
            cpu.shift(op, 2, STATUS_FLAGS, |a, count, bits| shift_left(a, fill, count, bits))
        },
        Shrd => |cpu, op| {
            let fill = cpu.get(op, 1)?;
            cpu.shift(op, 2, STATUS_FLAGS, |a, count, bits| shift_right(a, fill, count, bits))
        },
        Rol => |cpu, op| {
            cpu.shift(op, 1, ROTATE_FLAGS, |a, count, bits| {
                let value = rotate_left(a.into(), count % bits, bits) as u64;
                (value, value & 1 != 0)
            })
        },
        Ror => |cpu, op| {
            cpu.shift(op, 1, ROTATE_FLAGS, |a, count, bits| {
                let value = rotate_left(a.into(), bits - count % bits, bits) as u64;
                (value, sign_bit(value, op.width()))
            })
        },
        Rcl => |cpu, op| cpu.rotate_with_carry(op, |count, bits| count % bits),
        Rcr => |cpu, op| cpu.rotate_with_carry(op, |count, bits| bits - count % bits),
        Bt => |cpu, op| {
            let (op, bit) = cpu.find_bit(op)?;
            let is_set = cpu.get(&op, 0)? & bit != 0;
            cpu.set_status(RFLAGS_CF, is_set.into())
        },
        Bts => |cpu, op| cpu.change_bit(op, |value, bit| value | bit),
        Btr => |cpu, op| cpu.change_bit(op, |value, bit| value & !bit),
        Btc => |cpu, op| cpu.change_bit(op, |value, bit| value ^ bit),
        Bsf => |cpu, op| cpu.bit_scan(op, u64::trailing_zeros),
        Bsr => |cpu, op| cpu.bit_scan(op, u64::ilog2),
        Popcnt => |cpu, op| {
            let value = cpu.get(op, 1)?;
            cpu.set(op, 0, value.count_ones().into())?;
            cpu.set_status(STATUS_FLAGS, flag(RFLAGS_ZF, value == 0))
        },
        Crc32 => |cpu, op| {
            let start = cpu.get(op, 0)? & mask(4) ^ cpu.get(op, 1)?;
            let step = |crc: u64, _| crc >> 1 ^ ((crc & 1) * CRC32C_POLYNOMIAL);
            cpu.set(op, 0, (0..8 * op.operands[1].size).fold(start, step))
        },
        _ => return None,
    })
}

/// Shifts left, with `fill` coming in from the right. Returns the result and the last bit shifted
/// out.
#[inline]
fn shift_left(value: u64, fill: u64, count: u32, bits: u32) -> (u64, bool) {
    let all_but_last = (u128::from(value) << bits | u128::from(fill)) << (count - 1);
    ((all_but_last << 1 >> bits) as u64, all_but_last >> (2 * bits - 1) & 1 != 0)
}

/// Shifts right, with `fill` coming in from the left. Returns the result and the last bit shifted
/// out.
#[inline]
fn shift_right(value: u64, fill: u64, count: u32, bits: u32) -> (u64, bool) {
    let all_but_last = (u128::from(fill) << bits | u128::from(value)) >> (count - 1);
    ((all_but_last >> 1) as u64, all_but_last & 1 != 0)
}

/// Rotates a value of `bits` bits left by at most that many. The caller truncates the result.
#[inline]
fn rotate_left(value: u128, count: u32, bits: u32) -> u128 {
    value << count | value >> (bits - count)
}

impl Cpu {
    /// Executes a shift or rotate. `operation` gets the value, a nonzero count and the width in
    /// bits, and returns the result and CF.
    #[inline(always)]
    fn shift(
        &mut self,
        op: &Op,
        count_operand: usize,
        flag_mask: u64,
        operation: impl Fn(u64, u32, u32) -> (u64, bool),
    ) -> Result {
        let size = op.width();
        match self.get(op, count_operand)? as u32 & if size == 8 { 63 } else { 31 } {
            0 => self.modify(op, |value| value).map(drop),
            count => self.unary(op, flag_mask, |old| {
                let (new, carry) = operation(old, count, 8 * u32::from(size));
                // OF is defined for a count of one, where it says that the sign has changed.
                (
                    new,
                    logical(new, size).1
                        | flag(RFLAGS_CF, carry)
                        | flag(RFLAGS_OF, sign_bit(old ^ new, size)),
                )
            }),
        }
    }

    /// Executes `rcl` or `rcr`. `left_count` converts the count to that of a left rotation.
    fn rotate_with_carry(&mut self, op: &Op, left_count: fn(u32, u32) -> u32) -> Result {
        let carry = u128::from(self.state.rflags & RFLAGS_CF);
        self.shift(op, 1, ROTATE_FLAGS, |value, count, bits| {
            let wide = rotate_left(
                carry << bits | u128::from(value),
                left_count(count, bits + 1),
                bits + 1,
            );
            (wide as u64, wide >> bits & 1 != 0)
        })
    }

    /// Returns the operand that holds the selected bit, and the bit's mask. A bit offset in a
    /// register can reach far beyond the memory operand's address.
    fn find_bit(&mut self, op: &Op) -> Result<(Op, u64)> {
        let number = self.get(op, 1)?;
        let size = op.width();
        let mut op = *op;
        if op.kind(1) == OperandKind::Register {
            let distance = (sign_extend(number, size) >> 3) as u64 & !u64::from(size - 1);
            op.displacement = op.displacement.wrapping_add(distance);
        }
        Ok((op, 1 << (number & (8 * u64::from(size) - 1))))
    }

    fn change_bit(&mut self, op: &Op, change: fn(u64, u64) -> u64) -> Result {
        let (op, bit) = self.find_bit(op)?;
        self.unary(&op, RFLAGS_CF, |old| (change(old, bit), flag(RFLAGS_CF, old & bit != 0)))
    }

    /// Executes `bsf` or `bsr`. For a zero source the destination is unchanged, which Linux relies
    /// on.
    fn bit_scan(&mut self, op: &Op, find: fn(u64) -> u32) -> Result {
        let value = self.get(op, 1)?;
        if value != 0 {
            self.set(op, 0, find(value).into())?;
        }
        self.set_status(RFLAGS_ZF, flag(RFLAGS_ZF, value == 0))
    }
}
