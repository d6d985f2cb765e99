//! x87 arithmetic, comparison and transcendental instructions.
//!
//! An unmasked overflow or underflow is reported, but leaves the masked result in its register, and
//! not one with a wrapped exponent. See the Intel SDM, Vol. 1, chapter "Programming with the x87
//! FPU".

/// Makes an instruction handler from a closure that takes an [`X87Op`].
macro_rules! x87_handler {
    ($x87_handler:expr) => {
        |cpu, op| cpu.x87(op, $x87_handler)
    };
}

mod context;
mod control;
mod moves;

use iced_x86::{Instruction, Mnemonic};

use self::context::{C0, C2, C3, X87Op};
use crate::decode::{Handler, OperandKind};
use crate::exception::Result;
use crate::flags::{STATUS_FLAGS, comparison_flags};
use crate::softfloat::{Class, Context, Float, Format, ROUND_TOWARD_ZERO, ZERO_DIVIDE};

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    // Each row lists an operation's plain form, its popping form and its form with an integer
    // operand.
    macro_rules! table {
        ($($plain:ident $pops:ident $integer:ident => $operation:expr,)*) => {
            match instruction.mnemonic() {
                $($plain => return Some(x87_handler!(|fpu| fpu.basic(false, $operation))),
                $pops => return Some(x87_handler!(|fpu| fpu.basic(false, $operation).and(fpu.pop(1)))),
                $integer => return Some(x87_handler!(|fpu| fpu.basic(true, $operation))),)*
                _ => {}
            }
        };
    }
    table! {
        Fadd Faddp Fiadd => Context::add,
        Fsub Fsubp Fisub => Context::subtract,
        Fsubr Fsubrp Fisubr => |context, a, b| context.subtract(b, a),
        Fmul Fmulp Fimul => Context::multiply,
        Fdiv Fdivp Fidiv => Context::divide,
        Fdivr Fdivrp Fidivr => |context, a, b| context.divide(b, a),
    }
    Some(match instruction.mnemonic() {
        Fcom => x87_handler!(|fpu| fpu.compare(false, true, 0)),
        Fcomp => x87_handler!(|fpu| fpu.compare(false, true, 1)),
        Fcompp => x87_handler!(|fpu| fpu.compare(false, true, 2)),
        Fucom => x87_handler!(|fpu| fpu.compare(false, false, 0)),
        Fucomp => x87_handler!(|fpu| fpu.compare(false, false, 1)),
        Fucompp => x87_handler!(|fpu| fpu.compare(false, false, 2)),
        Ficom => x87_handler!(|fpu| fpu.compare(true, true, 0)),
        Ficomp => x87_handler!(|fpu| fpu.compare(true, true, 1)),
        Ftst => x87_handler!(|fpu| fpu.compare_with(Float::from_integer(0), true)),
        Fcomi => x87_handler!(|fpu| fpu.compare_for_flags(true)),
        Fcomip => x87_handler!(|fpu| fpu.compare_for_flags(true).and(fpu.pop(1))),
        Fucomi => x87_handler!(|fpu| fpu.compare_for_flags(false)),
        Fucomip => x87_handler!(|fpu| fpu.compare_for_flags(false).and(fpu.pop(1))),
        Fxam => x87_handler!(|fpu| fpu.examine()),
        Fsqrt => x87_handler!(|fpu| {
            fpu.limit_precision();
            fpu.unary(Context::square_root)
        }),
        Frndint => x87_handler!(|fpu| {
            fpu.unary(|context, value| {
                context.note_denormals(value, value);
                context.round_to_integral(value)
            })
        }),
        F2xm1 => x87_handler!(|fpu| fpu.unary(Context::exp2_minus_one)),
        Fyl2x => x87_handler!(|fpu| fpu.binary(1, |context, x, y| context.logarithm(y, x, false))),
        Fyl2xp1 => x87_handler!(|fpu| fpu.binary(1, |context, x, y| context.logarithm(y, x, true))),
        Fpatan => x87_handler!(|fpu| fpu.binary(1, |context, x, y| context.atan2(y, x))),
        Fscale => x87_handler!(|fpu| fpu.binary(0, scale)),
        Fprem => x87_handler!(|fpu| fpu.remainder(false)),
        Fprem1 => x87_handler!(|fpu| fpu.remainder(true)),
        Fsin => x87_handler!(|fpu| fpu.trigonometric(|[sine, ..]| (sine, None))),
        Fcos => x87_handler!(|fpu| fpu.trigonometric(|[_, cosine, _]| (cosine, None))),
        Fsincos => x87_handler!(|fpu| fpu.trigonometric(|[sine, cosine, _]| (sine, Some(cosine)))),
        Fptan => x87_handler!(|fpu| {
            fpu.trigonometric(|[.., tangent]| {
                (tangent, Some(if tangent.is_number() { Float::from_integer(1) } else { tangent }))
            })
        }),
        Fxtract => x87_handler!(|fpu| fpu.extract()),
        _ => return moves::handler(instruction).or_else(|| control::handler(instruction)),
    })
}

