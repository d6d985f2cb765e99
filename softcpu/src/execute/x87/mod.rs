//! The x87's arithmetic.
//!
//! An overflow or an underflow that is not masked is reported, but leaves the masked result in its
//! register, and not one with a wrapped exponent.

/// A handler from what it does with its [`Work`].
macro_rules! job {
    ($job:expr) => {
        |cpu, op| cpu.x87(op, $job)
    };
}

mod control;
mod moves;
mod work;

use iced_x86::{Instruction, Mnemonic};

use self::work::{C0, C2, C3, Work};
use crate::decode::{Handler, Kind};
use crate::fault::Result;
use crate::flags::{STATUS, of_order};
use crate::float::{Class, Context, Float, Format, TOWARDS_ZERO, ZERO_DIVIDE};

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    // Each operation's plain form, the one that pops, and the one on an integer.
    macro_rules! table {
        ($($plain:ident $pops:ident $integer:ident => $work:expr,)*) => {
            match instruction.mnemonic() {
                $($plain => return Some(job!(|it| it.basic(false, $work))),
                $pops => return Some(job!(|it| it.basic(false, $work).and(it.pop(1)))),
                $integer => return Some(job!(|it| it.basic(true, $work))),)*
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
        Fcom => job!(|it| it.compare(false, true, 0)),
        Fcomp => job!(|it| it.compare(false, true, 1)),
        Fcompp => job!(|it| it.compare(false, true, 2)),
        Fucom => job!(|it| it.compare(false, false, 0)),
        Fucomp => job!(|it| it.compare(false, false, 1)),
        Fucompp => job!(|it| it.compare(false, false, 2)),
        Ficom => job!(|it| it.compare(true, true, 0)),
        Ficomp => job!(|it| it.compare(true, true, 1)),
        Ftst => job!(|it| it.compare_with(Float::from_integer(0), true)),
        Fcomi => job!(|it| it.compare_for_flags(true)),
        Fcomip => job!(|it| it.compare_for_flags(true).and(it.pop(1))),
        Fucomi => job!(|it| it.compare_for_flags(false)),
        Fucomip => job!(|it| it.compare_for_flags(false).and(it.pop(1))),
        Fxam => job!(|it| it.examine()),
        Fsqrt => job!(|it| {
            it.limit_precision();
            it.unary(Context::square_root)
        }),
        Frndint => job!(|it| {
            it.unary(|context, value| {
                context.note_denormals(value, value);
                context.round_to_whole(value)
            })
        }),
        F2xm1 => job!(|it| it.unary(Context::power_of_two_less_one)),
        Fyl2x => job!(|it| it.of_two(1, |context, x, y| context.logarithm(y, x, false))),
        Fyl2xp1 => job!(|it| it.of_two(1, |context, x, y| context.logarithm(y, x, true))),
        Fpatan => job!(|it| it.of_two(1, |context, x, y| context.angle(y, x))),
        Fscale => job!(|it| it.of_two(0, scale)),
        Fprem => job!(|it| it.remainder(false)),
        Fprem1 => job!(|it| it.remainder(true)),
        Fsin => job!(|it| it.circular(|[sine, ..]| (sine, None))),
        Fcos => job!(|it| it.circular(|[_, cosine, _]| (cosine, None))),
        Fsincos => job!(|it| it.circular(|[sine, cosine, _]| (sine, Some(cosine)))),
        Fptan => job!(|it| {
            it.circular(|[.., tangent]| {
                (tangent, Some(if tangent.is_number() { Float::from_integer(1) } else { tangent }))
            })
        }),
        Fxtract => job!(|it| it.extract()),
        _ => return moves::handler(instruction).or_else(|| control::handler(instruction)),
    })
}

fn scale(context: &mut Context, value: Float, power: Float) -> Float {
    if let Some(nan) = context.propagate(value, power) {
        return nan;
    } else if power.class == Class::Infinite {
        let class = if power.negative { Class::Zero } else { Class::Infinite };
        return context.multiply(value, Float::special(class, false));
    }
    context.note_denormals(value, power);
    // Past 2^16, any power leaves the range.
    let far = if power.negative { -0x1_0000 } else { 0x1_0000 };
    let whole =
        Context { rounding: TOWARDS_ZERO, ..*context }.round_to_integer(power, -0x1_0000..0x1_0000);
    context.convert(value.scaled(whole.unwrap_or(far) as i32))
}

