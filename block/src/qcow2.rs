//! The qcow2 format.
//!
//! A request is cut into steps. Each step asks [`Metadata`], under its lock, where the bytes
//! belong, and then moves them with no lock held. Changes to the metadata gather in memory until
//! [`commit`] writes them in an order that survives a crash.

mod allocate;
mod cache;
mod commit;
mod compressed;
mod entry;
mod grow;
mod header;
mod mapping;
mod metadata;
mod overlap;
mod refcount;
mod snapshots;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use self::compressed::Decompressor;
use self::entry::Cluster;
pub(crate) use self::header::{BackingName, Header};
use self::mapping::{Allocation, WriteStep};
use self::metadata::{Geometry, Metadata};
use self::snapshots::SnapshotTable;
use crate::error::Result;
use crate::iovec::at_most;
use crate::layer::{Backing, Layer};
use crate::storage::Store;
use crate::{Format, ImageInfo, IoVec, IoVecMut};

pub(crate) struct Qcow2 {
    store: Arc<Store>,
    size: u64,
    geometry: Geometry,
    snapshots: SnapshotTable,
    backing: Option<Backing>,
    decompressor: Decompressor,
    metadata: Mutex<Metadata>,
    /// Signalled when an [`Allocation`] ends.
    allocated: Condvar,
    /// Held during a commit, and taken before `metadata`.
    committing: Mutex<()>,
}

impl Qcow2 {
    pub(crate) fn open(
        store: Store,
        header: &Header,
        backing: Option<Backing>,
        writable: bool,
        cache_bytes: usize,
    ) -> Result<Self> {
        let store = Arc::new(store);
        Ok(Self {
            metadata: Metadata::open(store.clone(), header, writable, cache_bytes)?.into(),
            store,
            size: header.size,
            geometry: header.geometry,
            snapshots: header.snapshots,
            backing,
            decompressor: Decompressor::new(header.compression, header.geometry),
            allocated: Condvar::new(),
            committing: Mutex::default(),
        })
    }

    /// Writes the first bytes of `source`, and returns how many.
    fn write_step(&self, source: &IoVec<'_>, offset: u64) -> Result<usize> {
        let mut metadata = self.metadata.lock();
        loop {
            match metadata.plan_write(offset, source.len())? {
                WriteStep::Wait => self.allocated.wait(&mut metadata),
                WriteStep::Commit => {
                    drop(metadata);
                    return self.commit().map(|()| 0);
                }
                WriteStep::InPlace { host, len } => {
                    let _epoch = metadata.epoch();
                    drop(metadata);
                    return self.store.write(&source.slice(0..len), host).map(|()| len);
                }
                WriteStep::Allocate(allocation) => {
                    drop(metadata);
                    let len = at_most(source.len(), allocation.guest.end - offset);
                    let filled = self.fill(&allocation, &source.slice(0..len), offset);
                    let ended = self.metadata.lock().end_allocation(allocation, filled.is_ok());
                    self.allocated.notify_all();
                    return filled.and(ended).map(|()| len);
                }
            }
        }
    }

    /// Writes `source` into new clusters, between the bytes that the disk had around it.
    fn fill(&self, allocation: &Allocation, source: &IoVec<'_>, offset: u64) -> Result<()> {
        let end = offset + source.len() as u64;
        let head = self.old_bytes(allocation, allocation.guest.start, offset)?;
        let tail = self.old_bytes(allocation, end, allocation.guest.end)?;
        let mut all = IoVec::from(&head[..]);
        all.extend(source, 0..source.len());
        all.push(&tail);
        let start = offset - head.len() as u64;
        self.store.write(&all, allocation.host + (start - allocation.guest.start))
    }

    /// The disk's bytes from `start` to `end` in one cluster, or none if the new cluster has them.
    fn old_bytes(&self, allocation: &Allocation, start: u64, end: u64) -> Result<Vec<u8>> {
        let zeros = match allocation.old_cluster(start, self.geometry) {
            Some(Cluster::Absent) => self.backing.as_ref().is_none_or(|it| it.size() <= start),
            Some(Cluster::Zero(_)) => true,
            _ => false,
        };
        if zeros && allocation.pristine {
            return Ok(Vec::new());
        }
        let mut bytes = vec![0; at_most(usize::MAX, end - start)];
        // The old mapping stands until the allocation ends, and other writers wait for that.
        self.read(&mut bytes.as_mut_slice().into(), start)?;
        Ok(bytes)
    }
}

impl Layer for Qcow2 {
    fn format(&self) -> Format {
        Format::Qcow2
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, target: &mut IoVecMut<'_>, start: u64) -> Result<()> {
        let mut done = 0;
        while done < target.len() {
            let offset = start + done as u64;
            let mut metadata = self.metadata.lock();
            let (cluster, len) = metadata.plan_read(offset, target.len() - done)?;
            let _epoch = metadata.epoch();
            drop(metadata);

            let part = &mut target.slice(done..done + len);
            let within = self.geometry.within(offset);
            match (cluster, &self.backing) {
                (Cluster::Absent, Some(backing)) => backing.read(part, offset)?,
                (Cluster::Absent | Cluster::Zero(_), _) => part.zero(),
                (Cluster::Data(host), _) => self.store.read(part, host.offset + within)?,
                (Cluster::Compressed { offset, len }, _) => {
                    let bytes = self.decompressor.cluster(&self.store, offset, len)?;
                    part.fill_from(&bytes[at_most(bytes.len(), within)..]);
                }
            }
            done += len;
        }
        Ok(())
    }

    fn write(&self, source: &IoVec<'_>, offset: u64) -> Result<()> {
        let mut done = 0;
        while done < source.len() {
            done += self.write_step(&source.slice(done..source.len()), offset + done as u64)?;
        }
        Ok(())
    }

    fn flush(&self) -> Result<()> {
        self.commit()
    }

    fn grow(&mut self, size: u64) -> Result<()> {
        self.grow_to(size)
    }

    fn chain(&self, path: &Path) -> Result<Vec<ImageInfo>> {
        let mut chain = vec![ImageInfo {
            path: path.to_owned(),
            format: Format::Qcow2,
            size: self.size,
            file_size: self.store.len()?,
            cluster_size: Some(self.geometry.cluster_size()),
            snapshots: self.snapshots.list(&self.store)?,
        }];
        chain.extend(self.backing.as_ref().map(Backing::chain).transpose()?.unwrap_or_default());
        Ok(chain)
    }

    fn close(&mut self) -> Result<()> {
        // A commit frees clusters, and the next one records that.
        self.commit()?;
        while !self.metadata.get_mut().is_clean() {
            self.commit()?;
        }
        Ok(())
    }
}
