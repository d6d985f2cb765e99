//! Directories and requests that several tests share.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::io::Result;

use super::{Client, OnHost, TIGHT_LIMITS, Transport, message};
use crate::{SecurityModel, ShareOptions};

/// The content of a file outside the share, which no reply to a fuzzer may contain.
pub const CANARY: &str = "for the host's eyes only";

pub const READ: u8 = 0;

pub const WRITE: u8 = 1;

pub const UNLOCK: u8 = 2;

/// Sends Tlock for ten bytes at `start` on behalf of `process`, and returns whether it was granted.
pub fn lock(
    client: &mut Client<impl Transport>,
    fid: u32,
    kind: u8,
    start: u64,
    process: u32,
) -> Result<bool> {
    let request =
        message(52).u32(fid).raw(&[kind]).u32(1).u64(start).u64(10).u32(process).string("guest");
    Ok(client.call(&request)?.int(1) == 0)
}

/// Describes everything that can change in the tree at `path`, except access times.
pub fn describe_tree(path: &Path) -> String {
    let file = fs::symlink_metadata(path).unwrap();
    let times = (file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec());
    let mut text = format!("{:?}", (path, file.mode(), file.uid(), file.nlink(), times));
    if file.is_dir() {
        text.extend(fs::read_dir(path).unwrap().map(|entry| describe_tree(&entry.unwrap().path())));
    } else if file.is_file() {
        let xattrs = rustix::fs::listxattr(path, &mut [0_u8; 256]);
        text += &format!("{:?}", (fs::read(path).unwrap(), xattrs));
    }
    text
}

impl<T: Transport> Client<T> {
    /// Mounts a share that has symbolic links to the directory `outside` beside it, and to the file in
    /// that.
    pub fn with_links(model: SecurityModel, read_only: bool) -> Self {
        let client = Self::custom(
            ShareOptions { model, read_only, ..ShareOptions::default() },
            TIGHT_LIMITS,
        );
        client.add_links();
        client
    }
}
