//! Writing compressed clusters, end to end in clusters of the file.

use std::borrow::Cow;

use super::Qcow2;
use super::commit::Use;
use super::entry::{Entry, Packed, Space};
use super::metadata::Metadata;
use crate::error::{ErrorKind, Result};
use crate::layer::Layer;

impl Metadata {
    /// Takes `len` bytes, fewer than a cluster, and a reference to each cluster that they touch.
    fn allocate_bytes(&mut self, len: u64) -> Result<u64> {
        let geometry = self.geometry;
        let mut open = None;
        if let Some(next) = self.packing {
            let count = self.refcount_in_use(next >> geometry.cluster_bits)?;
            open = (count < geometry.width().max()).then_some((next, count));
        }
        let room = open.map_or(0, |(next, _)| geometry.cluster_size() - geometry.within(next));
        let new = (room < len).then(|| self.allocate(1)).transpose()?.map(|new| new.offset);
        let offset = match open {
            Some((next, count)) if new.is_none_or(|new| new == next + room) => {
                self.set_refcount(next >> geometry.cluster_bits, count + 1)?;
                next
            }
            _ => new.unwrap_or_default(),
        };
        self.packing = Some(offset + len).filter(|next| geometry.within(*next) != 0);
        Ok(offset)
    }
}

impl Qcow2 {
    pub(crate) fn write_compressed(&self, source: &[u8], offset: u64) -> Result<()> {
        let (cluster_len, end) = (1 << self.geometry.cluster_bits, offset + source.len() as u64);
        if self.geometry.within(offset) != 0 || self.geometry.within(end) != 0 && end != self.size {
            let why = format!("a compressed write must be whole clusters of {cluster_len} bytes");
            return Err(ErrorKind::Invalid(why));
        }
        for (plain, offset) in source.chunks(cluster_len).zip((offset..).step_by(cluster_len)) {
            match self.pack(plain) {
                Some(packed) => self.write_packed(&packed, offset)?,
                None => self.write(&plain.into(), offset)?,
            }
        }
        Ok(())
    }

    /// A cluster, or the start of the disk's last one, in fewer bytes if that can be done.
    pub(crate) fn pack(&self, plain: &[u8]) -> Option<Vec<u8>> {
        let (mut cluster, cluster_len) = (Cow::from(plain), 1 << self.geometry.cluster_bits);
        if cluster.len() < cluster_len {
            cluster.to_mut().resize(cluster_len, 0);
        }
        self.codec.compress(&cluster)
    }

    /// Writes what [`pack`](Self::pack) made of the cluster at `offset`.
    pub(crate) fn write_packed(&self, bytes: &[u8], offset: u64) -> Result<()> {
        let (geometry, len) = (self.geometry, bytes.len() as u64);
        let guest = offset..offset + geometry.cluster_size();
        let (mut metadata, _) = self.lock_for_change(offset, 1)?;
        let at = metadata.own_entry(offset)?;
        let old = metadata.entries(at)?.next().transpose()?.unwrap_or_default();
        metadata.check_outside_tables("a data cluster", old.references(geometry))?;
        let packed = Packed { offset: metadata.allocate_bytes(len)?, len };
        metadata.allocating.push(guest.clone());
        drop(metadata);

        let written = self.store.write_bytes(bytes, packed.offset);
        self.codec.forget(packed.offset);
        let new = Entry { space: Space::Compressed(packed), data: geometry.all_units(), zero: 0 };
        let mut metadata = self.metadata.lock();
        metadata.allocating.retain(|busy| *busy != guest);
        let result = written.and_then(|()| metadata.set_entries(at, [new]));
        let dropped = if result.is_ok() { old } else { new };
        metadata.releases.add(dropped.references(geometry), Use::Data);
        self.allocated.notify_all();
        result
    }
}
