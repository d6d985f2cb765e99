//! The VM as a target of the `gdbstub` crate: registers, memory, breakpoints, watchpoints and
//! single-stepping.
//!
//! See "GDB Remote Serial Protocol" in gdb's manual.

use std::time::Duration;

use gdbstub::common::{Signal, Tid};
use gdbstub::stub::MultiThreadStopReason as Stop;
use gdbstub::target::ext::base::BaseOps;
use gdbstub::target::ext::base::multithread::*;
use gdbstub::target::ext::breakpoints::*;
use gdbstub::target::{Target, TargetError, TargetResult};
use quoll_vmm::{Address, Error, EventKind, Events, Motion, RunState, Trap, VmHandle};

use super::x86_64 as arch;

/// The limit on breakpoints and watchpoints together.
const MAX_TRAPS: usize = 1024;
const EFAULT: u8 = 14;

pub(super) struct GdbTarget {
    vm: VmHandle,
    pub(super) events: Events,
    traps: Vec<Trap>,
    /// What gdb has asked of each vCPU for the next resume.
    resume_actions: Vec<Option<Motion>>,
    /// Whether gdb's scheduler locking is on, so that vCPUs without a resume action stay stopped.
    is_scheduler_locked: bool,
    /// The stop reason from a breakpoint's event. It is reported once the VM is paused.
    pending_stop: Option<Stop<u64>>,
}

fn vcpu_index(thread: Tid) -> u32 {
    u32::try_from(thread.get() - 1).unwrap_or(u32::MAX)
}

fn thread(index: usize) -> Tid {
    Tid::MIN.saturating_add(index)
}

/// Turns an error into a non-fatal `EFAULT`, which gdb reports to its user.
fn non_fatal<T>(result: Result<T, Error>) -> TargetResult<T, GdbTarget> {
    result.map_err(|_| TargetError::Errno(EFAULT))
}

impl GdbTarget {
    pub(super) fn new(vm: &VmHandle) -> Result<Self, Error> {
        let resume_actions = vec![None; vm.vcpus()?.len()];
        Ok(Self {
            vm: vm.clone(),
            events: vm.events()?,
            traps: Vec::new(),
            resume_actions,
            is_scheduler_locked: false,
            pending_stop: None,
        })
    }

    /// Returns why the guest has stopped, or `None` if it is still running.
    pub(super) fn stop_reason(&mut self) -> Option<Stop<u64>> {
        while let Some(event) = self.events.next_within(Duration::ZERO) {
            match event.kind {
                EventKind::Trapped { vcpu, trap, .. } => {
                    let tid = thread(vcpu as usize);
                    self.pending_stop = Some(match trap {
                        Trap::Write { address, .. } => {
                            Stop::Watch { tid, kind: WatchKind::Write, addr: address }
                        }
                        Trap::Access { address, .. } => {
                            Stop::Watch { tid, kind: WatchKind::ReadWrite, addr: address }
                        }
                        Trap::Execute { .. } => Stop::SwBreak(tid),
                        _ => Stop::SignalWithThread { tid, signal: Signal::SIGTRAP },
                    });
                }
                EventKind::Paused => {
                    return self.pending_stop.take().or(Some(Stop::SignalWithThread {
                        tid: thread(0),
                        signal: Signal::SIGINT,
                    }));
                }
                _ => {}
            }
        }
        self.events.is_finished().then_some(Stop::Exited(0))
    }

    fn add(&mut self, trap: Trap) -> TargetResult<bool, Self> {
        self.traps.push(trap);
        // Installing the traps now lets gdb learn at once of one that the accelerator cannot
        // provide.
        let accepted = self.traps.len() <= MAX_TRAPS && self.vm.set_traps(&self.traps, &[]).is_ok();
        if !accepted {
            self.traps.pop();
        }
        Ok(accepted)
    }

    fn remove(&mut self, trap: Trap) -> TargetResult<bool, Self> {
        let found = self
            .traps
            .iter()
            .position(|known| *known == trap)
            .map(|index| self.traps.remove(index));
        non_fatal(self.vm.set_traps(&self.traps, &[]).map(|()| found.is_some()))
    }

    fn set_resume_action(&mut self, thread: Tid, motion: Motion) -> Result<(), Error> {
        if let Some(slot) = self.resume_actions.get_mut(vcpu_index(thread) as usize) {
            *slot = Some(motion);
        }
        Ok(())
    }
}

/// Declares that the target supports these `gdbstub` extensions, each of which it implements
/// itself.
macro_rules! supports {
    ($($method:ident: $operations:ident,)*) => {$(
        fn $method(&mut self) -> Option<$operations<'_, Self>> {
            Some(self)
        }
    )*};
}

impl Target for GdbTarget {
    type Arch = arch::Arch;
    type Error = Error;

    fn base_ops(&mut self) -> BaseOps<'_, Self::Arch, Self::Error> {
        BaseOps::MultiThread(self)
    }

    supports! { support_breakpoints: BreakpointsOps, }
}

