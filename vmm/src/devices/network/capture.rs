//! Recording a network's frames.

use std::fs::File;
use std::sync::{Arc, Weak};

use quoll_virtio::net::{Cable, CaptureKey};

use super::{NetDirection, Network};
use crate::error::{Context, Error, ErrorKind};

/// A recording, which ends when this is dropped.
///
/// ```
/// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
/// # let (mut console, output) = std::io::pipe()?;
/// # let peer = std::os::unix::net::UnixDatagram::bind("peer.sock")?;
/// use std::fs::File;
/// use quoll_vmm::{Network, Nic, Vm};
///
/// let network = Network::unix_datagram("vm.sock", "peer.sock")?;
/// let capture = network.capture(File::create("wire.pcap")?, None, 65535)?;
/// let vm = Vm::builder()
///     .kernel("vmlinuz")
/// #   .accel(quoll_vmm::Accel::Software).kernel("poller").cmdline("job=echo")
/// #   .serial(quoll_vmm::Chardev::pair(std::fs::File::open("/dev/null")?, output))
///     .device(Nic::new(network.clone()))
///     .build()?;
/// vm.resume()?;
/// # std::io::Read::read_exact(&mut console, &mut [0; "ready".len()])?;
/// // This guest answers each frame.
/// let mut frame = [0; 60];
/// frame[..6].copy_from_slice(&network.default_mac().0);
/// peer.send_to(&frame, "vm.sock")?;
/// peer.recv(&mut frame)?;
/// vm.pause()?;
/// drop(capture);
/// // The file's header, and two frames with theirs.
/// assert_eq!(std::fs::metadata("wire.pcap")?.len(), 24 + 2 * (16 + 60));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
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
