//! File names that cannot lead out of their directory.

use std::ffi::{CStr, CString};
use std::sync::Arc;

use rustix::io::{Errno, Result};

const NAME_MAX: usize = 255;

/// The name of one directory entry: not empty, not `.` or `..`, and without a slash.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Name(Arc<CStr>);

impl Name {
    pub(crate) fn new(bytes: &[u8]) -> Result<Self> {
        if matches!(bytes, b"" | b"." | b"..") || bytes.contains(&b'/') {
            return Err(Errno::INVAL);
        }
        if bytes.len() > NAME_MAX {
            return Err(Errno::NAMETOOLONG);
        }
        CString::new(bytes).map(|name| Self(name.into())).map_err(|_| Errno::INVAL)
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        self.0.to_bytes()
    }

    pub(super) fn as_c_str(&self) -> &CStr {
        &self.0
    }
}