impl Work<'_> {
    fn basic(&mut self, is_integer: bool, work: fn(&mut Context, Float, Float) -> Float) -> Result {
        let target = if self.op.kind(0) == Kind::Stack { self.op.operands[0].number } else { 0 };
        let (b, a) = (self.source(is_integer)?, self.get(target));
        self.limit_precision();
        let result = work(&mut self.context, a, b);
        self.set(target, result);
        Ok(())
    }

    fn unary(&mut self, work: fn(&mut Context, Float) -> Float) -> Result {
        let value = self.get(0);
        let result = work(&mut self.context, value);
        self.set(0, result);
        Ok(())
    }

    /// From the top and the next. The result goes to `depth`, which then is the top.
    fn of_two(
        &mut self,
        depth: u8,
        work: impl FnOnce(&mut Context, Float, Float) -> Float,
    ) -> Result {
        let (top, next) = (self.get(0), self.get(1));
        let result = work(&mut self.context, top, next);
        self.set(depth, result);
        self.pop(depth)
    }

    fn compare_with(&mut self, other: Float, is_strict: bool) -> Result {
        let top = self.get(0);
        // The codes lie where `sahf` turns them into the flags.
        let codes = (of_order(self.context.compare(top, other, is_strict)) << 8) as u16;
        self.set_codes(C0 | C2 | C3, codes);
        Ok(())
    }

    fn compare(&mut self, is_integer: bool, is_strict: bool, pops: u8) -> Result {
        let other = self.source(is_integer)?;
        self.compare_with(other, is_strict).and(self.pop(pops))
    }

    fn compare_for_flags(&mut self, is_strict: bool) -> Result {
        let (other, top) = (self.source(false)?, self.get(0));
        self.cpu.set_status(STATUS, of_order(self.context.compare(top, other, is_strict)))
    }

    fn examine(&mut self) -> Result {
        let value = Float::unpack(self.stack.registers[self.stack.place(0)], Format::EXTENDED);
        let codes = match value.class {
            _ if !self.is_used(0) => C3 | C0,
            Class::Zero => C3,
            Class::Finite if value.denormal => C3 | C2,
            Class::Finite => C2,
            Class::Infinite => C2 | C0,
            Class::Nan => C0,
            Class::Unsupported => 0,
        };
        self.set_codes(C0 | C2 | C3, codes);
        self.context.rounded_up = value.negative;
        Ok(())
    }

    /// It always finishes in one go, where processors may take several.
    fn remainder(&mut self, to_nearest: bool) -> Result {
        let (top, next) = (self.get(0), self.get(1));
        let (rest, quotient) = self.context.remainder(top, next, to_nearest);
        self.set(0, rest);
        self.set_codes(
            if rest.is_number() { C0 | C2 | C3 } else { C2 },
            (quotient as u16 & 4) << 6 | (quotient as u16 & 2) << 13,
        );
        self.context.rounded_up = quotient & 1 != 0;
        Ok(())
    }

    /// Replaces the top by `first`, and pushes `second` if there is one.
    fn replace(&mut self, (first, second): (Float, Option<Float>)) -> Result {
        second.map_or(Ok(()), |second| self.push(second))?;
        self.set(second.is_some().into(), first);
        Ok(())
    }

    fn circular(&mut self, pick: fn([Float; 3]) -> (Float, Option<Float>)) -> Result {
        // A full stack is found out before the angle is looked at.
        let overflows = pick([Float::INDEFINITE; 3]).1.is_some() && self.is_used(7);
        let angle = self.get(0);
        let results = self.context.circular(if overflows { Float::INDEFINITE } else { angle });
        self.set_codes(C2, if results.is_none() { C2 } else { 0 });
        results.map_or(Ok(()), |results| self.replace(pick(results)))
    }

    fn extract(&mut self) -> Result {
        let value = self.get(0);
        self.context.note_denormals(value, value);
        self.context.flags |= if value.class == Class::Zero { ZERO_DIVIDE } else { 0 };
        let (exponent, significand) = match (self.context.propagate(value, value), value.class) {
            (Some(nan), _) => (nan, nan),
            (_, Class::Finite) => {
                (Float::from_integer(value.exponent.into()), value.scaled(-value.exponent))
            }
            (_, class) => (Float::special(Class::Infinite, class == Class::Zero), value),
        };
        self.replace((exponent, Some(significand)))
    }
}
