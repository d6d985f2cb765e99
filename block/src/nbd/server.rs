//! The NBD server: its settings, and the loop that accepts clients.
//!
//! Each client gets a thread, which runs the handshake and then a [`Session`].
//!
//! See the NBD protocol, "Protocol phases".

mod clients;
mod command;
mod handshake;
mod pool;
mod receive_buffer;
mod send_queue;
mod session;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, Scope};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::SocketFlags;

use self::clients::{ClientHandle, ClientTable};
use self::session::Session;
use super::socket::Socket;
use super::wire::MAX_STRING;
use crate::{Aio, Image};

/// The pause before accepting again when the host is out of descriptors, memory or threads.
const BACK_OFF: Duration = Duration::from_millis(100);

/// Serves an [`Image`] over NBD, with a thread for each client. The defaults are qemu-nbd's.
///
/// There is no authentication: whoever can connect can read the disk, and write it unless the
/// image is read-only.
///
/// ```
/// # let directory = tempfile::tempdir()?;
/// # std::env::set_current_dir(&directory)?;
/// # quoll_block::CreateOptions::new(quoll_block::Format::Qcow2).size(1 << 20).create("disk.qcow2")?;
/// use std::os::unix::net::UnixListener;
/// use std::sync::Arc;
/// use quoll_block::{Image, NbdServer};
///
/// let image = Arc::new(Image::open("disk.qcow2")?);
/// let listener = UnixListener::bind("disk.sock")?;
/// let server = NbdServer::new(image.clone()).name("disk");
/// let thread = std::thread::spawn(move || server.serve(listener));
///
/// let client = Image::open("nbd+unix:///disk?socket=disk.sock")?;
/// let mut bytes = [0; 5];
/// client.write_at(b"hello", 4096)?;
/// client.close()?;
/// thread.join().unwrap()?;
/// image.read_at(&mut bytes, 4096)?;
/// assert_eq!(&bytes, b"hello");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct NbdServer {
    image: Arc<Image>,
    name: String,
    description: String,
    offset: u64,
    max_clients: usize,
    persistent: bool,
    discard: bool,
    aio: Aio,
    handshake_limit: Option<Duration>,
    failure_count: AtomicU64,
}

impl NbdServer {
    /// Creates a server that exports all of `image`, under the empty name.
    pub fn new(image: Arc<Image>) -> Self {
        Self {
            image,
            name: String::new(),
            description: String::new(),
            offset: 0,
            max_clients: 1,
            persistent: false,
            discard: false,
            aio: Aio::default(),
            handshake_limit: Some(Duration::from_secs(10)),
            failure_count: 0.into(),
        }
    }

