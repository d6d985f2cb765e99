//! The card: frames between the guest's queues and a cable.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use quoll_devices::log_limit::LogLimit;
use quoll_devices::trace::TracePoint;
use virtio_bindings::virtio_ids::VIRTIO_ID_NET;
use virtio_bindings::virtio_net::{VIRTIO_NET_F_MAC, VIRTIO_NET_F_STATUS};

use super::cable::Lane;
use super::{Backend, Cable, HEADER_SIZE, MAX_FRAME, RECEIVE, TRANSMIT, copy_of, lend};
use crate::{Buffers, Chain, Config, Device, Fault, Identity, Queue, Wake};

const QUEUE_SIZE: u16 = 256;

/// The network device.
pub struct Net {
    cable: Arc<Cable>,
    config: Config,
    log: LogLimit,
    /// A frame waits in the transmit queue for the back end or for a faulty line.
    blocked: bool,
    timer_is_set: bool,
    /// For frames that do not go straight to the guest; empty until there is one.
    scratch: Vec<u8>,
}

impl Net {
    /// A card with the address `mac`, unless another card has the cable.
    pub fn new(cable: Arc<Cable>, mac: [u8; 6]) -> Option<Self> {
        let config = Config::from([&mac[..], &[0; 2]].concat());
        let mut state = cable.state.lock();
        if state.card.is_some() {
            return None;
        }
        state.card = Some(config.clone());
        state.show_link();
        drop(state);
        let (log, scratch) = (LogLimit::default(), Vec::new());
        Some(Self { cable, config, log, blocked: false, timer_is_set: false, scratch })
    }

    fn set_offloads(&self, features: u64) -> io::Result<()> {
        let state = self.cable.state.lock();
        let backend = self.cable.backend.as_ref().filter(|_| !state.is_closed());
        backend.map_or(Ok(()), |backend| backend.set_offloads(features))
    }
}

/// One direction, for one batch.
struct Pass<'a> {
    index: usize,
    queue: &'a Queue,
    lane: &'a mut Lane,
    backend: Option<&'a dyn Backend>,
    up: bool,
    now: Instant,
    log: &'a LogLimit,
}

