//! SSE floating-point arithmetic, comparisons and conversions, under the control of MXCSR.
//!
//! See the Intel SDM, Vol. 1, chapter "Programming with Intel Streaming SIMD Extensions (Intel
//! SSE)" and the two chapters that follow it.

use std::cmp::Ordering;

use iced_x86::{Instruction, Mnemonic};

use super::{lane, signed_lane, with_lane};
use crate::Cpu;
use crate::decode::{Handler, Op, OperandKind};
use crate::exception::{Exception, Result};
use crate::flags::STATUS_FLAGS;
use crate::softfloat::{
    Class, Context, Float, Format, INEXACT, PRE_COMPUTATION, ROUND_NEAREST, ROUND_TOWARD_ZERO,
};
use crate::state::CR4_OSXMMEXCPT;

const MXCSR_DAZ: u32 = 1 << 6;
const MXCSR_FTZ: u32 = 1 << 15;

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    // Each row lists instructions with the size and number of their result lanes, and then the
    // function that computes one lane.
    macro_rules! table {
        ($($($name:ident $size:literal $count:literal),+ => $operation:expr,)*) => {
            match instruction.mnemonic() {
                $($($name => return Some(|cpu, op| cpu.compute_lanes(op, $size, $count, $operation)),)+)*
                _ => {}
            }
        };
    }
    table! {
        Addps 4 4, Addss 4 1, Addpd 8 2, Addsd 8 1 => |sse, index| sse.binary(index, Context::add),
        Subps 4 4, Subss 4 1, Subpd 8 2, Subsd 8 1 => |sse, index| sse.binary(index, Context::subtract),
        Mulps 4 4, Mulss 4 1, Mulpd 8 2, Mulsd 8 1 => |sse, index| sse.binary(index, Context::multiply),
        Divps 4 4, Divss 4 1, Divpd 8 2, Divsd 8 1 => |sse, index| sse.binary(index, Context::divide),
        Sqrtps 4 4, Sqrtss 4 1, Sqrtpd 8 2, Sqrtsd 8 1 => |sse, index| sse.binary(index, |context, _, b| context.square_root(b)),
        Minps 4 4, Minss 4 1, Minpd 8 2, Minsd 8 1 => |sse, index| sse.min_max(index, Ordering::Less),
        Maxps 4 4, Maxss 4 1, Maxpd 8 2, Maxsd 8 1 => |sse, index| sse.min_max(index, Ordering::Greater),
        Cmpps 4 4, Cmpss 4 1, Cmppd 8 2, Cmpsd 8 1 => SseOp::test,
        Roundps 4 4, Roundss 4 1, Roundpd 8 2, Roundsd 8 1 => SseOp::round,
        Rcpps 4 4, Rcpss 4 1 => |sse, index| sse.reciprocal(index, |_, value| value),
        Rsqrtps 4 4, Rsqrtss 4 1 => |sse, index| sse.reciprocal(index, Context::square_root),
        Addsubps 4 4, Addsubpd 8 2 => |sse, index| sse.binary(index, [Context::subtract, Context::add][usize::from(index % 2)]),
        Haddps 4 4, Haddpd 8 2 => |sse, index| sse.horizontal(index, Context::add),
        Hsubps 4 4, Hsubpd 8 2 => |sse, index| sse.horizontal(index, Context::subtract),
        Dpps 4 4, Dppd 8 2 => SseOp::dot_product,
        Cvtss2sd 8 1, Cvtps2pd 8 2 => |sse, index| sse.convert_float(index, 4),
        Cvtsd2ss 4 1 => |sse, index| sse.convert_float(index, 8),
        Cvtpd2ps 4 4 => |sse, index| if index < 2 { sse.convert_float(index, 8) } else { 0 },
        Cvtsi2ss 4 1, Cvtsi2sd 8 1 => |sse, index| sse.convert_integer(index, sse.op.operands[1].size),
        Cvtdq2ps 4 4, Cvtpi2ps 4 2, Cvtdq2pd 8 2, Cvtpi2pd 8 2 => |sse, index| sse.convert_integer(index, 4),
        Cvtps2dq 4 4, Cvtps2pi 4 2, Cvtss2si 0 1 => |sse, index| sse.integer(index, 4, false),
        Cvttps2dq 4 4, Cvttps2pi 4 2, Cvttss2si 0 1 => |sse, index| sse.integer(index, 4, true),
        Cvtpd2dq 4 4, Cvtpd2pi 4 2, Cvtsd2si 0 1 => |sse, index| if index < 2 { sse.integer(index, 8, false) } else { 0 },
        Cvttpd2dq 4 4, Cvttpd2pi 4 2, Cvttsd2si 0 1 => |sse, index| if index < 2 { sse.integer(index, 8, true) } else { 0 },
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

/// The operands, result lane size and floating-point context of one SSE instruction.
struct SseOp<'a> {
    op: &'a Op,
    operands: [u128; 2],
    size: u8,
    context: Context,
    denormals_are_zero: bool,
}

