//! The requests OPENDIR, READDIR and READDIRPLUS.

use std::ops::ControlFlow;
use std::sync::Arc;

use rustix::fs::{FileType, OFlags};
use rustix::io::{Errno, Result};

use super::Server;
use super::handles::Handle;
use super::request::Request;
use super::session::MAX_TRANSFER;
use super::wire::*;
use crate::ShareCache;
use crate::host::{DirEntry, Name, Node};

/// About how many times larger an entry of READDIRPLUS is than the host's own entry.
const PLUS_FACTOR: usize = 4;

impl Server {
    pub(super) fn opendir(&self, request: &mut Request<'_>) -> Result<()> {
        if self.has_flag(FUSE_NO_OPENDIR_SUPPORT) {
            return Err(Errno::NOSYS);
        }
        let node = self.node(request)?;
        if node.kind() != FileType::Directory {
            return Err(Errno::NOTDIR);
        }
        let (file, _) = self.host.open(&node, OFlags::RDONLY)?;
        let fh = self.handles.add(Handle { nodeid: request.header.nodeid, file })?;
        let is_cached = self.cache() == ShareCache::Always;
        let open_flags = if is_cached { FOPEN_CACHE_DIR | FOPEN_KEEP_CACHE } else { 0 };
        request.reply(&OpenOut { fh, open_flags, padding: 0 })
    }

    /// Handles READDIR and READDIRPLUS, which also looks each entry up.
    pub(super) fn readdir(&self, request: &mut Request<'_>) -> Result<()> {
        let ReadIn { fh, offset, size, .. } = request.argument()?;
        let directory = self.file(request.header.nodeid, fh)?;
        let is_plus = request.header.opcode == op::READDIRPLUS;
        let mut room = request.room.take(size.min(MAX_TRANSFER) as usize);
        let capacity = room.len();
        let size_hint = if is_plus { capacity / PLUS_FACTOR } else { capacity };
        let mut is_full = false;
        let listed = self.host.list(&directory, offset, size_hint, |entry| {
            let padding = &[0; 8][..entry.name.len().next_multiple_of(8) - entry.name.len()];
            let prefix = if is_plus { size_of::<EntryOut>() } else { 0 };
            // A lookup is counted only if the guest will hear of it.
            is_full = room.len() < prefix + size_of::<Dirent>() + entry.name.len() + padding.len();
            if is_full {
                return ControlFlow::Break(());
            }
            let mut dirent = Dirent {
                ino: entry.inode,
                off: entry.next,
                namelen: entry.name.len().try_into().unwrap_or(0),
                kind: entry.dirent_type().into(),
            };
            if is_plus {
                let found = self.look_up_listed(&directory.node, &entry);
                if found.nodeid != 0 {
                    dirent.kind = found.attr.mode >> 12;
                }
                _ = room.write_obj(&found);
            }
            _ = room.write_obj(&dirent);
            room.copy_from(entry.name);
            room.copy_from(padding);
            ControlFlow::Continue(())
        });
        match capacity - room.len() {
            // An empty reply would mean the end of the directory.
            0 if is_full => Err(Errno::INVAL),
            0 => listed,
            // An error comes again in the next request, and the lookups so far must be reported.
            len => {
                request.room.advance(len);
                Ok(())
            }
        }
    }

    /// Looks up an entry for READDIRPLUS. If that fails, as it does for `.` and `..`, the node ID is
    /// zero, and the guest takes only the name.
    fn look_up_listed(&self, directory: &Arc<Node>, entry: &DirEntry<'_>) -> EntryOut {
        let found = Name::new(entry.name).and_then(|name| self.host.describe(directory, &name));
        found.and_then(|(node, stat)| self.entry_out(&node, &stat)).unwrap_or_default()
    }
}