impl Pass<'_> {
    fn delivered(&mut self, len: usize) {
        let len = len.saturating_sub(HEADER_SIZE);
        self.lane.counters.frames += 1;
        self.lane.counters.bytes += len as u64;
        let point = [TracePoint::NetReceive, TracePoint::NetTransmit][self.index];
        self.queue.trace(point, format_args!("len {len}"));
    }

    fn dropped(&mut self, len: usize, why: &str) {
        let (len, way) = (len.saturating_sub(HEADER_SIZE), ["rx", "tx"][self.index]);
        self.lane.counters.dropped += 1;
        self.queue.trace(TracePoint::NetDrop, format_args!("{way} len {len} {why}"));
    }

    /// Puts a frame on the line; `None` stands for one that is too long.
    fn hold(&mut self, frame: Option<Vec<u8>>, len: usize) {
        match frame.map(|frame| self.up && self.lane.line.push(frame, self.now)) {
            Some(true) => {}
            Some(false) => self.dropped(len, if self.up { "fault" } else { "link-down" }),
            None => self.dropped(len, "too-long"),
        }
    }

    fn is_direct(&mut self) -> bool {
        while !self.up
            && let Some(len) = self.lane.line.pop()
        {
            self.dropped(len, "link-down");
        }
        self.up && self.lane.line.is_clear()
    }

    /// Accounts for a frame that was offered to the back end; false if it must be offered again.
    fn sent(&mut self, result: Option<io::Result<()>>, len: usize) -> bool {
        match result {
            Some(Ok(())) => self.delivered(len),
            Some(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => return false,
            Some(Err(_)) => self.dropped(len, "refused"),
            None => self.dropped(len, "no-peer"),
        }
        true
    }

    fn send_due(&mut self) {
        while let Some(frame) = self.lane.line.due(self.now) {
            let len = frame.len();
            let result = self.backend.map(|backend| lend(frame, |frame| backend.send(frame)));
            if !self.sent(result, len) {
                return;
            }
            self.lane.line.pop();
        }
    }

    /// Returns whether a frame is left waiting in the queue.
    fn transmit(&mut self) -> bool {
        let (direct, mut blocked) = (self.is_direct(), false);
        self.send_due();
        self.queue.drain_while(|chain| {
            let frame = chain.readable();
            if direct {
                blocked = !self.sent(self.backend.map(|backend| backend.send(frame)), frame.len());
            } else if self.lane.line.has_room(self.now) {
                self.hold(copy_of(frame), frame.len());
                self.send_due();
            } else {
                blocked = true;
            }
            if blocked {
                return Some(chain);
            }
            chain.complete(0);
            None
        });
        blocked
    }

    fn read(&self, room: Buffers<'_>) -> Option<usize> {
        match self.backend?.receive(room) {
            Ok(len) => return Some(len),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => self.log.warn(format_args!("a network cannot be read: {error}")),
        }
        None
    }

    /// Fills the guest's buffers from `source`, which works like [`Backend::receive`].
    fn deliver(&mut self, source: impl Fn(&mut Self, Buffers<'_>) -> Option<usize>) {
        self.queue.drain_while(|chain: Chain| {
            let room = chain.writable();
            let Some((_, mut buffer_count)) =
                room.split_at(HEADER_SIZE - 2).filter(|(_, rest)| rest.len() >= 2)
            else {
                chain.fail(&Fault::new("a receive buffer is smaller than the header"));
                return None;
            };
            let Some(len) = source(self, room) else { return Some(chain) };
            if len <= room.len() {
                buffer_count.copy_from(&1_u16.to_le_bytes());
                self.delivered(len);
                chain.complete(len);
            } else {
                // The driver gets its buffer back empty, and counts an error of its own.
                self.dropped(len, "too-long");
                chain.complete(0);
            }
            None
        });
    }

    /// Returns whether the back end may have frames that no event will announce.
    fn receive(&mut self, scratch: &mut Vec<u8>) -> bool {
        if self.is_direct() {
            self.deliver(|pass, room| pass.read(room));
            return false;
        }
        scratch.resize(MAX_FRAME, 0);
        let emptied = (0..QUEUE_SIZE).find_map(|_| {
            if !self.lane.line.has_room(self.now) {
                return Some(false);
            }
            let Some(len) = lend(scratch, |room| self.read(room)) else { return Some(true) };
            self.hold(scratch.get(..len).map(<[u8]>::to_vec), len);
            None
        });
        self.deliver(|pass, mut room| {
            room.copy_from(pass.lane.line.due(pass.now)?);
            pass.lane.line.pop()
        });
        emptied != Some(true) && self.lane.line.has_room(self.now)
    }
}

impl Device for Net {
    fn identity(&self) -> Identity {
        let offloads = self.cable.backend.as_ref().map_or(0, |backend| backend.offloads());
        Identity {
            device_type: VIRTIO_ID_NET,
            features: 1 << VIRTIO_NET_F_MAC | 1 << VIRTIO_NET_F_STATUS | offloads,
            queue_sizes: vec![QUEUE_SIZE; 2],
            config: self.config.clone(),
        }
    }

    fn sources(&self) -> Vec<BorrowedFd<'_>> {
        let backend = self.cable.backend.iter().map(|backend| backend.as_fd());
        backend.chain([self.cable.timer.as_fd()]).collect()
    }

    fn activate(&mut self, features: u64) -> Result<(), Fault> {
        let result = self.set_offloads(features);
        result.map_err(|error| Fault::new(format!("cannot set the offloads: {error}")))
    }

    fn process(&mut self, wake: Wake, queues: &[Queue]) -> Result<(), Fault> {
        let mut state = self.cable.state.lock();
        let backend = self.cable.backend.as_deref().filter(|_| !state.is_closed());
        let (up, now, log) = (state.is_up(), Instant::now(), &self.log);
        // With a timer in play, both directions are served, since either may own it.
        let timed = self.timer_is_set || state.lanes.iter().any(|lane| !lane.line.is_clear());
        let [inward, outward] = &mut state.lanes;
        let pass = |index, lane| Pass { index, queue: &queues[index], lane, backend, up, now, log };
        if wake == Wake::Queue(TRANSMIT) || self.blocked || timed {
            self.blocked = pass(TRANSMIT, outward).transmit();
        }
        let again = (wake != Wake::Queue(TRANSMIT) || timed)
            && pass(RECEIVE, inward).receive(&mut self.scratch);

        backend.inspect(|backend| backend.flush());

        // A frame that is overdue waits for its receiver, whose readiness is an event of its own.
        let times = state.lanes.iter().flat_map(|l| [l.line.next_due(), l.line.opens_at(now)]);
        let next = times.flatten().filter(|time| *time > now).min();
        let delay = if again { Some(Duration::ZERO) } else { next.map(|time| time - now) };
        if delay.is_some() || self.timer_is_set {
            self.cable.timer.set(delay);
        }
        self.timer_is_set = delay.is_some();
        MutexGuard::unlock_fair(state);
        Ok(())
    }

    fn reset(&mut self) {
        self.blocked = false;
        self.cable.state.lock().lanes.iter_mut().for_each(|lane| lane.line.clear());
        // Frames that queue up meanwhile must suit any next driver, which sets this again.
        let _ = self.set_offloads(0);
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Net {
    fn drop(&mut self) {
        self.reset();
        self.cable.state.lock().card = None;
    }
}
