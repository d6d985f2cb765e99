//! Extended attributes.

use std::ffi::CString;
use std::sync::Arc;

use rustix::buffer::spare_capacity;
use rustix::fs::{self, XattrFlags};
use rustix::io::{Errno, Result};

use super::mapped::PREFIX;
use super::{Host, Node, proc_path};

/// Linux's limit on a value, and on the list of names.
pub(in crate::p9) const MAX_XATTR: usize = 64 << 10;
const MAX_NAME: usize = 255;

/// An attribute that the guest may use.
pub(in crate::p9) struct XattrName {
    on_host: CString,
    is_acl: bool,
}

impl XattrName {
    pub(in crate::p9) fn for_guest(&self) -> &[u8] {
        let name = self.on_host.to_bytes();
        name.strip_prefix(PREFIX).filter(|_| self.is_acl).unwrap_or(name)
    }
}

fn is_acl(name: &[u8]) -> bool {
    matches!(name, b"system.posix_acl_access" | b"system.posix_acl_default")
}

impl Host {
    pub(in crate::p9) fn xattr_name(&self, name: &[u8]) -> Result<XattrName> {
        let is_acl = is_acl(name);
        let on_host = match name {
            // The ACLs of a mapped share name the guest's users, and must grant nothing on the host.
            _ if is_acl && self.is_mapped() => [PREFIX, name].concat(),
            _ if name.len() > MAX_NAME => return Err(Errno::RANGE),
            _ if name.starts_with(PREFIX) && self.is_mapped() => return Err(Errno::ACCESS),
            _ if name.starts_with(b"user.") || is_acl => name.to_vec(),
            // `security.*` and `trusted.*` steer the host's kernel, so they are not the guest's.
            _ => return Err(Errno::OPNOTSUPP),
        };
        Ok(XattrName { on_host: CString::new(on_host).map_err(|_| Errno::INVAL)?, is_acl })
    }

    /// What the guest calls an attribute of the host's, if it sees it at all.
    fn guest_name<'a>(&self, on_host: &'a [u8]) -> Option<&'a [u8]> {
        match on_host.strip_prefix(PREFIX) {
            Some(name) if self.is_mapped() => is_acl(name).then_some(name),
            _ if is_acl(on_host) => (!self.is_mapped()).then_some(on_host),
            _ => on_host.starts_with(b"user.").then_some(on_host),
        }
    }

    pub(in crate::p9) fn get_xattr(&self, node: &Arc<Node>, name: &[u8]) -> Result<Vec<u8>> {
        let hide = |error| if error == Errno::ACCESS { Errno::NODATA } else { error };
        let name = self.xattr_name(name).map_err(hide)?;
        let (fd, mut value) = (self.path_fd(node)?, Vec::with_capacity(MAX_XATTR));
        fs::getxattr(proc_path(&fd), &name.on_host, spare_capacity(&mut value))?;
        Ok(value)
    }

    /// The names, each ended by a NUL.
    pub(in crate::p9) fn list_xattrs(&self, node: &Arc<Node>) -> Result<Vec<u8>> {
        let (fd, mut names) = (self.path_fd(node)?, Vec::with_capacity(MAX_XATTR));
        fs::listxattr(proc_path(&fd), spare_capacity(&mut names))?;
        let shared = names.split(|&byte| byte == 0).filter_map(|name| self.guest_name(name));
        Ok(shared.flat_map(|name| name.iter().copied().chain([0])).collect())
    }

    pub(in crate::p9) fn set_xattr(
        &self,
        node: &Arc<Node>,
        name: &XattrName,
        value: &[u8],
        flags: XattrFlags,
    ) -> Result<()> {
        if name.is_acl && value.is_empty() {
            return self.remove_xattr(node, name);
        }
        self.writable()?;
        let fd = self.path_fd(node)?;
        fs::setxattr(proc_path(&fd), &name.on_host, value, flags)
    }

    pub(in crate::p9) fn remove_xattr(&self, node: &Arc<Node>, name: &XattrName) -> Result<()> {
        self.writable()?;
        let fd = self.path_fd(node)?;
        match fs::removexattr(proc_path(&fd), &name.on_host) {
            // Every file has an ACL, if only that of its mode.
            Err(Errno::NODATA) if name.is_acl => Ok(()),
            other => other,
        }
    }
}
