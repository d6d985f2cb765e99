//! Recording a network's frames.

use std::fs::File;
use std::sync::{Arc, Weak};

use quoll_virtio::net::{Cable, CaptureKey};

use super::{NetDirection, Network};
use crate::error::{Context, Error, ErrorKind};

/// A recording, which ends when this is dropped.
#[derive(Debug)]
#[must_use]
pub struct Capture {
    cable: Weak<Cable>,
    key: CaptureKey,
}

impl Network {
    /// Writes the frames that the card sends and gets to `file` in the pcap format: the first
    /// `longest` bytes of each, of both directions or `only` one.
    pub fn capture(
        &self,
        file: File,
        only: Option<NetDirection>,
        longest: u32,
    ) -> Result<Capture, Error> {
        let capture = quoll_virtio::net::Capture::new(file, only, longest);
        let capture = capture.context(ErrorKind::Network, "cannot write a capture")?;
        Ok(Capture { key: self.cable.start_capture(capture), cable: Arc::downgrade(&self.cable) })
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        self.cable.upgrade().inspect(|cable| cable.end_capture(self.key));
    }
}
