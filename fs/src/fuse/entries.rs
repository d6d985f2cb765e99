//! The requests that look up, forget, create, link, rename and remove directory entries.

use std::sync::Arc;

use rustix::fs::{FileType, Mode, OFlags, RenameFlags, Statx, makedev};
use rustix::io::{Errno, Result};

use super::Server;
use super::handles::Handle;
use super::request::Request;
use super::wire::*;
use crate::ShareCache;
use crate::host::{Acl, EntryRef, Node, Owner};

/// An entry that is about to be created, with what its directory hands down to it.
struct NewEntry {
    entry_ref: EntryRef,
    mode: Mode,
    owner: Owner,
    default_acl: Option<Acl>,
}

impl Server {
    /// Counts one lookup of `node`, and returns the reply that tells the guest so.
    pub(super) fn entry_out(&self, node: &Arc<Node>, stat: &Statx) -> Result<EntryOut> {
        Ok(EntryOut {
            attr: self.attr(stat)?,
            nodeid: self.inodes.remember(&self.host, node)?,
            entry_valid: self.timeout(),
            attr_valid: self.timeout(),
            ..EntryOut::default()
        })
    }

    fn reply_entry(&self, request: &mut Request<'_>, entry_ref: &EntryRef) -> Result<()> {
        let (node, stat) = self.host.describe(&entry_ref.directory, &entry_ref.name)?;
        request.reply(&self.entry_out(&node, &stat)?)
    }

    pub(super) fn lookup(&self, request: &mut Request<'_>) -> Result<()> {
        let entry_ref = self.entry_ref(request)?;
        match self.reply_entry(request, &entry_ref) {
            // A node ID of zero lets the guest cache that the name is missing.
            Err(Errno::NOENT) if self.cache() == ShareCache::Always => {
                request.reply(&EntryOut { entry_valid: self.timeout(), ..EntryOut::default() })
            }
            other => other,
        }
    }

    pub(super) fn forget(&self, request: &mut Request<'_>) -> Result<()> {
        self.inodes.forget(request.header.nodeid, request.argument()?);
        Ok(())
    }

    pub(super) fn batch_forget(&self, request: &mut Request<'_>) -> Result<()> {
        let BatchForgetIn { count, .. } = request.argument()?;
        request.arguments = request.arguments.take(super::session::MAX_TRANSFER as usize);
        for _ in 0..count {
            let ForgetOne { nodeid, nlookup } = request.argument()?;
            self.inodes.forget(nodeid, nlookup);
        }
        Ok(())
    }

    pub(super) fn readlink(&self, request: &mut Request<'_>) -> Result<()> {
        request.reply(&self.host.readlink(&self.node(request)?)?[..])
    }

    /// Reads the name of a new entry, and works out its owner and mode. Unlike a 9P guest, a FUSE
    /// guest leaves set-group-ID directories and default ACLs to the server.
    fn new_entry(&self, request: &mut Request<'_>, mode: u32, umask: u32) -> Result<NewEntry> {
        let entry_ref = self.entry_ref(request)?;
        let InHeader { opcode, uid, mut gid, .. } = request.header;
        let mut mode = Mode::from_raw_mode(mode);
        let directory = self.host.stat(&entry_ref.directory, None)?;
        if Mode::from_raw_mode(directory.stx_mode.into()).contains(Mode::SGID) {
            gid = directory.stx_gid;
            if opcode == op::MKDIR {
                mode |= Mode::SGID;
            }
        }
        let default_acl = self.default_acl(&entry_ref.directory)?;
        match &default_acl {
            Some(acl) => mode &= acl.apply_to(mode),
            None => mode -= Mode::from_raw_mode(umask & 0o777),
        }
        Ok(NewEntry { entry_ref, mode, owner: Owner::new(uid, gid), default_acl })
    }

    /// Completes the creation of an entry other than a symbolic link, and replies with it.
    fn reply_created(&self, request: &mut Request<'_>, new: NewEntry) -> Result<()> {
        let (node, stat) = self.host.describe(&new.entry_ref.directory, &new.entry_ref.name)?;
        self.inherit_acl(&node, new.default_acl, new.mode)?;
        request.reply(&self.entry_out(&node, &stat)?)
    }

