//! The header and its extensions.
//!
//! The header is only ever patched in place, so whatever this crate does not know is kept.

use std::ffi::OsStr;
use std::mem::offset_of;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::compressed::Compression;
use super::metadata::Geometry;
use super::snapshots::SnapshotTable;
use crate::error::{ErrorKind, Result, ensure};
use crate::iovec::at_most;
use crate::storage::Store;

// The limits are QEMU's, so that each opens what the other wrote.
pub(super) const MAX_REFCOUNT_TABLE_BYTES: u64 = 8 << 20;
pub(super) const MAX_L1_BYTES: u64 = 32 << 20;
const MAX_SNAPSHOTS: u32 = 65536;
const MAX_BACKING_NAME: usize = 1023;

const DIRTY: u64 = 1 << 0;
const CORRUPT: u64 = 1 << 1;
const EXTERNAL_DATA: u64 = 1 << 2;
const COMPRESSION_TYPE: u64 = 1 << 3;
const EXTENDED_L2: u64 = 1 << 4;

const EXTENSION_END: u32 = 0;
const EXTENSION_BACKING_FORMAT: u32 = 0xe279_2aca;

const V2_LEN: usize = offset_of!(Fields, incompatible);
const V3_LEN: usize = offset_of!(Fields, compression);

/// The start of the file.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Fields {
    magic: U32,
    version: U32,
    backing_offset: U64,
    backing_len: U32,
    cluster_bits: U32,
    size: U64,
    encryption: U32,
    l1_entries: U32,
    l1_offset: U64,
    refcount_table_offset: U64,
    refcount_table_clusters: U32,
    snapshots: U32,
    snapshots_offset: U64,
    // From version 3 on.
    incompatible: U64,
    compatible: U64,
    autoclear: U64,
    refcount_order: U32,
    len: U32,
    // If `len` covers it.
    compression: u8,
}

/// How an overlay names its backing file.
pub(crate) struct BackingName {
    pub(crate) path: PathBuf,
    pub(crate) format: Option<String>,
}

/// A header whose fields are all within their limits. Tables are ranges of bytes in the file.
pub(crate) struct Header {
    pub(crate) backing: Option<BackingName>,
    pub(super) size: u64,
    pub(super) geometry: Geometry,
    pub(super) compression: Compression,
    pub(super) l1: Range<u64>,
    pub(super) refcount_table: Range<u64>,
    pub(super) snapshots: SnapshotTable,
    pub(super) has_autoclear_bits: bool,
    incompatible: u64,
}

impl Header {
    /// Reads the header of a file that has the magic number.
    pub(crate) fn read(store: &Store) -> Result<Self> {
        let fields = Fields::read(store)?;
        let compression = fields.check_features()?;
        let geometry = fields.geometry()?;
        let file_len = store.len()?;

        let (size, l1_bytes) = (fields.size.get(), u64::from(fields.l1_entries) * 8);
        ensure!(l1_bytes <= MAX_L1_BYTES, "the L1 table is larger than 32 MiB");
        ensure!(
            size.div_ceil(geometry.l2_span()) * 8 <= l1_bytes,
            "the L1 table is too small for a disk of {size} bytes"
        );
        let refcount_bytes = u64::from(fields.refcount_table_clusters) << geometry.cluster_bits;
        ensure!(
            (1..=MAX_REFCOUNT_TABLE_BYTES).contains(&refcount_bytes),
            "the refcount table is empty or larger than 8 MiB"
        );
        let snapshots = fields.snapshots.get();
        ensure!(snapshots <= MAX_SNAPSHOTS, "it claims {snapshots} snapshots");
        let table = |name, offset: U64, len| geometry.place(name, offset.get(), len, file_len);

        Ok(Self {
            backing: fields.backing(store, geometry)?,
            size,
            geometry,
            compression,
            l1: table("the L1 table", fields.l1_offset, l1_bytes)?,
            refcount_table: table(
                "the refcount table",
                fields.refcount_table_offset,
                refcount_bytes,
            )?,
            snapshots: SnapshotTable { offset: fields.snapshots_offset.get(), count: snapshots },
            has_autoclear_bits: fields.autoclear != 0,
            incompatible: fields.incompatible.get(),
        })
    }

    /// Refuses an image whose refcounts cannot be trusted. Reading does not need them.
    pub(super) fn check_writable(&self) -> Result<()> {
        if self.incompatible & CORRUPT != 0 {
            Err(ErrorKind::NeedsRepair("the image is marked corrupt"))
        } else if self.incompatible & DIRTY != 0 {
            Err(ErrorKind::NeedsRepair("the image is marked dirty: its refcounts are out of date"))
        } else {
            Ok(())
        }
    }
}

