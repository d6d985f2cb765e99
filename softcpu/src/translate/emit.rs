//! The few instructions of the host that glue translated code together. None changes the flags.

use std::mem::offset_of;

use super::frame::{BIAS, COUNT, TABLE};
use crate::memory::Table;

pub(super) const LOAD: u8 = 0x8b;
pub(super) const STORE: u8 = 0x89;
pub(super) const LEA: u8 = 0x8d;
pub(super) const CALL_TO: u8 = 2;
pub(super) const JUMP_TO: u8 = 4;
const JUMP: u8 = 0xe9;
/// `jrcxz` and `loop`.
const IF_ZERO: u8 = 0xe3;
const UNLESS_ONE: u8 = 0xe2;

/// The register or the memory that an instruction's ModRM names.
#[derive(Clone, Copy)]
pub(super) enum Place {
    Register(u8),
    /// The base, the index with the logarithm of its scale, and the displacement.
    Memory(Option<u8>, Option<(u8, u8)>, i32),
}

pub(super) fn at(base: u8, displacement: i32) -> Place {
    Place::Memory(Some(base), None, displacement)
}

pub(super) fn sum(base: u8, index: u8, displacement: i32) -> Place {
    Place::Memory(Some(base), Some((index, 0)), displacement)
}

/// The field of the frame at this offset.
pub(super) fn field(offset: usize) -> Place {
    at(TABLE, (offset_of!(Table, frame) + offset) as i32 - BIAS)
}

/// The entry that `index` picks of the table's array at this offset.
pub(super) fn entry(offset: usize, index: u8) -> Place {
    Place::Memory(Some(TABLE), Some((index, 3)), offset as i32 - BIAS)
}

/// A jump or a call whose target is still open.
#[derive(Clone, Copy)]
#[must_use]
pub(super) struct Jump {
    pub(super) end: u32,
}

impl Jump {
    pub(super) fn aim(self, code: &mut Code, target: u32) {
        let end = (self.end - code.start) as usize;
        code.all[end - 4..end].copy_from_slice(&target.wrapping_sub(self.end).to_le_bytes());
    }
}

/// Code on its way into the arena. Places count from the arena's start.
pub(super) struct Code {
    pub(super) start: u32,
    pub(super) all: Vec<u8>,
    /// `loop` is one step for AMD's processors, and seven for Intel's.
    has_quick_loop: bool,
}

impl Code {
    pub(super) fn new(has_quick_loop: bool) -> Self {
        Self { start: 0, all: Vec::new(), has_quick_loop }
    }

    pub(super) fn restart(&mut self, start: u32) {
        self.start = start;
        self.all.clear();
    }

    pub(super) fn here(&self) -> u32 {
        self.start + self.all.len() as u32
    }

    /// Drops what came after `place`.
    pub(super) fn go_back(&mut self, place: u32) {
        self.all.truncate((place - self.start) as usize);
    }

    #[inline]
    pub(super) fn bytes(&mut self, bytes: &[u8]) {
        self.all.extend_from_slice(bytes);
    }

    /// REX's bits R, X and B.
    fn extensions(register: u8, place: Place) -> u8 {
        let (index, base) = match place {
            Place::Register(base) => (0, base),
            Place::Memory(base, index, _) => (index.map_or(0, |it| it.0), base.unwrap_or(0)),
        };
        register >> 3 << 2 | index >> 3 << 1 | base >> 3
    }

    fn operands(&mut self, register: u8, place: Place) {
        let register = (register & 7) << 3;
        let (base, index, displacement) = match place {
            Place::Register(other) => return self.all.push(0xc0 | register | other & 7),
            Place::Memory(base, index, displacement) => {
                (base.map(|base| base & 7), index, displacement)
            }
        };
        let (mode, len) = match base {
            None => (0, 4),
            Some(base) if displacement == 0 && base != 5 => (0, 0),
            Some(_) if i8::try_from(displacement).is_ok() => (0x40, 1),
            Some(_) => (0x80, 4),
        };
        match (base, index) {
            (Some(base), None) if base != 4 => self.all.push(mode | register | base),
            _ => {
                let (index, scale) = index.unwrap_or((4, 0));
                self.bytes(&[
                    mode | register | 4,
                    scale << 6 | (index & 7) << 3 | base.unwrap_or(5),
                ]);
            }
        }
        match len {
            4 => self.bytes(&displacement.to_le_bytes()),
            1 => self.all.push(displacement as u8),
            _ => {}
        }
    }

