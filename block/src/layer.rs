//! One file of a backing chain, and opening the chain.

use std::io;
use std::path::{Path, PathBuf};

use crate::error::{Error, ErrorKind, Result};
use crate::format::PROBE_LEN;
use crate::iovec::at_most;
use crate::qcow2::{BackingName, Header, Qcow2};
use crate::raw::Raw;
use crate::storage::{FileId, HostFile, Store};
use crate::{Format, ImageInfo, IoVec, IoVecMut, OpenOptions};

/// The most files in a chain. Opening and reading recurse this deep.
const MAX_CHAIN: usize = 64;

/// The metadata cache of the top file. Each file below gets half of the one above, or the minimum.
const CACHE_BYTES: usize = 1 << 20;
const MIN_CACHE_BYTES: usize = 64 << 10;

/// A format's view of a [`Store`]. Callers keep requests within the size.
pub(crate) trait Layer: Send + Sync {
    fn format(&self) -> Format;
    fn size(&self) -> u64;
    fn read(&self, target: &mut IoVecMut<'_>, offset: u64) -> Result<()>;
    fn write(&self, source: &IoVec<'_>, offset: u64) -> Result<()>;
    fn flush(&self) -> Result<()>;
    /// `size` is whole sectors, and no less than now.
    fn grow(&mut self, size: u64) -> Result<()>;
    /// Describes this file, which is at `path`, and those below it.
    fn chain(&self, path: &Path) -> Result<Vec<ImageInfo>>;

    /// The last flush, with no request in flight.
    fn close(&mut self) -> Result<()> {
        self.flush()
    }
}

/// Opens `path` as the backing file of the files `above`, or as the top if there are none.
pub(crate) fn open(path: &Path, options: &OpenOptions, above: &[FileId]) -> Result<Box<dyn Layer>> {
    let file = HostFile::open(path, !options.read_only, !options.unlocked)?;
    let chain = [above, &[file.id()]].concat();
    let store = Store::new(Box::new(file), options.ignore_flushes);
    if options.format == Some(Format::Raw) {
        return Ok(Box::new(Raw::new(store, false)?));
    }

    let mut head = [0; PROBE_LEN];
    store.read_bytes(&mut head, 0)?;
    match Format::probe(&head)? {
        Format::Raw if options.format.is_some() => Err(ErrorKind::NotQcow2),
        Format::Raw => Ok(Box::new(Raw::new(store, true)?)),
        Format::Qcow2 => {
            let header = Header::read(&store)?;
            let backing = header
                .backing
                .as_ref()
                .map(|name| Backing::open(path, name, &chain))
                .transpose()?;
            let cache = (CACHE_BYTES >> above.len().min(16)).max(MIN_CACHE_BYTES);
            Ok(Box::new(Qcow2::open(store, &header, backing, !options.read_only, cache)?))
        }
    }
}

/// Where temporary overlays go. As in QEMU it is not `/tmp`, which is often in RAM.
pub(crate) fn overlay_folder() -> PathBuf {
    std::env::var_os("TMPDIR").filter(|name| !name.is_empty()).unwrap_or("/var/tmp".into()).into()
}

/// Opens `path` for reading, under an overlay that has no name and so cannot outlive the process.
pub(crate) fn open_under_overlay(path: &Path, options: &OpenOptions) -> Result<Box<dyn Layer>> {
    let layer = open(path, &options.clone().read_only(true), &[])?;
    let file = HostFile::temporary(&overlay_folder())
        .map_err(ErrorKind::io("make a temporary overlay in TMPDIR or /var/tmp"))?;
    let backing = Backing { path: path.to_owned(), layer };
    Ok(Box::new(Qcow2::overlay(Store::new(Box::new(file), true), backing, CACHE_BYTES)?))
}

/// The image that shows through where an overlay has nothing.
pub(crate) struct Backing {
    path: PathBuf,
    layer: Box<dyn Layer>,
}

impl Backing {
    fn open(overlay: &Path, name: &BackingName, chain: &[FileId]) -> Result<Self> {
        if chain.len() >= MAX_CHAIN {
            return Err(ErrorKind::convertible(format!("a chain of over {MAX_CHAIN} files")));
        }
        let path = overlay.with_file_name(&name.path);
        // Before opening, which would take a loop for someone else's lock.
        match FileId::of(&path) {
            Ok(id) if chain.contains(&id) => return Err(ErrorKind::BackingLoop(path)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(not_found(path)),
            _ => {}
        }
        let foreign = |format| ErrorKind::convertible(format!("a backing file in {format} format"));
        let format = name.format.as_ref().map(|name| name.parse().map_err(|_| foreign(name)));
        let options = OpenOptions::new().format(format.transpose()?).read_only(true);
        match open(&path, &options, chain) {
            Ok(layer) => Ok(Self { path, layer }),
            Err(kind) => Err(Error::new(&path, kind).in_backing_file()),
        }
    }

    pub(crate) fn size(&self) -> u64 {
        self.layer.size()
    }

    pub(crate) fn chain(&self) -> Result<Vec<ImageInfo>> {
        self.layer.chain(&self.path)
    }

    /// Reads at any offset: an overlay may be larger, and sees zeros past the end.
    pub(crate) fn read(&self, target: &mut IoVecMut<'_>, offset: u64) -> Result<()> {
        let len = target.len();
        let inside = at_most(len, self.size().saturating_sub(offset));
        target.slice(inside..len).zero();
        self.layer
            .read(&mut target.slice(0..inside), offset)
            .map_err(|kind| Error::new(&self.path, kind).in_backing_file())
    }
}

fn not_found(path: PathBuf) -> ErrorKind {
    let mut folder = std::path::absolute(&path).unwrap_or(path);
    let name = folder.file_name().unwrap_or_default().into();
    folder.pop();
    ErrorKind::BackingNotFound { name, folder }
}
