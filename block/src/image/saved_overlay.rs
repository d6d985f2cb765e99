//! The saved content of a temporary overlay, which is read from a VM's snapshot on demand.
//!
//! It lies between the overlay's qcow2 file and the image, and counts as part of the overlay. These
//! calls are for `quoll-vmm`, and promise no stability.

use std::sync::Arc;

use crate::error::Result as LayerResult;
use crate::iovec::at_most;
use crate::layer::Layer;
use crate::qcow2::Qcow2;
use crate::{Buffer, Error, ErrorKind, ExtentMap, Image};

const COPY_LEN: usize = 1 << 20;

#[doc(hidden)]
impl Image {
    /// Replaces all that has been written to the temporary overlay by `saved`.
    pub fn restore_overlay(&mut self, saved: Arc<ExtentMap>) -> Result<(), Error> {
        let top = self.layer.qcow2_mut().filter(|_| self.options.snapshot);
        let not_temporary = || ErrorKind::Invalid("the disk has no temporary overlay".into());
        let restored = top.ok_or_else(not_temporary).and_then(|top| {
            top.make_empty()?;
            set_saved(top, Some(saved).filter(|saved| saved.end() > 0));
            Ok(())
        });
        restored.map_err(|kind| self.error(kind))
    }

    /// Copies the saved content into the overlay's own file, after which the image no longer reads
    /// the snapshot.
    pub fn copy_saved_overlay(&mut self) -> Result<(), Error> {
        let copied = self.layer.qcow2_mut().map_or(Ok(()), copy_saved);
        copied.map_err(|kind| self.error(kind))
    }
}

fn set_saved(top: &mut Qcow2, saved: Option<Arc<ExtentMap>>) {
    // Replacing the backing file tells the overlay its new size.
    let mut backing = top.replace_backing(None);
    if let Some(backing) = &mut backing {
        backing.saved_overlay = saved;
    }
    top.replace_backing(backing);
}

fn copy_saved(top: &mut Qcow2) -> LayerResult<()> {
    let Some(saved) = top.backing().and_then(|backing| backing.saved_overlay.clone()) else {
        return Ok(());
    };
    let mut buffer = Buffer::new(COPY_LEN);
    for mapped in saved.within(0..top.size()) {
        let mut offset = mapped.bytes.start;
        // The bytes are read through the overlay, since the guest may have written newer ones.
        while offset < mapped.bytes.end {
            let extent = top.extent(offset..mapped.bytes.end)?;
            if extent.zero {
                top.write_zeros(offset..offset + extent.len, true)?;
                offset += extent.len;
            } else {
                let data = &mut buffer[..at_most(COPY_LEN, extent.len)];
                top.read(&mut (&mut *data).into(), offset)?;
                top.write(&(&*data).into(), offset)?;
                offset += data.len() as u64;
            }
        }
    }
    set_saved(top, None);
    Ok(())
}