/// Computes the result of `fscale`.
fn scale(context: &mut Context, value: Float, power: Float) -> Float {
    if let Some(nan) = context.propagate_nan(value, power) {
        return nan;
    } else if power.class == Class::Infinite {
        let class = if power.negative { Class::Zero } else { Class::Infinite };
        return context.multiply(value, Float::special(class, false));
    }
    context.note_denormals(value, power);
    // Any power beyond 2^16 takes the result out of range.
    let far = if power.negative { -0x1_0000 } else { 0x1_0000 };
    let whole = Context { rounding: ROUND_TOWARD_ZERO, ..*context }
        .round_to_integer(power, -0x1_0000..0x1_0000);
    context.convert(value.scaled(whole.unwrap_or(far) as i32))
}

impl X87Op<'_> {
    /// Executes an addition, subtraction, multiplication or division.
    fn basic(
        &mut self,
        is_integer: bool,
        operation: fn(&mut Context, Float, Float) -> Float,
    ) -> Result {
        let target =
            if self.op.kind(0) == OperandKind::St { self.op.operands[0].number } else { 0 };
        let b = self.source(is_integer)?;
        let a = self.get(target);
        self.limit_precision();
        let result = operation(&mut self.context, a, b);
        self.set(target, result);
        Ok(())
    }

    fn unary(&mut self, operation: fn(&mut Context, Float) -> Float) -> Result {
        let value = self.get(0);
        let result = operation(&mut self.context, value);
        self.set(0, result);
        Ok(())
    }

    /// Computes a result from ST(0) and ST(1), stores it in ST(`depth`), and pops until that is the
    /// top.
    fn binary(
        &mut self,
        depth: u8,
        operation: impl FnOnce(&mut Context, Float, Float) -> Float,
    ) -> Result {
        let top = self.get(0);
        let next = self.get(1);
        let result = operation(&mut self.context, top, next);
        self.set(depth, result);
        self.pop(depth)
    }

    fn compare_with(&mut self, other: Float, is_signaling: bool) -> Result {
        let top = self.get(0);
        // C0, C2 and C3 lie where `sahf` turns them into CF, PF and ZF.
        let codes = (comparison_flags(self.context.compare(top, other, is_signaling)) << 8) as u16;
        self.set_condition_codes(C0 | C2 | C3, codes);
        Ok(())
    }

    fn compare(&mut self, is_integer: bool, is_signaling: bool, pops: u8) -> Result {
        let other = self.source(is_integer)?;
        self.compare_with(other, is_signaling).and(self.pop(pops))
    }

    fn compare_for_flags(&mut self, is_signaling: bool) -> Result {
        let other = self.source(false)?;
        let top = self.get(0);
        self.cpu.set_status(
            STATUS_FLAGS,
            comparison_flags(self.context.compare(top, other, is_signaling)),
        )
    }

    /// Executes `fxam`.
    fn examine(&mut self) -> Result {
        let value =
            Float::unpack(self.stack.registers[self.stack.physical_index(0)], Format::EXTENDED);
        let codes = match value.class {
            _ if !self.is_used(0) => C3 | C0,
            Class::Zero => C3,
            Class::Finite if value.denormal => C3 | C2,
            Class::Finite => C2,
            Class::Infinite => C2 | C0,
            Class::Nan => C0,
            Class::Unsupported => 0,
        };
        self.set_condition_codes(C0 | C2 | C3, codes);
        self.context.rounded_up = value.negative;
        Ok(())
    }

    /// Executes `fprem` or `fprem1`. The reduction always completes at once, where a real CPU may
    /// need several rounds.
    fn remainder(&mut self, to_nearest: bool) -> Result {
        let top = self.get(0);
        let next = self.get(1);
        let (rest, quotient) = self.context.remainder(top, next, to_nearest);
        self.set(0, rest);
        self.set_condition_codes(
            if rest.is_number() { C0 | C2 | C3 } else { C2 },
            (quotient as u16 & 4) << 6 | (quotient as u16 & 2) << 13,
        );
        self.context.rounded_up = quotient & 1 != 0;
        Ok(())
    }

    /// Replaces ST(0) with `first`, and pushes `second` if there is one.
    fn replace(&mut self, (first, second): (Float, Option<Float>)) -> Result {
        second.map_or(Ok(()), |second| self.push(second))?;
        self.set(second.is_some().into(), first);
        Ok(())
    }

    fn trigonometric(&mut self, pick: fn([Float; 3]) -> (Float, Option<Float>)) -> Result {
        // A stack overflow is detected before the angle is examined.
        let overflows = pick([Float::INDEFINITE; 3]).1.is_some() && self.is_used(7);
        let angle = self.get(0);
        let results = self.context.trigonometric(if overflows { Float::INDEFINITE } else { angle });
        self.set_condition_codes(C2, if results.is_none() { C2 } else { 0 });
        results.map_or(Ok(()), |results| self.replace(pick(results)))
    }

    /// Executes `fxtract`.
    fn extract(&mut self) -> Result {
        let value = self.get(0);
        self.context.note_denormals(value, value);
        self.context.flags |= if value.class == Class::Zero { ZERO_DIVIDE } else { 0 };
        let (exponent, significand) = match (self.context.propagate_nan(value, value), value.class)
        {
            (Some(nan), _) => (nan, nan),
            (_, Class::Finite) => {
                (Float::from_integer(value.exponent.into()), value.scaled(-value.exponent))
            }
            (_, class) => (Float::special(Class::Infinite, class == Class::Zero), value),
        };
        self.replace((exponent, Some(significand)))
    }
}
