//! The x87, MMX and SSE register state, and its FXSAVE layout.
//!
//! See the Intel SDM, Vol. 1, chapter "Programming with the x87 FPU", and Vol. 2A, "FXSAVE".

use crate::mmu::little_endian;

pub(super) const MXCSR_MASK: u32 = 0xffff;
/// A mask of the 80 bits of an x87 register.
pub(super) const X87_REGISTER_MASK: u128 = (1 << 80) - 1;
/// The size of an FXSAVE area in bytes.
pub(super) const FXSAVE_SIZE: usize = 512;
const FXSAVE_ST_OFFSET: usize = 32;
pub(super) const FXSAVE_XMM_OFFSET: usize = 160;

/// The x87 register stack, with its control, status and tag words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct X87State {
    /// The data registers by physical number, as MMX addresses them, and not relative to TOP.
    pub(super) registers: [u128; 8],
    /// The abridged tag word: a bit for each physical register that is not empty.
    pub(super) valid_tags: u8,
    pub(super) top: u8,
    control: u16,
    /// The status word, without TOP and without the exception summary bits ES and B.
    pub(super) status: u16,
}

impl X87State {
    /// Returns the physical number of the register ST(`depth`).
    pub(super) fn physical_index(&self, depth: u8) -> usize {
        usize::from(self.top.wrapping_add(depth) % 8)
    }

    pub(super) fn initialise(&mut self) {
        self.valid_tags = 0;
        self.top = 0;
        self.control = 0x37f;
        self.status = 0;
    }

    pub(super) fn control(&self) -> u16 {
        self.control
    }

    pub(super) fn set_control(&mut self, word: u16) {
        self.control = word & 0x1f3f | 0x40;
    }

    /// Returns whether an unmasked exception is pending, which the next waiting instruction reports
    /// as #MF.
    pub(super) fn has_exception(&self) -> bool {
        self.status & !self.control & 0x3f != 0
    }

    pub(super) fn status_word(&self) -> u16 {
        self.status | u16::from(self.top) << 11 | if self.has_exception() { 0x8080 } else { 0 }
    }

    pub(super) fn set_status_word(&mut self, word: u16) {
        self.status = word & 0x477f;
        self.top = (word >> 11) as u8 & 7;
    }
}

/// The x87, MMX and SSE registers. The address of the last x87 instruction is not kept.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fpu {
    pub(super) x87: X87State,
    pub(crate) xmm: [u128; 16],
    pub(crate) mxcsr: u32,
}

impl Default for Fpu {
    fn default() -> Self {
        let x87 = X87State { registers: [0; 8], valid_tags: 0, top: 0, control: 0x37f, status: 0 };
        Self { x87, xmm: [0; 16], mxcsr: 0x1f80 }
    }
}

impl Fpu {
    /// Returns the registers in the layout that `fxsave` stores.
    pub fn save(&self) -> [u8; FXSAVE_SIZE] {
        let mut area = [0; FXSAVE_SIZE];
        let x87 = &self.x87;
        let words = [x87.control, x87.status_word(), x87.valid_tags.into()];
        area[..6].copy_from_slice(words.map(u16::to_le_bytes).as_flattened());
        area[24..32].copy_from_slice([self.mxcsr, MXCSR_MASK].map(u32::to_le_bytes).as_flattened());
        let registers =
            (0..8).map(|depth| x87.registers[x87.physical_index(depth)]).chain(self.xmm);
        for (slot, value) in area[FXSAVE_ST_OFFSET..].as_chunks_mut().0.iter_mut().zip(registers) {
            *slot = value.to_le_bytes();
        }
        area
    }

    /// Loads the registers from an FXSAVE area. Returns `None` if a reserved bit of MXCSR is set.
    pub fn restore(area: &[u8; FXSAVE_SIZE]) -> Option<Self> {
        let field = |offset: usize, len: usize| little_endian(&area[offset..offset + len]);
        let slot =
            |offset: usize| u128::from(field(offset, 8)) | u128::from(field(offset + 8, 8)) << 64;
        let mut x87 = X87State { valid_tags: area[4], ..Self::default().x87 };
        x87.set_control(field(0, 2) as u16);
        x87.set_status_word(field(2, 2) as u16);
        for depth in 0..8 {
            x87.registers[x87.physical_index(depth)] =
                slot(FXSAVE_ST_OFFSET + 16 * usize::from(depth)) & X87_REGISTER_MASK;
        }
        let xmm = std::array::from_fn(|index| slot(FXSAVE_XMM_OFFSET + 16 * index));
        let mxcsr = field(24, 4) as u32;
        (mxcsr & !MXCSR_MASK == 0).then_some(Self { x87, xmm, mxcsr })
    }
}
