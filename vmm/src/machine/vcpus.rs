//! The vCPU threads.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};

use parking_lot::{Mutex, MutexGuard};
use quoll_devices::confine::Role;
use quoll_devices::thread::Thread;
use rustix::thread::gettid;

use crate::accel::{Accel, Accelerator, Exit, Vcpu};
use crate::arch::Entry;
use crate::buses::Buses;
use crate::error::{Context, ErrorKind, Result};
use crate::report::{Notice, Pass, Reporter, Trigger};

/// Locked by its own thread while it runs, and free to others while that waits at the gate.
type SharedVcpu = Arc<Mutex<Box<dyn Vcpu>>>;

/// Stalls a vCPU time and again, until it is dropped.
pub(crate) struct Staller {
    // Dropped in this order.
    pub(crate) _wanted: Sender<()>,
    pub(crate) _thread: Thread,
}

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
        awaits_state: bool,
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
                awaits_state.then(|| vcpu.lock().warm_up());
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
            reporter.gate().add(kick?);
            this.thread_ids.push(id);
        }
        Ok(this)
    }

    pub(crate) fn pause(&self) {
        self.reporter.gate().clear();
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
        self.reporter.gate().end();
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
