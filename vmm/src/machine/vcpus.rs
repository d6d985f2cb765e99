//! The vCPU threads, and the loop in which each handles its VM exits.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};

use parking_lot::{Mutex, MutexGuard};
use quoll_base::confine::Role;
use quoll_base::thread::Thread;
use rustix::thread::gettid;

use crate::accel::{Accel, Accelerator, Exit, Translations, Vcpu};
use crate::arch::BootRegisters;
use crate::buses::Buses;
use crate::error::{Context, ErrorKind, Result, config_error};
use crate::notifier::{ControlRequest, Notifier, RunGuard};
use crate::{Topology, Trigger};

/// A vCPU. Its own thread locks it while the guest runs, and others can while the vCPUs are stopped.
pub(crate) type SharedVcpu = Arc<Mutex<Box<dyn Vcpu>>>;

/// A thread that stalls a vCPU at random, until this is dropped.
pub(crate) struct RandomStall {
    // The sender is dropped first, which tells the thread to end.
    pub(crate) _keep_alive: Sender<()>,
    pub(crate) _thread: Thread,
}

/// A machine's vCPUs and their threads. Dropping this ends the threads.
pub(crate) struct Vcpus {
    pub(crate) topology: Topology,
    notifier: Notifier,
    pub(crate) random_stalls: BTreeMap<u32, RandomStall>,
    threads: Vec<Thread>,
    thread_ids: Vec<i32>,
    vcpus: Vec<SharedVcpu>,
}

impl Vcpus {
    /// Creates the vCPUs, and starts their threads stopped.
    pub(super) fn new(
        accelerator: &dyn Accelerator,
        topology: Topology,
        awaits_snapshot: bool,
        buses: &Arc<Buses>,
        notifier: &Notifier,
    ) -> Result<Self> {
        let mut created = Self {
            topology,
            notifier: notifier.clone(),
            random_stalls: BTreeMap::new(),
            threads: Vec::new(),
            thread_ids: Vec::new(),
            vcpus: Vec::new(),
        };
        let is_kvm = accelerator.kind() == Some(Accel::Kvm);
        let role = if is_kvm { Role::KvmVcpu } else { Role::SoftVcpu };
        let mut startups = Vec::new();
        for index in 0..topology.count() {
            let vcpu = Arc::new(Mutex::new(accelerator.create_vcpu(index, buses)?));
            created.vcpus.push(Arc::clone(&vcpu));
            let notifier = notifier.clone();
            let buses = Arc::clone(buses);
            let (started, startup) = channel();
            let thread = Thread::spawn(&format!("vcpu{index}"), role, move || {
                let _ = started.send((gettid().as_raw_nonzero().get(), vcpu.lock().attach()));
                if awaits_snapshot {
                    vcpu.lock().warm_up();
                }
                while let Some(_running) = RunGuard::acquire(&notifier, index) {
                    if let Some(request) = run(&mut **vcpu.lock(), index, &buses) {
                        notifier.request(request);
                    }
                }
            });
            created.threads.push(thread.context(ErrorKind::Host, "cannot start a vCPU thread")?);
            startups.push(startup);
        }
        for startup in startups {
            let (id, kick) = startup.recv().context(ErrorKind::Host, "a vCPU thread has ended")?;
            notifier.vcpus().add_vcpu(kick?);
            created.thread_ids.push(id);
        }
        Ok(created)
    }

    /// Blocks until no vCPU is running.
    pub(crate) fn stop(&self) {
        self.notifier.vcpus().stop();
        for vcpu in &self.vcpus {
            vcpu.lock().notify_paused();
        }
    }

    /// Returns the vCPU with this index. The vCPUs must be stopped.
    pub(crate) fn get(&self, index: u32) -> Result<MutexGuard<'_, Box<dyn Vcpu>>> {
        let vcpu = self.vcpus.get(index as usize).map(|vcpu| vcpu.lock());
        vcpu.ok_or_else(|| config_error(format_args!("there is no vCPU {index}")))
    }

    pub(super) fn thread_ids(&self) -> &[i32] {
        &self.thread_ids
    }

    pub(super) fn shared(&self) -> Vec<SharedVcpu> {
        self.vcpus.clone()
    }

    /// Returns the code that each vCPU has translated. The vCPUs must be stopped.
    pub(crate) fn share_translations(&self) -> Vec<Option<Translations>> {
        self.vcpus.iter().map(|vcpu| vcpu.lock().share_translations()).collect()
    }

    /// Passes the result of another machine's `share_translations` to the vCPUs.
    pub(crate) fn inherit_translations(&self, shared: &[Option<Translations>]) {
        for (vcpu, translations) in self.vcpus.iter().zip(shared) {
            if let Some(translations) = translations {
                vcpu.lock().inherit_translations(Arc::clone(translations));
            }
        }
    }

    /// Resets the vCPUs. The bootstrap processor starts at `entry`, and the others wait for SIPI.
    pub(super) fn reset(&self, mut entry: Option<&BootRegisters>) -> Result<()> {
        self.vcpus.iter().try_for_each(|vcpu| vcpu.lock().reset(entry.take()))
    }
}

impl Drop for Vcpus {
    fn drop(&mut self) {
        self.notifier.vcpus().request_exit();
    }
}

/// Runs the guest and emulates its port I/O (PIO) and MMIO, until the vCPU is kicked or has a
/// request for the control thread. A triple fault counts as a reboot.
fn run(vcpu: &mut dyn Vcpu, index: u32, buses: &Buses) -> Option<ControlRequest> {
    loop {
        match vcpu.run() {
            Ok(Exit::PortRead { port, width, data }) => {
                for access in data.chunks_mut(width) {
                    buses.read_port(port, access);
                }
            }
            Ok(Exit::PortWrite { port, width, data }) => {
                for access in data.chunks(width) {
                    buses.write_port(port, access);
                }
            }
            Ok(Exit::MmioRead { address, data }) => buses.read_memory(address, data),
            Ok(Exit::MmioWrite { address, data }) => buses.write_memory(address, data),
            Ok(Exit::Trapped(trap)) => return Some(ControlRequest::Trapped(index, trap)),
            Ok(Exit::Kicked) => return None,
            Ok(Exit::TripleFault) => return Some(ControlRequest::Trigger(Trigger::Reboot)),
            Err(error) => return Some(ControlRequest::Fail(error)),
        }
    }
}