    /// On 64 bits, or else on 32.
    #[inline]
    pub(super) fn sized(&mut self, is_wide: bool, opcode: &[u8], register: u8, place: Place) {
        let rex = u8::from(is_wide) << 3 | Self::extensions(register, place);
        if rex != 0 {
            self.all.push(0x40 | rex);
        }
        self.bytes(opcode);
        self.operands(register, place);
    }

    pub(super) fn wide(&mut self, opcode: u8, register: u8, place: Place) {
        self.sized(true, &[opcode], register, place);
    }

    pub(super) fn constant(&mut self, register: u8, value: u64) {
        match (u32::try_from(value), i32::try_from(value as i64)) {
            (Err(_), Ok(short)) => self.store_constant(Place::Register(register), short),
            (short, _) => {
                let rex = u8::from(short.is_err()) << 3 | register >> 3;
                self.bytes(&[0x40 | rex, 0xb8 | register & 7][usize::from(rex == 0)..]);
                self.bytes(&value.to_le_bytes()[..if short.is_ok() { 4 } else { 8 }]);
            }
        }
    }

    pub(super) fn store_constant(&mut self, place: Place, value: i32) {
        self.wide(0xc7, 0, place);
        self.bytes(&value.to_le_bytes());
    }

    /// One of BMI2's shifts, by its opcode map, its prefix and its opcode.
    fn shift(&mut self, [map, prefix, opcode]: [u8; 3], target: u8, source: u8, count: u8) {
        let place = Place::Register(source);
        self.bytes(&[
            0xc4,
            !Self::extensions(target, place) << 5 | map,
            0x80 | (!count & 15) << 3 | prefix,
            opcode,
        ]);
        self.operands(target, place);
    }

    pub(super) fn rotate_right(&mut self, target: u8, source: u8, count: u8) {
        self.shift([3, 3, 0xf0], target, source, 0);
        self.all.push(count);
    }

    /// `scratch` gets the count.
    pub(super) fn shift_right(&mut self, register: u8, count: u8, scratch: u8, is_signed: bool) {
        self.constant(scratch, count.into());
        self.shift([2, if is_signed { 2 } else { 3 }, 0xf7], register, register, scratch);
    }

    pub(super) fn page_number(&mut self, target: u8, address: u8) {
        self.shift([2, 3, 0xf7], target, address, TABLE);
    }

    pub(super) fn low_word(&mut self, register: u8) {
        self.sized(false, &[0x0f, 0xb7], register, Place::Register(register));
    }

    /// `how` is [`JUMP_TO`] or [`CALL_TO`].
    pub(super) fn indirect(&mut self, how: u8, place: Place) {
        self.sized(false, &[0xff], how, place);
    }

    fn open(&mut self, start: &[u8]) -> Jump {
        self.bytes(start);
        self.bytes(&[0; 4]);
        Jump { end: self.here() }
    }

    /// Always, or on a condition of the guest's flags.
    pub(super) fn jump(&mut self, condition: Option<u8>) -> Jump {
        match condition {
            Some(condition) => self.open(&[0x0f, 0x80 | condition]),
            None => self.open(&[JUMP]),
        }
    }

    pub(super) fn call(&mut self) -> Jump {
        self.open(&[0xe8])
    }

    /// A branch on RCX reaches only 127 bytes. So it leads into the middle of a long `nop`, whose
    /// operand is a jump. A branch that is not taken costs the host's predictor nothing.
    fn rarely(&mut self, branch: u8) -> Jump {
        self.open(&[branch, 3, 0x0f, 0x1f, 0x84, JUMP])
    }

    pub(super) fn jump_if_zero(&mut self) -> Jump {
        self.rarely(IF_ZERO)
    }

    /// The value of RCX that passes a [`check`](Self::check).
    pub(super) fn passing(&self) -> i32 {
        self.has_quick_loop.into()
    }

    /// Jumps unless RCX passes.
    pub(super) fn check(&mut self) -> Jump {
        if self.has_quick_loop { self.rarely(UNLESS_ONE) } else { self.open(&[IF_ZERO, 5, JUMP]) }
    }

    pub(super) fn jump_unless_zero(&mut self) -> Jump {
        if self.passing() != 0 {
            self.wide(LEA, COUNT, at(COUNT, self.passing()));
        }
        self.check()
    }
}
