//! The backing file of a qcow2 image, from which its unallocated clusters are read.
//!
//! A backing file may have one of its own, which makes a backing chain. Each is opened read-only,
//! except during a commit. See QEMU's `docs/interop/qcow2.rst`, "Header" and "Cluster mapping".

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{Error, ErrorKind, Result};
use crate::iovec::at_most;
use crate::layer::{self, Layer};
use crate::step::ReadSource;
use crate::storage::{FileId, HostFile, Lock};
use crate::{BackingFile, Extent, ExtentMap, IoVecMut, MappedExtent, OpenOptions, nbd};

/// The maximum number of files in a backing chain. Opening and reading recurse this deep.
pub(crate) const MAX_CHAIN: usize = 64;
const MAX_BOUNCE_BYTES: usize = 1 << 20;

/// A backing file, with the options that it was opened with.
pub(crate) struct Backing {
    pub(crate) path: PathBuf,
    options: OpenOptions,
    /// The open file, or `None` if the overlay was opened without its backing file.
    layer: Option<Box<dyn Layer>>,
    /// What a restored temporary overlay held when it was saved. It hides the file's own content.
    pub(crate) saved_overlay: Option<Arc<ExtentMap>>,
}

impl BackingFile {
    /// Returns the path to open for the backing file `name` of the image at `overlay`. A relative
    /// path starts from the overlay's directory, and an NBD address is returned unchanged.
    #[doc(hidden)]
    pub fn locate(overlay: &Path, name: &Path) -> PathBuf {
        if nbd::is_address(name) { name.to_owned() } else { overlay.with_file_name(name) }
    }
}

impl Backing {
    /// Wraps a `layer` that was opened with `options`.
    pub(crate) fn new(path: &Path, options: OpenOptions, layer: Box<dyn Layer>) -> Self {
        Self { path: path.to_owned(), options, layer: Some(layer), saved_overlay: None }
    }

    /// Opens the backing file `name` of the image at `overlay`, which has `options`. `chain`
    /// identifies that image and those above it, so that a loop is detected.
    pub(crate) fn open(
        overlay: &Path,
        name: &BackingFile,
        options: &OpenOptions,
        chain: &[Option<FileId>],
    ) -> Result<Self> {
        let is_export = nbd::is_address(&name.path);
        let path = BackingFile::locate(overlay, &name.path);
        let options = options.clone().read_only(true).snapshot(false);
        if options.without_backing {
            return Ok(Self { path, options, layer: None, saved_overlay: None });
        }
        if chain.len() >= MAX_CHAIN {
            return Err(too_long());
        }
        if nbd::is_address(overlay) && !is_export && name.path.is_relative() {
            let what = "a relative backing file of an image on an NBD server";
            return Err(ErrorKind::unsupported(what, "name it by its full path"));
        }
        // A loop must be detected before opening, which would report it as another program's lock.
        match FileId::of(&path) {
            _ if is_export => {}
            Ok(id) if chain.contains(&Some(id)) => return Err(ErrorKind::BackingLoop(path)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(not_found(path)),
            _ => {}
        }
        let unsupported =
            |format| ErrorKind::convertible(format!("a backing file in {format} format"));
        let format = name.format.as_ref().map(|name| name.parse().map_err(|_| unsupported(name)));
        let options = options.format(format.transpose()?);
        match layer::open(&path, &options, chain) {
            Ok(layer) => Ok(Self::new(&path, options, layer)),
            Err(kind) => Err(Error::new(&path, kind).in_backing_file()),
        }
    }

    pub(crate) fn layer(&self) -> Option<&dyn Layer> {
        self.layer.as_deref()
    }

    /// Returns the size of the backing file's disk. One that is not open may have data anywhere,
    /// and counts as endless.
    fn file_size(&self) -> u64 {
        self.layer().map_or(u64::MAX, Layer::size)
    }

    /// Returns the offset from which the overlay sees only zeros.
    pub(crate) fn size(&self) -> u64 {
        self.file_size().max(self.saved_overlay.as_deref().map_or(0, ExtentMap::end))
    }

    /// Returns the first extent of the saved overlay within `bytes`.
    fn first_saved(&self, bytes: Range<u64>) -> Option<MappedExtent<'_>> {
        self.saved_overlay.as_ref()?.within(bytes).next()
    }

    /// Runs `operation` on the open file, and adds the backing file's path to any error.
    fn with_layer<T>(&self, operation: impl FnOnce(&dyn Layer) -> Result<T>) -> Result<T> {
        let result = self.layer().ok_or(ErrorKind::NotOpened).and_then(operation);
        result.map_err(|kind| self.error(kind))
    }

    pub(crate) fn error(&self, kind: ErrorKind) -> ErrorKind {
        Error::new(&self.path, kind).in_backing_file()
    }

