//! Compressing and decompressing clusters.

use std::collections::VecDeque;
use std::sync::Arc;

use flate2::{Compress, Decompress, FlushCompress, FlushDecompress, Status};
use parking_lot::Mutex;

use super::entry::Packed;
use super::geometry::Geometry;
use crate::Compression;
use crate::error::{Result, ensure};
use crate::iovec::at_most;
use crate::storage::Store;

/// How much of the latest clusters is kept, though always one.
const KEPT_BYTES: usize = 256 << 10;
const MAX_KEPT: usize = 8;
/// QEMU inflates with a window of 4 KiB.
const WINDOW_BITS: u8 = 12;

/// Keeps the latest clusters, because small reads tend to come for the same one in a row.
pub(super) struct Codec {
    compression: Compression,
    cluster_len: usize,
    /// By offset in the file.
    latest: Mutex<VecDeque<(u64, Arc<Vec<u8>>)>>,
}

impl Codec {
    pub(super) fn new(compression: Compression, geometry: Geometry) -> Self {
        Self { compression, cluster_len: 1 << geometry.cluster_bits, latest: Mutex::default() }
    }

    /// A whole `cluster` in fewer bytes, if that can be done.
    pub(super) fn compress(&self, cluster: &[u8]) -> Option<Vec<u8>> {
        let packed = match self.compression {
            Compression::Zlib => deflate(cluster)?,
            Compression::Zstd => pack_zstd(cluster)?,
        };
        (packed.len() < cluster.len()).then_some(packed)
    }

    /// To be called before new bytes at `offset` are mapped.
    pub(super) fn forget(&self, offset: u64) {
        self.latest.lock().retain(|(at, _)| *at != offset);
    }

    /// The cluster that is in `packed`, which may end with others' data.
    pub(super) fn cluster(&self, store: &Store, packed: Packed) -> Result<Arc<Vec<u8>>> {
        let Packed { offset, len } = packed;
        if let Some((_, cluster)) = self.latest.lock().iter().find(|(at, _)| *at == offset) {
            return Ok(cluster.clone());
        }
        let mut packed = vec![0; at_most(2 * self.cluster_len, len)];
        store.read_bytes(&mut packed, offset)?;
        let mut cluster = vec![0; self.cluster_len];
        let unpacked = match self.compression {
            Compression::Zlib => inflate(&packed, &mut cluster),
            Compression::Zstd => unpack_zstd(&packed, &mut cluster),
        };
        ensure!(unpacked.is_some(), "the cluster at {offset:#x} does not decompress");

        let cluster = Arc::new(cluster);
        let mut latest = self.latest.lock();
        latest.truncate((KEPT_BYTES / self.cluster_len).clamp(1, MAX_KEPT) - 1);
        latest.push_front((offset, cluster.clone()));
        Ok(cluster)
    }
}

fn deflate(cluster: &[u8]) -> Option<Vec<u8>> {
    let mut stream = Compress::new_with_window_bits(Default::default(), false, WINDOW_BITS);
    let mut packed = Vec::with_capacity(cluster.len());
    let status = stream.compress_vec(cluster, &mut packed, FlushCompress::Finish).ok()?;
    (status == Status::StreamEnd).then_some(packed)
}

fn inflate(packed: &[u8], cluster: &mut [u8]) -> Option<()> {
    let mut stream = Decompress::new(false);
    stream.decompress(packed, cluster, FlushDecompress::Finish).ok()?;
    (stream.total_out() == cluster.len() as u64).then_some(())
}

fn pack_zstd(cluster: &[u8]) -> Option<Vec<u8>> {
    let mut packed = Vec::with_capacity(cluster.len());
    zstd_safe::compress(&mut packed, cluster, zstd_safe::CLEVEL_DEFAULT).ok().map(|_| packed)
}

/// Fills `cluster` exactly, from one frame or several. Done in one pass, it takes no memory for
/// whatever window a frame asks for.
fn unpack_zstd(mut packed: &[u8], mut cluster: &mut [u8]) -> Option<()> {
    while !cluster.is_empty() {
        let frame = packed.split_off(..zstd_safe::find_frame_compressed_size(packed).ok()?)?;
        let len = zstd_safe::decompress(cluster, frame).ok()?;
        cluster = &mut cluster[len..];
    }
    Some(())
}
