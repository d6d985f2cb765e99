//! SSE's floating point.

use std::cmp::Ordering;

use iced_x86::{Instruction, Mnemonic};

use super::{lane, signed_lane, with_lane};
use crate::Cpu;
use crate::decode::{Handler, Kind, Op};
use crate::fault::{Fault, Result};
use crate::flags::STATUS;
use crate::float::{Class, Context, EARLY, Float, Format, INEXACT, NEAREST, TOWARDS_ZERO};
use crate::state::CR4_SIMD_FAULTS;

const DENORMALS_ARE_ZERO: u32 = 1 << 6;
const FLUSH_TO_ZERO: u32 = 1 << 15;

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    // Each instruction with the size and the count of its results, and then how one is made.
    macro_rules! table {
        ($($($name:ident $size:literal $count:literal),+ => $work:expr,)*) => {
            match instruction.mnemonic() {
                $($($name => return Some(|cpu, op| cpu.calculate(op, $size, $count, $work)),)+)*
                _ => {}
            }
        };
    }
    table! {
        Addps 4 4, Addss 4 1, Addpd 8 2, Addsd 8 1 => |it, at| it.binary(at, Context::add),
        Subps 4 4, Subss 4 1, Subpd 8 2, Subsd 8 1 => |it, at| it.binary(at, Context::subtract),
        Mulps 4 4, Mulss 4 1, Mulpd 8 2, Mulsd 8 1 => |it, at| it.binary(at, Context::multiply),
        Divps 4 4, Divss 4 1, Divpd 8 2, Divsd 8 1 => |it, at| it.binary(at, Context::divide),
        Sqrtps 4 4, Sqrtss 4 1, Sqrtpd 8 2, Sqrtsd 8 1 => |it, at| it.binary(at, |unit, _, b| unit.square_root(b)),
        Minps 4 4, Minss 4 1, Minpd 8 2, Minsd 8 1 => |it, at| it.choose(at, Ordering::Less),
        Maxps 4 4, Maxss 4 1, Maxpd 8 2, Maxsd 8 1 => |it, at| it.choose(at, Ordering::Greater),
        Cmpps 4 4, Cmpss 4 1, Cmppd 8 2, Cmpsd 8 1 => Work::test,
        Roundps 4 4, Roundss 4 1, Roundpd 8 2, Roundsd 8 1 => Work::round,
        Rcpps 4 4, Rcpss 4 1 => |it, at| it.estimate(at, |_, value| value),
        Rsqrtps 4 4, Rsqrtss 4 1 => |it, at| it.estimate(at, Context::square_root),
        Addsubps 4 4, Addsubpd 8 2 => |it, at| it.binary(at, [Context::subtract, Context::add][usize::from(at % 2)]),
        Haddps 4 4, Haddpd 8 2 => |it, at| it.neighbours(at, Context::add),
        Hsubps 4 4, Hsubpd 8 2 => |it, at| it.neighbours(at, Context::subtract),
        Dpps 4 4, Dppd 8 2 => Work::dot_product,
        Cvtss2sd 8 1, Cvtps2pd 8 2 => |it, at| it.resize(at, 4),
        Cvtsd2ss 4 1 => |it, at| it.resize(at, 8),
        Cvtpd2ps 4 4 => |it, at| if at < 2 { it.resize(at, 8) } else { 0 },
        Cvtsi2ss 4 1, Cvtsi2sd 8 1 => |it, at| it.of_integer(at, it.op.operands[1].size),
        Cvtdq2ps 4 4, Cvtpi2ps 4 2, Cvtdq2pd 8 2, Cvtpi2pd 8 2 => |it, at| it.of_integer(at, 4),
        Cvtps2dq 4 4, Cvtps2pi 4 2, Cvtss2si 0 1 => |it, at| it.integer(at, 4, false),
        Cvttps2dq 4 4, Cvttps2pi 4 2, Cvttss2si 0 1 => |it, at| it.integer(at, 4, true),
        Cvtpd2dq 4 4, Cvtpd2pi 4 2, Cvtsd2si 0 1 => |it, at| if at < 2 { it.integer(at, 8, false) } else { 0 },
        Cvttpd2dq 4 4, Cvttpd2pi 4 2, Cvttsd2si 0 1 => |it, at| if at < 2 { it.integer(at, 8, true) } else { 0 },
    }
    Some(match instruction.mnemonic() {
        Comiss => |cpu, op| cpu.compare_floats(op, 4, true),
        Comisd => |cpu, op| cpu.compare_floats(op, 8, true),
        Ucomiss => |cpu, op| cpu.compare_floats(op, 4, false),
        Ucomisd => |cpu, op| cpu.compare_floats(op, 8, false),
        _ => return None,
    })
}

type Binary = fn(&mut Context, Float, Float) -> Float;

/// One instruction's operands, and the size of its results.
struct Work<'a> {
    op: &'a Op,
    operands: [u128; 2],
    size: u8,
    context: Context,
    ignores_denormals: bool,
}

