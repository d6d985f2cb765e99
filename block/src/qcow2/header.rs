//! Reading the header and its extensions, and patching its fields.
//!
//! Fields that change together share a sector, so that a crash changes all or none.

use std::ffi::OsStr;
use std::mem::offset_of;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::bitmaps::Directory;
use super::geometry::{Geometry, span};
use super::snapshots::SnapshotTable;
use crate::error::{ErrorKind, Result, ensure};
use crate::iovec::at_most;
use crate::storage::Store;
use crate::{BackingFile, Compression, Qcow2Info};

// The limits are QEMU's, so that each opens what the other wrote.
pub(super) const MAX_REFCOUNT_TABLE_BYTES: u64 = 8 << 20;
pub(super) const MAX_L1_BYTES: u64 = 32 << 20;
pub(super) const MAX_SNAPSHOTS: u32 = 65536;
pub(super) const MAX_BACKING_NAME: usize = 1023;

// Incompatible features.
pub(super) const DIRTY: u64 = 1 << 0;
pub(super) const CORRUPT: u64 = 1 << 1;
const EXTERNAL_DATA: u64 = 1 << 2;
pub(super) const COMPRESSION_TYPE: u64 = 1 << 3;
pub(super) const EXTENDED_L2: u64 = 1 << 4;
// A compatible one, and an autoclear one.
pub(super) const LAZY_REFCOUNTS: u64 = 1 << 0;
const BITMAPS: u64 = 1 << 0;

const EXTENSION_END: u32 = 0;
pub(super) const EXTENSION_BACKING_FORMAT: u32 = 0xe279_2aca;
const EXTENSION_BITMAPS: u32 = 0x2385_2875;

const V2_LEN: usize = offset_of!(Fields, incompatible);
const V3_LEN: usize = offset_of!(Fields, compression);

/// The start of the file.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub(super) struct Fields {
    pub(super) magic: U32,
    pub(super) version: U32,
    pub(super) backing_offset: U64,
    pub(super) backing_len: U32,
    pub(super) cluster_bits: U32,
    pub(super) size: U64,
    pub(super) encryption: U32,
    pub(super) l1_entries: U32,
    pub(super) l1_offset: U64,
    pub(super) refcount_table_offset: U64,
    pub(super) refcount_table_clusters: U32,
    pub(super) snapshots: U32,
    pub(super) snapshots_offset: U64,
    // From version 3 on.
    pub(super) incompatible: U64,
    pub(super) compatible: U64,
    pub(super) autoclear: U64,
    pub(super) refcount_order: U32,
    pub(super) len: U32,
    // If `len` covers it.
    pub(super) compression: u8,
}

/// A header whose fields are all within their limits. Tables are ranges of bytes in the file.
#[derive(Clone)]
pub(crate) struct Header {
    pub(crate) backing: Option<BackingFile>,
    pub(super) size: u64,
    pub(super) geometry: Geometry,
    pub(super) compression: Compression,
    pub(super) l1: Range<u64>,
    /// Not checked, since data can be read without it.
    pub(super) refcount_table: Range<u64>,
    pub(super) snapshots: SnapshotTable,
    pub(super) bitmaps: Directory,
    incompatible: u64,
    compatible: u64,
    autoclear: u64,
}

impl Header {
    /// Reads the header of a file that has the magic number.
    pub(crate) fn read(store: &Store) -> Result<Self> {
        let fields = Fields::read(store)?;
        let compression = fields.check_features()?;
        let geometry = fields.geometry()?;

        // Like QEMU, leave out a last sector that is not whole.
        let (size, l1_bytes) = (fields.size.get() & !511, u64::from(fields.l1_entries) * 8);
        ensure!(l1_bytes <= MAX_L1_BYTES, "the L1 table is larger than 32 MiB");
        ensure!(
            geometry.l1_len(size) <= l1_bytes,
            "the L1 table is too small for a disk of {size} bytes"
        );
        let l1 = span(fields.l1_offset.get(), l1_bytes);
        let refcount_bytes = u64::from(fields.refcount_table_clusters) << geometry.cluster_bits;
        let snapshots = fields.snapshots.get();
        ensure!(snapshots <= MAX_SNAPSHOTS, "it claims {snapshots} snapshots");

        let cluster = store.read_range(&(0..geometry.cluster_size()))?;
        let (extensions, name) = fields.parse_rest(&cluster)?;
        let find = |wanted| extensions.iter().find(|it| it.0 == wanted).map(|it| it.1);
        let format = find(EXTENSION_BACKING_FORMAT)
            .filter(|name| !name.is_empty())
            .map(|name| String::from_utf8_lossy(&name[..name.len().min(32)]).into_owned());
        let bitmaps = find(EXTENSION_BITMAPS).filter(|_| fields.autoclear.get() & BITMAPS != 0);

        Ok(Self {
            backing: name.map(|name| BackingFile { path: OsStr::from_bytes(name).into(), format }),
            size,
            geometry,
            compression,
            l1: geometry.place("the L1 table", &l1, store.len()?)?,
            refcount_table: span(fields.refcount_table_offset.get(), refcount_bytes),
            snapshots: SnapshotTable { offset: fields.snapshots_offset.get(), count: snapshots },
            bitmaps: bitmaps.map(Directory::parse).transpose()?.unwrap_or_default(),
            incompatible: fields.incompatible.get(),
            compatible: fields.compatible.get(),
            autoclear: fields.autoclear.get(),
        })
    }

