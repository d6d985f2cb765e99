//! Requests on the entries of folders.

use rustix::fs::{FileType, Mode, Statx, makedev};
use rustix::io::{Errno, Result};

use super::Server;
use crate::p9::host::Owner;
use crate::p9::wire::{Fields, Reply};

const AT_REMOVEDIR: u32 = 0x200;

impl Server {
    fn made(&self, stat: &Statx) -> Result<Reply> {
        Ok(Reply::new().qid(self.qid(stat)?))
    }

    pub(super) fn mkdir(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let fid = self.fid(request)?;
        let (place, mode, gid) = (fid.entry(request)?, request.u32()?, request.u32()?);
        self.made(&self.host.mkdir(&place, Mode::from_raw_mode(mode), Owner::new(fid.uid, gid))?)
    }

    pub(super) fn mknod(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let fid = self.fid(request)?;
        let (place, mode) = (fid.entry(request)?, request.u32()?);
        let device = makedev(request.u32()?, request.u32()?);
        let owner = Owner::new(fid.uid, request.u32()?);
        let kind = match mode & libc::S_IFMT {
            0 => FileType::RegularFile,
            _ => FileType::from_raw_mode(mode),
        };
        self.made(&self.host.mknod(&place, kind, device, Mode::from_raw_mode(mode), owner)?)
    }

    pub(super) fn symlink(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let fid = self.fid(request)?;
        let (place, target, gid) = (fid.entry(request)?, request.text()?, request.u32()?);
        self.made(&self.host.symlink(&place, &target, Owner::new(fid.uid, gid))?)
    }

    pub(super) fn readlink(&self, request: &mut Fields<'_>) -> Result<Reply> {
        Ok(Reply::new().text(&self.host.readlink(&self.fid(request)?.node)?))
    }

    pub(super) fn link(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let (folder, file) = (self.fid(request)?, self.fid(request)?);
        self.host.link(&file.node, &folder.entry(request)?).map(|()| Reply::new())
    }

    pub(super) fn rename(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let (fid, to) = (self.fid(request)?, self.place(request)?);
        self.host.rename(&self.host.locate(&fid.node)?, &to).map(|()| Reply::new())
    }

    pub(super) fn renameat(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let (from, to) = (self.place(request)?, self.place(request)?);
        self.host.rename(&from, &to).map(|()| Reply::new())
    }

    /// Ends the fid, even if its file cannot be removed.
    pub(super) fn remove(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let fid = self.fids.remove(request.u32()?)?;
        self.host.remove(&fid.node).map(|()| Reply::new())
    }

    pub(super) fn unlinkat(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let (place, flags) = (self.place(request)?, request.u32()?);
        if flags & !AT_REMOVEDIR != 0 {
            return Err(Errno::INVAL);
        }
        self.host.unlink(&place, flags == AT_REMOVEDIR).map(|()| Reply::new())
    }
}
