//! Requests that begin a session, and that make and end fids.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustix::fs::{FileType, Statx};
use rustix::io::{Errno, Result};

use super::Server;
use super::fids::{Fid, State};
use crate::p9::host::{Name, Node};
use crate::p9::wire::{Fields, Qid, Reply};

const VERSION: &[u8] = b"9P2000.L";
const MIN_MSIZE: u32 = 4096;

const MAX_WALK: u16 = 16;

impl Server {
    /// Forgets all fids, and with them closes all files and frees all locks.
    pub(in crate::p9) fn end_session(&self) {
        self.msize.store(0, Ordering::Relaxed);
        self.owed_locks.lock().clear();
        self.fids.clear();
    }

    pub(super) fn version(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let (msize, version) = (request.u32()?.min(super::MAX_MSIZE), request.text()?);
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

    pub(super) fn attach(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let (number, _auth_fid) = (request.u32()?, request.u32()?);
        let (_user_name, _tree_name, uid) = (request.text()?, request.text()?, request.u32()?);
        let node = Arc::clone(&self.host.root);
        let qid = self.qid(&self.host.stat(&node, None)?)?;
        self.fids.add(number, Fid { node, uid, state: State::Walked })?;
        Ok(Reply::new().qid(qid))
    }

    pub(super) fn walk(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let (old, new, count) = (request.u32()?, request.u32()?, request.u16()?);
        if count > MAX_WALK {
            return Err(Errno::INVAL);
        }
        // Linux walks from open fids too, which the protocol of Plan 9 forbids.
        let from = if old == new { self.fids.get_walked(old) } else { self.fids.get(old) }?;
        let (mut node, mut qids, mut done) = (Arc::clone(&from.node), Vec::<Qid>::new(), 0);
        while done < count {
            match self.step(&node, &request.text()?) {
                Ok((next, stat)) => {
                    qids.push(self.qid(&stat)?);
                    (node, done) = (next, done + 1);
                }
                Err(error) if done == 0 => return Err(error),
                // A walk that fails later tells how far it came, and makes no fid.
                Err(_) => break,
            }
        }
        if done == count {
            self.fids.store_walk(old, new, from.derive(&node, State::Walked))?;
        }
        Ok(qids.into_iter().fold(Reply::new().u16(done), Reply::qid))
    }

    fn step(&self, folder: &Arc<Node>, name: &[u8]) -> Result<(Arc<Node>, Statx)> {
        let node = match name {
            _ if folder.kind() != FileType::Directory => return Err(Errno::NOTDIR),
            b"." => Arc::clone(folder),
            b".." => self.host.parent(folder)?,
            _ => return self.host.lookup(folder, &Name::new(name)?),
        };
        self.host.stat(&node, None).map(|stat| (node, stat))
    }

    pub(super) fn clunk(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let fid = self.fids.remove(request.u32()?)?;
        if let State::Xattr(xattr) = &fid.state {
            xattr.commit(&self.host, &fid.node)?;
        }
        Ok(Reply::new())
    }
}
