//! Character devices (chardevs): the host's end of a serial port, a virtio console port or a
//! monitor.
//!
//! A [`Chardev`] is the back end. A guest's device reads and writes the buffers of a
//! [`CharFrontend`], which never blocks, and a [`CharWorker`] thread moves the bytes between the
//! two.

mod connection;
mod files;
mod frontend;
mod mux;
mod output_log;
mod reconnect;
mod worker;
mod worker_loop;

mod spec;
mod telnet;
mod terminal;
#[cfg(test)]
mod tests;

use std::fmt;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

pub use self::spec::{ChardevBackend, ChardevLog, ChardevSpec};
pub use connection::Connection;
pub use files::open_pty;
pub use frontend::{CharFrontend, FlowControl};
pub use mux::{Hotkey, Multiplexer};
use output_log::OutputLog;
pub use output_log::Ring;
use parking_lot::Mutex;
use quoll_base::error::io_context;
use quoll_base::socket::{self, Listener, SocketAddress};
use reconnect::{PeerGuard, Reconnector};
use rustix::net::{SocketType, sockopt};
pub use worker::{CharWorker, Flush};

/// How long `send_break` waits for a worker that is blocked on its log file.
const BREAK_TIMEOUT: Duration = Duration::from_secs(5);

/// An open byte stream of the host.
///
/// Clones refer to the same stream, and one device at a time may use it. Keep a clone to give the
/// stream to another device later: the connection outlasts a device that is removed.
#[derive(Clone, Debug)]
pub struct Chardev(Arc<ChardevInner>);

#[derive(Debug)]
struct ChardevInner {
    name: String,
    source: ConnectionSource,
    /// A count of connected peers: each client holds a clone while it is connected.
    peer_guard: Arc<()>,
    state: Mutex<ChardevState>,
    spec: Mutex<ChardevSpec>,
}

/// The source of further connections.
#[derive(Debug)]
enum ConnectionSource {
    None,
    Listener(Arc<Listener>),
    Reconnector(Arc<Reconnector>),
}

#[derive(Debug, Default)]
struct ChardevState {
    /// The connection that [`Chardev::accept`] returns next.
    ready: Option<Connection>,
    is_socket: bool,
    telnet: bool,
    output_log: OutputLog,
    user: Weak<frontend::FrontendShared>,
}

impl Chardev {
    fn new(name: impl Into<String>, source: ConnectionSource, ready: Option<Connection>) -> Self {
        let state = Mutex::new(ChardevState {
            is_socket: ready.is_none(),
            ready,
            ..ChardevState::default()
        });
        Self(Arc::new(ChardevInner {
            name: name.into(),
            source,
            peer_guard: Arc::default(),
            state,
            spec: Mutex::default(),
        }))
    }

    fn connected(name: impl Into<String>, connection: Connection) -> Self {
        Self::new(name, ConnectionSource::None, Some(connection))
    }

    fn connected_socket(name: String, socket: OwnedFd) -> io::Result<Self> {
        let chardev = Self::new(name, ConnectionSource::None, None);
        chardev.return_connection(chardev.client(socket)?);
        Ok(chardev)
    }

    fn client(&self, socket: OwnedFd) -> io::Result<Connection> {
        let reconnector = match &self.0.source {
            ConnectionSource::Reconnector(reconnector) => Some(Arc::clone(reconnector)),
            _ => None,
        };
        Connection::socket(socket, PeerGuard::new(Arc::clone(&self.0.peer_guard), reconnector))
    }

    /// Creates a character device that discards output and has no input.
    pub fn null() -> Self {
        Self::connected("null", Connection::new(None, None)).opened_as(ChardevBackend::Null {})
    }

    /// Opens the process's standard input and output.
    ///
    /// A terminal is in raw mode until this is dropped, so it passes on each key at once. Ctrl-C
    /// goes to the guest too.
    pub fn stdio() -> io::Result<Self> {
        Ok(Self::on_stdio(false)?.opened_as(ChardevBackend::Stdio { signals: false }))
    }

    /// Opens standard input and output like [`stdio`](Self::stdio), except that Ctrl-C signals the
    /// process.
    pub fn stdio_with_signals() -> io::Result<Self> {
        Ok(Self::on_stdio(true)?.opened_as(ChardevBackend::Stdio { signals: true }))
    }

    fn on_stdio(signals: bool) -> io::Result<Self> {
        let input = io::stdin().as_fd().try_clone_to_owned()?;
        let output = io::stdout().as_fd().try_clone_to_owned()?;
        let terminal = terminal::RawMode::enter(input.as_fd(), signals)?;
        Ok(Self::connected(
            "stdio",
            Connection::new(Some(input), Some(output)).with_raw_mode(terminal),
        ))
    }

    /// Creates or truncates a file for the output. There is no input.
    ///
    /// A name of standard output or error, such as `/dev/stdout`, is written at that stream's
    /// current position.
    pub fn file(path: impl AsRef<Path>) -> io::Result<Self> {
        let backend =
            ChardevBackend::File { path: path.as_ref().into(), append: false, input: None };
        Ok(files::create(path.as_ref(), false).map(Self::on_file)?.opened_as(backend))
    }

