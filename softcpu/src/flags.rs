//! The flags, and the arithmetic that sets them. Sizes are in bytes.

pub(crate) const CARRY: u64 = 1;
pub(crate) const PARITY: u64 = 1 << 2;
pub(crate) const ADJUST: u64 = 1 << 4;
pub(crate) const ZERO: u64 = 1 << 6;
pub(crate) const SIGN: u64 = 1 << 7;
pub(crate) const TRAP: u64 = 1 << 8;
pub(crate) const INTERRUPTS: u64 = 1 << 9;
pub(crate) const DIRECTION: u64 = 1 << 10;
pub(crate) const OVERFLOW: u64 = 1 << 11;
pub(crate) const IO_LEVEL: u64 = 3 << 12;
pub(crate) const NESTED: u64 = 1 << 14;
pub(crate) const RESUME: u64 = 1 << 16;
pub(crate) const VIRTUAL_8086: u64 = 1 << 17;
/// Those that arithmetic sets.
pub(crate) const STATUS: u64 = CARRY | PARITY | ADJUST | ZERO | SIGN | OVERFLOW;
/// Those that a program may change, the alignment check and the ID among them.
pub(crate) const UNPRIVILEGED: u64 = STATUS | TRAP | DIRECTION | NESTED | 1 << 18 | 1 << 21;

/// A value and its status flags.
pub(crate) type Outcome = (u64, u64);

#[inline]
pub(crate) fn mask(size: u8) -> u64 {
    u64::MAX.wrapping_shr(64 - 8 * u32::from(size))
}

#[inline]
pub(crate) fn signed(value: u64, size: u8) -> i64 {
    let unused = 64 - 8 * u32::from(size);
    (value.wrapping_shl(unused) as i64).wrapping_shr(unused)
}

#[inline]
pub(crate) fn top_bit(value: u64, size: u8) -> bool {
    value.wrapping_shr(8 * u32::from(size) - 1) & 1 != 0
}

#[inline]
pub(crate) fn flag(bit: u64, on: bool) -> u64 {
    bit * u64::from(on)
}

/// A result with no carry and no overflow.
#[inline]
pub(crate) fn logical(value: u64, size: u8) -> Outcome {
    let value = value & mask(size);
    let is_even = 0x9669 >> ((value ^ value >> 4) & 15) & 1 != 0;
    (value, flag(PARITY, is_even) | flag(ZERO, value == 0) | flag(SIGN, top_bit(value, size)))
}

/// `carries` has the carry out of each bit.
#[inline]
fn with_carries(value: u64, carries: u64, size: u8) -> Outcome {
    let (value, flags) = logical(value, size);
    let overflow = flag(OVERFLOW, top_bit(carries ^ carries << 1, size));
    (value, flags | flag(CARRY, top_bit(carries, size)) | carries << 1 & ADJUST | overflow)
}

#[inline]
pub(crate) fn add(a: u64, b: u64, carry: u64, size: u8) -> Outcome {
    let sum = a.wrapping_add(b).wrapping_add(carry);
    with_carries(sum, a & b | (a | b) & !sum, size)
}

#[inline]
pub(crate) fn subtract(a: u64, b: u64, borrow: u64, size: u8) -> Outcome {
    let difference = a.wrapping_sub(b).wrapping_sub(borrow);
    with_carries(difference, !a & b | (!a | b) & difference, size)
}

/// Whether the condition with this encoding holds.
#[inline]
pub(crate) fn holds(condition: u8, flags: u64) -> bool {
    // The overflow flag is four bits above the sign, and bit 3 is free to say that they differ.
    const LESS: u64 = 1 << 3;
    const TESTED: [u64; 8] = [OVERFLOW, CARRY, ZERO, CARRY | ZERO, SIGN, PARITY, LESS, LESS | ZERO];
    let flags = flags & !LESS | (flags ^ flags >> 4) >> 4 & LESS;
    (flags & TESTED[usize::from(condition >> 1 & 7)] != 0) != (condition & 1 != 0)
}

/// What a comparison of floating-point values sets; `None` stands for unordered.
pub(crate) fn of_order(order: Option<std::cmp::Ordering>) -> u64 {
    order.map_or(ZERO | PARITY | CARRY, |order| {
        flag(ZERO, order.is_eq()) | flag(CARRY, order.is_lt())
    })
}
