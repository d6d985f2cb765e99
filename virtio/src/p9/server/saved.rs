//! A session's state. Its files are opened again, and a fid whose file is gone gives `EIO`.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use quoll_devices::state::Packed;
use serde::{Deserialize, Serialize};

use super::Server;
use super::fids::{Fid, State};
use super::io::{open_flags, wire_flags};
use super::xattr::SavedXattr;
use crate::p9::host::{Lock, Node, SavedTree};

#[derive(Serialize, Deserialize)]
enum SavedState {
    Walked,
    /// With its flags as on the wire.
    Open(u32, Packed<Lock>),
    Xattr(SavedXattr),
}

#[derive(Serialize, Deserialize)]
struct SavedFid {
    number: u32,
    uid: u32,
    /// With its node's number, unless that cannot be found again.
    state: Option<(usize, SavedState)>,
}

#[derive(Serialize, Deserialize)]
pub(in crate::p9) struct Session {
    msize: u32,
    tree: SavedTree,
    fids: Packed<SavedFid>,
}

impl Server {
    /// No request is in flight during these calls.
    pub(in crate::p9) fn save(&self) -> Session {
        let (mut census, owed) = (self.host.census(), self.owed_locks.lock());
        let describe = |(number, fid): (u32, Arc<Fid>)| {
            let state = match &fid.state {
                State::Walked => Some(SavedState::Walked),
                State::Open(file) => {
                    let locks = owed.get(&number).cloned().unwrap_or_else(|| file.locks());
                    Some(SavedState::Open(wire_flags(file.flags), locks))
                }
                State::Xattr(xattr) => Some(SavedState::Xattr(xattr.save())),
                State::Lost => None,
            };
            SavedFid { number, uid: fid.uid, state: census.number(&fid.node).zip(state) }
        };
        let fids = self.fids.all().into_iter().map(describe).collect();
        Session { msize: self.msize.load(Ordering::Relaxed), tree: census.tree, fids }
    }

    /// The locks are left for [`take_locks`](Self::take_locks).
    pub(in crate::p9) fn restore(&self, Session { msize, tree, fids }: Session) {
        self.end_session();
        self.msize.store(msize, Ordering::Relaxed);
        let nodes = self.host.find_all(&tree);
        // Past the limit, a fid is unknown, which is an error too.
        for SavedFid { number, uid, state } in fids.iter().take(self.fids.limit) {
            let fid = state.and_then(|(node, state)| {
                let node = Arc::clone(nodes.get(node)?.as_ref()?);
                Some(Fid { state: self.revive(number, &node, state)?, node, uid })
            });
            _ = self.fids.add(number, fid.unwrap_or_else(|| self.lost(uid)));
        }
    }

    fn lost(&self, uid: u32) -> Fid {
        Fid { node: Arc::clone(&self.host.root), uid, state: State::Lost }
    }

    fn revive(&self, number: u32, node: &Arc<Node>, state: SavedState) -> Option<State> {
        match state {
            SavedState::Walked => Some(State::Walked),
            SavedState::Xattr(xattr) => self.restore_xattr(xattr).ok(),
            SavedState::Open(flags, locks) => {
                // Without the flag that would empty the file.
                let (file, _) =
                    self.host.open(node, open_flags(wire_flags(open_flags(flags)))).ok()?;
                if !locks.is_empty() {
                    self.owed_locks.lock().insert(number, locks);
                }
                Some(State::Open(file))
            }
        }
    }

    /// Frees the guest's locks on the host, for the VM that takes the guest over.
    pub(in crate::p9) fn release_locks(&self) {
        let (fids, mut owed) = (self.fids.all(), self.owed_locks.lock());
        let files = || fids.iter().filter_map(|(number, fid)| Some((*number, fid.file().ok()?)));
        owed.extend(
            files().map(|(number, file)| (number, file.locks())).filter(|it| !it.1.is_empty()),
        );
        files().for_each(|(_, file)| file.drop_locks());
    }

    /// Takes them again. A file that somebody else has locked meanwhile is lost.
    pub(in crate::p9) fn take_locks(&self) {
        for (number, locks) in std::mem::take(&mut *self.owed_locks.lock()) {
            let Ok(fid) = self.fids.get(number) else { continue };
            let take = |lock| fid.file().and_then(|file| self.host.lock(file, lock)) == Ok(true);
            if !locks.iter().all(take) {
                _ = self.fids.replace(number, self.lost(fid.uid));
            }
        }
    }
}