    /// Opens a file like [`file`](Self::file), but appends to it.
    pub fn append(path: impl AsRef<Path>) -> io::Result<Self> {
        let backend =
            ChardevBackend::File { path: path.as_ref().into(), append: true, input: None };
        Ok(files::create(path.as_ref(), true).map(Self::on_file)?.opened_as(backend))
    }

    fn on_file(file: File) -> Self {
        Self::connected("file", Connection::new(None, Some(files::reopen_nonblocking(file))))
    }

    /// Reads from one descriptor and writes to another, such as two pipes. No byte is lost.
    pub fn pair(input: impl Into<OwnedFd>, output: impl Into<OwnedFd>) -> Self {
        Self::connected("pipe", Connection::new(Some(input.into()), Some(output.into())))
    }

    /// Opens a character device of the host, such as `/dev/ttyUSB0` or `/dev/null`.
    ///
    /// A terminal is set to raw mode, 115200 baud and 8N1, whatever the guest sets on its own port.
    pub fn host_device(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        let connection = files::host_device(path)
            .map_err(|error| explain(path.display(), "cannot open the device", error))?;
        Ok(Self::connected("serial", connection)
            .opened_as(ChardevBackend::HostDevice { path: path.into() }))
    }

    /// Creates a pseudo-terminal, and returns it with the path at which a terminal program opens
    /// it.
    pub fn pty() -> io::Result<(Self, PathBuf)> {
        let (connection, path) = files::pty()
            .map_err(|error| explain("pty", "cannot create a pseudo-terminal", error))?;
        Ok((
            Self::connected(format!("pty:{}", path.display()), connection)
                .opened_as(ChardevBackend::Pty {}),
            path,
        ))
    }

    /// Creates a ring buffer that keeps the newest `size` bytes of output in memory. There is no
    /// input.
    pub fn ring(size: usize) -> (Self, Ring) {
        let chardev = Self::connected("ringbuf", Connection::new(None, None));
        let ring = Ring::new(size);
        chardev.0.state.lock().output_log.ring = Some(ring.clone());
        (chardev.opened_as(ChardevBackend::Ring { size }), ring)
    }

    /// Returns the buffer of a character device that is a [`ring`](Self::ring).
    pub fn ring_buffer(&self) -> Option<Ring> {
        self.0.state.lock().output_log.ring.clone()
    }

    /// Returns the path of a character device that is a [`pty`](Self::pty).
    pub fn pty_path(&self) -> Option<&Path> {
        self.0.name.strip_prefix("pty:").map(Path::new)
    }

    /// Listens at `address`. A Unix socket's file is removed on drop.
    pub fn listen(address: &SocketAddress) -> io::Result<Self> {
        let listener =
            Listener::bind(address).map_err(|error| explain(address, "cannot listen", error))?;
        Ok(Self::listening(listener).opened_as(ChardevBackend::Listen { address: address.clone() }))
    }

    fn listening(listener: Listener) -> Self {
        let name = format!("{},server=on", socket::local_name(listener.as_fd()));
        Self::new(name, ConnectionSource::Listener(Arc::new(listener)), None)
    }

    /// Connects to `address`.
    pub fn connect(address: &SocketAddress) -> io::Result<Self> {
        let socket = socket::connect(address, None)
            .map_err(|error| explain(address, "cannot connect", error))?;
        Ok(Self::connected_socket(address.to_string(), socket)?
            .opened_as(ChardevBackend::Connect { address: address.clone(), reconnect_ms: None }))
    }

    /// Connects to `address` now if possible, and tries again `interval` after each failure or
    /// hang-up.
    pub fn reconnect(address: &SocketAddress, interval: Duration) -> io::Result<Self> {
        let reconnect_ms = Some(interval.as_millis().try_into().unwrap_or(u64::MAX).max(1));
        let reconnector = Arc::new(Reconnector::new(address.clone(), interval)?);
        let chardev =
            Self::new(address.to_string(), ConnectionSource::Reconnector(reconnector), None);
        chardev.has_client()?;
        Ok(chardev.opened_as(ChardevBackend::Connect { address: address.clone(), reconnect_ms }))
    }