    pub(super) fn is_dirty(&self) -> bool {
        self.incompatible & DIRTY != 0
    }

    pub(super) fn is_corrupt(&self) -> bool {
        self.incompatible & CORRUPT != 0
    }

    pub(super) fn checked_refcount_table(&self) -> Result<Range<u64>> {
        let table = self.refcount_table.clone();
        ensure!(
            (1..=MAX_REFCOUNT_TABLE_BYTES).contains(&(table.end - table.start)),
            "the refcount table is empty or larger than 8 MiB"
        );
        Ok(table)
    }

    pub(super) fn describe(&self, store: &Store) -> Result<Qcow2Info> {
        Ok(Qcow2Info {
            version: if self.geometry.has_zero_clusters { 3 } else { 2 },
            cluster_size: self.geometry.cluster_size(),
            refcount_bits: 1 << self.geometry.refcount_order,
            compression: self.compression,
            lazy_refcounts: self.compatible & LAZY_REFCOUNTS != 0,
            extended_l2: self.geometry.extended,
            dirty: self.is_dirty(),
            corrupt: self.is_corrupt(),
            bitmaps: self.bitmaps.read(store)?.into_iter().map(|bitmap| bitmap.info).collect(),
        })
    }

    /// Sets or clears [`DIRTY`] and [`CORRUPT`] durably. Version 2 has no place for them.
    pub(super) fn mark(&mut self, store: &Store, bits: u64, on: bool) -> Result<()> {
        let old = self.incompatible;
        let new = if on { old | bits } else { old & !bits };
        // Damage must stop changes at once, but a dirty mark counts only when the file has it.
        self.incompatible |= new & CORRUPT;
        if new != old && self.geometry.has_zero_clusters {
            store.write_bytes(&new.to_be_bytes(), offset_of!(Fields, incompatible) as u64)?;
            store.sync()?;
        }
        self.incompatible = new;
        Ok(())
    }

    /// Declares the extensions that this crate does not know stale.
    pub(super) fn clear_autoclear_bits(&mut self, store: &Store) -> Result<()> {
        let known = self.autoclear & BITMAPS;
        if known != self.autoclear {
            store.write_bytes(&known.to_be_bytes(), offset_of!(Fields, autoclear) as u64)?;
            store.sync()?;
            self.autoclear = known;
        }
        Ok(())
    }

    /// Sets the size of the disk and its L1 table, durably. The image is not encrypted.
    pub(super) fn set_size(&mut self, store: &Store, size: u64, l1: Range<u64>) -> Result<()> {
        let fields = [size, (l1.end - l1.start) / 8, l1.start].map(U64::new);
        patch(store, fields.as_bytes(), offset_of!(Fields, size))?;
        (self.size, self.l1) = (size, l1);
        store.sync()
    }

    /// Points the header at another snapshot table, durably.
    pub(super) fn set_snapshots(&mut self, store: &Store, table: SnapshotTable) -> Result<()> {
        let bytes = [&table.count.to_be_bytes()[..], &table.offset.to_be_bytes()].concat();
        patch(store, &bytes, offset_of!(Fields, snapshots))?;
        self.snapshots = table;
        store.sync()
    }
}

/// A write that reports failure may have landed, and then memory must follow the file.
fn patch(store: &Store, bytes: &[u8], offset: usize) -> Result<()> {
    let place = span(offset as u64, bytes.len() as u64);
    store.write_bytes(bytes, place.start).or_else(|error| {
        if store.read_range(&place).is_ok_and(|now| now == bytes) { Ok(()) } else { Err(error) }
    })
}

