//! The few instructions of the host that glue translated code together. None changes the flags.

use super::frame::{FRAME, STACK};

pub(super) const LOAD: u8 = 0x8b;
pub(super) const STORE: u8 = 0x89;
pub(super) const LEA: u8 = 0x8d;
pub(super) const RETURN: u8 = 0xc3;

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
    at(STACK, FRAME + offset as i32)
}

#[derive(Default)]
pub(super) struct Code(pub(super) Vec<u8>);

impl Code {
    pub(super) fn here(&self) -> usize {
        self.0.len()
    }

    pub(super) fn bytes(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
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
            Place::Register(other) => return self.0.push(0xc0 | register | other & 7),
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
            (Some(base), None) if base != 4 => self.0.push(mode | register | base),
            _ => {
                let (index, scale) = index.unwrap_or((4, 0));
                self.bytes(&[
                    mode | register | 4,
                    scale << 6 | (index & 7) << 3 | base.unwrap_or(5),
                ]);
            }
        }
        self.bytes(&displacement.to_le_bytes()[..len]);
    }

    /// On 64 bits, or else on 32.
    pub(super) fn sized(&mut self, is_wide: bool, opcode: &[u8], register: u8, place: Place) {
        let rex = u8::from(is_wide) << 3 | Self::extensions(register, place);
        if rex != 0 {
            self.0.push(0x40 | rex);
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
        self.0.push(count);
    }

    /// `scratch` gets the count.
    pub(super) fn shift_right(&mut self, register: u8, count: u8, scratch: u8, is_signed: bool) {
        self.constant(scratch, count.into());
        self.shift([2, if is_signed { 2 } else { 3 }, 0xf7], register, register, scratch);
    }

    pub(super) fn low_word(&mut self, register: u8) {
        self.sized(false, &[0x0f, 0xb7], register, Place::Register(register));
    }

    /// A jump, or one on a condition, whose target is still open. Returns where it ends.
    pub(super) fn jump(&mut self, condition: Option<u8>) -> usize {
        match condition {
            Some(condition) => self.bytes(&[0x0f, 0x80 | condition, 0, 0, 0, 0]),
            None => self.bytes(&[0xe9, 0, 0, 0, 0]),
        }
        self.here()
    }

    pub(super) fn aim(&mut self, jump: usize, target: usize) {
        self.0[jump - 4..jump].copy_from_slice(&(target as i32 - jump as i32).to_le_bytes());
    }

    /// Runs what `skipped` emits, which must be short, unless RCX is zero.
    pub(super) fn unless_zero<T>(&mut self, skipped: impl FnOnce(&mut Self) -> T) -> T {
        self.bytes(&[0xe3, 0]);
        let (start, result) = (self.here(), skipped(self));
        self.0[start - 1] = (self.here() - start) as u8;
        result
    }
}
