//! The vCPU threads, and the gate at which they wait.

use std::sync::Arc;
use std::sync::mpsc::channel;

use parking_lot::{Condvar, Mutex};
use quoll_devices::power::PowerRequest;
use quoll_devices::thread::Thread;

use super::Buses;
use crate::accel::{Accelerator, Exit, Kick, Vcpu};
use crate::arch::Entry;
use crate::error::{Context, Error, ErrorKind, Result};

/// Why the guest cannot simply run on.
pub(crate) enum Notice {
    Power(PowerRequest),
    Failure(Error),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    Run,
    Wait,
    End,
}

struct GateState {
    order: Order,
    /// Threads that are past the gate.
    running: usize,
    kicks: Vec<Kick>,
}

pub(super) struct Gate {
    state: Mutex<GateState>,
    changed: Condvar,
    notify: Box<dyn Fn(Notice) + Send + Sync>,
}

impl Gate {
    pub(super) fn new(notify: impl Fn(Notice) + Send + Sync + 'static) -> Self {
        let state = Mutex::new(GateState { order: Order::Wait, running: 0, kicks: Vec::new() });
        Self { state, changed: Condvar::new(), notify: Box::new(notify) }
    }

    fn give(&self, order: Order) {
        let mut state = self.state.lock();
        if state.order == Order::End {
            return;
        }
        if state.order == Order::Run && order != Order::Run {
            state.kicks.iter().for_each(|kick| kick());
        }
        state.order = order;
        self.changed.notify_all();
    }

    /// Stops the vCPUs, so that a guest which asked for a reset does not go on to ask in other ways.
    pub(super) fn stop_for(&self, notice: Notice) {
        self.give(Order::Wait);
        (self.notify)(notice);
    }

    /// Waits for leave to run; `None` when the thread is to end.
    fn pass(&self) -> Option<Pass<'_>> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.order == Order::Wait);
        (state.order == Order::Run).then(|| {
            state.running += 1;
            Pass(self)
        })
    }
}

/// Counts a thread as running.
struct Pass<'a>(&'a Gate);

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.stop_for(Notice::Failure(ErrorKind::Host.error("a vCPU's thread panicked")));
        }
        self.0.state.lock().running -= 1;
        self.0.changed.notify_all();
    }
}

/// Locked by its own thread while it runs, and free to others while that waits at the gate.
type SharedVcpu = Arc<Mutex<Box<dyn Vcpu>>>;

pub(super) struct Vcpus {
    gate: Arc<Gate>,
    threads: Vec<Thread>,
    vcpus: Vec<SharedVcpu>,
}

impl Vcpus {
    pub(super) fn new(
        accelerator: &dyn Accelerator,
        count: u32,
        buses: &Arc<Buses>,
        gate: Arc<Gate>,
    ) -> Result<Self> {
        let mut this = Self { gate, threads: Vec::new(), vcpus: Vec::new() };
        let (attached, kicks) = channel();
        for index in 0..count {
            let vcpu = Arc::new(Mutex::new(accelerator.create_vcpu(index)?));
            this.vcpus.push(Arc::clone(&vcpu));
            let (gate, buses, attached) =
                (Arc::clone(&this.gate), Arc::clone(buses), attached.clone());
            let thread = Thread::spawn(&format!("vcpu{index}"), move || {
                let _ = attached.send(vcpu.lock().attach());
                drop(attached);
                while let Some(_pass) = gate.pass() {
                    if let Some(notice) = run(&mut **vcpu.lock(), &buses) {
                        gate.stop_for(notice);
                    }
                }
            });
            this.threads.push(thread.context(ErrorKind::Host, "cannot start a vCPU's thread")?);
        }
        drop(attached);
        let kicks = kicks.iter().collect::<Result<_>>()?;
        this.gate.state.lock().kicks = kicks;
        Ok(this)
    }

    pub(super) fn pause(&self) {
        self.gate.give(Order::Wait);
        self.gate.changed.wait_while(&mut self.gate.state.lock(), |state| state.running > 0);
        self.vcpus.iter().for_each(|vcpu| vcpu.lock().note_pause());
    }

    pub(super) fn resume(&self) {
        self.gate.give(Order::Run);
    }

    /// The first vCPU will start at `entry`, and the others wait for it.
    pub(super) fn reset(&self, entry: &Entry) -> Result<()> {
        let mut entry = Some(entry);
        self.vcpus.iter().try_for_each(|vcpu| vcpu.lock().reset(entry.take()))
    }
}

impl Drop for Vcpus {
    fn drop(&mut self) {
        self.gate.give(Order::End);
    }
}

/// Serves the guest's accesses until it is kicked, or gives a reason to stop.
fn run(vcpu: &mut dyn Vcpu, buses: &Buses) -> Option<Notice> {
    loop {
        match vcpu.run() {
            Ok(Exit::PortRead { port, width, data }) => {
                data.chunks_mut(width).for_each(|data| buses.ports.read(port.into(), data));
            }
            Ok(Exit::PortWrite { port, width, data }) => {
                data.chunks(width).for_each(|data| buses.ports.write(port.into(), data));
            }
            Ok(Exit::MmioRead { address, data }) => buses.mmio.read(address, data),
            Ok(Exit::MmioWrite { address, data }) => buses.mmio.write(address, data),
            Ok(Exit::Kicked) => return None,
            Ok(Exit::TripleFault) => return Some(Notice::Power(PowerRequest::Reset)),
            Err(error) => return Some(Notice::Failure(error)),
        }
    }
}
