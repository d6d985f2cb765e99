//! Txattrwalk and Txattrcreate. An extended attribute's value travels as the contents of a fid.
//!
//! See "xattrwalk" and "xattrcreate" in `protocol.md` of the diod project.

use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::XattrFlags;
use rustix::io::{Errno, Result};
use serde::{Deserialize, Serialize};

use super::Server;
use super::fids::FidState;
use crate::host::{HostDirectory, MAX_XATTR, Node, XattrName};
use crate::limits::Permit;
use crate::p9::wire::{FieldReader, Reply};
use quoll_base::memory::Buffers;

/// The bytes that each transfer is charged beside its value, for its name and bookkeeping.
const OVERHEAD: usize = 512;

pub(super) struct Xattr {
    transfer: Transfer,
    _memory: Permit,
}

enum Transfer {
    /// A value or the list of names that the guest reads, as it was at the Txattrwalk.
    Get(Box<[u8]>),
    /// A value that the guest writes. It is set at the Tclunk, when all `size` bytes have arrived.
    Set { name: XattrName, flags: XattrFlags, size: usize, value: Mutex<Vec<u8>> },
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedXattr {
    value: Vec<u8>,
    /// The name, the flags and the size, if the guest is writing the value.
    target: Option<(Vec<u8>, u32, usize)>,
}

impl Xattr {
    pub(super) fn save(&self) -> SavedXattr {
        match &self.transfer {
            Transfer::Get(value) => SavedXattr { value: value.to_vec(), target: None },
            Transfer::Set { name, flags, size, value } => {
                let target = Some((name.for_guest().into(), flags.bits(), *size));
                SavedXattr { value: value.lock().clone(), target }
            }
        }
    }

    pub(super) fn read(&self, offset: u64, mut buffer: Buffers<'_>) -> Result<usize> {
        let Transfer::Get(value) = &self.transfer else { return Err(Errno::BADF) };
        let rest = usize::try_from(offset).ok().and_then(|offset| value.get(offset..));
        Ok(buffer.copy_from(rest.unwrap_or_default()))
    }

    pub(super) fn write(&self, offset: u64, mut data: Buffers<'_>) -> Result<usize> {
        let Transfer::Set { size, value, .. } = &self.transfer else { return Err(Errno::BADF) };
        let mut value = value.lock();
        let start = value.len();
        if offset != start as u64 || data.len() > size - start {
            return Err(Errno::INVAL);
        }
        value.resize(start + data.len(), 0);
        Ok(data.copy_to(&mut value[start..]))
    }

    pub(super) fn commit(&self, host: &HostDirectory, node: &Arc<Node>) -> Result<()> {
        let Transfer::Set { name, flags, size, value } = &self.transfer else { return Ok(()) };
        let value = value.lock();
        if value.len() != *size {
            Err(Errno::INVAL)
        } else if value.is_empty() && *flags == XattrFlags::REPLACE {
            // This is how Linux expresses `removexattr`.
            host.remove_xattr(node, name)
        } else {
            host.set_xattr(node, name, &value, *flags)
        }
    }
}

impl Server {
    fn transfer(&self, size: usize, transfer: Transfer) -> Result<FidState> {
        let memory = self.xattr_bytes.take(size + OVERHEAD).ok_or(Errno::NOMEM)?;
        Ok(FidState::Xattr(Box::new(Xattr { transfer, _memory: memory })))
    }

    pub(super) fn restore_xattr(
        &self,
        SavedXattr { value, target }: SavedXattr,
    ) -> Result<FidState> {
        match target {
            None => self.transfer(value.len(), Transfer::Get(value.into())),
            Some((name, flags, size)) if value.len() <= size && size <= MAX_XATTR => {
                let name = self.host.xattr_name(&name)?;
                let flags = XattrFlags::from_bits_retain(flags);
                self.transfer(size, Transfer::Set { name, flags, size, value: Mutex::new(value) })
            }
            Some(_) => Err(Errno::INVAL),
        }
    }

    pub(super) fn xattrwalk(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let old = request.u32()?;
        let new = request.u32()?;
        let name = request.text()?;
        let fid = self.fids.get(old)?;
        let value = match &*name {
            b"" => self.host.list_xattrs(&fid.node)?,
            name => self.host.get_xattr(&fid.node, name)?,
        };
        let size = value.len();
        let state = self.transfer(size, Transfer::Get(value.into()))?;
        self.fids.store_walk(old, new, fid.derive(&fid.node, state))?;
        Ok(Reply::new().u64(size as u64))
    }

    pub(super) fn xattrcreate(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let number = request.u32()?;
        let name = request.text()?;
        let size = request.u64()?;
        let flags = XattrFlags::from_bits_retain(request.u32()?);
        let fid = self.fids.get_walked(number)?;
        // Older kernels ignore an error that only comes with the Tclunk.
        self.host.check_writable()?;
        let name = self.host.xattr_name(&name)?;
        let size = usize::try_from(size).ok().filter(|&size| size <= MAX_XATTR);
        let size = size.ok_or(Errno::TOOBIG)?;
        let value = Mutex::new(Vec::with_capacity(size));
        let state = self.transfer(size, Transfer::Set { name, flags, size, value })?;
        self.fids.replace(number, fid.derive(&fid.node, state)).map(|()| Reply::new())
    }
}
