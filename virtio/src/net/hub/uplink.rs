//! A back end on a hub. A thread plays the card for it.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use event_manager::EventSet;
use quoll_devices::confine::Role;
use quoll_devices::event_loop::{EventLoop, Handler};

use super::{Hub, HubPort};
use crate::net::pass::Pass;
use crate::net::{Backend, Cable, MAX_FRAME, lend};
use crate::queue::BUDGET;
use crate::{Buffers, Config};

/// Joins a back end to a hub until it is dropped.
pub struct Uplink {
    _thread: EventLoop,
}

impl Uplink {
    /// `None` if a card or a hub has the cable already.
    pub fn new(hub: &Hub, cable: Arc<Cable>) -> io::Result<Option<Self>> {
        let port = hub.port()?;
        if !cable.plug(Config::default()) {
            return Ok(None);
        }
        let relay = Relay { cable, port, inward: Frame::new(), outward: Frame::new() };
        relay.cable.set_pairs(1)?;
        relay.port.set_in_use(true)?;
        let sources = relay.cable.sources().into_iter().chain([relay.port.as_fd()]);
        let either = EventSet::IN | EventSet::OUT;
        let sources: Vec<_> = sources.map(|fd| (fd.as_raw_fd(), 0, either)).collect();
        Ok(Some(Self { _thread: EventLoop::spawn("net-hub", Role::Network, &sources, relay)? }))
    }
}

/// Room for the frame that is on its way.
struct Frame {
    bytes: Vec<u8>,
    len: usize,
}

impl Frame {
    fn new() -> Self {
        Self { bytes: vec![0; MAX_FRAME], len: 0 }
    }

    /// Fetches a frame unless one is left over. Returns whether there may be more.
    fn fetch(&mut self, source: impl FnOnce(Buffers<'_>) -> Option<usize>) -> bool {
        self.len > 0 || lend(&mut self.bytes, source).map(|len| self.len = len).is_some()
    }

    /// Returns whether the frame is gone.
    fn offer(&mut self, sink: impl FnOnce(Buffers<'_>) -> bool) -> bool {
        let is_gone =
            self.len == 0 || self.bytes.get_mut(..self.len).is_none_or(|it| lend(it, sink));
        self.len = if is_gone { 0 } else { self.len };
        is_gone
    }
}

struct Relay {
    cable: Arc<Cable>,
    port: HubPort,
    inward: Frame,
    outward: Frame,
}

impl Handler for Relay {
    fn ready(&mut self, _: u32) {
        let Self { cable, port, inward, outward } = self;
        let mut pass = Pass::begin(cable, None);
        let more_out = (0..BUDGET).all(|_| {
            outward.fetch(|room| port.receive(room).ok()) && outward.offer(|it| pass.send(0, it))
        });
        let is_taken = |frame: Buffers<'_>| {
            !port.send(frame).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        };
        let more_in = (0..BUDGET)
            .all(|_| inward.fetch(|room| pass.receive(0, room)) && inward.offer(is_taken));
        pass.end();
        port.flush();
        if more_out || more_in {
            port.bell.ring();
        }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.cable.unplug();
    }
}
