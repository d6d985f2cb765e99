//! A network back end of a program's own.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use parking_lot::Mutex;
use quoll_virtio::Buffers;
use quoll_virtio::net::{Backend, HEADER_SIZE};

/// With a VLAN's tag.
const LONGEST_FRAME: usize = 65535 + 18;

/// What a card sends its Ethernet frames to, and gets them from. They are whole, with checksums.
///
/// No call may block. After `WouldBlock`, the call comes again once the descriptor has become
/// readable or writable anew; an eventfd will do. Any other error drops a frame.
///
/// ```
/// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
/// # let (mut console, output) = std::io::pipe()?;
/// use std::os::fd::{AsFd, BorrowedFd};
/// use std::{io, os::unix::net::UnixDatagram};
/// use quoll_vmm::{Network, Nic, Vm};
///
/// struct Wire(UnixDatagram);
///
/// impl AsFd for Wire {
///     fn as_fd(&self) -> BorrowedFd<'_> {
///         self.0.as_fd()
///     }
/// }
///
/// impl quoll_vmm::custom::NetworkBackend for Wire {
///     fn send(&self, frame: &[u8]) -> io::Result<()> {
///         self.0.send(frame).map(drop)
///     }
///
///     fn receive(&self, room: &mut [u8]) -> io::Result<usize> {
///         self.0.recv(room)
///     }
/// }
///
/// let (near, far) = UnixDatagram::pair()?;
/// near.set_nonblocking(true)?;
/// let network = Network::on_backend(Wire(near))?;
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
/// far.send(&frame)?;
/// far.recv(&mut frame)?;
/// assert_eq!(frame[6..12], network.default_mac().0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait NetworkBackend: AsFd + Send + Sync + 'static {
    /// Takes a frame from the guest.
    fn send(&self, frame: &[u8]) -> io::Result<()>;

    /// Gives a frame for the guest, and returns its length.
    fn receive(&self, room: &mut [u8]) -> io::Result<usize>;
}

pub(crate) struct Adapter<B>(B, Mutex<Vec<u8>>);

impl<B> Adapter<B> {
    pub(crate) fn new(backend: B) -> Self {
        Self(backend, vec![0; LONGEST_FRAME].into())
    }
}

impl<B: AsFd> AsFd for Adapter<B> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl<B: NetworkBackend> Backend for Adapter<B> {
    fn send(&self, mut frame: Buffers<'_>) -> io::Result<()> {
        let buffer = &mut self.1.lock();
        frame.advance(HEADER_SIZE);
        let bytes = buffer.get_mut(..frame.len()).ok_or(io::ErrorKind::InvalidInput)?;
        frame.copy_to(bytes);
        self.0.send(bytes)
    }

    fn receive(&self, mut room: Buffers<'_>) -> io::Result<usize> {
        let buffer = &mut self.1.lock();
        let len = self.0.receive(buffer)?.min(LONGEST_FRAME);
        room.copy_from(&[0; HEADER_SIZE]);
        room.copy_from(&buffer[..len]);
        Ok(HEADER_SIZE + len)
    }

    fn close(&self) {}
}