impl MultiThreadBase for GdbTarget {
    fn read_registers(&mut self, out: &mut arch::Core, thread: Tid) -> TargetResult<(), Self> {
        non_fatal(self.vm.registers(vcpu_index(thread)))
            .map(|registers| arch::to_gdb(&registers, out))
    }

    fn write_registers(&mut self, new: &arch::Core, thread: Tid) -> TargetResult<(), Self> {
        let mut registers = non_fatal(self.vm.registers(vcpu_index(thread)))?;
        arch::from_gdb(&mut registers, new);
        non_fatal(self.vm.set_registers(vcpu_index(thread), &registers))
    }

    fn read_addrs(
        &mut self,
        start: u64,
        data: &mut [u8],
        thread: Tid,
    ) -> TargetResult<usize, Self> {
        non_fatal(
            self.vm
                .read_memory(Address::Virtual(vcpu_index(thread), start), data)
                .map(|()| data.len()),
        )
    }

    fn write_addrs(&mut self, start: u64, data: &[u8], thread: Tid) -> TargetResult<(), Self> {
        non_fatal(self.vm.write_memory(Address::Virtual(vcpu_index(thread), start), data))
    }

    fn list_active_threads(&mut self, report: &mut dyn FnMut(Tid)) -> Result<(), Error> {
        (0..self.resume_actions.len()).map(thread).for_each(report);
        Ok(())
    }

    supports! { support_resume: MultiThreadResumeOps, }
}

impl MultiThreadResume for GdbTarget {
    fn resume(&mut self) -> Result<(), Error> {
        // While one vCPU single-steps, the others stay stopped. Otherwise they could stop the VM
        // before the step is done.
        let hold = self.is_scheduler_locked || self.resume_actions.contains(&Some(Motion::Step));
        let otherwise = if hold { Motion::Hold } else { Motion::Run };
        let resume_actions: Vec<_> =
            self.resume_actions.iter().map(|motion| motion.unwrap_or(otherwise)).collect();
        // Events from the time when gdb had the guest stopped are no reason to stop again.
        while self.vm.state() != RunState::Ended
            && self.events.next_within(Duration::ZERO).is_some()
        {}
        self.vm.set_traps(&self.traps, &resume_actions)?;
        self.vm.resume()
    }

    fn clear_resume_actions(&mut self) -> Result<(), Error> {
        self.resume_actions.fill(None);
        self.is_scheduler_locked = false;
        Ok(())
    }

    fn set_resume_action_continue(
        &mut self,
        thread: Tid,
        _signal: Option<Signal>,
    ) -> Result<(), Error> {
        self.set_resume_action(thread, Motion::Run)
    }

    supports! { support_single_step: MultiThreadSingleStepOps, support_scheduler_locking: MultiThreadSchedulerLockingOps, }
}

impl MultiThreadSingleStep for GdbTarget {
    fn set_resume_action_step(
        &mut self,
        thread: Tid,
        _signal: Option<Signal>,
    ) -> Result<(), Error> {
        self.set_resume_action(thread, Motion::Step)
    }
}

impl MultiThreadSchedulerLocking for GdbTarget {
    fn set_resume_action_scheduler_lock(&mut self) -> Result<(), Error> {
        self.is_scheduler_locked = true;
        Ok(())
    }
}

impl Breakpoints for GdbTarget {
    supports! { support_sw_breakpoint: SwBreakpointOps, support_hw_breakpoint: HwBreakpointOps, support_hw_watchpoint: HwWatchpointOps, }
}

/// Implements software and hardware breakpoints alike, because the VMM decides which breakpoints
/// get a debug register.
macro_rules! breakpoints {
    ($($kind:ident: $add:ident, $remove:ident;)*) => {$(
        impl $kind for GdbTarget {
            fn $add(&mut self, address: u64, _kind: usize) -> TargetResult<bool, Self> {
                self.add(Trap::Execute { address })
            }

            fn $remove(&mut self, address: u64, _kind: usize) -> TargetResult<bool, Self> {
                self.remove(Trap::Execute { address })
            }
        }
    )*};
}

breakpoints! {
    SwBreakpoint: add_sw_breakpoint, remove_sw_breakpoint;
    HwBreakpoint: add_hw_breakpoint, remove_hw_breakpoint;
}

/// Returns the trap for a watchpoint, or `None` if x86 cannot provide it. There is no watchpoint
/// for reads alone.
fn watchpoint(address: u64, len: u64, kind: WatchKind) -> Option<Trap> {
    let len = len.try_into().ok()?;
    match kind {
        WatchKind::Write => Some(Trap::Write { address, len }),
        WatchKind::ReadWrite => Some(Trap::Access { address, len }),
        WatchKind::Read => None,
    }
}

impl HwWatchpoint for GdbTarget {
    fn add_hw_watchpoint(
        &mut self,
        address: u64,
        len: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        watchpoint(address, len, kind).map_or(Ok(false), |trap| self.add(trap))
    }

    fn remove_hw_watchpoint(
        &mut self,
        address: u64,
        len: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        watchpoint(address, len, kind).map_or(Ok(false), |trap| self.remove(trap))
    }
}
