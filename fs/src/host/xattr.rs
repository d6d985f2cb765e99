//! Extended attributes (xattrs) and POSIX ACLs.

use std::ffi::CString;
use std::sync::Arc;

use rustix::buffer::spare_capacity;
use rustix::fs::{self, XattrFlags};
use rustix::io::{Errno, Result};

use super::mapped::PREFIX;
use super::{ACCESS_ACL, Acl, DEFAULT_ACL, HostDirectory, Node, proc_path};
use crate::id_map::{self, IdRange};

/// Linux's limit on the size of a value, and on that of the list of names.
pub(crate) const MAX_XATTR: usize = 64 << 10;
const MAX_NAME: usize = 255;

/// The name of an attribute that the guest may use.
pub(crate) struct XattrName {
    on_host: CString,
    is_acl: bool,
}

impl XattrName {
    pub(crate) fn for_guest(&self) -> &[u8] {
        let name = self.on_host.to_bytes();
        name.strip_prefix(PREFIX).filter(|_| self.is_acl).unwrap_or(name)
    }
}

pub(crate) fn is_acl(name: &[u8]) -> bool {
    name == ACCESS_ACL || name == DEFAULT_ACL
}

impl HostDirectory {
    pub(crate) fn xattr_name(&self, name: &[u8]) -> Result<XattrName> {
        let is_acl = is_acl(name);
        let on_host = match name {
            // The ACLs of a mapped share name the guest's users, and must grant nothing on the host.
            _ if is_acl && self.is_mapped() => [PREFIX, name].concat(),
            _ if name.len() > MAX_NAME => return Err(Errno::RANGE),
            _ if name.starts_with(PREFIX) && self.is_mapped() => return Err(Errno::ACCESS),
            _ if name.starts_with(b"user.") || is_acl => name.to_vec(),
            // `security.*` and `trusted.*` control the host's kernel, so the guest may not use
            // them.
            _ => return Err(Errno::OPNOTSUPP),
        };
        Ok(XattrName { on_host: CString::new(on_host).map_err(|_| Errno::INVAL)?, is_acl })
    }

    /// Returns the guest's name for an attribute of the host, if the guest sees it at all.
    fn guest_name<'a>(&self, on_host: &'a [u8]) -> Option<&'a [u8]> {
        match on_host.strip_prefix(PREFIX) {
            Some(name) if self.is_mapped() => is_acl(name).then_some(name),
            _ if is_acl(on_host) => (!self.is_mapped()).then_some(on_host),
            _ => on_host.starts_with(b"user.").then_some(on_host),
        }
    }

    pub(crate) fn get_xattr(&self, node: &Arc<Node>, name: &[u8]) -> Result<Vec<u8>> {
        let hide = |error| if error == Errno::ACCESS { Errno::NODATA } else { error };
        let name = self.xattr_name(name).map_err(hide)?;
        let fd = self.path_fd(node)?;
        let mut value = Vec::with_capacity(MAX_XATTR);
        fs::getxattr(proc_path(&fd), &name.on_host, spare_capacity(&mut value))?;
        Ok(self.with_mapped_ids(&name, &value, id_map::to_guest).unwrap_or(value))
    }

    /// Returns `value` with its users and groups translated, if it is an ACL of the host's.
    fn with_mapped_ids(
        &self,
        name: &XattrName,
        value: &[u8],
        translate: fn(&[IdRange], u32) -> u32,
    ) -> Option<Vec<u8>> {
        if !name.is_acl || self.is_mapped() {
            return None;
        }
        let mut acl = Acl::parse(value)?;
        acl.map_ids(
            |uid| translate(&self.options.uid_map, uid),
            |gid| translate(&self.options.gid_map, gid),
        );
        Some(acl.to_bytes())
    }

    /// Returns the names of the attributes, each ended by a NUL.
    pub(crate) fn list_xattrs(&self, node: &Arc<Node>) -> Result<Vec<u8>> {
        let fd = self.path_fd(node)?;
        let mut names = Vec::with_capacity(MAX_XATTR);
        fs::listxattr(proc_path(&fd), spare_capacity(&mut names))?;
        let shared = names.split(|&byte| byte == 0).filter_map(|name| self.guest_name(name));
        Ok(shared.flat_map(|name| name.iter().copied().chain([0])).collect())
    }

    pub(crate) fn set_xattr(
        &self,
        node: &Arc<Node>,
        name: &XattrName,
        value: &[u8],
        flags: XattrFlags,
    ) -> Result<()> {
        if name.is_acl && value.is_empty() {
            return self.remove_xattr(node, name);
        }
        self.check_writable()?;
        let fd = self.path_fd(node)?;
        let mapped = self.with_mapped_ids(name, value, id_map::to_host);
        fs::setxattr(proc_path(&fd), &name.on_host, mapped.as_deref().unwrap_or(value), flags)
    }

    pub(crate) fn remove_xattr(&self, node: &Arc<Node>, name: &XattrName) -> Result<()> {
        self.check_writable()?;
        let fd = self.path_fd(node)?;
        match fs::removexattr(proc_path(&fd), &name.on_host) {
            // Every file has an ACL, if only the one that its mode implies, so removal always succeeds.
            Err(Errno::NODATA) if name.is_acl => Ok(()),
            other => other,
        }
    }
}