    pub(super) fn create(&self, request: &mut Request<'_>) -> Result<()> {
        let CreateIn { flags, mode, umask, .. } = request.argument()?;
        let new = self.new_entry(request, mode, umask)?;
        let host_flags = self.open_flags(flags) | OFlags::EXCL;
        let file = match self.host.create(&new.entry_ref, host_flags, new.mode, new.owner) {
            // The host has taken the name since the guest looked, and the guest has not checked
            // whether its user may open that file. This error makes it start over.
            Err(Errno::EXIST) if flags & OFlags::EXCL.bits() == 0 => return Err(Errno::STALE),
            other => other?.0,
        };
        self.inherit_acl(&file.node, new.default_acl, new.mode)?;
        let entry = self.entry_out(&file.node, &self.host.stat(&file.node, Some(&file))?)?;
        let fh = self.handles.add(Handle { nodeid: entry.nodeid, file });
        let fh = fh.inspect_err(|_| self.inodes.forget(entry.nodeid, 1))?;
        request.reply(&entry)?;
        request.reply(&OpenOut { fh, open_flags: self.caching_flags(), padding: 0 })
    }

    pub(super) fn mkdir(&self, request: &mut Request<'_>) -> Result<()> {
        let MkdirIn { mode, umask } = request.argument()?;
        let new = self.new_entry(request, mode, umask)?;
        self.host.mkdir(&new.entry_ref, new.mode, new.owner)?;
        self.reply_created(request, new)
    }

    pub(super) fn mknod(&self, request: &mut Request<'_>) -> Result<()> {
        let MknodIn { mode, rdev, umask, .. } = request.argument()?;
        let new = self.new_entry(request, mode, umask)?;
        // This is the kernel's `new_decode_dev`.
        let device = makedev(rdev >> 8 & 0xfff, rdev & 0xff | rdev >> 12 & 0xf_ff00);
        let kind = FileType::from_raw_mode(mode);
        self.host.mknod(&new.entry_ref, kind, device, new.mode, new.owner)?;
        self.reply_created(request, new)
    }

    pub(super) fn symlink(&self, request: &mut Request<'_>) -> Result<()> {
        let new = self.new_entry(request, 0o777, 0)?;
        self.host.symlink(&new.entry_ref, &request.string()?, new.owner)?;
        self.reply_entry(request, &new.entry_ref)
    }

    pub(super) fn link(&self, request: &mut Request<'_>) -> Result<()> {
        let node = self.inodes.node(&self.host, request.argument()?)?;
        let entry_ref = self.entry_ref(request)?;
        self.host.link(&node, &entry_ref)?;
        // On overlayfs, linking may copy the file up. The old name must learn the new birth time,
        // or the two names would count as different files.
        self.host.stat(&node, None)?;
        self.reply_entry(request, &entry_ref)
    }

    /// Runs `change`, which may take the name `entry_ref` away from its file.
    fn displace(&self, entry_ref: &EntryRef, change: impl FnOnce() -> Result<()>) -> Result<()> {
        self.inodes.wake_entry(&self.host, entry_ref);
        let displaced = entry_ref.directory.child(&entry_ref.name);
        change()?;
        if let Some(node) = displaced {
            self.inodes.drop_removed_name(&self.host, &node);
        }
        Ok(())
    }

    /// Handles UNLINK and RMDIR.
    pub(super) fn unlink(&self, request: &mut Request<'_>) -> Result<()> {
        let entry_ref = self.entry_ref(request)?;
        let is_directory = request.header.opcode == op::RMDIR;
        self.displace(&entry_ref, || self.host.unlink(&entry_ref, is_directory))
    }

    /// Handles RENAME and RENAME2.
    pub(super) fn rename(&self, request: &mut Request<'_>) -> Result<()> {
        let Rename2In { newdir, flags, .. } = match request.header.opcode {
            op::RENAME2 => request.argument()?,
            _ => Rename2In { newdir: request.argument()?, ..Rename2In::default() },
        };
        let from = self.entry_ref(request)?;
        let directory = self.inodes.node(&self.host, newdir)?;
        let to = EntryRef { directory, name: request.name()? };
        let flags = RenameFlags::from_bits_retain(flags);
        if !(RenameFlags::NOREPLACE | RenameFlags::EXCHANGE | RenameFlags::WHITEOUT).contains(flags)
        {
            return Err(Errno::INVAL);
        }
        self.inodes.wake_entry(&self.host, &from);
        self.displace(&to, || self.host.rename(&from, &to, flags))
    }
}
