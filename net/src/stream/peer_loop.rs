//! The event loop that accepts a stream back end's peers or connects to them, and notices when they
//! leave.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quoll_base::confine::Role;
use quoll_base::event_loop::{EventLoop, EventSet, Handler, LevelWatch, Source, SourceSet, Step};
use quoll_base::socket::{CONNECT_TIMEOUT, connect};

use super::{Peer, PeerSource, StreamShared};

/// The delay after taking a client has failed for lack of descriptors or memory.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_secs(1);

pub(super) struct PeerLoop {
    shared: Arc<StreamShared>,
    source: PeerSource,
    peer: Option<Peer>,
    hang_up: LevelWatch,
    /// The listener, which is watched only without a peer, so that further clients wait their turn.
    incoming: LevelWatch,
    /// The time before which no attempt is made to get a peer.
    retry_at: Option<Instant>,
}

impl PeerLoop {
    pub(super) fn spawn(
        shared: Arc<StreamShared>,
        source: PeerSource,
        peer: Option<Peer>,
    ) -> io::Result<EventLoop> {
        let sources = SourceSet::default();
        let handler = Self {
            shared,
            source,
            peer,
            hang_up: LevelWatch::new(&sources, EventSet::READ_HANG_UP),
            incoming: LevelWatch::new(&sources, EventSet::IN),
            retry_at: None,
        };
        EventLoop::spawn("net-socket", Role::Socket, [(Source::Set(sources), 0)], handler)
    }

    fn accept_if_ready(&mut self) -> io::Result<()> {
        if let PeerSource::Listener(listener) = &self.source
            && self.incoming.take_ready()?
            && let Some(socket) = listener.accept()?
        {
            self.peer = self.shared.attach(socket).ok();
        }
        Ok(())
    }

    fn disconnect(&mut self) {
        if let Some(peer) = self.peer.take() {
            self.shared.detach(peer);
        }
    }
}

impl Handler for PeerLoop {
    fn before_wait(&mut self, is_stopping: bool) -> Step {
        if is_stopping {
            self.disconnect();
            return Step::Finish;
        }
        let is_due = self.retry_at.take_if(|time| *time <= Instant::now()).is_some();
        match &self.source {
            PeerSource::Listener(listener) => {
                let may_accept = self.peer.is_none() && self.retry_at.is_none();
                self.incoming.set(may_accept.then_some(listener));
            }
            PeerSource::Reconnect(address, interval) => {
                if is_due && let Ok(socket) = connect(address, Some(CONNECT_TIMEOUT)) {
                    self.peer = self.shared.attach(socket).ok();
                }
                if self.peer.is_none() && self.retry_at.is_none() {
                    // An interval beyond the clock's range never ends.
                    self.retry_at = Instant::now().checked_add(*interval);
                }
            }
            PeerSource::Exhausted if self.peer.is_none() => return Step::Finish,
            PeerSource::Exhausted => {}
        }
        self.hang_up.set(self.peer.as_ref().map(|peer| &peer.socket));
        self.retry_at.map_or(Step::Wait, Step::WaitUntil)
    }

    fn ready(&mut self, _: u32) {
        // A peer whose hang-up cannot be watched would keep all later ones out, so it has to go too.
        if self.hang_up.take_ready().unwrap_or(true) {
            self.disconnect();
        }
        if self.accept_if_ready().is_err() {
            self.retry_at = Some(Instant::now() + ACCEPT_RETRY_DELAY);
        }
    }
}
