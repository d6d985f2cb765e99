//! The bits of RFLAGS, and the arithmetic that computes the status flags. All sizes are in bytes.
//!
//! See the Intel SDM, Vol. 1, "EFLAGS Register", and appendix "EFLAGS Condition Codes".

pub(crate) const RFLAGS_CF: u64 = 1;
pub(crate) const RFLAGS_PF: u64 = 1 << 2;
pub(crate) const RFLAGS_AF: u64 = 1 << 4;
pub(crate) const RFLAGS_ZF: u64 = 1 << 6;
pub(crate) const RFLAGS_SF: u64 = 1 << 7;
pub(crate) const RFLAGS_TF: u64 = 1 << 8;
pub(crate) const RFLAGS_IF: u64 = 1 << 9;
pub(crate) const RFLAGS_DF: u64 = 1 << 10;
pub(crate) const RFLAGS_OF: u64 = 1 << 11;
pub(crate) const RFLAGS_IOPL: u64 = 3 << 12;
pub(crate) const RFLAGS_NT: u64 = 1 << 14;
pub(crate) const RFLAGS_RF: u64 = 1 << 16;
pub(crate) const RFLAGS_VM: u64 = 1 << 17;
/// The status flags, which arithmetic instructions set.
pub(crate) const STATUS_FLAGS: u64 =
    RFLAGS_CF | RFLAGS_PF | RFLAGS_AF | RFLAGS_ZF | RFLAGS_SF | RFLAGS_OF;
/// The flags that code may change at any CPL, including AC (bit 18) and ID (bit 21).
pub(crate) const UNPRIVILEGED_FLAGS: u64 =
    STATUS_FLAGS | RFLAGS_TF | RFLAGS_DF | RFLAGS_NT | 1 << 18 | 1 << 21;

/// The result of an operation, and its status flags.
pub(crate) type Outcome = (u64, u64);

/// Returns a mask of the low `size` bytes.
#[inline]
pub(crate) fn mask(size: u8) -> u64 {
    u64::MAX.wrapping_shr(64 - 8 * u32::from(size))
}

/// Sign-extends the low `size` bytes of `value`.
#[inline]
pub(crate) fn sign_extend(value: u64, size: u8) -> i64 {
    let unused = 64 - 8 * u32::from(size);
    (value.wrapping_shl(unused) as i64).wrapping_shr(unused)
}

#[inline]
pub(crate) fn sign_bit(value: u64, size: u8) -> bool {
    value.wrapping_shr(8 * u32::from(size) - 1) & 1 != 0
}

/// Returns `bit` if `on` is true, and zero otherwise.
#[inline]
pub(crate) fn flag(bit: u64, on: bool) -> u64 {
    bit * u64::from(on)
}

/// Truncates a result, and computes its flags as a logical instruction does: CF and OF are clear.
#[inline]
pub(crate) fn logical(value: u64, size: u8) -> Outcome {
    let value = value & mask(size);
    let is_even = 0x9669 >> ((value ^ value >> 4) & 15) & 1 != 0;
    (
        value,
        flag(RFLAGS_PF, is_even)
            | flag(RFLAGS_ZF, value == 0)
            | flag(RFLAGS_SF, sign_bit(value, size)),
    )
}

/// Truncates a result and computes all its status flags. `carries` holds the carry out of each bit.
#[inline]
fn with_carries(value: u64, carries: u64, size: u8) -> Outcome {
    let (value, flags) = logical(value, size);
    let overflow = flag(RFLAGS_OF, sign_bit(carries ^ carries << 1, size));
    (value, flags | flag(RFLAGS_CF, sign_bit(carries, size)) | carries << 1 & RFLAGS_AF | overflow)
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

/// Returns whether the condition code of a `jcc`, `setcc` or `cmovcc` is met.
#[inline]
pub(crate) fn condition_holds(condition: u8, flags: u64) -> bool {
    // OF is four bits above SF, and the reserved bit 3 is free to record that they differ.
    const LESS: u64 = 1 << 3;
    const TESTED: [u64; 8] = [
        RFLAGS_OF,
        RFLAGS_CF,
        RFLAGS_ZF,
        RFLAGS_CF | RFLAGS_ZF,
        RFLAGS_SF,
        RFLAGS_PF,
        LESS,
        LESS | RFLAGS_ZF,
    ];
    let flags = flags & !LESS | (flags ^ flags >> 4) >> 4 & LESS;
    (flags & TESTED[usize::from(condition >> 1 & 7)] != 0) != (condition & 1 != 0)
}

/// Returns ZF, PF and CF as a floating-point comparison sets them. `None` means unordered.
pub(crate) fn comparison_flags(order: Option<std::cmp::Ordering>) -> u64 {
    order.map_or(RFLAGS_ZF | RFLAGS_PF | RFLAGS_CF, |order| {
        flag(RFLAGS_ZF, order.is_eq()) | flag(RFLAGS_CF, order.is_lt())
    })
}
