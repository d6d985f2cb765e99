//! The requests that create, link, rename and remove directory entries.
//!
//! See "9P2000.L Operations" in `protocol.md` of the diod project, and remove(5) in the Plan 9
//! manual.

use rustix::fs::{FileType, Mode, RenameFlags, Statx, makedev};
use rustix::io::{Errno, Result};

use super::Server;
use crate::host::Owner;
use crate::p9::wire::{FieldReader, Reply};

const AT_REMOVEDIR: u32 = 0x200;

impl Server {
    fn qid_reply(&self, stat: &Statx) -> Result<Reply> {
        Ok(Reply::new().qid(self.qid(stat)?))
    }

    pub(super) fn mkdir(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let fid = self.fid(request)?;
        let entry_ref = fid.entry(request)?;
        let mode = request.u32()?;
        let gid = request.u32()?;
        self.qid_reply(&self.host.mkdir(
            &entry_ref,
            Mode::from_raw_mode(mode),
            Owner::new(fid.uid, gid),
        )?)
    }

    pub(super) fn mknod(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let fid = self.fid(request)?;
        let entry_ref = fid.entry(request)?;
        let mode = request.u32()?;
        let device = makedev(request.u32()?, request.u32()?);
        let owner = Owner::new(fid.uid, request.u32()?);
        let kind = match mode & libc::S_IFMT {
            0 => FileType::RegularFile,
            _ => FileType::from_raw_mode(mode),
        };
        self.qid_reply(&self.host.mknod(
            &entry_ref,
            kind,
            device,
            Mode::from_raw_mode(mode),
            owner,
        )?)
    }

    pub(super) fn symlink(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let fid = self.fid(request)?;
        let entry_ref = fid.entry(request)?;
        let target = request.text()?;
        let gid = request.u32()?;
        self.qid_reply(&self.host.symlink(&entry_ref, &target, Owner::new(fid.uid, gid))?)
    }

    pub(super) fn readlink(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        Ok(Reply::new().text(&self.host.readlink(&self.fid(request)?.node)?))
    }

    pub(super) fn link(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let directory = self.fid(request)?;
        let file = self.fid(request)?;
        self.host.link(&file.node, &directory.entry(request)?).map(|()| Reply::new())
    }

    pub(super) fn rename(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let fid = self.fid(request)?;
        let to = self.entry_ref(request)?;
        self.host
            .rename(&self.host.locate(&fid.node)?, &to, RenameFlags::empty())
            .map(|()| Reply::new())
    }

    pub(super) fn renameat(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let from = self.entry_ref(request)?;
        let to = self.entry_ref(request)?;
        self.host.rename(&from, &to, RenameFlags::empty()).map(|()| Reply::new())
    }

    /// Handles Tremove, which clunks the fid even if its file cannot be removed.
    pub(super) fn remove(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let fid = self.fids.remove(request.u32()?)?;
        self.host.remove(&fid.node).map(|()| Reply::new())
    }

    pub(super) fn unlinkat(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let entry_ref = self.entry_ref(request)?;
        let flags = request.u32()?;
        if flags & !AT_REMOVEDIR != 0 {
            return Err(Errno::INVAL);
        }
        self.host.unlink(&entry_ref, flags == AT_REMOVEDIR).map(|()| Reply::new())
    }
}
