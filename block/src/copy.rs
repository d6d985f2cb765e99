//! Copying one image to another.

pub(crate) mod pipeline;
pub(crate) mod plan;

use std::ops::{ControlFlow, Range};

use self::pipeline::{Memory, Pipeline};
use self::plan::{Need, Plan, Stretch};
use crate::backing::Backing;
use crate::iovec::at_most;
use crate::layer::Layer;
use crate::storage::{FileId, HostFile};
use crate::{Error, ErrorKind, Image, IoVec};

/// A builder that copies the disk of one image to another, whatever their formats.
///
/// It reads and compresses in several threads, passes over holes, and writes in order, so the same
/// input gives the same file.
///
/// ```
/// # let folder = tempfile::tempdir()?;
/// # std::env::set_current_dir(&folder)?;
/// # std::fs::write("disk.raw", vec![7; 1 << 20])?;
/// use quoll_block::{CopyOptions, CreateOptions, Format, OpenOptions};
///
/// let source = OpenOptions::new().read_only(true).open("disk.raw")?;
/// let target = CreateOptions::new(Format::Qcow2).size(source.size()).create("small.qcow2")?;
/// CopyOptions::new().compress(true).copy(&[&source], &target, |done| println!("{done}"))?;
/// assert_eq!(source.compare(&target, |_| ())?, None);
/// target.close()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct CopyOptions {
    compress: bool,
    sparse: u64,
    backing: bool,
    target_is_zero: bool,
    in_order: bool,
    threads: Option<usize>,
}

impl Default for CopyOptions {
    fn default() -> Self {
        let (compress, target_is_zero, threads) = Default::default();
        Self { compress, sparse: 4096, backing: true, target_is_zero, in_order: true, threads }
    }
}

/// A part of a chunk, as it goes to the target.
enum Piece {
    Zeros,
    Plain,
    Packed(Vec<u8>),
}

type Pieces = Vec<(Range<usize>, Piece)>;

impl CopyOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Compresses each cluster that gets smaller by it. The target must be qcow2.
    pub fn compress(self, compress: bool) -> Self {
        Self { compress, ..self }
    }

    /// Aligned blocks of this many zeros take no space in the target; 4 KiB by default. It is
    /// rounded down to a power of two from 512 bytes to 16 MiB. With 0, all zeros are written.
    pub fn sparse(self, bytes: u64) -> Self {
        let sparse = if bytes == 0 { 0 } else { 1 << bytes.ilog2().clamp(9, 24) };
        Self { sparse, ..self }
    }

    /// Whether to copy what shows through from a source's backing file, as is the default. If not,
    /// the target keeps what it has there.
    pub fn backing(self, backing: bool) -> Self {
        Self { backing, ..self }
    }

    /// Promises that the target reads as zeros, so that space which it has set aside is kept.
    pub fn target_is_zero(self, target_is_zero: bool) -> Self {
        Self { target_is_zero, ..self }
    }

    /// Whether to write in order, as is the default. If not, writes overlap, which suits devices.
    pub fn in_order(self, in_order: bool) -> Self {
        Self { in_order, ..self }
    }

    /// How many threads work, from 1 to 64. By default it suits the host and the images.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads.clamp(1, 64)), ..self }
    }

    /// Copies `sources`, end to end, to the start of `target`, which must be large enough, and
    /// does not flush it. `progress` hears how many bytes are done.
    pub fn copy(
        &self,
        sources: &[&Image],
        target: &Image,
        mut progress: impl FnMut(u64) + Send,
    ) -> Result<(), Error> {
        let size = sources.iter().map(|source| source.size()).fold(0, u64::saturating_add);
        self.check(sources, size, target).map_err(|kind| target.error(kind))?;
        let cluster = target.cluster_size().unwrap_or(512);
        let block = match self.compress {
            true => cluster,
            // Zeros that cover no whole cluster would have to be written all the same.
            false if target.layer.qcow2().is_some_and(|it| it.backing().is_some()) => {
                cluster.max(self.sparse)
            }
            false => self.sparse.max(512),
        };
        let mut pipeline = Pipeline::new(&[sources, &[target]].concat());
        pipeline.chunk = pipeline.chunk.max(block);
        pipeline.threads = self.threads.unwrap_or(pipeline.threads);

        let job = Job { options: self, sources, target, size, block };
        let grain = if self.compress { cluster } else { 512 };
        pipeline.run(
            Plan::new(size, grain, pipeline.chunk, |offset| job.survey(offset)),
            |stretch, memory| match job.read(stretch, memory)? {
                pieces if self.in_order => Ok(Some(pieces)),
                pieces => job.write(stretch, pieces, memory).map(|()| None),
            },
            |stretch, pieces, memory| {
                pieces.map_or(Ok(()), |pieces| job.write(stretch, pieces, memory))?;
                progress(stretch.end);
                Ok(ControlFlow::Continue(()))
            },
        )
    }

    fn check(&self, sources: &[&Image], size: u64, target: &Image) -> Result<(), ErrorKind> {
        let mut read = sources.iter().flat_map(|source| files(&*source.layer)).flatten();
        let written = files(&*target.layer).next().flatten();
        Err(if target.is_read_only() {
            ErrorKind::ReadOnly
        } else if read.any(|file| Some(file) == written) {
            ErrorKind::Invalid("the target is a source too; copy to another file".into())
        } else if size > target.size() {
            let room = target.size();
            ErrorKind::Invalid(format!("{size} bytes do not fit in its {room}; resize it first"))
        } else if self.compress && target.cluster_size().is_none() {
            ErrorKind::NeedsQcow2("compression")
        } else {
            return Ok(());
        })
    }
}

