//! Software floating point, with the NaNs, exception flags and rounding modes of x86.
//!
//! A value of any format is unpacked to a [`Float`], operated on through a [`Context`], and packed
//! again. `rustc_apfloat` would not do: it has no square root, and cannot round to fewer bits
//! within the x87's exponent range. See IEEE 754 and the Intel SDM, Vol. 1, chapter "Data Types".

mod arithmetic;
mod transcendental;

use std::cmp::Ordering;

pub(crate) use self::transcendental::{LN_2, LOG2_10, LOG2_E, LOG10_2, PI};

/// The first of the six exception flags, which have the same layout in the x87 status word and
/// MXCSR.
pub(crate) const INVALID: u8 = 1;
pub(crate) const DENORMAL: u8 = 2;
pub(crate) const ZERO_DIVIDE: u8 = 4;
pub(crate) const OVERFLOW: u8 = 8;
pub(crate) const UNDERFLOW: u8 = 16;
pub(crate) const INEXACT: u8 = 32;
/// The pre-computation exceptions, which are detected before there is a result.
pub(crate) const PRE_COMPUTATION: u8 = INVALID | DENORMAL | ZERO_DIVIDE;

// The rounding modes, as the RC field encodes them.
pub(crate) const ROUND_NEAREST: u8 = 0;
const ROUND_DOWN: u8 = 1;
const ROUND_UP: u8 = 2;
pub(crate) const ROUND_TOWARD_ZERO: u8 = 3;

const INTEGER_BIT: u64 = 1 << 63;
const QUIET_BIT: u64 = 1 << 62;

/// A binary floating-point format, by the widths of its significand and exponent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Format {
    pub(crate) precision: u32,
    exponent_bits: u32,
}

impl Format {
    pub(crate) const EXTENDED: Self = Self { precision: 64, exponent_bits: 15 };

    /// Returns the format that takes `size` bytes: single, double or double extended precision.
    pub(crate) fn of(size: u8) -> Self {
        match size {
            4 => Self { precision: 24, exponent_bits: 8 },
            8 => Self { precision: 53, exponent_bits: 11 },
            _ => Self::EXTENDED,
        }
    }

    pub(crate) fn with_precision(self, precision: u32) -> Self {
        Self { precision, ..self }
    }

    fn bias(self) -> i32 {
        (1 << (self.exponent_bits - 1)) - 1
    }

