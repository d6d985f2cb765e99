//! Virtio over PCI, without the legacy interface.

mod interrupt;
mod layout;
mod registers;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use quoll_devices::bus::read_block;
use quoll_devices::interrupt::{IrqPin, Wiring};
use quoll_devices::lifecycle::Lifecycle;
use quoll_devices::pci::{BAR_COUNT, ConfigSpace, Msix, PciDevice};
use quoll_devices::state::{Restore, Saved};
use serde::{Deserialize, Serialize};

use self::interrupt::{PciInterrupt, SavedInterrupt};
use self::layout::{COMMON, DEVICE, ISR, MSIX, NOTIFY, NOTIFY_STRIDE, Window};
use super::common::{Common, SavedCommon};
use super::{Attachment, Selectors};
use crate::Device;
use crate::queue::Link;

struct State {
    config: ConfigSpace,
    common: Common,
    selectors: Selectors,
    /// The BAR address for which doorbells are attached.
    doorbells: Option<u64>,
    /// The guest has taken bus mastering away, as Linux does before a kexec.
    fenced: bool,
}

#[derive(Serialize, Deserialize)]
struct SavedPci {
    config: Vec<u8>,
    selectors: Selectors,
    fenced: bool,
    interrupt: SavedInterrupt,
    common: SavedCommon,
}

/// A virtio device as a PCI function.
pub struct VirtioPci {
    state: Mutex<State>,
    window: Window,
    // Kicks and interrupt acknowledgements use these without the lock.
    link: Arc<Link>,
    interrupt: Arc<PciInterrupt>,
    wiring: Arc<dyn Wiring>,
}

impl VirtioPci {
    /// Wraps `device` and starts its thread.
    pub fn new(device: Box<dyn Device>, site: Attachment, intx: IrqPin) -> io::Result<Self> {
        let identity = device.identity();
        let queues = identity.queue_sizes.len();
        let (mut config, window) = layout::config_space(&identity);
        let vectors = match identity.device_type {
            // Most of its many queues are idle, and would use up the guest's interrupt vectors.
            virtio_bindings::virtio_ids::VIRTIO_ID_CONSOLE => 2,
            _ => u16::try_from(queues + 1).map_err(io::Error::other)?,
        };
        let msix = Msix::new(&mut config, &site.wiring, vectors, 0, MSIX);
        let interrupt = Arc::new(PciInterrupt::new(msix, intx, queues));
        let common = Common::new(identity, device, &site, interrupt.clone())?;
        let link = Arc::clone(&common.link);
        let selectors = Selectors::default();
        let state = State { config, common, selectors, doorbells: None, fenced: false };
        Ok(Self { state: Mutex::new(state), window, link, interrupt, wiring: site.wiring })
    }

    /// Keeps the doorbells at the BAR's address while the device is active. Attaching is slow, and
    /// a guest moves a BAR many times before it uses it.
    fn follow_doorbells(&self, state: &mut State) {
        let [bar, ..] = state.config.mapped_bars();
        self.move_doorbells(state, bar.filter(|_| state.common.is_active()).map(|bar| bar.start));
    }

    fn move_doorbells(&self, state: &mut State, wanted: Option<u64>) {
        let old = std::mem::replace(&mut state.doorbells, wanted);
        if old == wanted {
            return;
        }
        let offsets = (u64::from(NOTIFY)..).step_by(NOTIFY_STRIDE as usize);
        for (kick, offset) in self.link.kicks.iter().zip(offsets) {
            old.inspect(|base| self.wiring.detach_doorbell(base + offset, kick));
            // Where two BARs overlap this fails, and the write reaches `write_bar` instead.
            wanted.inspect(|base| _ = self.wiring.attach_doorbell(base + offset, None, kick));
        }
    }
}

/// The region of the BAR that `offset` is in, and the offset within it.
fn region(offset: u64) -> (u32, u64) {
    let starts = [MSIX, NOTIFY, DEVICE, ISR];
    let start = starts.into_iter().find(|&start| offset >= start.into()).unwrap_or(COMMON);
    (start, offset - u64::from(start))
}

