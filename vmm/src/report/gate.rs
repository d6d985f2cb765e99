//! The gate at which vCPUs wait.

use std::collections::BTreeMap;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::{Notice, Reporter};
use crate::ErrorKind;
use crate::accel::Kick;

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

    /// Closes it, and waits until they have.
    pub(crate) fn clear(&self) {
        self.close();
        self.changed.wait_while(&mut self.state.lock(), |state| state.running > 0);
    }

    /// Tells their threads to end.
    pub(crate) fn end(&self) {
        self.give(Order::End);
    }

    /// Takes the means to stop the next vCPU.
    pub(crate) fn add(&self, kick: Kick) {
        self.state.lock().kicks.push(kick);
    }
}

/// Counts a thread as running.
pub(crate) struct Pass<'a>(&'a Reporter);

impl<'a> Pass<'a> {
    /// Waits for leave to run; `None` when the thread is to end.
    pub(crate) fn get(reporter: &'a Reporter, vcpu: u32) -> Option<Self> {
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
