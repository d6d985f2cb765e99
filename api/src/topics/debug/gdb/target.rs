//! The VM as the `gdbstub` crate's target.

use std::time::Duration;

use gdbstub::common::{Signal, Tid};
use gdbstub::stub::MultiThreadStopReason as Stop;
use gdbstub::target::ext::base::BaseOps;
use gdbstub::target::ext::base::multithread::*;
use gdbstub::target::ext::breakpoints::*;
use gdbstub::target::{Target, TargetError, TargetResult};
use quoll_vmm::{Address, Error, EventKind, Events, Motion, RunState, Trap, VmHandle};

use super::x86_64 as arch;

const MAX_TRAPS: usize = 1024;

pub(super) struct Guest {
    vm: VmHandle,
    pub(super) events: Events,
    traps: Vec<Trap>,
    /// What gdb has asked of each vCPU for the next resume.
    motions: Vec<Option<Motion>>,
    others_hold: bool,
    /// The stop that a trap's event has announced; it is reported once the VM is paused.
    hit: Option<Stop<u64>>,
}

fn index(thread: Tid) -> u32 {
    u32::try_from(thread.get() - 1).unwrap_or(u32::MAX)
}

fn thread(index: usize) -> Tid {
    Tid::MIN.saturating_add(index)
}

/// gdb is told of the failure, and goes on.
fn soft<T>(result: Result<T, Error>) -> TargetResult<T, Guest> {
    result.map_err(|_| TargetError::Errno(14))
}

impl Guest {
    pub(super) fn new(vm: &VmHandle) -> Result<Self, Error> {
        let motions = vec![None; vm.vcpus()?.len()];
        Ok(Self {
            vm: vm.clone(),
            events: vm.events()?,
            traps: Vec::new(),
            motions,
            others_hold: false,
            hit: None,
        })
    }

    /// Why the guest has stopped, if it has.
    pub(super) fn stop_reason(&mut self) -> Option<Stop<u64>> {
        while let Some(event) = self.events.next_within(Duration::ZERO) {
            match event.kind {
                EventKind::Trapped { vcpu, trap, .. } => {
                    let tid = thread(vcpu as usize);
                    self.hit = Some(match trap {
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
                    return self.hit.take().or(Some(Stop::SignalWithThread {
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
        // Setting them now lets gdb hear of one that cannot be had.
        let accepted = self.traps.len() <= MAX_TRAPS && self.vm.set_traps(&self.traps, &[]).is_ok();
        self.traps.truncate(self.traps.len() - usize::from(!accepted));
        Ok(accepted)
    }

    fn remove(&mut self, trap: Trap) -> TargetResult<bool, Self> {
        let found = self
            .traps
            .iter()
            .position(|known| *known == trap)
            .map(|index| self.traps.remove(index));
        soft(self.vm.set_traps(&self.traps, &[]).map(|()| found.is_some()))
    }

    fn set_motion(&mut self, thread: Tid, motion: Motion) -> Result<(), Error> {
        self.motions
            .get_mut(index(thread) as usize)
            .into_iter()
            .for_each(|slot| *slot = Some(motion));
        Ok(())
    }
}

/// Says that the target has these extensions, all of which are the target itself.
macro_rules! supports {
    ($($method:ident: $operations:ident,)*) => {$(
        fn $method(&mut self) -> Option<$operations<'_, Self>> {
            Some(self)
        }
    )*};
}

impl Target for Guest {
    type Arch = arch::Arch;
    type Error = Error;

    fn base_ops(&mut self) -> BaseOps<'_, Self::Arch, Self::Error> {
        BaseOps::MultiThread(self)
    }

    supports! { support_breakpoints: BreakpointsOps, }
}

impl MultiThreadBase for Guest {
    fn read_registers(&mut self, out: &mut arch::Core, thread: Tid) -> TargetResult<(), Self> {
        soft(self.vm.registers(index(thread))).map(|registers| arch::show(&registers, out))
    }

    fn write_registers(&mut self, new: &arch::Core, thread: Tid) -> TargetResult<(), Self> {
        let mut registers = soft(self.vm.registers(index(thread)))?;
        arch::change(&mut registers, new);
        soft(self.vm.set_registers(index(thread), &registers))
    }

    fn read_addrs(
        &mut self,
        start: u64,
        data: &mut [u8],
        thread: Tid,
    ) -> TargetResult<usize, Self> {
        soft(self.vm.read_memory(Address::Virtual(index(thread), start), data).map(|()| data.len()))
    }

    fn write_addrs(&mut self, start: u64, data: &[u8], thread: Tid) -> TargetResult<(), Self> {
        soft(self.vm.write_memory(Address::Virtual(index(thread), start), data))
    }

    fn list_active_threads(&mut self, report: &mut dyn FnMut(Tid)) -> Result<(), Error> {
        (0..self.motions.len()).map(thread).for_each(report);
        Ok(())
    }

    supports! { support_resume: MultiThreadResumeOps, }
}

impl MultiThreadResume for Guest {
    fn resume(&mut self) -> Result<(), Error> {
        // While one vCPU steps the others hold, or they could stop the VM before it has.
        let hold = self.others_hold || self.motions.contains(&Some(Motion::Step));
        let otherwise = if hold { Motion::Hold } else { Motion::Run };
        let motions: Vec<_> =
            self.motions.iter().map(|motion| motion.unwrap_or(otherwise)).collect();
        // What happened while gdb had the guest stopped is no reason to stop again.
        while self.vm.state() != RunState::Ended
            && self.events.next_within(Duration::ZERO).is_some()
        {}
        self.vm.set_traps(&self.traps, &motions).and_then(|()| self.vm.resume())
    }

    fn clear_resume_actions(&mut self) -> Result<(), Error> {
        self.motions.fill(None);
        self.others_hold = false;
        Ok(())
    }

    fn set_resume_action_continue(
        &mut self,
        thread: Tid,
        _signal: Option<Signal>,
    ) -> Result<(), Error> {
        self.set_motion(thread, Motion::Run)
    }

    supports! { support_single_step: MultiThreadSingleStepOps, support_scheduler_locking: MultiThreadSchedulerLockingOps, }
}

impl MultiThreadSingleStep for Guest {
    fn set_resume_action_step(
        &mut self,
        thread: Tid,
        _signal: Option<Signal>,
    ) -> Result<(), Error> {
        self.set_motion(thread, Motion::Step)
    }
}

impl MultiThreadSchedulerLocking for Guest {
    fn set_resume_action_scheduler_lock(&mut self) -> Result<(), Error> {
        self.others_hold = true;
        Ok(())
    }
}

impl Breakpoints for Guest {
    supports! { support_sw_breakpoint: SwBreakpointOps, support_hw_breakpoint: HwBreakpointOps, support_hw_watchpoint: HwWatchpointOps, }
}

/// The library decides which breakpoints get a debug register, so both kinds are one here.
macro_rules! breakpoints {
    ($($kind:ident: $add:ident, $remove:ident;)*) => {$(
        impl $kind for Guest {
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

/// x86 cannot watch for reads alone.
fn watchpoint(address: u64, len: u64, kind: WatchKind) -> Option<Trap> {
    let len = len.try_into().ok()?;
    match kind {
        WatchKind::Write => Some(Trap::Write { address, len }),
        WatchKind::ReadWrite => Some(Trap::Access { address, len }),
        WatchKind::Read => None,
    }
}

impl HwWatchpoint for Guest {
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
