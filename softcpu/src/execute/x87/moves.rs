//! x87 loads, stores, exchanges and conditional moves.
//!
//! See the Intel SDM, Vol. 1, chapter "Programming with the x87 FPU".

use iced_x86::{Instruction, Mnemonic, OpKind};

use super::context::X87Op;
use crate::decode::{Handler, OperandKind};
use crate::exception::Result;
use crate::flags::condition_holds;
use crate::softfloat::{
    DENORMAL, Float, Format, LN_2, LOG2_10, LOG2_E, LOG10_2, PI, ROUND_TOWARD_ZERO,
};

const SIGN_BIT: u128 = 1 << 79;
const BCD_DIGITS: u32 = 18;

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    let is_converted =
        instruction.op0_kind() == OpKind::Memory && instruction.memory_size().size() < 10;
    Some(match instruction.mnemonic() {
        Fld if is_converted => x87_handler!(|fpu| {
            let value = fpu.source(false)?;
            // A denormal is loaded even if the denormal exception is unmasked.
            fpu.context.masked |= DENORMAL;
            fpu.context.note_denormals(value, value);
            let value = fpu.context.convert(value);
            fpu.push(value)
        }),
        Fld => x87_handler!(|fpu| {
            let bits = if fpu.op.kind(0) == OperandKind::Memory {
                fpu.load()?
            } else {
                fpu.bits(fpu.depth())
            };
            fpu.decrement_top();
            fpu.set_result(0, bits);
            Ok(())
        }),
        Fild => x87_handler!(|fpu| fpu.source(true).and_then(|value| fpu.push(value))),
        Fbld => x87_handler!(|fpu| {
            let bits = fpu.load()?;
            let magnitude = (0..BCD_DIGITS)
                .map(|digit| (bits >> (4 * digit) & 15) as u64 * 10_u64.pow(digit))
                .sum();
            fpu.push(Float::new(bits & SIGN_BIT != 0, 63, magnitude))
        }),
        Fldz => x87_handler!(|fpu| fpu.push(Float::from_integer(0))),
        Fld1 => x87_handler!(|fpu| fpu.push(Float::from_integer(1))),
        Fldpi => x87_handler!(|fpu| fpu.push_constant(PI)),
        Fldln2 => x87_handler!(|fpu| fpu.push_constant(LN_2)),
        Fldl2e => x87_handler!(|fpu| fpu.push_constant(LOG2_E)),
        Fldl2t => x87_handler!(|fpu| fpu.push_constant(LOG2_10)),
        Fldlg2 => x87_handler!(|fpu| fpu.push_constant(LOG10_2)),
        Fst => x87_handler!(|fpu| fpu.store_float()),
        Fstp => x87_handler!(|fpu| fpu.store_float().and(fpu.pop(1))),
        Fstpnce => x87_handler!(
            |fpu| if fpu.is_used(0) { fpu.store_float() } else { Ok(()) }.and(fpu.pop(1))
        ),
        Fist => x87_handler!(|fpu| fpu.store_integer()),
        Fistp => x87_handler!(|fpu| fpu.store_integer().and(fpu.pop(1))),
        Fisttp => x87_handler!(|fpu| {
            fpu.context.rounding = ROUND_TOWARD_ZERO;
            fpu.store_integer().and(fpu.pop(1))
        }),
        Fbstp => x87_handler!(|fpu| {
            let value = fpu.get(0);
            let limit = 10_i128.pow(BCD_DIGITS);
            let digits = |magnitude: u64| {
                (0..BCD_DIGITS)
                    .map(|at| u128::from(magnitude / 10_u64.pow(at) % 10) << (4 * at))
                    .sum::<u128>()
            };
            let whole = fpu.context.round_to_integer(value, 1 - limit..limit);
            let bits = whole.map(|whole| {
                digits(whole.unsigned_abs()) | if value.negative { SIGN_BIT } else { 0 }
            });
            fpu.store(bits.unwrap_or(Float::INDEFINITE.pack(Format::EXTENDED))).and(fpu.pop(1))
        }),
        Fxch => x87_handler!(|fpu| {
            let top = fpu.bits(0);
            let other = fpu.bits(fpu.depth());
            fpu.set_bits(fpu.depth(), top);
            fpu.set_bits(0, other);
            Ok(())
        }),
        Fchs => x87_handler!(|fpu| fpu.change_bits(|bits| bits ^ SIGN_BIT)),
        Fabs => x87_handler!(|fpu| fpu.change_bits(|bits| bits & !SIGN_BIT)),
        Ffree => x87_handler!(|fpu| fpu.free().and(fpu.pop(0))),
        Ffreep => x87_handler!(|fpu| fpu.free().and(fpu.pop(1))),
        Fcmovb => x87_handler!(|fpu| fpu.move_if(2)),
        Fcmovnb => x87_handler!(|fpu| fpu.move_if(3)),
        Fcmove => x87_handler!(|fpu| fpu.move_if(4)),
        Fcmovne => x87_handler!(|fpu| fpu.move_if(5)),
        Fcmovbe => x87_handler!(|fpu| fpu.move_if(6)),
        Fcmovnbe => x87_handler!(|fpu| fpu.move_if(7)),
        Fcmovu => x87_handler!(|fpu| fpu.move_if(10)),
        Fcmovnu => x87_handler!(|fpu| fpu.move_if(11)),
        _ => return None,
    })
}

impl X87Op<'_> {
    /// Pushes a constant, which is rounded as the control word says but raises no exception.
    fn push_constant(&mut self, (exponent, wide): (i32, u128)) -> Result {
        let mut scratch = self.context;
        self.push(scratch.round(false, exponent, wide))
    }

    fn store_float(&mut self) -> Result {
        let bits = self.bits(0);
        if self.op.kind(0) == OperandKind::St {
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
        self.set_result(0, bits);
        Ok(())
    }

    fn free(&mut self) -> Result {
        self.stack.valid_tags &= !(1 << self.stack.physical_index(self.depth()));
        Ok(())
    }

    fn move_if(&mut self, condition: u8) -> Result {
        let both = [self.bits(0), self.bits(self.depth())];
        self.context.rounded_up =
            self.stack.status & super::context::C1 != 0 && self.context.flags == 0;
        self.set_result(0, both[usize::from(condition_holds(condition, self.cpu.state.rflags))]);
        Ok(())
    }
}
