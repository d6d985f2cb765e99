//! Extended attributes.

use std::ffi::CString;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::buffer::spare_capacity;
use rustix::fs::{self, XattrFlags};
use rustix::io::{Errno, Result};

use super::{Host, Node, PROC_FDS, proc_name};

/// Linux's limit on a value, and on the list of names.
pub(in crate::p9) const MAX_XATTR: usize = 64 << 10;
const MAX_NAME: usize = 255;

/// The name of an attribute that the guest may use.
pub(in crate::p9) struct XattrName(CString);

/// `security.*` and `trusted.*` steer the host's kernel, so they are not the guest's.
fn is_shared(name: &[u8]) -> bool {
    name.starts_with(b"user.")
        || matches!(name, b"system.posix_acl_access" | b"system.posix_acl_default")
}

impl XattrName {
    pub(in crate::p9) fn new(name: &[u8]) -> Result<Self> {
        if !is_shared(name) {
            return Err(Errno::OPNOTSUPP);
        }
        if name.len() > MAX_NAME {
            return Err(Errno::RANGE);
        }
        CString::new(name).map(Self).map_err(|_| Errno::INVAL)
    }
}

/// These calls take neither an `O_PATH` descriptor nor a folder to start from.
fn proc_path(fd: &OwnedFd) -> String {
    format!("{PROC_FDS}/{}", proc_name(fd))
}

impl Host {
    pub(in crate::p9) fn get_xattr(&self, node: &Arc<Node>, name: &XattrName) -> Result<Vec<u8>> {
        let (fd, mut value) = (self.path_fd(node)?, Vec::with_capacity(MAX_XATTR));
        fs::getxattr(proc_path(&fd), &name.0, spare_capacity(&mut value))?;
        Ok(value)
    }

    /// The names, each ended by a NUL.
    pub(in crate::p9) fn list_xattrs(&self, node: &Arc<Node>) -> Result<Vec<u8>> {
        let (fd, mut names) = (self.path_fd(node)?, Vec::with_capacity(MAX_XATTR));
        fs::listxattr(proc_path(&fd), spare_capacity(&mut names))?;
        let shared = names.split(|&byte| byte == 0).filter(|name| is_shared(name));
        Ok(shared.flat_map(|name| name.iter().copied().chain([0])).collect())
    }

    pub(in crate::p9) fn set_xattr(
        &self,
        node: &Arc<Node>,
        name: &XattrName,
        value: &[u8],
        flags: XattrFlags,
    ) -> Result<()> {
        self.writable()?;
        let fd = self.path_fd(node)?;
        fs::setxattr(proc_path(&fd), &name.0, value, flags)
    }

    pub(in crate::p9) fn remove_xattr(&self, node: &Arc<Node>, name: &XattrName) -> Result<()> {
        self.writable()?;
        let fd = self.path_fd(node)?;
        fs::removexattr(proc_path(&fd), &name.0)
    }
}