impl PciDevice for VirtioPci {
    fn read_config(&self, offset: u8, data: &mut [u8]) {
        let target = self.window.target(&self.state.lock().config, offset);
        let mut fetched = [0; 4];
        if let Some((at, len)) = target {
            self.read_bar(0, at, &mut fetched[..len]);
        }
        let config = &mut self.state.lock().config;
        target.inspect(|_| config.set(self.window.data(), &fetched));
        config.set_intx_status(self.interrupt.intx_pending());
        config.read(offset, data);
    }

    fn write_config(&self, offset: u8, data: &[u8]) {
        let mut state = self.state.lock();
        let was_master = state.config.is_bus_master();
        state.config.write(offset, data);
        self.interrupt.follow(&state.config);
        if was_master != state.config.is_bus_master() {
            state.fenced = was_master;
            if state.fenced { state.common.hold() } else { state.common.resume() }
        }
        self.follow_doorbells(&mut state);
        if let Some((at, len)) = self.window.target(&state.config, offset) {
            let value: [u8; 4] = state.config.get(self.window.data());
            drop(state);
            self.write_bar(0, at, &value[..len]);
        }
    }

    fn mapped_bars(&self) -> [Option<Range<u64>>; BAR_COUNT] {
        self.state.lock().config.mapped_bars()
    }

    fn read_bar(&self, _bar: usize, offset: u64, data: &mut [u8]) {
        data.fill(0);
        match region(offset) {
            (COMMON, offset) => {
                let State { common, selectors, .. } = &mut *self.state.lock();
                read_block(&selectors.block(common, &self.interrupt), offset, data);
            }
            (ISR, 0) => read_block(&[self.interrupt.acknowledge()], 0, data),
            (DEVICE, offset) => self.state.lock().common.identity.config.read(offset, data),
            (MSIX, offset) => self.interrupt.with_msix(|msix| msix.read(offset, data)),
            _ => {}
        }
    }

    fn write_bar(&self, _bar: usize, offset: u64, data: &[u8]) {
        match region(offset) {
            (COMMON, offset) => {
                let state = &mut *self.state.lock();
                state.selectors.write(&mut state.common, &self.interrupt, offset, data);
                self.follow_doorbells(state);
            }
            (DEVICE, offset) => self.state.lock().common.write_config(offset, data),
            (NOTIFY, offset) => {
                let queue = offset / u64::from(NOTIFY_STRIDE);
                self.link.kick(usize::try_from(queue).unwrap_or(usize::MAX));
            }
            (MSIX, offset) => self.interrupt.with_msix(|msix| msix.write(offset, data)),
            _ => {}
        }
    }
}

impl Lifecycle for VirtioPci {
    fn pause(&self) -> io::Result<()> {
        self.state.lock().common.pause()
    }

    fn resume(&self) {
        let mut state = self.state.lock();
        if !state.fenced {
            state.common.resume();
        }
    }

    fn reset(&self) {
        let mut state = self.state.lock();
        state.common.reset(None);
        state.config.reset();
        (state.selectors, state.fenced) = (Selectors::default(), false);
        self.interrupt.reset();
        self.interrupt.with_msix(Msix::reset);
        self.interrupt.follow(&state.config);
        self.follow_doorbells(&mut state);
    }

    fn save(&self) -> Result<Saved, String> {
        let mut state = self.state.lock();
        let (common, config, interrupt) =
            (state.common.save()?, state.config.save(), self.interrupt.save());
        let State { selectors, fenced, .. } = *state;
        Ok(Saved::new(1, &SavedPci { config, selectors, fenced, interrupt, common }))
    }

    fn prepare(&self, saved: &Saved) -> Result<Restore<'_>, String> {
        let SavedPci { config, selectors, fenced, interrupt, common } = saved.read(1)?;
        let plan = self.state.lock().common.prepare(common)?;
        Ok(Box::new(move || {
            let mut state = self.state.lock();
            // What the device signals meanwhile is void, or is signalled again at the resume.
            self.interrupt.reset();
            state.common.restore(plan);
            state.config.write(0, &config);
            (state.selectors, state.fenced) = (selectors, fenced);
            self.interrupt.restore(&interrupt);
            self.interrupt.follow(&state.config);
            self.follow_doorbells(&mut state);
        }))
    }
}