    /// Sets the export name that clients must ask for, of at most 4096 bytes.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: name.into(), ..self }
    }

    /// Sets the description that export lists show, of at most 4096 bytes.
    pub fn description(self, description: impl Into<String>) -> Self {
        Self { description: description.into(), ..self }
    }

    /// Starts the export this many bytes into the image.
    pub fn offset(self, offset: u64) -> Self {
        Self { offset, ..self }
    }

    /// Sets the number of clients that are served at once, while more wait. The default is 1, and 0
    /// means any number.
    pub fn max_clients(self, max_clients: usize) -> Self {
        Self { max_clients: if max_clients == 0 { usize::MAX } else { max_clients }, ..self }
    }

    /// Keeps the server running after the last client has disconnected.
    pub fn persistent(self, persistent: bool) -> Self {
        Self { persistent, ..self }
    }

    /// Lets clients free space. By default NBD_CMD_TRIM does nothing, and NBD_CMD_WRITE_ZEROES
    /// keeps the space.
    pub fn discard(self, discard: bool) -> Self {
        Self { discard, ..self }
    }

    /// Chooses between io_uring and a thread pool for the image's I/O.
    pub fn aio(self, aio: Aio) -> Self {
        Self { aio, ..self }
    }

    /// Sets the time that a client may take to choose the export. The default is 10 seconds.
    pub fn handshake_limit(self, limit: Option<Duration>) -> Self {
        Self { handshake_limit: limit, ..self }
    }

    /// Fails as [`serve`](Self::serve) would at its start, if the settings are invalid.
    pub fn check(&self) -> io::Result<()> {
        let offset = self.offset;
        let size = self.image.size();
        let reason = if self.name.len().max(self.description.len()) > MAX_STRING {
            format!("an export's name and description may have {MAX_STRING} bytes each")
        } else if offset > 0 && offset >= size {
            format!("the offset ({offset}) must be smaller than the image ({size} bytes)")
        } else {
            return Ok(());
        };
        Err(io::Error::new(io::ErrorKind::InvalidInput, reason))
    }

    /// Serves the clients of a listening socket, which it makes non-blocking, until the last has
    /// disconnected. The image is not flushed.
    pub fn serve(&self, listener: impl AsFd) -> io::Result<()> {
        let (never, _writer) = io::pipe()?;
        self.serve_until(listener, never)
    }

    /// Like [`serve`](Self::serve), but cuts all clients off and returns once `stop`, such as a
    /// pipe or a signalfd, can be read or is closed. No request is under way by then.
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # std::env::set_current_dir(&directory)?;
    /// # quoll_block::CreateOptions::new(quoll_block::Format::Qcow2).size(1 << 20).create("disk.qcow2")?;
    /// use quoll_block::{Image, NbdServer};
    ///
    /// let server = NbdServer::new(Image::open("disk.qcow2")?.into());
    /// let listener = std::os::unix::net::UnixListener::bind("disk.sock")?;
    /// let (stop, stopper) = std::io::pipe()?;
    /// let thread = std::thread::spawn(move || server.serve_until(listener, stop));
    ///
    /// let client = Image::open("nbd+unix:///?socket=disk.sock")?;
    /// drop(stopper);
    /// thread.join().unwrap()?;
    /// assert!(client.read_at(&mut [0; 512], 0).is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn serve_until(&self, listener: impl AsFd, stop: impl AsFd) -> io::Result<()> {
        self.check()?;
        rustix::io::ioctl_fionbio(&listener, true)?;
        let clients = ClientTable::new(self.max_clients)?;
        thread::scope(|scope| {
            let result = self.listen(listener.as_fd(), stop.as_fd(), &clients, scope);
            clients.close();
            result
        })
    }

    /// Accepts clients until `stop` is signalled, or the last one leaves a server that is not
    /// persistent.
    fn listen<'scope>(
        &'scope self,
        listener: BorrowedFd<'_>,
        stop: BorrowedFd<'_>,
        clients: &'scope ClientTable,
        scope: &'scope Scope<'scope, '_>,
    ) -> io::Result<()> {
        while self.persistent || !clients.all_disconnected() {
            let mut events = [stop, clients.as_fd(), listener]
                .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
            retry_on_intr(|| rustix::event::poll(&mut events, None))?;
            let [stopped, has_disconnect, has_connection] =
                events.map(|event| !event.revents().is_empty());
            if stopped {
                break;
            } else if has_disconnect {
                clients.acknowledge();
            }
            // A client that connected before the last one disconnected is still served.
            if !has_connection {
                continue;
            }
            let admitted = match accept(listener) {
                Err(Errno::AGAIN | Errno::CONNABORTED) => Ok(()),
                Err(error @ (Errno::INVAL | Errno::NOTSOCK)) => return Err(error.into()),
                Err(error) => Err(error.into()),
                Ok(socket) => clients.admit(socket).map_or(Ok(()), |client| {
                    let thread = thread::Builder::new().name("nbd".into());
                    thread.spawn_scoped(scope, move || self.serve_client(&client)).map(drop)
                }),
            };
            if let Err(error) = admitted {
                self.log_failure(format_args!("cannot accept an NBD client: {error}"));
                thread::sleep(BACK_OFF);
            }
        }
        Ok(())
    }

    /// Runs one client's handshake and session.
    fn serve_client(&self, client: &ClientHandle<'_>) {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        let result = handshake::negotiate(self, client).and_then(|features| {
            let Some(features) = features else { return Ok(()) };
            log::debug!("NBD client {} has connected", client.number());
            let result = Session::new(self, client.socket(), features)?.run();
            log::debug!("NBD client {} has left", client.number());
            result
        });
        match result {
            Err(error) if !matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof) => {
                self.log_failure(format_args!("dropped NBD client {}: {error}", client.number()));
            }
            _ => {}
        }
    }

    /// Returns the size of the export.
    fn size(&self) -> u64 {
        self.image.size() - self.offset
    }

    /// Logs a failure that clients can cause at will: the first few times, and then ever more
    /// rarely.
    fn log_failure(&self, message: std::fmt::Arguments<'_>) {
        match self.failure_count.fetch_add(1, Ordering::Relaxed) + 1 {
            ..=10 => log::warn!("{message}"),
            count if count.is_power_of_two() => log::warn!("{message} ({count} failures so far)"),
            _ => {}
        }
    }
}

fn accept(listener: BorrowedFd<'_>) -> Result<Socket, Errno> {
    retry_on_intr(|| rustix::net::accept_with(listener, SocketFlags::CLOEXEC)).map(Socket::new)
}