/// Points the header at another refcount table.
pub(super) fn set_refcount_table(store: &Store, offset: u64, clusters: u64) -> Result<()> {
    let bytes = [&offset.to_be_bytes(), &clusters.to_be_bytes()[4..]].concat();
    store.write_bytes(&bytes, offset_of!(Fields, refcount_table_offset) as u64)
}

/// The type of a header extension, and its data.
pub(super) type Extension<'a> = (u32, &'a [u8]);

impl Fields {
    /// Reads the fields, with defaults for those that the image is too old to have.
    pub(super) fn read(store: &Store) -> Result<Self> {
        let mut fields = Self::new_zeroed();
        store.read_bytes(fields.as_mut_bytes(), 0)?;
        match fields.version.get() {
            2 => {
                fields.as_mut_bytes()[V2_LEN..].fill(0);
                fields.refcount_order.set(4);
            }
            3 if fields.len() == V3_LEN => fields.compression = 0,
            3 => {}
            other => return Err(ErrorKind::convertible(format!("qcow2 version {other}"))),
        }
        Ok(fields)
    }

    pub(super) fn len(&self) -> usize {
        if self.version == 2 { V2_LEN } else { self.len.get() as usize }
    }

    fn check_features(&self) -> Result<Compression> {
        let features = self.incompatible.get();
        if self.encryption != 0 {
            return Err(ErrorKind::unsupported(
                "encryption",
                "decrypt the image with `qemu-img convert --object secret,id=key,file=KEY \
                 --image-opts file.filename=OLD,encrypt.key-secret=key -O qcow2 NEW`",
            ));
        }
        if features & EXTERNAL_DATA != 0 {
            return Err(ErrorKind::convertible("an external data file"));
        }
        let unknown = features & !(DIRTY | CORRUPT | COMPRESSION_TYPE | EXTENDED_L2);
        if unknown != 0 {
            let bit = unknown.trailing_zeros();
            return Err(ErrorKind::convertible(format!("incompatible feature bit {bit}")));
        }
        ensure!(
            (features & COMPRESSION_TYPE != 0) == (self.compression != 0),
            "the compression type disagrees with its feature bit"
        );
        match self.compression {
            0 => Ok(Compression::Zlib),
            1 => Ok(Compression::Zstd),
            other => Err(ErrorKind::convertible(format!("compression type {other}"))),
        }
    }

    fn geometry(&self) -> Result<Geometry> {
        let (cluster_bits, refcount_order) = (self.cluster_bits.get(), self.refcount_order.get());
        ensure!((9..=21).contains(&cluster_bits), "it claims clusters of 2^{cluster_bits} bytes");
        ensure!(refcount_order <= 6, "it claims refcounts of 2^{refcount_order} bits");
        ensure!(
            self.version == 2 || (V3_LEN..=1 << cluster_bits).contains(&self.len()),
            "it claims a header of {} bytes",
            self.len
        );
        let extended = self.incompatible.get() & EXTENDED_L2 != 0;
        ensure!(!extended || cluster_bits >= 14, "it claims subclusters of under 512 bytes");
        Ok(Geometry {
            cluster_bits,
            refcount_order,
            has_zero_clusters: self.version != 2,
            extended,
        })
    }

    /// Finds the extensions and the name of the backing file in the first `cluster`.
    pub(super) fn parse_rest<'a>(
        &self,
        cluster: &'a [u8],
    ) -> Result<(Vec<Extension<'a>>, Option<&'a [u8]>)> {
        let (mut before, mut name) = (cluster, None);
        let name_len = self.backing_len.get() as usize;
        if self.backing_offset != 0 && name_len > 0 {
            let after;
            (before, after) = cluster.split_at(at_most(cluster.len(), self.backing_offset.get()));
            name = after.get(..name_len).filter(|name| name.len() <= MAX_BACKING_NAME);
            ensure!(
                name.is_some(),
                "the name of the backing file is too long or outside the header"
            );
        }
        let (mut area, mut extensions) = (before.get(self.len()..).unwrap_or_default(), Vec::new());
        while let Ok(([kind, len], rest)) = <[U32; 2]>::read_from_prefix(area)
            && kind != EXTENSION_END
        {
            let len = len.get() as usize;
            ensure!(len <= rest.len(), "header extension {kind:#x} is too long");
            extensions.push((kind.get(), &rest[..len]));
            area = rest.get(len.next_multiple_of(8)..).unwrap_or_default();
        }
        Ok((extensions, name))
    }
}
