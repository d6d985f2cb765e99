//! Reports of the progress of a pull.

use std::io::{self, Read};

use parking_lot::Mutex;

/// What a pull is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// Another process or thread is pulling the same image.
    Waiting,
    /// The layers are being downloaded from a registry.
    Downloading,
    /// The layers are being verified and unpacked.
    Unpacking,
}

/// How far a pull has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The current stage.
    pub stage: Stage,
    /// The bytes of the layers, before decompression, that this stage has dealt with.
    pub done: u64,
    /// The bytes that this stage has to deal with, or 0 while waiting.
    pub total: u64,
}

/// A function that is told the progress.
pub type Reporter = dyn Fn(Progress) + Send + Sync;

/// The progress of one stage, to which several threads may add.
pub(super) struct Meter<'a> {
    progress: Mutex<Progress>,
    reporter: Option<&'a Reporter>,
}

impl<'a> Meter<'a> {
    /// Reports the start of a stage.
    pub(super) fn start(reporter: Option<&'a Reporter>, stage: Stage, total: u64) -> Self {
        let meter = Self { progress: Mutex::new(Progress { stage, done: 0, total }), reporter };
        meter.add(0);
        meter
    }

    pub(super) fn add(&self, bytes: u64) {
        // Holding the lock keeps the reports in order.
        let mut progress = self.progress.lock();
        progress.done = progress.done.saturating_add(bytes).min(progress.total);
        if let Some(reporter) = self.reporter {
            reporter(*progress);
        }
    }

    /// Returns a reader that adds what is read from `input`.
    pub(super) fn count(&self, input: impl Read) -> impl Read {
        Counted { input, meter: self }
    }
}

struct Counted<'a, 'b, R> {
    input: R,
    meter: &'a Meter<'b>,
}

impl<R: Read> Read for Counted<'_, '_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.input.read(buffer)?;
        if len > 0 {
            self.meter.add(len as u64);
        }
        Ok(len)
    }
}