    /// Returns the number of significand bits that are stored. Only the extended format stores its
    /// integer bit.
    fn stored_bits(self) -> u32 {
        if self == Self::EXTENDED { 64 } else { self.precision - 1 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Class {
    Zero,
    Finite,
    Infinite,
    Nan,
    /// An unsupported extended encoding, whose integer bit is wrong.
    Unsupported,
}

/// A value of any format. A finite one is `significand` × 2^(`exponent` − 63), with the top bit
/// set.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Float {
    pub(crate) negative: bool,
    pub(crate) class: Class,
    pub(crate) exponent: i32,
    pub(crate) significand: u64,
    /// Whether the value was stored as a denormal.
    pub(crate) denormal: bool,
}

impl Float {
    pub(crate) const INDEFINITE: Self =
        Self { significand: INTEGER_BIT | QUIET_BIT, ..Self::special(Class::Nan, true) };

    pub(crate) const fn special(class: Class, negative: bool) -> Self {
        let significand = if matches!(class, Class::Zero) { 0 } else { INTEGER_BIT };
        Self { negative, class, exponent: 0, significand, denormal: false }
    }

    /// Returns exactly `significand` × 2^(`exponent` − 63).
    pub(crate) fn new(negative: bool, exponent: i32, significand: u64) -> Self {
        match significand.leading_zeros() {
            64 => Self::special(Class::Zero, negative),
            shift => Self {
                exponent: exponent - shift as i32,
                significand: significand << shift,
                ..Self::special(Class::Finite, negative)
            },
        }
    }

    pub(crate) fn from_integer(value: i64) -> Self {
        Self::new(value < 0, 63, value.unsigned_abs())
    }

    /// Decodes a value of `format`.
    pub(crate) fn unpack(bits: u128, format: Format) -> Self {
        let stored = format.stored_bits();
        let all_ones = (1 << format.exponent_bits) - 1;
        let field = (bits >> stored) as i32 & all_ones;
        let negative = bits >> (stored + format.exponent_bits) & 1 != 0;
        let mut significand = ((bits & ((1 << stored) - 1)) as u64) << (64 - format.precision);
        if stored < 64 && field != 0 {
            significand |= INTEGER_BIT;
        }
        match field {
            0 => Self {
                denormal: significand != 0,
                ..Self::new(negative, 1 - format.bias(), significand)
            },
            _ if significand < INTEGER_BIT => Self::special(Class::Unsupported, negative),
            _ if field < all_ones => Self::new(negative, field - format.bias(), significand),
            _ if significand == INTEGER_BIT => Self::special(Class::Infinite, negative),
            _ => Self { significand, ..Self::special(Class::Nan, negative) },
        }
    }

    /// Encodes the value, which must already be rounded to `format`.
    pub(crate) fn pack(self, format: Format) -> u128 {
        let stored = format.stored_bits();
        let biased = self.exponent + format.bias();
        let (field, significand) = match self.class {
            Class::Zero => (0, 0),
            Class::Finite if biased < 1 => (0, self.significand >> (1 - biased).min(63)),
            Class::Finite => (biased as u128, self.significand),
            _ => ((1 << format.exponent_bits) - 1, self.significand),
        };
        let fraction = u128::from(significand >> (64 - format.precision)) & ((1 << stored) - 1);
        (u128::from(self.negative) << format.exponent_bits | field) << stored | fraction
    }

    pub(crate) fn is_number(self) -> bool {
        self.class < Class::Nan
    }

    fn is_signaling_nan(self) -> bool {
        self.class == Class::Unsupported
            || self.class == Class::Nan && self.significand & QUIET_BIT == 0
    }

    pub(crate) fn with_sign(self, negative: bool) -> Self {
        Self { negative, ..self }
    }

    pub(crate) fn negated(self) -> Self {
        self.with_sign(!self.negative)
    }

    /// Returns the value times 2^`power`, with no bound on the exponent.
    pub(crate) fn scaled(self, power: i32) -> Self {
        Self {
            exponent: self.exponent + if self.class == Class::Finite { power } else { 0 },
            ..self
        }
    }

    fn compare_magnitude(self, other: Self) -> Ordering {
        (self.class, self.exponent, self.significand).cmp(&(
            other.class,
            other.exponent,
            other.significand,
        ))
    }
}

/// The floating-point environment of an instruction: its rounding, masks and accumulated
/// exceptions.
#[derive(Clone, Copy)]
pub(crate) struct Context {
    pub(crate) format: Format,
    pub(crate) rounding: u8,
    /// The masked exceptions, which get their default result.
    pub(crate) masked: u8,
    pub(crate) flushes_to_zero: bool,
    /// Whether the x87's NaN rule applies: of two NaNs the larger wins, where SSE takes the first.
    pub(crate) is_x87: bool,
    pub(crate) flags: u8,
    pub(crate) rounded_up: bool,
}

impl Context {
    pub(crate) fn new(format: Format, rounding: u8, masked: u8) -> Self {
        Self {
            format,
            rounding,
            masked,
            flushes_to_zero: false,
            is_x87: false,
            flags: 0,
            rounded_up: false,
        }
    }

    pub(crate) fn invalid(&mut self) -> Float {
        self.flags |= INVALID;
        Float::INDEFINITE
    }

    pub(crate) fn note_denormals(&mut self, a: Float, b: Float) {
        self.flags |= if a.denormal || b.denormal { DENORMAL } else { 0 };
    }

    /// Returns the result of an operation if either operand is a NaN or an unsupported encoding.
    pub(crate) fn propagate_nan(&mut self, a: Float, b: Float) -> Option<Float> {
        let prefers_b = (b.significand, !b.negative) > (a.significand, !a.negative) && self.is_x87;
        let chosen = match (a.class, b.class) {
            (Class::Unsupported, _) | (_, Class::Unsupported) => return Some(self.invalid()),
            (Class::Nan, Class::Nan) if prefers_b => b,
            (Class::Nan, _) => a,
            (_, Class::Nan) => b,
            _ => return None,
        };
        self.flags |= if a.is_signaling_nan() || b.is_signaling_nan() { INVALID } else { 0 };
        Some(Float { significand: chosen.significand | QUIET_BIT, ..chosen })
    }

    /// Rounds away the low `dropped` bits. Returns the remaining bits, whether they are inexact,
    /// and whether they were rounded up.
    fn round_bits(&self, negative: bool, wide: u128, dropped: u32) -> (u128, bool, bool) {
        let (kept, rest) = match dropped {
            0 => (wide, 0),
            1..128 => (wide >> dropped, wide << (128 - dropped)),
            128 => (0, wide),
            _ => (0, u128::from(wide != 0)),
        };
        let goes_up = match self.rounding {
            ROUND_NEAREST => rest | kept & 1 > 1 << 127,
            ROUND_DOWN => negative && rest != 0,
            ROUND_UP => !negative && rest != 0,
            _ => false,
        };
        (kept + u128::from(goes_up), rest != 0, goes_up)
    }

    /// Rounds the nonzero value `wide` × 2^(`exponent` − 127) to the context's format.
    pub(crate) fn round(&mut self, negative: bool, exponent: i32, wide: u128) -> Float {
        let precision = self.format.precision;
        let bias = self.format.bias();
        let exponent = exponent - wide.leading_zeros() as i32;
        let wide = wide << wide.leading_zeros();
        let (unbounded, loses_bits, _) = self.round_bits(negative, wide, 128 - precision);
        let is_tiny = exponent + ((unbounded >> precision) as i32) < 1 - bias;
        let traps_underflow = self.masked & UNDERFLOW == 0;
        if is_tiny && self.flushes_to_zero && !traps_underflow {
            self.flags |= UNDERFLOW | INEXACT;
            return Float::special(Class::Zero, negative);
        }
        let dropped = 128 - precision + (1 - bias - exponent).max(0) as u32;
        let (kept, is_inexact, went_up) = self.round_bits(negative, wide, dropped);
        self.rounded_up = went_up;
        // With underflow unmasked, the inexact flag refers to the result with an unbounded
        // exponent.
        let is_inexact = if is_tiny && traps_underflow { loses_bits } else { is_inexact };
        self.flags |= if is_inexact { INEXACT } else { 0 };
        self.flags |= if is_tiny && (is_inexact || traps_underflow) { UNDERFLOW } else { 0 };
        let extra = (kept >> 64) as u32;
        let result =
            Float::new(negative, exponent - 64 + (dropped + extra) as i32, (kept >> extra) as u64);
        if result.exponent <= bias {
            return result;
        }
        self.flags |= OVERFLOW | if self.masked & OVERFLOW != 0 { INEXACT } else { 0 };
        self.rounded_up = self.round_bits(negative, u128::MAX, 2).2;
        if self.rounded_up {
            Float::special(Class::Infinite, negative)
        } else {
            Float::new(negative, bias, u64::MAX << (64 - precision))
        }
    }

    /// Rounds a value of another format to the context's format.
    pub(crate) fn convert(&mut self, a: Float) -> Float {
        match a.class {
            Class::Finite => self.round(a.negative, a.exponent, u128::from(a.significand) << 64),
            _ => self.propagate_nan(a, a).unwrap_or(a),
        }
    }

    /// Rounds to an integral value, without leaving floating point.
    pub(crate) fn round_to_integral(&mut self, a: Float) -> Float {
        if a.class != Class::Finite || a.exponent >= 63 {
            return self.propagate_nan(a, a).unwrap_or(a);
        }
        let (kept, is_inexact, went_up) =
            self.round_bits(a.negative, a.significand.into(), (63 - a.exponent) as u32);
        self.flags |= if is_inexact { INEXACT } else { 0 };
        self.rounded_up = went_up;
        Float::new(a.negative, 63, kept as u64)
    }

    /// Rounds to an integer. Returns `None`, and signals an invalid operation, unless that is in
    /// `range`.
    pub(crate) fn round_to_integer(
        &mut self,
        a: Float,
        range: std::ops::Range<i128>,
    ) -> Option<i64> {
        let mut trial = *self;
        let whole = Some(trial.round_to_integral(a))
            .filter(|rounded| rounded.class <= Class::Finite && rounded.exponent < 64);
        let value = whole.map(|rounded| {
            i128::from(rounded.significand >> (63 - rounded.exponent))
                * if rounded.negative { -1 } else { 1 }
        });
        let value = value.filter(|value| range.contains(value));
        *self = if value.is_some() { trial } else { Self { flags: self.flags | INVALID, ..*self } };
        value.map(|value| value as i64)
    }

    /// Converts to an integer of `size` bytes, or to the integer indefinite (the most negative
    /// value) if the result does not fit.
    pub(crate) fn integer(&mut self, a: Float, size: u8) -> u64 {
        let limit = 1_i128 << (8 * size - 1);
        self.round_to_integer(a, -limit..limit).unwrap_or(-limit as i64) as u64
    }

    /// Compares two values, and returns `None` if they are unordered. With `is_signaling`, even a
    /// quiet NaN is an invalid operation.
    pub(crate) fn compare(&mut self, a: Float, b: Float, is_signaling: bool) -> Option<Ordering> {
        if self.propagate_nan(a, b).is_some() {
            self.flags |= if is_signaling { INVALID } else { 0 };
            return None;
        }
        self.note_denormals(a, b);
        Some(match (a.negative, b.negative) {
            _ if a.class == Class::Zero && b.class == Class::Zero => Ordering::Equal,
            (false, false) => a.compare_magnitude(b),
            (true, true) => b.compare_magnitude(a),
            _ => b.negative.cmp(&a.negative),
        })
    }
}
