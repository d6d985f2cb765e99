//! The vCPU threads, and the gate at which they wait.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::channel;
use std::time::Instant;

use parking_lot::{Condvar, Mutex, MutexGuard};
use quoll_devices::confine::Role;
use quoll_devices::thread::Thread;
use rustix::thread::gettid;

use crate::accel::{Accel, Accelerator, Exit, Kick, Vcpu};
use crate::arch::Entry;
use crate::buses::Buses;
use crate::debug::Staller;
use crate::error::{Context, ErrorKind, Result};
use crate::vm::{Notice, Reporter, Trigger};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Order {
    Run,
    #[default]
    Wait,
    End,
}

#[derive(Default)]
struct GateState {
    order: Order,
    /// Threads that are past the gate.
    running: usize,
    kicks: Vec<Kick>,
    holds: BTreeMap<u32, Hold>,
}

/// What keeps one vCPU at an open gate.
#[derive(Clone, Copy, Default)]
pub(crate) struct Hold {
    until: Option<Instant>,
    pub(crate) by_debugger: bool,
}

#[derive(Default)]
pub(crate) struct Gate {
    state: Mutex<GateState>,
    changed: Condvar,
}

impl Gate {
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

    /// Takes effect when the gate next opens.
    pub(crate) fn hold(&self, vcpu: u32, change: impl FnOnce(&mut Hold)) {
        change(self.state.lock().holds.entry(vcpu).or_default());
    }

    /// Keeps a vCPU from running from now until then.
    pub(crate) fn stall(&self, vcpu: u32, until: Option<Instant>) {
        let mut state = self.state.lock();
        state.holds.entry(vcpu).or_default().until = until;
        if until.is_some() && state.order == Order::Run {
            state.kicks.get(vcpu as usize).inspect(|kick| kick());
        }
        self.changed.notify_all();
    }

    pub(crate) fn open(&self) {
        self.give(Order::Run);
    }

    /// Tells the vCPUs to stop, and does not wait for them.
    pub(crate) fn close(&self) {
        self.give(Order::Wait);
    }
}

/// Counts a thread as running.
struct Pass<'a>(&'a Reporter);

impl<'a> Pass<'a> {
    /// Waits for leave to run; `None` when the thread is to end.
    fn get(reporter: &'a Reporter, vcpu: u32) -> Option<Self> {
        let gate = reporter.gate();
        let mut state = gate.state.lock();
        loop {
            let hold = state.holds.get(&vcpu).copied().unwrap_or_default();
            match (state.order, hold.until.filter(|&until| until > Instant::now())) {
                (Order::End, _) => return None,
                (Order::Run, Some(until)) => _ = gate.changed.wait_until(&mut state, until),
                (Order::Run, None) if !hold.by_debugger => break,
                _ => gate.changed.wait(&mut state),
            }
        }
        state.running += 1;
        Some(Self(reporter))
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.post(Notice::Failure(ErrorKind::Host.error("a vCPU's thread panicked")));
        }
        self.0.gate().state.lock().running -= 1;
        self.0.gate().changed.notify_all();
    }
}

/// Locked by its own thread while it runs, and free to others while that waits at the gate.
type SharedVcpu = Arc<Mutex<Box<dyn Vcpu>>>;

pub(crate) struct Vcpus {
    reporter: Reporter,
    pub(crate) stallers: BTreeMap<u32, Staller>,
    threads: Vec<Thread>,
    pub(crate) thread_ids: Vec<i32>,
    vcpus: Vec<SharedVcpu>,
}

impl Vcpus {
    pub(super) fn new(
        accelerator: &dyn Accelerator,
        count: u32,
        buses: &Arc<Buses>,
        reporter: &Reporter,
    ) -> Result<Self> {
        let mut this = Self {
            reporter: reporter.clone(),
            stallers: BTreeMap::new(),
            threads: Vec::new(),
            thread_ids: Vec::new(),
            vcpus: Vec::new(),
        };
        let is_kvm = accelerator.kind() == Some(Accel::Kvm);
        let role = if is_kvm { Role::KvmVcpu } else { Role::SoftVcpu };
        let mut attachments = Vec::new();
        for index in 0..count {
            let vcpu = Arc::new(Mutex::new(accelerator.create_vcpu(index, buses)?));
            this.vcpus.push(Arc::clone(&vcpu));
            let (reporter, buses, (attached, attachment)) =
                (reporter.clone(), Arc::clone(buses), channel());
            let thread = Thread::spawn(&format!("vcpu{index}"), role, move || {
                let _ = attached.send((gettid().as_raw_nonzero().get(), vcpu.lock().attach()));
                while let Some(_pass) = Pass::get(&reporter, index) {
                    if let Some(notice) = run(&mut **vcpu.lock(), index, &buses) {
                        reporter.post(notice);
                    }
                }
            });
            this.threads.push(thread.context(ErrorKind::Host, "cannot start a vCPU's thread")?);
            attachments.push(attachment);
        }
        for attachment in attachments {
            let (id, kick) =
                attachment.recv().context(ErrorKind::Host, "a vCPU's thread has ended")?;
            reporter.gate().state.lock().kicks.push(kick?);
            this.thread_ids.push(id);
        }
        Ok(this)
    }

    pub(crate) fn pause(&self) {
        let gate = self.reporter.gate();
        gate.close();
        gate.changed.wait_while(&mut gate.state.lock(), |state| state.running > 0);
        self.vcpus.iter().for_each(|vcpu| vcpu.lock().note_pause());
    }

    /// A vCPU that stands still.
    pub(crate) fn get(&self, index: u32) -> Result<MutexGuard<'_, Box<dyn Vcpu>>> {
        let vcpu = self.vcpus.get(index as usize).map(|vcpu| vcpu.lock());
        vcpu.ok_or_else(|| ErrorKind::Config.error(format_args!("there is no vCPU {index}")))
    }

    /// The first vCPU will start at `entry`, and the others wait for it.
    pub(super) fn reset(&self, mut entry: Option<&Entry>) -> Result<()> {
        self.vcpus.iter().try_for_each(|vcpu| vcpu.lock().reset(entry.take()))
    }
}

impl Drop for Vcpus {
    fn drop(&mut self) {
        self.reporter.gate().give(Order::End);
    }
}

/// Serves the guest's accesses until it is kicked, or gives a reason to stop.
fn run(vcpu: &mut dyn Vcpu, index: u32, buses: &Buses) -> Option<Notice> {
    loop {
        match vcpu.run() {
            Ok(Exit::PortRead { port, width, data }) => {
                data.chunks_mut(width).for_each(|data| buses.read_port(port, data))
            }
            Ok(Exit::PortWrite { port, width, data }) => {
                data.chunks(width).for_each(|data| buses.write_port(port, data))
            }
            Ok(Exit::MmioRead { address, data }) => buses.read_memory(address, data),
            Ok(Exit::MmioWrite { address, data }) => buses.write_memory(address, data),
            Ok(Exit::Trapped(trap)) => return Some(Notice::Trapped(index, trap)),
            Ok(Exit::Kicked) => return None,
            Ok(Exit::TripleFault) => return Some(Notice::Trigger(Trigger::Reboot)),
            Err(error) => return Some(Notice::Failure(error)),
        }
    }
}
