//! Steps of a request that are plain transfers to or from a file, which someone else carries out.

use crate::error::Result;
use crate::qcow2::{Epoch, Pending};
use crate::storage::{HostFile, Store};

/// An offset in a file. What is there keeps its use for as long as this lives.
pub(crate) struct Place<'a> {
    pub(crate) store: &'a Store,
    pub(crate) file: &'a HostFile,
    pub(crate) offset: u64,
    _epoch: Option<Epoch>,
}

impl<'a> Place<'a> {
    /// `None` unless the store is a file.
    pub(crate) fn new(store: &'a Store, offset: u64, epoch: Option<Epoch>) -> Option<Self> {
        Some(Self { store, file: store.file()?, offset, _epoch: epoch })
    }
}

/// Where some bytes of the disk are.
pub(crate) struct Source<'a> {
    /// `None` for zeros.
    pub(crate) place: Option<Place<'a>>,
    pub(crate) len: usize,
}

impl Source<'_> {
    pub(crate) fn zeros(len: usize) -> Self {
        Self { place: None, len }
    }
}

/// Where the first bytes of a write go.
pub(crate) struct Target<'a> {
    /// The place of the first gap, or without one of the bytes themselves.
    pub(crate) place: Place<'a>,
    pub(crate) len: usize,
    /// What must be copied to just before and just after them. Most writes have none, and
    /// are moved about several times.
    pub(crate) gaps: Option<Box<[Source<'a>; 2]>>,
    /// New space, which is given back unless the write is [finished](Self::finish).
    pub(crate) pending: Option<Pending<'a>>,
}

impl<'a> Target<'a> {
    pub(crate) fn in_place(place: Place<'a>, len: usize) -> Self {
        Self { place, len, gaps: None, pending: None }
    }

    /// To be called when all has been written.
    pub(crate) fn finish(self) -> Result<()> {
        self.place.store.note_change();
        self.pending.map_or(Ok(()), Pending::map)
    }
}
