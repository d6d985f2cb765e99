//! Cutting a disk into stretches to pass over, and chunks to read.

use crate::Error;
use crate::iovec::at_most;

/// What a stretch of the disk needs.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Need {
    Nothing,
    /// To be made zeros.
    Zeros,
    /// To be read. This is right for any stretch.
    Reading,
}

#[derive(Clone, Copy)]
pub(crate) struct Stretch {
    pub(crate) need: Need,
    pub(crate) start: u64,
    pub(crate) end: u64,
}

impl Stretch {
    /// The length of one that is to be read.
    pub(crate) fn len(&self) -> usize {
        at_most(usize::MAX, self.end - self.start)
    }
}

/// The stretches of a disk, in order. All but the last are whole grains.
pub(crate) struct Plan<F> {
    /// Tells what the bytes from an offset on need, and for how many, at least one, that holds.
    survey: F,
    size: u64,
    grain: u64,
    /// No reading crosses a multiple of this, which is one of `grain`.
    chunk: u64,
    offset: u64,
    /// The latest answer of `survey`, rounded to grains.
    known: (Need, u64),
}

impl<F: FnMut(u64) -> Result<(Need, u64), Error>> Plan<F> {
    pub(crate) fn new(size: u64, grain: u64, chunk: u64, survey: F) -> Self {
        Self { survey, size, grain, chunk, offset: 0, known: (Need::Nothing, 0) }
    }

    /// The need at `offset`, and where it ends.
    fn at(&mut self, offset: u64) -> Result<(Need, u64), Error> {
        if offset >= self.known.1 {
            let (need, len) = (self.survey)(offset)?;
            let end = offset.saturating_add(len).min(self.size);
            let whole = if end == self.size { end } else { end - end % self.grain };
            self.known = match need != Need::Reading && whole > offset {
                true => (need, whole),
                false => (Need::Reading, end.next_multiple_of(self.grain).min(self.size)),
            };
        }
        Ok(self.known)
    }

    fn stretch(&mut self, start: u64) -> Result<Stretch, Error> {
        let (need, mut end) = self.at(start)?;
        let limit = match need {
            Need::Reading => (start + 1).next_multiple_of(self.chunk).min(self.size),
            _ => self.size,
        };
        while end < limit {
            match self.at(end)? {
                (same, further) if same == need => end = further,
                _ => break,
            }
        }
        Ok(Stretch { need, start, end: end.min(limit) })
    }
}

impl<F: FnMut(u64) -> Result<(Need, u64), Error>> Iterator for Plan<F> {
    type Item = Result<Stretch, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = (self.offset < self.size).then(|| self.stretch(self.offset))?;
        self.offset = next.as_ref().map_or(self.size, |stretch| stretch.end);
        Some(next)
    }
}