    /// Takes over a stream socket that is already connected or listening.
    pub fn socket(socket: impl Into<OwnedFd>) -> io::Result<Self> {
        let socket = socket.into();
        if sockopt::socket_type(&socket) != Ok(SocketType::STREAM) {
            let message = "the descriptor is not a stream socket";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        if sockopt::socket_acceptconn(&socket)? {
            return Listener::adopt(socket).map(Self::listening);
        }
        Self::connected_socket(socket::local_name(socket.as_fd()), socket)
    }

    /// Enables the telnet protocol: asks each client to send single keys, and strips telnet
    /// commands from its input.
    #[must_use]
    pub fn telnet(self) -> Self {
        self.0.state.lock().telnet = true;
        self.describe(|spec| spec.telnet = true)
    }

    /// Also writes all output to a log file, whether or not a peer is connected.
    pub fn log_to(self, path: impl AsRef<Path>) -> io::Result<Self> {
        let log = ChardevLog::new(path.as_ref(), false);
        Ok(files::create(path.as_ref(), false)
            .map(|file| self.logging(file))?
            .describe(|spec| spec.log = Some(log)))
    }

    /// Logs like [`log_to`](Self::log_to), but appends to the file.
    pub fn append_log_to(self, path: impl AsRef<Path>) -> io::Result<Self> {
        let log = ChardevLog::new(path.as_ref(), true);
        Ok(files::create(path.as_ref(), true)
            .map(|file| self.logging(file))?
            .describe(|spec| spec.log = Some(log)))
    }

    fn logging(self, file: File) -> Self {
        self.0.state.lock().output_log.set_file(file);
        self
    }

    /// Sends a break to the serial port that uses this character device. A Linux guest takes the
    /// next key as a magic SysRq.
    pub fn send_break(&self) {
        let user = self.0.state.lock().user.upgrade();
        if let Some(frontend) = user {
            let mut buffers = frontend.buffers.lock();
            buffers.break_wanted = true;
            frontend.wake();
            // Without this wait, the key that the caller sends next could overtake the break.
            frontend.progress.wait_while_for(
                &mut buffers,
                |buffers| buffers.break_wanted,
                BREAK_TIMEOUT,
            );
        }
    }

    /// Returns the next connection, if one is available now. A character device that is not a
    /// listener has exactly one.
    #[doc(hidden)]
    pub fn accept(&self) -> io::Result<Option<Connection>> {
        let output_log = self.0.state.lock().output_log.clone();
        Ok(self.next_connection()?.map(|connection| connection.with_output_log(output_log)))
    }

    fn next_connection(&self) -> io::Result<Option<Connection>> {
        let ready = self.0.state.lock().ready.take();
        let mut connection = match (ready, &self.0.source) {
            (None, ConnectionSource::Listener(listener)) => {
                listener.accept()?.map(|fd| self.client(fd))
            }
            (None, ConnectionSource::Reconnector(reconnector)) if !self.is_connected() => {
                reconnector.try_connect().map(|fd| self.client(fd))
            }
            (ready, _) => ready.map(Ok),
        }
        .transpose()?;
        if let Some(connection) = &mut connection
            && self.0.state.lock().telnet
        {
            connection.start_telnet();
        }
        Ok(connection)
    }

    fn return_connection(&self, connection: Connection) {
        self.0.state.lock().ready = Some(connection);
    }

    /// Returns a descriptor that is readable when [`accept`](Self::accept) is worth another call,
    /// or `None` if no further connection can come.
    #[doc(hidden)]
    pub fn listener(&self) -> Option<BorrowedFd<'_>> {
        match &self.0.source {
            ConnectionSource::None => None,
            ConnectionSource::Listener(listener) => Some(listener.as_fd()),
            ConnectionSource::Reconnector(reconnector) => Some(reconnector.as_fd()),
        }
    }

    /// Returns a duplicate of the input of the connection that [`accept`](Self::accept) returns
    /// next, if that connection is already open.
    #[doc(hidden)]
    pub fn pending_input(&self) -> io::Result<Option<OwnedFd>> {
        let state = self.0.state.lock();
        let input = state.ready.as_ref().and_then(Connection::input);
        input.map(|input| input.try_clone_to_owned()).transpose()
    }

    /// Closes the listening socket. From now on, clients arrive as descriptors on `clients`.
    #[doc(hidden)]
    pub fn divert_listener(&self, clients: quoll_base::broker::channel::Channel) -> io::Result<()> {
        match &self.0.source {
            ConnectionSource::Listener(listener) => listener.divert(clients),
            _ => Err(io::ErrorKind::InvalidInput.into()),
        }
    }

    /// Accepts a waiting client and keeps it for the next [`accept`](Self::accept). Returns whether
    /// there is one.
    #[doc(hidden)]
    pub fn has_client(&self) -> io::Result<bool> {
        let Some(connection) = self.next_connection()? else { return Ok(false) };
        self.return_connection(connection);
        Ok(true)
    }

    /// Returns false for a socket that has no peer at present, and true otherwise.
    pub fn is_connected(&self) -> bool {
        Arc::strong_count(&self.0.peer_guard) > 1 || !self.0.state.lock().is_socket
    }
}

impl fmt::Display for Chardev {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.name.strip_prefix("tcp:") {
            Some(rest) if self.0.state.lock().telnet => write!(f, "telnet:{rest}"),
            _ => f.write_str(&self.0.name),
        }
    }
}

fn explain(thing: impl fmt::Display, what: &str, error: io::Error) -> io::Error {
    io_context(format_args!("{thing}: {what}"), error)
}
