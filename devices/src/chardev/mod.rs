//! Character devices: the host's end of a serial port or a monitor.

mod connection;
mod port;
mod pump;
mod socket;
mod terminal;
#[cfg(test)]
mod tests;

use std::fmt;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

pub use connection::Connection;
pub use port::Port;
pub use pump::Pump;
use socket::Listener;
pub use socket::SocketAddress;

/// The host's end of a byte stream, already open.
#[derive(Debug)]
pub struct Chardev {
    name: String,
    listener: Option<Listener>,
    /// The connection that [`accept`](Self::accept) gives next.
    ready: Option<Connection>,
}

impl Chardev {
    fn connected(name: impl Into<String>, connection: Connection) -> Self {
        Self { name: name.into(), listener: None, ready: Some(connection) }
    }

    /// Discards output, and has no input.
    pub fn null() -> Self {
        Self::connected("null", Connection::new(None, None))
    }

    /// The process's standard input and output.
    ///
    /// A terminal passes on each key at once, until this is dropped. With `signals`, Ctrl-C still
    /// signals the process; without, it goes to the guest.
    pub fn stdio(signals: bool) -> io::Result<Self> {
        let input = io::stdin().as_fd().try_clone_to_owned()?;
        let output = io::stdout().as_fd().try_clone_to_owned()?;
        let terminal = terminal::RawMode::enter(input.as_fd(), signals)?;
        Ok(Self::connected("stdio", Connection::new(Some(input), Some(output)).holding(terminal)))
    }

    /// Writes to a file, from its start or with `append` at its end, and has no input.
    pub fn file(path: impl AsRef<Path>, append: bool) -> io::Result<Self> {
        let path = path.as_ref();
        let file =
            File::options().write(true).create(true).append(append).truncate(!append).open(path);
        let file = file.map_err(|error| explain(path.display(), "cannot write to it", &error))?;
        Ok(Self::connected("file", Connection::new(None, Some(file.into()))))
    }

    /// Reads from one descriptor and writes to another, such as two pipes. No byte is lost.
    pub fn pair(input: impl Into<OwnedFd>, output: impl Into<OwnedFd>) -> Self {
        Self::connected("pipe", Connection::new(Some(input.into()), Some(output.into())))
    }

    /// Listens at `address`. A Unix socket's file is removed on drop.
    pub fn listen(address: &SocketAddress) -> io::Result<Self> {
        let listener =
            Listener::bind(address).map_err(|e| explain(address, "cannot listen", &e))?;
        Ok(Self { name: format!("{address},server=on"), listener: Some(listener), ready: None })
    }

    /// Connects to `address`.
    pub fn connect(address: &SocketAddress) -> io::Result<Self> {
        let socket = address.connect().map_err(|e| explain(address, "cannot connect", &e))?;
        Ok(Self::connected(address.to_string(), Connection::socket(socket)?))
    }

    /// The next connection, if there is one now. All but a listener have one, once.
    pub fn accept(&mut self) -> io::Result<Option<Connection>> {
        match (self.ready.take(), &self.listener) {
            (None, Some(listener)) => listener.accept()?.map(Connection::socket).transpose(),
            (ready, _) => Ok(ready),
        }
    }

    /// A descriptor that is readable when a client waits; `None` if this is no listener.
    pub fn listener(&self) -> Option<BorrowedFd<'_>> {
        self.listener.as_ref().map(AsFd::as_fd)
    }

    /// Takes in a waiting client for the next [`accept`](Self::accept), and says if there is one.
    pub fn has_client(&mut self) -> io::Result<bool> {
        self.ready = self.accept()?;
        Ok(self.ready.is_some())
    }
}

impl fmt::Display for Chardev {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

fn explain(thing: impl fmt::Display, what: &str, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{thing}: {what}: {error}"))
}
