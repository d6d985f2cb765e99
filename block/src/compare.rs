//! Comparing the disks of two images.

use std::ops::ControlFlow;

use crate::copy::pipeline::Pipeline;
use crate::copy::plan::{Need, Plan};
use crate::iovec::at_most;
use crate::{Error, Extent, Image};

impl Image {
    /// The offset of the first byte in which the two disks differ, if any does.
    ///
    /// The shorter one counts as filled up with zeros. `progress` hears how many bytes are done.
    pub fn compare(
        &self,
        other: &Image,
        mut progress: impl FnMut(u64) + Send,
    ) -> Result<Option<u64>, Error> {
        let (pipeline, mut difference) = (Pipeline::new(&[self, other]), None);
        let survey = |offset| {
            let (ours, theirs) = (self.padded_extent(offset)?, other.padded_extent(offset)?);
            let need = if ours.zero && theirs.zero { Need::Nothing } else { Need::Reading };
            Ok((need, ours.len.min(theirs.len)))
        };
        pipeline.run(
            Plan::new(self.size().max(other.size()), 512, pipeline.chunk, survey),
            |stretch, memory| {
                if stretch.need != Need::Reading {
                    return Ok(None);
                }
                let (ours, theirs) = memory.bytes(2 * stretch.len()).split_at_mut(stretch.len());
                self.read_padded(ours, stretch.start)?;
                other.read_padded(theirs, stretch.start)?;
                let find = || ours.iter().zip(&*theirs).position(|(ours, theirs)| ours != theirs);
                Ok((ours != theirs).then(find).flatten())
            },
            |stretch, index, _| {
                difference = index.map(|index| stretch.start + index as u64);
                progress(difference.unwrap_or(stretch.end));
                Ok(difference.map_or(ControlFlow::Continue(()), |_| ControlFlow::Break(())))
            },
        )?;
        Ok(difference)
    }

    fn padded_extent(&self, offset: u64) -> Result<Extent, Error> {
        match self.size().saturating_sub(offset) {
            0 => Ok(Extent::absent(u64::MAX)),
            rest => self.extent(offset, rest),
        }
    }

    fn read_padded(&self, target: &mut [u8], offset: u64) -> Result<(), Error> {
        let len = at_most(target.len(), self.size().saturating_sub(offset));
        target[len..].fill(0);
        if len == 0 { Ok(()) } else { self.read_at(&mut target[..len], offset) }
    }
}
