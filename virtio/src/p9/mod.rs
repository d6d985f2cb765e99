//! virtio-9p: a host folder, shared over 9P2000.L.
//!
//! Three layers: this device takes requests from the queue, `server` knows the protocol and its
//! fids, and `host` alone touches the file system and keeps the guest inside the folder.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use virtio_bindings::virtio_ids::VIRTIO_ID_9P;

use self::flight::Flight;
use self::host::{Host, PROC_FDS};
use self::limits::Limits;
use self::server::Server;
use self::wire::{Header, MIN_REPLY_ROOM, op};
use crate::{Chain, Device, Fault, Identity, Pool, Queue, Wake};

mod flight;
mod host;
mod limits;
mod server;
#[cfg(test)]
mod tests;
mod wire;

const FEATURE_MOUNT_TAG: u64 = 1;
/// A chain may not be longer than its queue, and the largest message spans 259 pages.
const QUEUE_SIZE: u16 = 512;
/// Requests that can wait on the host at once.
const THREADS: usize = 64;
const MAX_TAG: usize = 255;

/// What to share.
#[derive(Clone, Debug)]
pub struct Options {
    /// The host folder.
    pub path: PathBuf,
    /// The name by which the guest mounts the share.
    pub tag: String,
    /// Refuses every change.
    pub read_only: bool,
}

/// Why a folder cannot be shared.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Nothing is at the path.
    #[error("shared folder {0:?} does not exist; create it or correct the path")]
    Missing(PathBuf),
    /// The path leads to something other than a folder.
    #[error("shared folder {0:?} is not a folder; share the folder that holds it")]
    NotAFolder(PathBuf),
    /// The host refused to open the folder.
    #[error("cannot open shared folder {0:?}: {1}; check its path and permissions")]
    Open(PathBuf, io::Error),
    /// The process cannot see its own descriptors.
    #[error("a shared folder needs {PROC_FDS}: {0}; mount /proc")]
    NoProc(io::Error),
    /// The tag is empty.
    #[error("the mount tag is empty; give the share a name for the guest to mount")]
    EmptyTag,
    /// The tag has this many bytes, which is too many.
    #[error("the mount tag has {0} bytes; shorten it to {MAX_TAG} or fewer")]
    LongTag(usize),
    /// The tag holds a NUL byte, where the guest would cut it.
    #[error("the mount tag holds a NUL byte; remove it")]
    NulInTag,
}

/// The shared-folder device.
pub struct P9 {
    config: Vec<u8>,
    server: Arc<Server>,
    flight: Arc<Flight>,
    pool: Pool,
}

impl P9 {
    /// Opens the folder. The share stays with it, even if it is renamed later.
    pub fn new(options: Options) -> Result<Self, Error> {
        Self::with_limits(options, Limits::of_process())
    }

    fn with_limits(options: Options, limits: Limits) -> Result<Self, Error> {
        let config = config_space(&options.tag)?;
        let host = Host::new(options.path, options.read_only, limits)?;
        let server = Arc::new(Server::new(host, limits));
        Ok(Self { config, server, flight: Arc::default(), pool: Pool::new("quoll-9p", THREADS) })
    }

    /// Starts a request. Nothing here may wait on the host's file system.
    fn start(&mut self, chain: Chain) {
        let room = chain.writable().len() >= MIN_REPLY_ROOM;
        let Some(header) = Header::read(chain.readable()).filter(|_| room) else {
            return chain.fail(&Fault::new("a 9p request has no header, or no room for a reply"));
        };
        if header.op == op::FLUSH {
            match header.body(chain.readable()).and_then(|mut body| body.u16()) {
                Ok(old_tag) => self.flight.flush(old_tag, header, chain),
                Err(error) => header.answer(chain, Err(error)),
            }
            return;
        }
        let ticket = self.flight.begin(header);
        let server = Arc::clone(&self.server);
        self.pool.run(move || {
            let reply = server.serve(header, &chain);
            ticket.end(chain, reply);
        });
    }
}

fn config_space(tag: &str) -> Result<Vec<u8>, Error> {
    match u16::try_from(tag.len()) {
        Ok(0) => Err(Error::EmptyTag),
        _ if tag.contains('\0') => Err(Error::NulInTag),
        Ok(len) if tag.len() <= MAX_TAG => Ok([&len.to_le_bytes(), tag.as_bytes()].concat()),
        _ => Err(Error::LongTag(tag.len())),
    }
}

impl Device for P9 {
    fn identity(&self) -> Identity {
        Identity {
            device_type: VIRTIO_ID_9P,
            features: FEATURE_MOUNT_TAG,
            queue_sizes: vec![QUEUE_SIZE],
            config: self.config.clone().into(),
        }
    }

    fn activate(&mut self, _features: u64) -> Result<(), Fault> {
        Ok(())
    }

    fn process(&mut self, _wake: Wake, queues: &[Queue]) -> Result<(), Fault> {
        queues[0].drain(|chain| self.start(chain));
        Ok(())
    }

    fn reset(&mut self) {
        self.server.end_session();
    }

    fn sync(&mut self) -> io::Result<()> {
        // The guest's writes are already the host's, like those of any program, and its fsync is real.
        Ok(())
    }
}
