//! Loading and storing x87 values.

use iced_x86::{Instruction, Mnemonic, OpKind};

use super::work::Work;
use crate::decode::{Handler, Kind};
use crate::fault::Result;
use crate::flags::holds;
use crate::float::{DENORMAL, Float, Format, LN_2, LOG2_10, LOG2_E, LOG10_2, PI, TOWARDS_ZERO};

const SIGN: u128 = 1 << 79;
const DIGITS: u32 = 18;

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    let is_converted =
        instruction.op0_kind() == OpKind::Memory && instruction.memory_size().size() < 10;
    Some(match instruction.mnemonic() {
        Fld if is_converted => job!(|it| {
            let value = it.source(false)?;
            // A denormal is loaded even if its exception is not masked.
            it.context.masked |= DENORMAL;
            it.context.note_denormals(value, value);
            let value = it.context.convert(value);
            it.push(value)
        }),
        Fld => job!(|it| {
            let bits = if it.op.kind(0) == Kind::Memory { it.load()? } else { it.bits(it.depth()) };
            it.grow();
            it.result(0, bits);
            Ok(())
        }),
        Fild => job!(|it| it.source(true).and_then(|value| it.push(value))),
        Fbld => job!(|it| {
            let bits = it.load()?;
            let size = (0..DIGITS)
                .map(|digit| (bits >> (4 * digit) & 15) as u64 * 10_u64.pow(digit))
                .sum();
            it.push(Float::new(bits & SIGN != 0, 63, size))
        }),
        Fldz => job!(|it| it.push(Float::from_integer(0))),
        Fld1 => job!(|it| it.push(Float::from_integer(1))),
        Fldpi => job!(|it| it.push_constant(PI)),
        Fldln2 => job!(|it| it.push_constant(LN_2)),
        Fldl2e => job!(|it| it.push_constant(LOG2_E)),
        Fldl2t => job!(|it| it.push_constant(LOG2_10)),
        Fldlg2 => job!(|it| it.push_constant(LOG10_2)),
        Fst => job!(|it| it.store_float()),
        Fstp => job!(|it| it.store_float().and(it.pop(1))),
        Fstpnce => job!(|it| if it.is_used(0) { it.store_float() } else { Ok(()) }.and(it.pop(1))),
        Fist => job!(|it| it.store_integer()),
        Fistp => job!(|it| it.store_integer().and(it.pop(1))),
        Fisttp => job!(|it| {
            it.context.rounding = TOWARDS_ZERO;
            it.store_integer().and(it.pop(1))
        }),
        Fbstp => job!(|it| {
            let (value, limit) = (it.get(0), 10_i128.pow(DIGITS));
            let digits = |size: u64| {
                (0..DIGITS)
                    .map(|at| u128::from(size / 10_u64.pow(at) % 10) << (4 * at))
                    .sum::<u128>()
            };
            let whole = it.context.round_to_integer(value, 1 - limit..limit);
            let bits = whole
                .map(|whole| digits(whole.unsigned_abs()) | if value.negative { SIGN } else { 0 });
            it.store(bits.unwrap_or(Float::INDEFINITE.pack(Format::EXTENDED))).and(it.pop(1))
        }),
        Fxch => job!(|it| {
            let (top, other) = (it.bits(0), it.bits(it.depth()));
            it.set_bits(it.depth(), top);
            it.set_bits(0, other);
            Ok(())
        }),
        Fchs => job!(|it| it.change_bits(|bits| bits ^ SIGN)),
        Fabs => job!(|it| it.change_bits(|bits| bits & !SIGN)),
        Ffree => job!(|it| it.free().and(it.pop(0))),
        Ffreep => job!(|it| it.free().and(it.pop(1))),
        Fcmovb => job!(|it| it.move_if(2)),
        Fcmovnb => job!(|it| it.move_if(3)),
        Fcmove => job!(|it| it.move_if(4)),
        Fcmovne => job!(|it| it.move_if(5)),
        Fcmovbe => job!(|it| it.move_if(6)),
        Fcmovnbe => job!(|it| it.move_if(7)),
        Fcmovu => job!(|it| it.move_if(10)),
        Fcmovnu => job!(|it| it.move_if(11)),
        _ => return None,
    })
}

impl Work<'_> {
    /// It is rounded, but raises nothing.
    fn push_constant(&mut self, (exponent, wide): (i32, u128)) -> Result {
        self.push({ self.context }.round(false, exponent, wide))
    }

    fn store_float(&mut self) -> Result {
        let bits = self.bits(0);
        if self.op.kind(0) == Kind::Stack {
            self.set_bits(self.depth(), bits);
            return Ok(());
        } else if self.op.width() == 10 {
            return self.store(bits);
        }
        self.context.format = Format::of(self.op.width());
        let value = self.context.convert(Float::unpack(bits, Format::EXTENDED));
        self.store(value.pack(self.context.format))
    }

    fn store_integer(&mut self) -> Result {
        let value = self.get(0);
        let integer = self.context.integer(value, self.op.width());
        self.store(integer.into())
    }

    fn change_bits(&mut self, change: fn(u128) -> u128) -> Result {
        let bits = change(self.bits(0));
        self.result(0, bits);
        Ok(())
    }

    fn free(&mut self) -> Result {
        self.stack.used &= !(1 << self.stack.place(self.depth()));
        Ok(())
    }

    fn move_if(&mut self, condition: u8) -> Result {
        let both = [self.bits(0), self.bits(self.depth())];
        self.context.rounded_up =
            self.stack.status & super::work::C1 != 0 && self.context.flags == 0;
        self.result(0, both[usize::from(holds(condition, self.cpu.state.rflags))]);
        Ok(())
    }
}
