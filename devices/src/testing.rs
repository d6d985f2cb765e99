//! An accelerator's stand-in for tests of devices.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use vmm_sys_util::eventfd::EventFd;

use crate::interrupt::{IrqLine, MsiMessage, MsiSender, Wiring};

/// What devices have done to a [`Recorder`].
#[derive(Default)]
pub struct Record {
    /// The lines that are high.
    pub high: BTreeSet<u32>,
    /// Every MSI so far.
    pub messages: Vec<MsiMessage>,
    /// The addresses that have a doorbell.
    pub doorbells: BTreeSet<u64>,
}

/// A [`Wiring`] that keeps a record.
#[derive(Default)]
pub struct Recorder {
    /// The record.
    pub record: Mutex<Record>,
    changed: Condvar,
}

impl Recorder {
    /// A recorder and one of its lines.
    pub fn line(gsi: u32) -> (Arc<Self>, IrqLine) {
        let recorder = Arc::<Self>::default();
        (recorder.clone(), IrqLine::new(recorder, gsi))
    }

    /// The level of a line.
    pub fn is_high(&self, gsi: u32) -> bool {
        self.record.lock().high.contains(&gsi)
    }

    /// Waits until `done` holds, and panics if it never does.
    #[track_caller]
    pub fn wait(&self, done: impl Fn(&Record) -> bool) {
        let mut record = self.record.lock();
        self.changed.wait_while_for(&mut record, |record| !done(record), Duration::from_secs(60));
        assert!(done(&record), "the interrupt never came");
    }
}

impl Wiring for Recorder {
    fn set_irq_level(&self, gsi: u32, high: bool) {
        let lines = &mut self.record.lock().high;
        _ = if high { lines.insert(gsi) } else { lines.remove(&gsi) };
        self.changed.notify_all();
    }

    fn msi_sender(self: Arc<Self>) -> Box<dyn MsiSender> {
        Box::new(self)
    }

    fn attach_doorbell(&self, address: u64, _: Option<u32>, _: &EventFd) -> io::Result<()> {
        self.record.lock().doorbells.insert(address);
        Ok(())
    }

    fn detach_doorbell(&self, address: u64, _: &EventFd) {
        self.record.lock().doorbells.remove(&address);
    }
}

impl MsiSender for Arc<Recorder> {
    fn send(&mut self, message: MsiMessage) {
        self.record.lock().messages.push(message);
        self.changed.notify_all();
    }
}
