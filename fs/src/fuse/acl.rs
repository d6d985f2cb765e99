//! Keeping POSIX ACLs and modes in step, which `FUSE_POSIX_ACL` leaves to the server.
//!
//! The host's kernel does that for its own ACLs. On a mapped share, an ACL is a plain extended
//! attribute, so the rules of "Object creation and default ACLs" in acl(5) are applied here.

use std::sync::Arc;

use rustix::fs::{FileType, Mode, XattrFlags};
use rustix::io::{Errno, Result};

use super::Server;
use super::wire::FUSE_POSIX_ACL;
use crate::host::{ACCESS_ACL, Acl, DEFAULT_ACL, Node};

impl Server {
    fn load_acl(&self, node: &Arc<Node>, name: &[u8]) -> Result<Option<Acl>> {
        if !self.has_flag(FUSE_POSIX_ACL) {
            return Ok(None);
        }
        match self.host.get_xattr(node, name) {
            Ok(value) => Ok(Acl::parse(&value)),
            Err(Errno::NODATA | Errno::OPNOTSUPP) => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn store_acl(&self, node: &Arc<Node>, name: &[u8], acl: &Acl) -> Result<()> {
        let name = self.host.xattr_name(name)?;
        self.host.set_xattr(node, &name, &acl.to_bytes(), XattrFlags::empty())
    }

    /// Returns the ACL that `directory` hands down to its new entries.
    pub(super) fn default_acl(&self, directory: &Arc<Node>) -> Result<Option<Acl>> {
        self.load_acl(directory, DEFAULT_ACL)
    }

    /// Gives a new file the ACLs that follow from its directory's default ACL and its own mode.
    pub(super) fn inherit_acl(&self, node: &Arc<Node>, acl: Option<Acl>, mode: Mode) -> Result<()> {
        let Some(acl) = acl.filter(|_| self.host.is_mapped()) else { return Ok(()) };
        if node.kind() == FileType::Directory {
            self.store_acl(node, DEFAULT_ACL, &acl)?;
        }
        if acl.is_extended() {
            self.store_acl(node, ACCESS_ACL, &acl.with_mode(mode))?;
        }
        Ok(())
    }

    pub(super) fn update_acl_after_chmod(&self, node: &Arc<Node>, mode: Mode) -> Result<()> {
        if self.host.is_mapped()
            && let Some(acl) = self.load_acl(node, ACCESS_ACL)?
        {
            self.store_acl(node, ACCESS_ACL, &acl.with_mode(mode))?;
        }
        Ok(())
    }

    /// Sets a file's access ACL, and the mode that corresponds to it.
    pub(super) fn set_access_acl(
        &self,
        node: &Arc<Node>,
        value: &[u8],
        kills_sgid: bool,
    ) -> Result<()> {
        let acl = Acl::parse(value).ok_or(Errno::INVAL)?;
        if acl.is_extended() || !self.host.is_mapped() {
            self.store_acl(node, ACCESS_ACL, &acl)?;
        } else {
            self.host.remove_xattr(node, &self.host.xattr_name(ACCESS_ACL)?)?;
        }
        let old = Mode::from_raw_mode(self.host.stat(node, None)?.stx_mode.into());
        let new = acl.apply_to(if kills_sgid { old - Mode::SGID } else { old });
        if new == old { Ok(()) } else { self.chmod(node, None, new) }
    }
}
