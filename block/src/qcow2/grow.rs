//! Making the disk larger, and making a new image by growing an empty one.

use super::header::{self, Header, MAX_L1_BYTES};
use super::{Backing, Layer, Qcow2};
use crate::error::{ErrorKind, Result};
use crate::iovec::at_most;
use crate::storage::Store;

impl Qcow2 {
    /// Makes an overlay in an empty store. The file does not name its backing file.
    pub(crate) fn overlay(store: Store, backing: Backing, cache_bytes: usize) -> Result<Self> {
        header::create_empty(&store)?;
        let header = Header::read(&store)?;
        let mut image = Self::open(store, &header, None, true, cache_bytes)?;
        image.grow_to(backing.size())?;
        image.backing = Some(backing);
        Ok(image)
    }

    /// One write to the header switches to the new size and L1 table, so a crash at worst leaks.
    pub(super) fn grow_to(&mut self, size: u64) -> Result<()> {
        let geometry = self.geometry;
        let needed = size.div_ceil(geometry.l2_span()) * 8;
        if needed > MAX_L1_BYTES {
            let remedy = "convert the image with `qemu-img convert -O qcow2 -o cluster_size=2M`";
            return Err(ErrorKind::unsupported("a disk this large for its cluster size", remedy));
        }
        // The new part would show the backing file's data.
        if self.backing.as_ref().is_some_and(|backing| backing.size() > self.size) {
            let what = "growing an overlay that is smaller than its backing file";
            return Err(ErrorKind::unsupported(what, "use `qemu-img resize`"));
        }
        // Only version 3 records the size that each snapshot had.
        if self.snapshots.count > 0 && !geometry.has_zero_clusters {
            let what = "growing a version 2 image with snapshots";
            return Err(ErrorKind::unsupported(what, "run `qemu-img amend -o compat=1.1`"));
        }
        self.close()?;
        let metadata = self.metadata.get_mut();
        metadata.clear_autoclear_bits()?;
        let old = metadata.l1.clone();
        let mut new = old.clone();
        if needed > old.end - old.start {
            let clusters = metadata.allocate_table(needed.div_ceil(geometry.cluster_size()))?;
            let start = clusters.start << geometry.cluster_bits;
            new = start..start + needed;
            let mut table =
                vec![0; at_most(usize::MAX, needed.next_multiple_of(geometry.cluster_size()))];
            self.store
                .read_bytes(&mut table[..at_most(usize::MAX, old.end - old.start)], old.start)
                .and_then(|()| self.store.write_bytes(&table, start))
                .inspect_err(|_| metadata.releases.add_table(clusters))?;
            self.commit()?;
        }
        header::set_size(&self.store, size, &new)?;
        self.store.sync()?;
        self.size = size;
        if new != old {
            let metadata = self.metadata.get_mut();
            metadata.l1 = new;
            metadata.releases.add_table(geometry.clusters(&old));
        }
        self.close()
    }
}
