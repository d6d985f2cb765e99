//! The x87, MMX and SSE registers.

use crate::memory::little_endian;

pub(super) const MXCSR_KNOWN: u32 = 0xffff;
/// The bits of an x87 register.
pub(super) const EXTENDED: u128 = (1 << 80) - 1;
/// The bytes of an `fxsave` area, and where its x87 and its SSE registers start.
pub(super) const AREA: usize = 512;
const STACK_AT: usize = 32;
pub(super) const XMM_AT: usize = 160;

/// The x87's part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stack {
    /// By their place, which MMX uses, and not by their depth.
    pub(super) registers: [u128; 8],
    /// A bit for each place that is in use.
    pub(super) used: u8,
    pub(super) top: u8,
    control: u16,
    /// Without the top, and without the summary of exceptions.
    pub(super) status: u16,
}

impl Stack {
    pub(super) fn place(&self, depth: u8) -> usize {
        usize::from(self.top.wrapping_add(depth) % 8)
    }

    pub(super) fn initialise(&mut self) {
        (self.used, self.top, self.control, self.status) = (0, 0, 0x37f, 0);
    }

    pub(super) fn control(&self) -> u16 {
        self.control
    }

    pub(super) fn set_control(&mut self, word: u16) {
        self.control = word & 0x1f3f | 0x40;
    }

    /// Whether an exception waits to be reported.
    pub(super) fn has_exception(&self) -> bool {
        self.status & !self.control & 0x3f != 0
    }

    pub(super) fn status_word(&self) -> u16 {
        self.status | u16::from(self.top) << 11 | if self.has_exception() { 0x8080 } else { 0 }
    }

    pub(super) fn set_status_word(&mut self, word: u16) {
        (self.status, self.top) = (word & 0x477f, (word >> 11) as u8 & 7);
    }
}

/// The x87, MMX and SSE registers. The address of the last x87 instruction is not kept.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fpu {
    pub(super) x87: Stack,
    pub(crate) xmm: [u128; 16],
    pub(crate) mxcsr: u32,
}

impl Default for Fpu {
    fn default() -> Self {
        let x87 = Stack { registers: [0; 8], used: 0, top: 0, control: 0x37f, status: 0 };
        Self { x87, xmm: [0; 16], mxcsr: 0x1f80 }
    }
}

impl Fpu {
    /// As `fxsave` stores them.
    pub fn save(&self) -> [u8; AREA] {
        let (mut area, x87) = ([0; AREA], &self.x87);
        let words = [x87.control, x87.status_word(), x87.used.into()];
        area[..6].copy_from_slice(words.map(u16::to_le_bytes).as_flattened());
        area[24..32]
            .copy_from_slice([self.mxcsr, MXCSR_KNOWN].map(u32::to_le_bytes).as_flattened());
        let registers = (0..8).map(|depth| x87.registers[x87.place(depth)]).chain(self.xmm);
        for (slot, value) in area[STACK_AT..].as_chunks_mut().0.iter_mut().zip(registers) {
            *slot = value.to_le_bytes();
        }
        area
    }

    /// From such an area; `None` if it sets a bit of MXCSR that there is not.
    pub fn restore(area: &[u8; AREA]) -> Option<Self> {
        let field = |at: usize, len: usize| little_endian(&area[at..at + len]);
        let slot = |at: usize| u128::from(field(at, 8)) | u128::from(field(at + 8, 8)) << 64;
        let mut x87 = Stack { used: area[4], ..Self::default().x87 };
        x87.set_control(field(0, 2) as u16);
        x87.set_status_word(field(2, 2) as u16);
        for depth in 0..8 {
            x87.registers[x87.place(depth)] = slot(STACK_AT + 16 * usize::from(depth)) & EXTENDED;
        }
        let (xmm, mxcsr) =
            (std::array::from_fn(|index| slot(XMM_AT + 16 * index)), field(24, 4) as u32);
        (mxcsr & !MXCSR_KNOWN == 0).then_some(Self { x87, xmm, mxcsr })
    }
}
