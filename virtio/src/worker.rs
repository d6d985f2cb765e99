//! The thread that a device lives on.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::mpsc::channel;

use event_manager::EventSet;
use parking_lot::Mutex;
use quoll_devices::confine::Role;
use quoll_devices::event_loop::{EventLoop, Handler};

use crate::queue::Link;
use crate::{Device, Queue, Wake};

/// The token of the first source. Those below are queues.
const SOURCES: u32 = 1 << 16;

type Call = Box<dyn FnOnce(&mut dyn Device) + Send>;

/// What the transport wants of the device. A later wish replaces an earlier one of its kind, so
/// a guest cannot pile them up behind a slow device.
#[derive(Default)]
struct Wishes {
    abandon: bool,
    hurry: bool,
    reset: bool,
    config_written: bool,
    activate: Option<(u64, Vec<Queue>)>,
    call: Option<Call>,
}

/// The transport's handle on a device's thread.
pub(crate) struct Worker {
    wishes: Arc<Mutex<Wishes>>,
    event_loop: EventLoop,
}

impl Worker {
    pub(crate) fn spawn(device: Box<dyn Device>, link: Arc<Link>, role: Role) -> io::Result<Self> {
        let kicks = link.kicks.iter().zip(0..).map(|(kick, i)| (kick.as_raw_fd(), i, EventSet::IN));
        let either = EventSet::IN | EventSet::OUT;
        let source =
            device.sources().into_iter().zip(SOURCES..).map(|(fd, i)| (fd.as_raw_fd(), i, either));
        let sources: Vec<(RawFd, u32, EventSet)> = kicks.chain(source).collect();
        let wishes = Arc::<Mutex<Wishes>>::default();
        let name = link.name.clone();
        let state = State { device, link, wishes: Arc::clone(&wishes), queues: None };
        Ok(Self { wishes, event_loop: EventLoop::spawn(&name, role, &sources, state)? })
    }

    pub(crate) fn activate(&self, features: u64, queues: Vec<Queue>) {
        self.wishes.lock().activate = Some((features, queues));
        self.event_loop.wake();
    }

    pub(crate) fn hurry(&self) {
        self.wishes.lock().hurry = true;
        self.event_loop.wake();
    }

    pub(crate) fn abandon(&self) {
        self.wishes.lock().abandon = true;
        self.event_loop.wake();
    }

    pub(crate) fn config_written(&self) {
        self.wishes.lock().config_written = true;
        self.event_loop.wake();
    }

    pub(crate) fn reset(&self) {
        let mut wishes = self.wishes.lock();
        (wishes.reset, wishes.activate) = (true, None);
        self.event_loop.wake();
    }

    /// Waits until the device has met all earlier wishes, and has done `work`.
    pub(crate) fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Device) -> T + Send + 'static,
    ) -> io::Result<T> {
        let (reply, answer) = channel();
        self.wishes.lock().call = Some(Box::new(move |device| _ = reply.send(work(device))));
        self.event_loop.wake();
        self.event_loop.await_reply(&answer)
    }
}

struct State {
    device: Box<dyn Device>,
    link: Arc<Link>,
    wishes: Arc<Mutex<Wishes>>,
    queues: Option<Vec<Queue>>,
}

impl State {
    fn process(&mut self, wake: Wake) {
        let Some(queues) = &self.queues else { return };
        if let Err(fault) = self.device.process(wake, queues)
            && let Some(queue) = queues.first()
        {
            queue.fail(&fault);
        }
    }
}

impl Handler for State {
    fn ready(&mut self, token: u32) {
        let source = token.checked_sub(SOURCES).map(|index| Wake::Source(index as usize));
        self.process(source.unwrap_or(Wake::Queue(token as usize)));
    }

    fn woken(&mut self) {
        let wishes = std::mem::take(&mut *self.wishes.lock());
        if wishes.abandon {
            self.device.abandon();
        }
        if wishes.hurry {
            self.device.hurry();
        }
        if wishes.reset && self.queues.take().is_some() {
            self.device.reset();
        }
        if let Some((features, queues)) = wishes.activate {
            if let (Err(fault), Some(queue)) = (self.device.activate(features), queues.first()) {
                queue.fail(&fault);
            }
            // The driver may have filled and kicked its queues already.
            (0..queues.len()).for_each(|index| self.link.kick(index));
            self.queues = Some(queues);
        }
        if wishes.config_written {
            self.process(Wake::Config);
        }
        if let Some(call) = wishes.call {
            call(&mut *self.device);
        }
    }
}
