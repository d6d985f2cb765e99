//! Exceptions.

pub(crate) type Result<T = ()> = std::result::Result<T, Fault>;

/// An exception that leaves its instruction undone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fault {
    pub(crate) vector: u8,
    pub(crate) code: u16,
}

impl Fault {
    pub(crate) const DIVIDE: Self = Self::new(0);
    pub(crate) const DEBUG: Self = Self::new(1);
    pub(crate) const BOUND: Self = Self::new(5);
    pub(crate) const UNDEFINED: Self = Self::new(6);
    pub(crate) const NO_FPU: Self = Self::new(7);
    pub(crate) const DOUBLE: Self = Self::new(8);
    pub(crate) const TASK: Self = Self::new(10);
    pub(crate) const ABSENT: Self = Self::new(11);
    pub(crate) const STACK: Self = Self::new(12);
    pub(crate) const PROTECTION: Self = Self::new(13);
    pub(crate) const PAGE: Self = Self::new(14);
    pub(crate) const X87: Self = Self::new(16);
    pub(crate) const SIMD: Self = Self::new(19);

    /// No exception: the next instruction is at an address without RAM.
    pub(crate) const NO_CODE: Self = Self::new(u8::MAX);

    const fn new(vector: u8) -> Self {
        Self { vector, code: 0 }
    }

    pub(crate) fn with(self, code: u16) -> Self {
        Self { code, ..self }
    }

    /// The same, blamed on a selector.
    pub(crate) fn about(self, selector: u16) -> Self {
        self.with(selector & !3)
    }

    /// Raises it, unless `holds`.
    #[inline]
    pub(crate) fn unless(self, holds: bool) -> Result {
        if holds { Ok(()) } else { Err(self) }
    }

    pub(crate) fn pushed_code(self) -> Option<u16> {
        matches!(self.vector, 8 | 10..=14).then_some(self.code)
    }

    /// Whether `second`, raised while this is delivered, makes a double fault.
    pub(crate) fn doubles_with(self, second: Self) -> bool {
        let contributes = |fault: Self| matches!(fault.vector, 0 | 10..=13);
        contributes(self) && contributes(second) || self.vector == Self::PAGE.vector
    }
}