impl SseOp<'_> {
    fn read(&self, operand: usize, size: u8, index: u8) -> Float {
        let value =
            Float::unpack(lane(self.operands[operand], size, index).into(), Format::of(size));
        if value.denormal && self.denormals_are_zero {
            Float::special(Class::Zero, value.negative)
        } else {
            value
        }
    }

    fn both(&self, index: u8) -> (Float, Float) {
        (self.read(0, self.size, index), self.read(1, self.size, index))
    }

    fn pack(&self, value: Float) -> u64 {
        value.pack(Format::of(self.size)) as u64
    }

    fn apply(&mut self, operation: Binary, (a, b): (Float, Float)) -> u64 {
        let result = operation(&mut self.context, a, b);
        self.pack(result)
    }

    fn binary(&mut self, index: u8, operation: Binary) -> u64 {
        self.apply(operation, self.both(index))
    }

    fn horizontal(&mut self, index: u8, operation: Binary) -> u64 {
        let pairs = 8 / self.size;
        let [a, b] = [0, 1]
            .map(|next| self.read((index / pairs).into(), self.size, index % pairs * 2 + next));
        self.apply(operation, (a, b))
    }

    /// Executes one lane of `min` or `max`: returns the first operand if it compares as `wanted` to
    /// the second, and the second in every other case, including NaNs.
    fn min_max(&mut self, index: u8, wanted: Ordering) -> u64 {
        let (a, b) = self.both(index);
        let takes_first = self.context.compare(a, b, true) == Some(wanted);
        self.pack(if takes_first { a } else { b })
    }

    fn test(&mut self, index: u8) -> u64 {
        let (a, b) = self.both(index);
        let predicate = self.op.immediate;
        let order = self.context.compare(a, b, matches!(predicate & 3, 1 | 2));
        let tests = [Ordering::is_eq, Ordering::is_lt, Ordering::is_le, |_| false];
        let condition_holds = order.map_or(predicate & 3 == 3, tests[predicate as usize & 3]);
        u64::from(condition_holds != (predicate & 4 != 0)).wrapping_neg()
    }

    fn round(&mut self, index: u8) -> u64 {
        let mode = self.op.immediate as u8;
        self.context.rounding = if mode & 4 == 0 { mode & 3 } else { self.context.rounding };
        let result = self.binary(index, |context, _, b| context.round_to_integral(b));
        self.context.flags &= if mode & 8 == 0 { u8::MAX } else { !INEXACT };
        result
    }

    /// Returns the reciprocal of `first` applied to the lane, for `rcp` and `rsqrt`. Real CPUs give
    /// only 12 bits of it, and set no flags.
    fn reciprocal(&mut self, index: u8, first: fn(&mut Context, Float) -> Float) -> u64 {
        let mut context = Context {
            flushes_to_zero: true,
            ..Context::new(Format::of(4), ROUND_NEAREST, u8::MAX)
        };
        self.denormals_are_zero = true;
        let divisor = first(&mut context, self.both(index).1);
        self.pack(context.divide(Float::from_integer(1), divisor))
    }

    /// Computes one lane of `dpps` or `dppd`.
    fn dot_product(&mut self, index: u8) -> u64 {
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
        if self.op.immediate >> index & 1 != 0 { sum } else { 0 }
    }

    fn convert_float(&mut self, index: u8, from: u8) -> u64 {
        let value = self.read(1, from, index);
        self.context.note_denormals(value, value);
        self.apply(|context, value, _| context.convert(value), (value, value))
    }

    fn convert_integer(&mut self, index: u8, from: u8) -> u64 {
        let value =
            self.context.convert(Float::from_integer(signed_lane(self.operands[1], from, index)));
        self.pack(value)
    }

    fn integer(&mut self, index: u8, from: u8, truncates: bool) -> u64 {
        self.context.rounding = if truncates { ROUND_TOWARD_ZERO } else { self.context.rounding };
        self.context.integer(self.read(1, from, index), self.size)
    }
}

impl Cpu {
    fn begin_sse_op<'a>(&mut self, op: &'a Op, size: u8) -> Result<SseOp<'a>> {
        let mxcsr = self.state.fpu.mxcsr;
        let context =
            Context::new(Format::of(size), (mxcsr >> 13) as u8 & 3, (mxcsr >> 7) as u8 & 0x3f);
        let context = Context { flushes_to_zero: mxcsr & MXCSR_FTZ != 0, ..context };
        let operands = [self.vector(op, 0)?, self.vector(op, 1)?];
        Ok(SseOp { op, operands, size, context, denormals_are_zero: mxcsr & MXCSR_DAZ != 0 })
    }

    /// Records the exception flags in MXCSR. An unmasked one raises #XM, or #UD without
    /// CR4.OSXMMEXCPT.
    fn finish_sse_op(&mut self, Context { flags, masked, .. }: Context) -> Result {
        self.state.fpu.mxcsr |= u32::from(if flags & PRE_COMPUTATION & !masked != 0 {
            flags & PRE_COMPUTATION
        } else {
            flags
        });
        let fault =
            if self.state.control[4] & CR4_OSXMMEXCPT != 0 { Exception::XM } else { Exception::UD };
        fault.raise_unless(flags & !masked == 0)
    }

    /// Computes the first `count` lanes of the destination. A `size` of zero stands for the size of
    /// a general register destination.
    fn compute_lanes<'a>(
        &mut self,
        op: &'a Op,
        size: u8,
        count: u8,
        element: fn(&mut SseOp<'a>, u8) -> u64,
    ) -> Result {
        self.simd(op, |cpu| {
            let size = if op.kind(0) == OperandKind::Register { op.width() } else { size };
            let mut sse = cpu.begin_sse_op(op, size)?;
            let operands = sse.operands;
            let result = (0..count).fold(operands[0], |all, index| {
                sse.operands = operands;
                with_lane(all, size, index, element(&mut sse, index))
            });
            cpu.finish_sse_op(sse.context)?;
            cpu.set_vector(op, result)
        })
    }

    fn compare_floats(&mut self, op: &Op, size: u8, is_signaling: bool) -> Result {
        self.simd(op, |cpu| {
            let mut sse = cpu.begin_sse_op(op, size)?;
            let (a, b) = sse.both(0);
            let order = sse.context.compare(a, b, is_signaling);
            cpu.finish_sse_op(sse.context)?;
            cpu.set_status(STATUS_FLAGS, crate::flags::comparison_flags(order))
        })
    }
}
