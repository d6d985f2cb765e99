//! Sockets between the host and the guest, without a network.

use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{fmt, io};

use parking_lot::Mutex;
use quoll_virtio::vsock::{self, Host};

use super::{Hardware, Model, Site};
use crate::Error;
use crate::error::{Context, ErrorKind};

/// A virtio-vsock device. The guest uses `AF_VSOCK` streams, and the host Unix sockets.
///
/// Give a clone to one VM, and keep one to connect and to listen. It carries 768 streams at a time.
///
/// ```
/// use std::io::{ErrorKind, Write};
/// use std::time::Duration;
/// use quoll_vmm::{Vm, Vsock};
///
/// let vsock = Vsock::new(3)?;
/// let vm = Vm::builder()
/// #   .accel(quoll_vmm::Accel::Software)
///     .device(vsock.clone())
///     .build()?;
/// let listener = vsock.listen(5000)?;
/// assert_eq!(vsock.listen(5000).unwrap_err().kind(), ErrorKind::AddrInUse);
/// std::thread::spawn(move || listener.accept(Duration::MAX)?.write_all(b"hello, guest"));
/// // The guest has yet to boot.
/// let early = vsock.connect(22, Duration::from_secs(60));
/// assert_eq!(early.unwrap_err().kind(), ErrorKind::NotConnected);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Vsock {
    cid: u32,
    host: Arc<Host>,
}

impl Vsock {
    fn with(cid: u32, path: Option<&Path>) -> Result<Self, Error> {
        if !(3..u32::MAX).contains(&cid) {
            return Err(ErrorKind::Config
                .error(format_args!("the context ID {cid} is reserved; use 3 or more")));
        }
        let kind = if path.is_some() { ErrorKind::Config } else { ErrorKind::Host };
        let host = Host::new(path.map(Into::into))
            .context(kind, path.unwrap_or("vsock".as_ref()).display())?;
        Ok(Self { cid, host: Arc::new(host) })
    }

    /// A device for the guest with this context ID, from 3 on. Guests may all have the same.
    pub fn new(cid: u32) -> Result<Self, Error> {
        Self::with(cid, None)
    }

    /// The same for other programs too, in Firecracker's way. They connect to `path`, send
    /// `CONNECT PORT\n` and read a line of `OK`; the guest reaches those that listen at `PATH_PORT`.
    ///
    /// ```
    /// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
    /// use std::os::unix::net::{UnixListener, UnixStream};
    /// use quoll_vmm::{Vm, Vsock};
    ///
    /// let vm = Vm::builder()
    /// #   .accel(quoll_vmm::Accel::Software)
    ///     .device(Vsock::at(3, "vm.sock")?)
    ///     .build()?;
    /// // What other programs do, to serve the host's port 5000 and to call the guest:
    /// let server = UnixListener::bind("vm.sock_5000")?;
    /// let client = UnixStream::connect("vm.sock")?;
    /// drop(vm);
    /// assert!(!std::fs::exists("vm.sock")?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn at(cid: u32, path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::with(cid, Some(path.as_ref()))
    }

    /// Connects to a port of the guest's. It fails with `NotConnected` while that has no driver.
    pub fn connect(&self, port: u32, patience: Duration) -> io::Result<UnixStream> {
        self.host.connect(port, patience)
    }

    /// Takes the guest's connections to this port of the host's, from now on.
    pub fn listen(&self, port: u32) -> io::Result<VsockListener> {
        let callers = self.host.listen(port)?.into();
        Ok(VsockListener { host: Arc::downgrade(&self.host), port, callers })
    }
}

/// A port of the host's on a [`Vsock`]. Dropping it frees the port.
#[derive(Debug)]
pub struct VsockListener {
    host: Weak<Host>,
    port: u32,
    callers: Mutex<Receiver<UnixStream>>,
}

impl VsockListener {
    /// The next connection. It fails with `TimedOut`, or with `NotConnected` once the device and all
    /// its clones are gone.
    pub fn accept(&self, patience: Duration) -> io::Result<UnixStream> {
        let start = Instant::now();
        let callers = self.callers.try_lock_for(patience).ok_or(io::ErrorKind::TimedOut)?;
        callers.recv_timeout(patience.saturating_sub(start.elapsed())).map_err(|why| match why {
            RecvTimeoutError::Timeout => io::ErrorKind::TimedOut.into(),
            RecvTimeoutError::Disconnected => io::ErrorKind::NotConnected.into(),
        })
    }
}

impl Drop for VsockListener {
    fn drop(&mut self) {
        self.host.upgrade().inspect(|host| host.stop_listening(self.port));
    }
}

impl fmt::Debug for Vsock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Vsock").field("cid", &self.cid).finish_non_exhaustive()
    }
}

impl Model for Vsock {
    fn open(self: Box<Self>, site: &Site) -> Result<Hardware, Error> {
        let device = vsock::Vsock::new(self.cid, self.host).context(ErrorKind::Host, &site.id)?;
        Ok(Hardware::holding("virtio-vsock", super::Role::Network, device, None))
    }
}

into_device!(Vsock);
