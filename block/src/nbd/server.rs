//! Serving an image: the settings, and taking clients in.

mod command;
mod handshake;
mod inbox;
mod outbox;
mod pool;
mod roster;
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

use self::roster::{Roster, Ticket};
use self::session::Session;
use super::socket::Socket;
use super::wire::MAX_STRING;
use crate::{Aio, Image};

/// How long clients are left waiting when the host is out of descriptors, memory or threads.
const BACK_OFF: Duration = Duration::from_millis(100);

/// Serves an [`Image`] over NBD, with a thread for each client. The defaults are qemu-nbd's.
///
/// There is no authentication: whoever can connect can read the disk, and write it unless the
/// image is read-only.
///
/// ```
/// # let folder = tempfile::tempdir()?;
/// # std::env::set_current_dir(&folder)?;
/// # quoll_block::CreateOptions::new(quoll_block::Format::Qcow2).size(1 << 20).create("disk.qcow2")?;
/// use std::os::unix::net::UnixListener;
/// use std::sync::Arc;
/// use quoll_block::{Image, NbdServer};
///
/// let (image, listener) = (Arc::new(Image::open("disk.qcow2")?), UnixListener::bind("disk.sock")?);
/// let server = NbdServer::new(image.clone()).name("disk");
/// let thread = std::thread::spawn(move || server.serve(listener));
///
/// let (client, mut bytes) = (Image::open("nbd+unix:///disk?socket=disk.sock")?, [0; 5]);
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
    complaints: AtomicU64,
}

impl NbdServer {
    /// A server of all of `image`, under the empty name.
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
            complaints: 0.into(),
        }
    }

    /// The name that clients must ask for, of at most 4096 bytes.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: name.into(), ..self }
    }

    /// What lists of exports say about it, in at most 4096 bytes.
    pub fn description(self, description: impl Into<String>) -> Self {
        Self { description: description.into(), ..self }
    }

    /// Leaves out the first bytes of the image.
    pub fn offset(self, offset: u64) -> Self {
        Self { offset, ..self }
    }

    /// How many clients are served at once, while more wait; 1 by default, and 0 for any number.
    pub fn max_clients(self, max_clients: usize) -> Self {
        Self { max_clients: if max_clients == 0 { usize::MAX } else { max_clients }, ..self }
    }

    /// Goes on after the last client has left.
    pub fn persistent(self, persistent: bool) -> Self {
        Self { persistent, ..self }
    }

    /// Lets clients give space back. By default a trim does nothing, and zeros keep their space.
    pub fn discard(self, discard: bool) -> Self {
        Self { discard, ..self }
    }

    /// How to wait for the host's disk.
    pub fn aio(self, aio: Aio) -> Self {
        Self { aio, ..self }
    }

    /// How long a client may take to choose the export; 10 seconds by default.
    pub fn handshake_limit(self, limit: Option<Duration>) -> Self {
        Self { handshake_limit: limit, ..self }
    }

    /// Fails as [`serve`](Self::serve) would at its start, if the settings do not fit.
    pub fn check(&self) -> io::Result<()> {
        let (offset, size) = (self.offset, self.image.size());
        let why = if self.name.len().max(self.description.len()) > MAX_STRING {
            format!("an export's name and description may have {MAX_STRING} bytes each")
        } else if offset > 0 && offset >= size {
            format!("the offset ({offset}) must be smaller than the image ({size} bytes)")
        } else {
            return Ok(());
        };
        Err(io::Error::new(io::ErrorKind::InvalidInput, why))
    }

    /// Serves the clients of a listening socket, which it makes non-blocking, until the last has
    /// left. It does not flush the image.
    pub fn serve(&self, listener: impl AsFd) -> io::Result<()> {
        let (never, _writer) = io::pipe()?;
        self.serve_until(listener, never)
    }

    /// Like [`serve`](Self::serve), but cuts all clients off and returns once `stop`, such as a
    /// pipe or a signalfd, can be read or is closed. No request is under way by then.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// # std::env::set_current_dir(&folder)?;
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
        let roster = Roster::new(self.max_clients)?;
        thread::scope(|scope| {
            let result = self.listen(listener.as_fd(), stop.as_fd(), &roster, scope);
            roster.close();
            result
        })
    }

    fn listen<'scope>(
        &'scope self,
        listener: BorrowedFd<'_>,
        stop: BorrowedFd<'_>,
        roster: &'scope Roster,
        scope: &'scope Scope<'scope, '_>,
    ) -> io::Result<()> {
        while self.persistent || !roster.is_deserted() {
            let mut events = [stop, roster.as_fd(), listener]
                .map(|it| PollFd::from_borrowed_fd(it, PollFlags::IN));
            retry_on_intr(|| rustix::event::poll(&mut events, None))?;
            let [stopped, left, knocked] = events.map(|it| !it.revents().is_empty());
            if stopped {
                break;
            } else if left {
                roster.acknowledge();
            }
            // One who has knocked before the last left is still served.
            let admitted = match knocked.then(|| accept(listener)) {
                None | Some(Err(Errno::AGAIN | Errno::CONNABORTED)) => Ok(()),
                Some(Err(error @ (Errno::INVAL | Errno::NOTSOCK))) => return Err(error.into()),
                Some(Err(error)) => Err(error.into()),
                Some(Ok(socket)) => roster.admit(socket).map_or(Ok(()), |ticket| {
                    let thread = thread::Builder::new().name("nbd".into());
                    thread.spawn_scoped(scope, move || self.attend(&ticket)).map(drop)
                }),
            };
            if let Err(error) = admitted {
                self.complain(format_args!("cannot take an NBD client: {error}"));
                thread::sleep(BACK_OFF);
            }
        }
        Ok(())
    }

    fn attend(&self, ticket: &Ticket<'_>) {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        let result = handshake::negotiate(self, ticket).and_then(|terms| {
            let Some(terms) = terms else { return Ok(()) };
            log::debug!("NBD client {} has connected", ticket.number());
            let result = Session::new(self, ticket.socket(), terms)?.run();
            log::debug!("NBD client {} has left", ticket.number());
            result
        });
        match result {
            Err(error) if !matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof) => {
                self.complain(format_args!("dropped NBD client {}: {error}", ticket.number()));
            }
            _ => {}
        }
    }

    /// The size of the export.
    fn size(&self) -> u64 {
        self.image.size() - self.offset
    }

    /// Logs what clients can cause at will: the first few times, and then ever more rarely.
    fn complain(&self, complaint: std::fmt::Arguments<'_>) {
        match self.complaints.fetch_add(1, Ordering::Relaxed) + 1 {
            ..=10 => log::warn!("{complaint}"),
            count if count.is_power_of_two() => log::warn!("{complaint} ({count} failures so far)"),
            _ => {}
        }
    }
}

fn accept(listener: BorrowedFd<'_>) -> Result<Socket, Errno> {
    retry_on_intr(|| rustix::net::accept_with(listener, SocketFlags::CLOEXEC)).map(Socket::new)
}