    /// Reads at any offset. An overlay may be larger than its backing file, and sees zeros past the
    /// end.
    pub(crate) fn read(&self, target: &mut IoVecMut<'_>, offset: u64) -> Result<()> {
        let len = target.len();
        let mut done = 0;
        if let Some(saved) = &self.saved_overlay {
            let mut buffer = Vec::new();
            for MappedExtent { bytes, .. } in saved.within(offset..offset + len as u64) {
                let part = at_most(len, bytes.start - offset)..at_most(len, bytes.end - offset);
                self.read_file(&mut target.slice(done..part.start), offset + done as u64)?;
                // The guest chooses the length of a request, so it is read in pieces.
                for start in part.clone().step_by(MAX_BOUNCE_BYTES) {
                    let end = part.end.min(start + MAX_BOUNCE_BYTES);
                    buffer.resize(end - start, 0);
                    let read = saved.read_over(&mut buffer, offset + start as u64);
                    read.map_err(ErrorKind::io("read the overlay from its snapshot"))?;
                    target.slice(start..end).fill_from(&buffer);
                }
                done = part.end;
            }
        }
        self.read_file(&mut target.slice(done..len), offset + done as u64)
    }

    fn read_file(&self, target: &mut IoVecMut<'_>, offset: u64) -> Result<()> {
        let len = target.len();
        if len == 0 {
            return Ok(());
        }
        let inside = at_most(len, self.file_size().saturating_sub(offset));
        target.slice(inside..len).zero();
        self.with_layer(|layer| layer.read(&mut target.slice(0..inside), offset))
    }

    pub(crate) fn needs_table_load(&self, offset: u64) -> bool {
        offset < self.file_size()
            && self.layer().is_some_and(|layer| layer.needs_table_load(offset))
    }

    pub(crate) fn try_map_read(&self, offset: u64, len: usize) -> Option<ReadSource<'_>> {
        if self.first_saved(offset..offset + len as u64).is_some() {
            return None;
        }
        match at_most(len, self.file_size().saturating_sub(offset)) {
            0 => Some(ReadSource::zeros(len)),
            inside => self.layer()?.try_map_read(offset, inside),
        }
    }

    /// Returns the block status of `bytes`, with the depth counted from the overlay.
    pub(crate) fn extent(&self, mut bytes: Range<u64>) -> Result<Extent> {
        if let Some(saved) = self.first_saved(bytes.clone()) {
            if saved.bytes.start == bytes.start {
                let len = saved.bytes.end - bytes.start;
                return Ok(if saved.data.is_some() {
                    Extent::data(len)
                } else {
                    Extent::hole(len)
                });
            }
            bytes.end = saved.bytes.start;
        }
        let len = bytes.end - bytes.start;
        match self.layer() {
            None => Ok(Extent { depth: Some(1), ..Extent::data(len) }),
            Some(layer) if bytes.start >= layer.size() => Ok(Extent::absent(len)),
            Some(_) => {
                let extent = self
                    .with_layer(|layer| layer.extent(bytes.start..bytes.end.min(layer.size())))?;
                Ok(Extent { depth: extent.depth.map(|depth| depth + 1), ..extent })
            }
        }
    }

    /// Reopens the file for writing, until [`end_writing`](Self::end_writing).
    pub(crate) fn begin_writing(&mut self) -> Result<()> {
        if nbd::is_address(&self.path) && self.layer.is_some() {
            return self.begin_writing_export();
        }
        let id = |layer: &dyn Layer| layer.store().file().map(HostFile::id);
        let writable = self.with_layer(|old| {
            // This image's own read lock would keep the new writer out.
            old.store().lock(Lock::None)?;
            let reopened =
                match layer::open(&self.path, &self.options.clone().read_only(false), &[None]) {
                    Ok(new) if id(&*new) != id(old) => Err(ErrorKind::Replaced),
                    result => result,
                };
            if reopened.is_err() {
                _ = old.store().lock(Lock::Read);
            }
            reopened
        })?;
        self.layer = Some(writable);
        Ok(())
    }

    /// Reopens an NBD export for writing. A raw export is writable as it is; a qcow2 one is closed
    /// first, because the server may not accept a second connection.
    fn begin_writing_export(&mut self) -> Result<()> {
        if self.layer.take_if(|layer| layer.qcow2().is_some()).is_none() {
            return Ok(());
        }
        let open = |options: OpenOptions| layer::open(&self.path, &options, &[None]);
        let writable = open(self.options.clone().read_only(false));
        let outcome = writable.map(|layer| self.layer = Some(layer));
        if outcome.is_err() {
            self.layer = open(self.options.clone()).ok();
        }
        outcome.map_err(|kind| self.error(kind))
    }

    pub(crate) fn change<T>(
        &mut self,
        change: impl FnOnce(&mut dyn Layer) -> Result<T>,
    ) -> Result<T> {
        let result =
            self.layer.as_mut().ok_or(ErrorKind::NotOpened).and_then(|layer| change(&mut **layer));
        result.map_err(|kind| self.error(kind))
    }

    /// Makes the changes durable, and lets other readers in again.
    pub(crate) fn end_writing(&mut self) -> Result<()> {
        self.change(|layer| layer.flush_clean().and(layer.store().lock(Lock::Read)))
    }
}

fn too_long() -> ErrorKind {
    ErrorKind::convertible(format!("a chain of over {MAX_CHAIN} files"))
}

fn not_found(path: PathBuf) -> ErrorKind {
    let mut directory = std::path::absolute(&path).unwrap_or(path);
    let name = directory.file_name().unwrap_or_default().into();
    directory.pop();
    ErrorKind::BackingNotFound { name, folder: directory }
}
