//! `-object filter-dump`: a back end's frames in a pcap file.

use std::path::PathBuf;

use quoll_vmm::{Capture, NetDirection};

use super::faults::Direction;
use crate::context::Context;
use crate::error::{Result, refuse};
use crate::wire::object;

object! {
    pub(crate) struct DumpOptions {
        netdev: String,
        file: PathBuf,
        /// the most bytes that are kept of a frame
        maxlen: Option<u32>,
        /// rx for what the back end gets from the guest, tx for what it gives
        queue: Option<Direction>,
    }
}

/// A running dump.
pub(super) struct Dump {
    pub(super) id: String,
    pub(super) netdev: String,
    /// Its line in `info network`.
    pub(super) summary: String,
    _capture: Capture,
}

/// Starts the dump of the object `id`.
pub(crate) fn start(context: &Context, id: &str, options: &DumpOptions) -> Result<()> {
    let DumpOptions { netdev, file, maxlen, queue } = options.clone();
    let found =
        context.inventory().networks.backends.get(&netdev).map(|it| it.item.network.clone());
    let Some(network) = found else { refuse!("there is no -netdev with id={netdev}") };
    let (maxlen, queue) = (maxlen.unwrap_or(65536), queue.unwrap_or(Direction::Both));
    if maxlen == 0 {
        refuse!("Property 'filter-dump.maxlen' doesn't take value '0'");
    }
    let only = match queue {
        Direction::Receive => Some(NetDirection::Transmit),
        Direction::Transmit => Some(NetDirection::Receive),
        Direction::Both => None,
    };
    // Without the inventory, since a pipe opens only once it has a reader.
    let opened = crate::topics::debug::create(&file)?;
    let summary = format!("type=filter-dump,file={},maxlen={maxlen},queue={queue}", file.display());
    let _capture = network.capture(opened, only, maxlen)?;
    context.inventory().networks.dumps.push(Dump { id: id.into(), netdev, summary, _capture });
    Ok(())
}

impl super::Networks {
    /// Ends the dump of the object `id`, if it is one.
    pub(crate) fn end_dump(&mut self, id: &str) {
        self.dumps.retain(|dump| dump.id != id);
    }
}
