//! Integer arithmetic and logical instructions.
//!
//! See the Intel SDM, Vol. 1, chapter "Programming with General-Purpose Instructions".

use iced_x86::{Instruction, Mnemonic};

use crate::Cpu;
use crate::decode::{Handler, Op, OperandKind};
use crate::exception::{Exception, Result};
use crate::flags::{
    Outcome, RFLAGS_CF, RFLAGS_OF, STATUS_FLAGS, add, flag, logical, mask, sign_extend, subtract,
};
use crate::state::{RAX, RDX};

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match instruction.mnemonic() {
        Add => |cpu, op| cpu.binary(op, |a, b, _, size| add(a, b, 0, size)),
        Adc => |cpu, op| cpu.binary(op, add),
        Sub => |cpu, op| cpu.binary(op, |a, b, _, size| subtract(a, b, 0, size)),
        Sbb => |cpu, op| cpu.binary(op, subtract),
        And => |cpu, op| cpu.binary(op, |a, b, _, size| logical(a & b, size)),
        Or => |cpu, op| cpu.binary(op, |a, b, _, size| logical(a | b, size)),
        Xor => |cpu, op| cpu.binary(op, |a, b, _, size| logical(a ^ b, size)),
        Cmp => |cpu, op| {
            let (_, flags) = subtract(cpu.get(op, 0)?, cpu.get(op, 1)?, 0, op.width());
            cpu.set_status(STATUS_FLAGS, flags)
        },
        Test => |cpu, op| {
            let (_, flags) = logical(cpu.get(op, 0)? & cpu.get(op, 1)?, op.width());
            cpu.set_status(STATUS_FLAGS, flags)
        },
        Inc => |cpu, op| cpu.unary(op, STATUS_FLAGS & !RFLAGS_CF, |a| add(a, 1, 0, op.width())),
        Dec => {
            |cpu, op| cpu.unary(op, STATUS_FLAGS & !RFLAGS_CF, |a| subtract(a, 1, 0, op.width()))
        }
        Neg => |cpu, op| cpu.unary(op, STATUS_FLAGS, |a| subtract(0, a, 0, op.width())),
        Not => |cpu, op| cpu.unary(op, 0, |a| (!a, 0)),
        Xadd => |cpu, op| {
            let addend = cpu.get(op, 1)?;
            let old = cpu.modify(op, |old| old.wrapping_add(addend))?;
            let (sum, flags) = add(old, addend, 0, op.width());
            cpu.set(op, 1, old)?;
            // If both operands are the same register, the sum must win.
            if op.kind(0) != OperandKind::Memory {
                cpu.set(op, 0, sum)?;
            }
            cpu.set_status(STATUS_FLAGS, flags)
        },
        Mul => |cpu, op| cpu.multiply_wide(op, false),
        Imul if instruction.op_count() == 1 => |cpu, op| cpu.multiply_wide(op, true),
        Imul => |cpu, op| {
            let other = if op.kind(2) == OperandKind::None { 0 } else { 2 };
            let a = cpu.get(op, 1)?;
            let b = cpu.get(op, other)?;
            let (product, flags) = multiply(a, b, op.width(), true);
            cpu.set(op, 0, product as u64)?;
            cpu.set_status(STATUS_FLAGS, flags)
        },
        Div => |cpu, op| cpu.divide(op, false),
        Idiv => |cpu, op| cpu.divide(op, true),
        _ => return None,
    })
}

/// Returns the double-width product and the status flags.
fn multiply(a: u64, b: u64, size: u8, is_signed: bool) -> (u128, u64) {
    let widen = |value: u64| {
        if is_signed {
            i128::from(sign_extend(value, size)) as u128
        } else {
            (value & mask(size)).into()
        }
    };
    let product = widen(a).wrapping_mul(widen(b));
    (
        product,
        logical(product as u64, size).1
            | flag(RFLAGS_CF | RFLAGS_OF, product != widen(product as u64)),
    )
}

impl Cpu {
    /// Applies `operation` to the first operand, and updates the flags in `flag_mask`.
    #[inline(always)]
    pub(super) fn unary(
        &mut self,
        op: &Op,
        flag_mask: u64,
        operation: impl Fn(u64) -> Outcome,
    ) -> Result {
        let old = self.modify(op, |old| operation(old).0)?;
        self.set_status(flag_mask, operation(old).1)
    }

    /// Executes a two-operand instruction. `operation` gets both operands, CF and the operand size.
    #[inline(always)]
    fn binary(&mut self, op: &Op, operation: impl Fn(u64, u64, u64, u8) -> Outcome) -> Result {
        let b = self.get(op, 1)?;
        let carry = self.state.rflags & RFLAGS_CF;
        self.unary(op, STATUS_FLAGS, |a| operation(a, b, carry, op.width()))
    }

    /// Stores the halves of a double-width result in RDX and RAX, or for bytes in AH and AL.
    fn set_halves(&mut self, size: u8, high: u64, low: u64) {
        match size {
            1 => self.set_register(RAX, 2, high << 8 | low & 0xff),
            _ => self.set_rdx_rax(size, high, low),
        }
    }

    fn multiply_wide(&mut self, op: &Op, is_signed: bool) -> Result {
        let size = op.width();
        let (product, flags) = multiply(self.get(op, 0)?, self.state.gprs[RAX], size, is_signed);
        self.set_halves(size, (product >> (8 * size)) as u64, product as u64);
        self.set_status(STATUS_FLAGS, flags)
    }

    /// Executes `div` or `idiv`. Raises #DE for a zero divisor or a quotient that does not fit.
    fn divide(&mut self, op: &Op, is_signed: bool) -> Result {
        let size = op.width();
        let divisor = self.get(op, 0)?;
        let high = if size == 1 { self.register(RAX, 2) >> 8 } else { self.register(RDX, size) };
        let low = self.register(RAX, size);
        let halves = if is_signed {
            let dividend = i128::from(sign_extend(high, size)) << (8 * size) | i128::from(low);
            let divisor = i128::from(sign_extend(divisor, size));
            let quotient = dividend
                .checked_div(divisor)
                .filter(|quotient| *quotient == sign_extend(*quotient as u64, size).into());
            quotient.map(|quotient| ((dividend - quotient * divisor) as u64, quotient as u64))
        } else {
            let dividend = u128::from(high) << (8 * size) | u128::from(low);
            let wide_divisor = u128::from(divisor);
            (high < divisor)
                .then(|| ((dividend % wide_divisor) as u64, (dividend / wide_divisor) as u64))
        };
        let (remainder, quotient) = halves.ok_or(Exception::DE)?;
        self.set_halves(size, remainder, quotient);
        Ok(())
    }
}