/// The open files of a chain, from `top` down.
pub(crate) fn files(top: &dyn Layer) -> impl Iterator<Item = Option<FileId>> {
    std::iter::successors(Some(top), |layer| layer.qcow2()?.backing()?.layer())
        .map(|layer| layer.store().file().map(HostFile::id))
}

pub(crate) fn is_zero(bytes: &[u8]) -> bool {
    // Most data gives itself away at once.
    bytes.first().is_none_or(|first| *first == 0) && IoVec::from(bytes).is_zero()
}

struct Job<'a> {
    options: &'a CopyOptions,
    sources: &'a [&'a Image],
    target: &'a Image,
    size: u64,
    /// The unit in which zeros are looked for.
    block: u64,
}

impl Job<'_> {
    /// The sources that have bytes from `offset` on, each with its first such byte.
    fn sources_from(&self, mut offset: u64) -> impl Iterator<Item = (&Image, u64)> {
        self.sources.iter().filter_map(move |source| {
            let within = offset;
            offset = offset.saturating_sub(source.size());
            (within < source.size()).then_some((*source, within))
        })
    }

    fn survey(&self, offset: u64) -> Result<(Need, u64), Error> {
        let Some((source, offset)) = self.sources_from(offset).next() else {
            return Ok((Need::Nothing, u64::MAX));
        };
        let extent = source.extent(offset, source.size() - offset)?;
        let backed = source.layer.qcow2().and_then(|it| it.backing()).map_or(0, Backing::size);
        let need = if !self.options.backing && extent.depth != Some(0) && offset < backed {
            Need::Nothing
        } else if extent.zero && self.options.sparse > 0 {
            Need::Zeros
        } else {
            Need::Reading
        };
        Ok((need, extent.len))
    }

    fn read(&self, stretch: Stretch, memory: &mut Memory) -> Result<Pieces, Error> {
        if stretch.need != Need::Reading {
            return Ok(Vec::new());
        }
        let (bytes, mut done) = (memory.bytes(stretch.len()), 0);
        for (source, offset) in self.sources_from(stretch.start) {
            let len = at_most(bytes.len() - done, source.size() - offset);
            if len == 0 {
                break;
            }
            source.read_at(&mut bytes[done..done + len], offset)?;
            done += len;
        }
        Ok(self.cut(bytes, stretch.start))
    }

    /// Sorts the `bytes` at `offset` into pieces.
    fn cut(&self, bytes: &[u8], offset: u64) -> Pieces {
        let packer = self.target.layer.qcow2().filter(|_| self.options.compress);
        let (mut pieces, mut start) = (Pieces::new(), 0);
        while start < bytes.len() {
            let at = offset + start as u64;
            let end = start + at_most(bytes.len() - start, self.block - at % self.block);
            let block = &bytes[start..end];
            // The rest of a cluster may not be ours to overwrite.
            let is_whole = block.len() as u64 == self.block || self.size == self.target.size();
            let piece = match self.options.sparse > 0 && is_zero(block) {
                true => Piece::Zeros,
                false => (packer.filter(|_| is_whole).and_then(|packer| packer.pack(block)))
                    .map_or(Piece::Plain, Piece::Packed),
            };
            match (pieces.last_mut(), piece) {
                (Some((last, Piece::Zeros)), Piece::Zeros)
                | (Some((last, Piece::Plain)), Piece::Plain) => last.end = end,
                (_, piece) => pieces.push((start..end, piece)),
            }
            start = end;
        }
        pieces
    }

    fn write(&self, stretch: Stretch, pieces: Pieces, memory: &mut Memory) -> Result<(), Error> {
        let target = self.target;
        if stretch.need == Need::Zeros {
            return self.clear(stretch.start..stretch.end);
        }
        for (part, piece) in pieces {
            let offset = stretch.start + part.start as u64;
            match (piece, target.layer.qcow2()) {
                (Piece::Zeros, _) => self.clear(offset..stretch.start + part.end as u64)?,
                (Piece::Packed(bytes), Some(qcow2)) => {
                    qcow2.write_packed(&bytes, offset).map_err(|kind| target.error(kind))?;
                    target.options.write_through.then(|| target.flush()).transpose()?;
                }
                _ => target.write_at(&memory.bytes(stretch.len())[part], offset)?,
            }
        }
        Ok(())
    }

    /// Makes zeros of those among `bytes` that may be anything else.
    fn clear(&self, mut bytes: Range<u64>) -> Result<(), Error> {
        while !self.options.target_is_zero && !bytes.is_empty() {
            let extent = self.target.extent(bytes.start, bytes.end - bytes.start)?;
            if !extent.zero {
                self.target.write_zeros(bytes.start, extent.len, true)?;
            }
            bytes.start += extent.len;
        }
        Ok(())
    }
}