impl Work<'_> {
    fn read(&self, operand: usize, size: u8, at: u8) -> Float {
        let value = Float::unpack(lane(self.operands[operand], size, at).into(), Format::of(size));
        if value.denormal && self.ignores_denormals {
            Float::special(Class::Zero, value.negative)
        } else {
            value
        }
    }

    fn both(&self, at: u8) -> (Float, Float) {
        (self.read(0, self.size, at), self.read(1, self.size, at))
    }

    fn pack(&self, value: Float) -> u64 {
        value.pack(Format::of(self.size)) as u64
    }

    fn apply(&mut self, work: Binary, (a, b): (Float, Float)) -> u64 {
        let result = work(&mut self.context, a, b);
        self.pack(result)
    }

    fn binary(&mut self, at: u8, work: Binary) -> u64 {
        self.apply(work, self.both(at))
    }

    fn neighbours(&mut self, at: u8, work: Binary) -> u64 {
        let pairs = 8 / self.size;
        let [a, b] =
            [0, 1].map(|next| self.read((at / pairs).into(), self.size, at % pairs * 2 + next));
        self.apply(work, (a, b))
    }

    /// The first if it is on the `wanted` side of the second, and in every other case the second.
    fn choose(&mut self, at: u8, wanted: Ordering) -> u64 {
        let (a, b) = self.both(at);
        let takes_first = self.context.compare(a, b, true) == Some(wanted);
        self.pack(if takes_first { a } else { b })
    }

    fn test(&mut self, at: u8) -> u64 {
        let ((a, b), predicate) = (self.both(at), self.op.immediate);
        let order = self.context.compare(a, b, matches!(predicate & 3, 1 | 2));
        let tests = [Ordering::is_eq, Ordering::is_lt, Ordering::is_le, |_| false];
        let holds = order.map_or(predicate & 3 == 3, tests[predicate as usize & 3]);
        u64::from(holds != (predicate & 4 != 0)).wrapping_neg()
    }

    fn round(&mut self, at: u8) -> u64 {
        let mode = self.op.immediate as u8;
        self.context.rounding = if mode & 4 == 0 { mode & 3 } else { self.context.rounding };
        let result = self.binary(at, |context, _, b| context.round_to_whole(b));
        self.context.flags &= if mode & 8 == 0 { u8::MAX } else { !INEXACT };
        result
    }

    /// One over `first` of the element. Processors give 12 bits of it, and no flags.
    fn estimate(&mut self, at: u8, first: fn(&mut Context, Float) -> Float) -> u64 {
        let mut context =
            Context { flushes_to_zero: true, ..Context::new(Format::of(4), NEAREST, u8::MAX) };
        self.ignores_denormals = true;
        let divisor = first(&mut context, self.both(at).1);
        self.pack(context.divide(Float::from_integer(1), divisor))
    }

    fn dot_product(&mut self, at: u8) -> u64 {
        let mut terms = [0; 4];
        for index in (0..16 / self.size).filter(|index| self.op.immediate >> (4 + index) & 1 != 0) {
            terms[usize::from(index)] = self.binary(index, Context::multiply);
        }
        let mut add = |a: u64, b: u64| {
            self.operands = [a.into(), b.into()];
            self.binary(0, Context::add)
        };
        let mut sum = add(terms[0], terms[1]);
        if self.size == 4 {
            self.operands = [terms[2].into(), terms[3].into()];
            self.operands = [sum.into(), self.binary(0, Context::add).into()];
            sum = self.binary(0, Context::add);
        }
        if self.op.immediate >> at & 1 != 0 { sum } else { 0 }
    }

    fn resize(&mut self, at: u8, from: u8) -> u64 {
        let value = self.read(1, from, at);
        self.context.note_denormals(value, value);
        self.apply(|context, value, _| context.convert(value), (value, value))
    }

    fn of_integer(&mut self, at: u8, from: u8) -> u64 {
        let value =
            self.context.convert(Float::from_integer(signed_lane(self.operands[1], from, at)));
        self.pack(value)
    }

    fn integer(&mut self, at: u8, from: u8, truncates: bool) -> u64 {
        self.context.rounding = if truncates { TOWARDS_ZERO } else { self.context.rounding };
        self.context.integer(self.read(1, from, at), self.size)
    }
}

impl Cpu {
    fn begin<'a>(&mut self, op: &'a Op, size: u8) -> Result<Work<'a>> {
        let mxcsr = self.state.fpu.mxcsr;
        let context =
            Context::new(Format::of(size), (mxcsr >> 13) as u8 & 3, (mxcsr >> 7) as u8 & 0x3f);
        let context = Context { flushes_to_zero: mxcsr & FLUSH_TO_ZERO != 0, ..context };
        let operands = [self.vector(op, 0)?, self.vector(op, 1)?];
        Ok(Work { op, operands, size, context, ignores_denormals: mxcsr & DENORMALS_ARE_ZERO != 0 })
    }

    /// Sets the exception flags, and faults for one that is not masked.
    fn conclude(&mut self, Context { flags, masked, .. }: Context) -> Result {
        self.state.fpu.mxcsr |=
            u32::from(if flags & EARLY & !masked != 0 { flags & EARLY } else { flags });
        let fault = if self.state.control[4] & CR4_SIMD_FAULTS != 0 {
            Fault::SIMD
        } else {
            Fault::UNDEFINED
        };
        fault.unless(flags & !masked == 0)
    }

    /// Replaces the first `count` elements. A `size` of zero is that of a general register.
    fn calculate<'a>(
        &mut self,
        op: &'a Op,
        size: u8,
        count: u8,
        element: fn(&mut Work<'a>, u8) -> u64,
    ) -> Result {
        self.simd(op, |cpu| {
            let size = if op.kind(0) == Kind::Register { op.width() } else { size };
            let mut work = cpu.begin(op, size)?;
            let operands = work.operands;
            let result = (0..count).fold(operands[0], |all, at| {
                work.operands = operands;
                with_lane(all, size, at, element(&mut work, at))
            });
            cpu.conclude(work.context)?;
            cpu.set_vector(op, result)
        })
    }

    fn compare_floats(&mut self, op: &Op, size: u8, is_strict: bool) -> Result {
        self.simd(op, |cpu| {
            let mut work = cpu.begin(op, size)?;
            let (a, b) = work.both(0);
            let order = work.context.compare(a, b, is_strict);
            cpu.conclude(work.context)?;
            cpu.set_status(STATUS, crate::flags::of_order(order))
        })
    }
}