/// Declares the extensions that this crate does not keep up to date, such as bitmaps, stale.
pub(super) fn clear_autoclear_bits(store: &Store) -> Result<()> {
    store.write_zeros(offset_of!(Fields, autoclear) as u64, 8)
}

/// Points the header at another refcount table. The fields share a sector, so both change or none.
pub(super) fn set_refcount_table(store: &Store, offset: u64, clusters: u64) -> Result<()> {
    let bytes = [&offset.to_be_bytes(), &clusters.to_be_bytes()[4..]].concat();
    store.write_bytes(&bytes, offset_of!(Fields, refcount_table_offset) as u64)
}

/// Sets the size of the disk and its L1 table, in one sector too. The image is not encrypted.
pub(super) fn set_size(store: &Store, size: u64, l1: &Range<u64>) -> Result<()> {
    let fields = [size, (l1.end - l1.start) / 8, l1.start].map(U64::new);
    store.write_bytes(fields.as_bytes(), offset_of!(Fields, size) as u64)
}

/// Writes an image of no size: a cluster each for the header, the refcount table and its block.
pub(super) fn create_empty(store: &Store) -> Result<()> {
    const CLUSTER: u64 = 1 << 16;
    let mut fields = Fields {
        magic: U32::from_bytes(*b"QFI\xfb"),
        version: 3.into(),
        cluster_bits: CLUSTER.ilog2().into(),
        refcount_table_offset: CLUSTER.into(),
        refcount_table_clusters: 1.into(),
        refcount_order: 4.into(),
        len: 104.into(),
        ..Fields::new_zeroed()
    };
    store.write_bytes(fields.as_mut_bytes(), 0)?;
    store.write_bytes(&(2 * CLUSTER).to_be_bytes(), CLUSTER)?;
    store.write_bytes(&[0, 1, 0, 1, 0, 1], 2 * CLUSTER)
}

impl Fields {
    /// Reads the fields, with defaults for those that the image is too old to have.
    fn read(store: &Store) -> Result<Self> {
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

    fn len(&self) -> usize {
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
        if features & EXTENDED_L2 != 0 {
            return Err(ErrorKind::convertible("extended L2 (subclusters)"));
        }
        let unknown = features & !(DIRTY | CORRUPT | COMPRESSION_TYPE);
        if unknown != 0 {
            let bit = unknown.trailing_zeros();
            return Err(ErrorKind::convertible(format!("incompatible feature bit {bit}")));
        }
        ensure!(
            (features & COMPRESSION_TYPE != 0) == (self.compression != 0),
            "the compression type disagrees with its feature bit"
        );
        match self.compression {
            0 => Ok(Compression::Deflate),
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
        Ok(Geometry { cluster_bits, refcount_order, has_zero_clusters: self.version != 2 })
    }

    fn backing(&self, store: &Store, geometry: Geometry) -> Result<Option<BackingName>> {
        let name_len = self.backing_len.get() as usize;
        if self.backing_offset == 0 || name_len == 0 {
            return Ok(None);
        }
        let cluster_len = 1 << geometry.cluster_bits;
        let name_at = at_most(cluster_len, self.backing_offset.get());
        ensure!(
            name_len <= MAX_BACKING_NAME && name_at + name_len <= cluster_len,
            "the name of the backing file is too long or outside the header"
        );
        let mut bytes = vec![0; name_at + name_len];
        store.read_bytes(&mut bytes, 0)?;
        let (before, name) = bytes.split_at(name_at);
        let extensions = before.get(self.len()..).unwrap_or_default();
        let format = find_extension(extensions, EXTENSION_BACKING_FORMAT)?
            .filter(|name| !name.is_empty())
            .map(|name| String::from_utf8_lossy(&name[..name.len().min(32)]).into_owned());
        Ok(Some(BackingName { path: OsStr::from_bytes(name).into(), format }))
    }
}

fn find_extension(mut area: &[u8], wanted: u32) -> Result<Option<&[u8]>> {
    while let Ok(([kind, len], rest)) = <[U32; 2]>::read_from_prefix(area)
        && kind != EXTENSION_END
    {
        let len = len.get() as usize;
        ensure!(len <= rest.len(), "header extension {kind:#x} is too long");
        if kind == wanted {
            return Ok(Some(&rest[..len]));
        }
        area = rest.get(len.next_multiple_of(8)..).unwrap_or_default();
    }
    Ok(None)
}
