//! Accesses by linear address. One that faults has changed nothing.

mod claims;
mod host;
mod paging;
mod tlb;

use std::sync::Arc;

pub(crate) use self::claims::{Claims, News};
pub(crate) use self::host::{Host, populate};
pub(crate) use self::tlb::{SLOTS, Table, Tlb};
use crate::Cpu;
use crate::fault::Result;
use crate::flags::signed;

pub(crate) const PAGE: u64 = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
    Execute,
}

#[derive(Clone, Copy)]
pub(crate) enum Place {
    Ram(Host),
    /// With the physical address.
    Device(u64),
}

#[inline]
pub(crate) fn is_canonical(address: u64) -> bool {
    signed(address, 6) as u64 == address
}

impl Cpu {
    pub(crate) fn locate(&mut self, address: u64, access: Access, user: bool) -> Result<Place> {
        if let Some(host) = self.tlb.find(address, 1, access, user) {
            return Ok(Place::Ram(host));
        }
        let mut found = self.translate(address, access, user)?;
        // SAFETY: the processor holds its chipset, and so the RAM.
        let Some(host) = (unsafe { Host::of(&self.chipset.memory, found.physical) }) else {
            return Ok(Place::Device(found.physical));
        };
        if self.is_watching(address & !(PAGE - 1), PAGE) {
            found.allowed[..2].fill(false);
        }
        if access == Access::Write {
            self.chipset.claims.set(host.key(), false);
            self.log_write(found.physical, 1);
        }
        found.allowed[Access::Write as usize] &= access == Access::Write
            || self.written.is_none() && !self.chipset.claims.is_claimed(host.key());
        self.tlb.add(address, user, host, found.allowed, [found.is_global, found.is_large]);
        Ok(Place::Ram(host))
    }

    pub(crate) fn log_write(&self, physical: u64, len: usize) {
        self.written.as_ref().inspect(|pages| pages.set_addr_range(physical as usize, len));
    }

    /// The one or two pieces of at most a page's worth of bytes, and the length of the first.
    fn pieces(
        &mut self,
        address: u64,
        len: usize,
        access: Access,
        user: bool,
    ) -> Result<([Place; 2], usize)> {
        let (first, split) =
            (self.locate(address, access, user)?, (PAGE - address % PAGE) as usize);
        let second = match split < len {
            true => self.locate(address.wrapping_add(split as u64), access, user)?,
            false => first,
        };
        self.note_access(address, len as u64, access);
        Ok(([first, second], split.min(len)))
    }

    pub(crate) fn read_as(&mut self, user: bool, address: u64, bytes: &mut [u8]) -> Result {
        let (places, split) = self.pieces(address, bytes.len(), Access::Read, user)?;
        for (place, piece) in places.into_iter().zip(<[_; 2]>::from(bytes.split_at_mut(split))) {
            match (place, piece.len() as u8) {
                (Place::Device(at), _) => self.read_device(at, piece),
                (Place::Ram(host), size)
                    if matches!(piece.len(), 2 | 4 | 8) && host.is_aligned(size) =>
                {
                    piece.copy_from_slice(&host.load(size).to_le_bytes()[..piece.len()]);
                }
                (Place::Ram(host), _) => host.read(piece),
            }
        }
        Ok(())
    }

    pub(crate) fn write_as(&mut self, user: bool, address: u64, bytes: &[u8]) -> Result {
        let (places, split) = self.pieces(address, bytes.len(), Access::Write, user)?;
        for (place, piece) in places.into_iter().zip(<[_; 2]>::from(bytes.split_at(split))) {
            match (place, piece.len() as u8) {
                (Place::Device(at), _) => self.write_device(at, piece),
                (Place::Ram(host), size)
                    if matches!(piece.len(), 2 | 4 | 8) && host.is_aligned(size) =>
                {
                    host.store(size, little_endian(piece));
                }
                (Place::Ram(host), _) => host.write(piece),
            }
        }
        Ok(())
    }

    pub(crate) fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result {
        self.read_as(self.mode.is_user(), address, bytes)
    }

    pub(crate) fn write(&mut self, address: u64, bytes: &[u8]) -> Result {
        self.write_as(self.mode.is_user(), address, bytes)
    }

    /// Faults as a write would, for an instruction that must know before it does something else.
    pub(crate) fn check_writable(&mut self, address: u64, size: u8) -> Result<Place> {
        Ok(self.pieces(address, size.into(), Access::Write, self.mode.is_user())?.0[0])
    }

    #[cold]
    pub(crate) fn load_as(&mut self, user: bool, address: u64, size: u8) -> Result<u64> {
        let mut bytes = [0; 8];
        self.read_as(user, address, &mut bytes[..size.into()]).map(|()| u64::from_le_bytes(bytes))
    }

    #[cold]
    pub(crate) fn store_as(&mut self, user: bool, address: u64, size: u8, value: u64) -> Result {
        self.write_as(user, address, &value.to_le_bytes()[..size.into()])
    }

    #[inline(always)]
    fn find_aligned(&self, address: u64, size: u8, access: Access) -> Option<Host> {
        self.tlb.find(address, 1, access, self.mode.is_user()).filter(|host| host.is_aligned(size))
    }

    /// Of 1, 2, 4 or 8 bytes.
    #[inline(always)]
    pub(crate) fn load(&mut self, address: u64, size: u8) -> Result<u64> {
        match self.find_aligned(address, size, Access::Read) {
            Some(host) => Ok(host.load(size)),
            None => self.load_as(self.mode.is_user(), address, size),
        }
    }

    #[inline(always)]
    pub(crate) fn store(&mut self, address: u64, size: u8, value: u64) -> Result {
        match self.find_aligned(address, size, Access::Write) {
            Some(host) => host.store(size, value),
            None => self.store_as(self.mode.is_user(), address, size, value)?,
        }
        Ok(())
    }

    /// Replaces a value by `change` of it, and returns what it was.
    pub(crate) fn update(
        &mut self,
        address: u64,
        size: u8,
        locked: bool,
        change: &dyn Fn(u64) -> u64,
    ) -> Result<u64> {
        let known = self.find_aligned(address, size, Access::Write).map(Place::Ram);
        match known.map_or_else(|| self.check_writable(address, size), Ok)? {
            Place::Ram(host) if host.is_aligned(size) => loop {
                let old = host.load(size);
                if !locked {
                    host.store(size, change(old));
                }
                if !locked || host.replace(size, old, change(old)) {
                    return Ok(old);
                }
            },
            _ => {
                let chipset = Arc::clone(&self.chipset);
                let _alone = locked.then(|| chipset.unaligned.lock());
                let old = self.load(address, size)?;
                self.store(address, size, change(old)).map(|()| old)
            }
        }
    }

    fn read_device(&mut self, address: u64, bytes: &mut [u8]) {
        for (piece, at) in bytes.chunks_mut(8).zip((address..=u64::MAX).step_by(8)) {
            match self.chipset.read_register(self.index, at) {
                Some(value) => {
                    piece.copy_from_slice(&u64::from(value).to_le_bytes()[..piece.len()])
                }
                None => self.bus.read_memory(at, piece),
            }
            self.end_slice();
        }
    }

    fn write_device(&mut self, address: u64, bytes: &[u8]) {
        for (piece, at) in bytes.chunks(8).zip((address..=u64::MAX).step_by(8)) {
            if !self.chipset.write_register(self.index, at, little_endian(piece) as u32) {
                self.bus.write_memory(at, piece);
            }
            self.end_slice();
        }
    }
}

/// The value of at most eight bytes.
pub(crate) fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |value, byte| value << 8 | u64::from(*byte))
}
