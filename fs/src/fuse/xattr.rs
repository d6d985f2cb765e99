//! The requests on extended attributes: GETXATTR, LISTXATTR, SETXATTR and REMOVEXATTR.

use rustix::fs::XattrFlags;
use rustix::io::{Errno, Result};

use super::Server;
use super::request::Request;
use super::wire::*;
use crate::host::{ACCESS_ACL, MAX_XATTR, is_acl};

impl Server {
    /// Returns whether the guest may use this name. Without `FUSE_POSIX_ACL`, Linux would pass an ACL
    /// on but not enforce it.
    fn offers_xattr(&self, name: &[u8]) -> bool {
        !is_acl(name) || self.has_flag(FUSE_POSIX_ACL)
    }

    fn xattr_name(&self, request: &mut Request<'_>) -> Result<impl AsRef<[u8]> + use<>> {
        let name = request.string()?;
        if self.offers_xattr(&name) { Ok(name) } else { Err(Errno::OPNOTSUPP) }
    }

    pub(super) fn getxattr(&self, request: &mut Request<'_>) -> Result<()> {
        let XattrSize { size, .. } = request.argument()?;
        let name = self.xattr_name(request)?;
        reply_value(request, size, &self.host.get_xattr(&self.node(request)?, name.as_ref())?)
    }

    pub(super) fn listxattr(&self, request: &mut Request<'_>) -> Result<()> {
        let XattrSize { size, .. } = request.argument()?;
        let all = self.host.list_xattrs(&self.node(request)?)?;
        let names = all.split_inclusive(|&byte| byte == 0);
        let offered = names.filter(|name| self.offers_xattr(&name[..name.len() - 1]));
        reply_value(request, size, &Vec::from_iter(offered.flatten().copied()))
    }

    pub(super) fn setxattr(&self, request: &mut Request<'_>) -> Result<()> {
        let SetxattrIn { size, flags } = request.argument()?;
        let SetxattrExt { setxattr_flags, .. } = if self.has_flag(FUSE_SETXATTR_EXT) {
            request.argument()?
        } else {
            SetxattrExt::default()
        };
        let name = self.xattr_name(request)?;
        if size as usize > MAX_XATTR {
            return Err(Errno::TOOBIG);
        }
        let mut value = vec![0; size as usize];
        if request.arguments.copy_to(&mut value) < value.len() {
            return Err(Errno::INVAL);
        }
        let node = self.node(request)?;
        if name.as_ref() == ACCESS_ACL && !value.is_empty() {
            let kills_sgid = setxattr_flags & FUSE_SETXATTR_ACL_KILL_SGID != 0;
            return self.set_access_acl(&node, &value, kills_sgid);
        }
        let name = self.host.xattr_name(name.as_ref())?;
        self.host.set_xattr(&node, &name, &value, XattrFlags::from_bits_retain(flags))
    }

    pub(super) fn removexattr(&self, request: &mut Request<'_>) -> Result<()> {
        let name = self.host.xattr_name(self.xattr_name(request)?.as_ref())?;
        self.host.remove_xattr(&self.node(request)?, &name)
    }
}

/// Replies with `value`, or with its size if the guest has asked for zero bytes.
fn reply_value(request: &mut Request<'_>, wanted: u32, value: &[u8]) -> Result<()> {
    let size = u32::try_from(value.len()).map_err(|_| Errno::TOOBIG)?;
    match wanted {
        0 => request.reply(&XattrSize { size, padding: 0 }),
        _ if size > wanted => Err(Errno::RANGE),
        _ => request.reply(value),
    }
}
