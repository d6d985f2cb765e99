//! The Network Block Device (NBD) protocol: a client that serves as the storage below a format, and
//! a server that exports an image.
//!
//! The specification is `doc/proto.md` of the NetworkBlockDevice/nbd project. Only newstyle
//! negotiation is supported, and there is no TLS.

mod address;
mod client;
mod server;
mod socket;
mod wire;

use std::path::Path;

pub use self::address::is_address;
use self::address::{Address, Endpoint};
pub(crate) use self::client::Client;
pub use self::server::NbdServer;
use crate::error::{ErrorKind, Result};

/// Refuses a backing file `name`, read from the image at `overlay`, that would let the image's
/// author reach across the network, in either direction.
pub(crate) fn check_backing(overlay: &Path, name: &Path) -> Result<()> {
    let is_remote = || Ok(!matches!(Address::parse(name)?.endpoint, Endpoint::Unix(_)));
    let what = if is_address(overlay) {
        "an image on an NBD server names the backing file"
    } else if is_address(name) && is_remote()? {
        "the image names the remote backing file"
    } else {
        return Ok(());
    };
    let name = name.display();
    Err(ErrorKind::Invalid(format!("{what} {name}; if you trust it, turn on remote-backing")))
}
