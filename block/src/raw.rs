//! Raw images.

use std::path::Path;

use parking_lot::Mutex;

use crate::error::{ErrorKind, Result};
use crate::format::PROBE_LEN;
use crate::iovec::at_most;
use crate::layer::Layer;
use crate::storage::Store;
use crate::{Format, ImageInfo, IoVec, IoVecMut};

pub(crate) struct Raw {
    store: Store,
    size: u64,
    /// Present if the format was probed. It orders writes to the probed bytes, so that two
    /// harmless halves cannot add up to a signature.
    guard: Option<Mutex<()>>,
}

impl Raw {
    pub(crate) fn new(store: Store, probed: bool) -> Result<Self> {
        let size = store.len()?.next_multiple_of(512);
        Ok(Self { store, size, guard: probed.then(Mutex::default) })
    }

    /// Writes at `offset`, which is among the probed bytes, if the image stays raw.
    fn write_guarded(&self, source: &IoVec<'_>, offset: usize) -> Result<()> {
        let mut head = [0; PROBE_LEN];
        self.store.read_bytes(&mut head, 0)?;
        let len = source.len().min(PROBE_LEN - offset);
        source.copy_to(&mut head[offset..][..len]);
        if !matches!(Format::probe(&head), Ok(Format::Raw)) {
            return Err(ErrorKind::WouldChangeFormat);
        }
        // The copy that was checked goes to the file: the source may have changed since.
        let mut checked = IoVec::from(&head[offset..][..len]);
        checked.extend(source, len..source.len());
        self.store.write(&checked, offset as u64)
    }
}

impl Layer for Raw {
    fn format(&self) -> Format {
        Format::Raw
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, target: &mut IoVecMut<'_>, offset: u64) -> Result<()> {
        self.store.read(target, offset)
    }

    fn write(&self, source: &IoVec<'_>, offset: u64) -> Result<()> {
        match (&self.guard, at_most(PROBE_LEN, offset)) {
            (Some(guard), offset @ ..PROBE_LEN) => {
                let _alone = guard.lock();
                self.write_guarded(source, offset)
            }
            _ => self.store.write(source, offset),
        }
    }

    fn flush(&self) -> Result<()> {
        self.store.sync()
    }

    fn grow(&mut self, size: u64) -> Result<()> {
        self.store.extend(size)?;
        self.size = size;
        self.flush()
    }

    fn chain(&self, path: &Path) -> Result<Vec<ImageInfo>> {
        Ok(vec![ImageInfo {
            path: path.to_owned(),
            format: Format::Raw,
            size: self.size,
            file_size: self.store.len()?,
            cluster_size: None,
            snapshots: Vec::new(),
        }])
    }
}
