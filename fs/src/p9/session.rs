//! The requests that begin a session and manage fids: Tversion, Tattach, Twalk and Tclunk.
//!
//! See version(5), attach(5), walk(5) and clunk(5) in the Plan 9 manual. For the numeric user ID in
//! Tattach, see "attach, auth" in `protocol.md` of the diod project.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustix::fs::{FileType, Statx};
use rustix::io::{Errno, Result};

use super::Server;
use super::fids::{Fid, FidState};
use crate::host::{Name, Node};
use crate::p9::wire::{FieldReader, Qid, Reply};

const VERSION: &[u8] = b"9P2000.L";
const MIN_MSIZE: u32 = 4096;

const P9_MAXWELEM: u16 = 16;

impl Server {
    /// Ends the session. This drops all fids, and with them closes all files and releases all
    /// locks.
    pub fn end_session(&self) {
        self.msize.store(0, Ordering::Relaxed);
        self.pending_locks.lock().clear();
        self.fids.clear();
    }

    pub(super) fn version(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let msize = request.u32()?.min(super::MAX_MSIZE);
        let version = request.text()?;
        self.end_session();
        if *version != *VERSION {
            return Ok(Reply::new().u32(msize).text(b"unknown"));
        }
        if msize < MIN_MSIZE {
            return Err(Errno::MSGSIZE);
        }
        self.msize.store(msize, Ordering::Relaxed);
        Ok(Reply::new().u32(msize).text(VERSION))
    }

    pub(super) fn attach(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let number = request.u32()?;
        let _auth_fid = request.u32()?;
        let _user_name = request.text()?;
        let _tree_name = request.text()?;
        let uid = request.u32()?;
        let node = Arc::clone(&self.host.root);
        let qid = self.qid(&self.host.stat(&node, None)?)?;
        self.fids.add(number, Fid { node, uid, state: FidState::Walked })?;
        Ok(Reply::new().qid(qid))
    }

    pub(super) fn walk(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let old = request.u32()?;
        let new = request.u32()?;
        let count = request.u16()?;
        if count > P9_MAXWELEM {
            return Err(Errno::INVAL);
        }
        // Linux walks from open fids too, which the protocol of Plan 9 forbids.
        let from = if old == new { self.fids.get_walked(old) } else { self.fids.get(old) }?;
        let mut node = Arc::clone(&from.node);
        let mut qids = Vec::<Qid>::new();
        let mut done = 0;
        while done < count {
            match self.walk_one(&node, &request.text()?) {
                Ok((next, stat)) => {
                    qids.push(self.qid(&stat)?);
                    node = next;
                    done += 1;
                }
                Err(error) if done == 0 => return Err(error),
                // A walk that fails after its first step reports how far it came, and creates no
                // fid.
                Err(_) => break,
            }
        }
        if done == count {
            self.fids.store_walk(old, new, from.derive(&node, FidState::Walked))?;
        }
        Ok(qids.into_iter().fold(Reply::new().u16(done), Reply::qid))
    }

    fn walk_one(&self, directory: &Arc<Node>, name: &[u8]) -> Result<(Arc<Node>, Statx)> {
        let node = match name {
            _ if directory.kind() != FileType::Directory => return Err(Errno::NOTDIR),
            b"." => Arc::clone(directory),
            b".." => self.host.parent(directory)?,
            _ => return self.host.lookup(directory, &Name::new(name)?),
        };
        self.host.stat(&node, None).map(|stat| (node, stat))
    }

    pub(super) fn clunk(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let fid = self.fids.remove(request.u32()?)?;
        if let FidState::Xattr(xattr) = &fid.state {
            xattr.commit(&self.host, &fid.node)?;
        }
        Ok(Reply::new())
    }
}
