//! The moment between a guest's eject and the control thread's hearing of it.

use std::io;
use std::sync::mpsc::{Receiver, Sender, channel};

use crate::custom::{DeviceState, PciLayout, PciModel};
use crate::{Accel, Device, Vm};

const SLOT: u8 = 5;

/// Tells of each pause.
struct Teller(Sender<()>);

impl PciModel for Teller {
    fn layout(&self) -> PciLayout {
        PciLayout::new(0x1234, 1)
    }

    fn read(&mut self, _: usize, _: u64, _: &mut [u8]) {}

    fn write(&mut self, _: usize, _: u64, _: &[u8]) {}

    fn pause(&mut self) -> io::Result<()> {
        self.0.send(()).map_err(io::Error::other)
    }
}

impl DeviceState for Teller {
    type Saved = ();

    fn reset(&mut self) {}

    fn save(&self) -> Result<Vec<u8>, String> {
        Ok(Vec::new())
    }

    fn decode(&self, _: &[u8]) -> Result<(), String> {
        Ok(())
    }

    fn restore(&mut self, (): ()) {}
}

fn running() -> (Receiver<()>, Vm) {
    let ((teller, pauses), kernel) = (channel(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&kernel, quoll_tiny_guest::elf(false)).unwrap();
    let machine = Vm::builder().accel(Accel::Software).kernel(kernel.path());
    let vm = machine.device(Device::pci("teller", Teller(teller)).slot(SLOT)).build().unwrap();
    vm.resume().map(|()| (pauses, vm)).unwrap()
}

fn eject_unheard(vm: &Vm) {
    let removed = vm.0.with_machine(|it| Ok(it.board.pci.as_ref().unwrap().root.remove(SLOT)));
    assert!(removed.unwrap());
}

fn device_count(vm: &Vm) -> usize {
    vm.0.reporter.device_ids().len()
}

#[test]
fn a_pause_reaches_the_device_and_a_reset_removes_it() {
    let (pauses, vm) = running();
    eject_unheard(&vm);
    pauses.try_iter().for_each(drop);
    vm.pause().unwrap();
    assert_eq!(pauses.try_iter().count(), 1);
    vm.reset().unwrap();
    assert_eq!(device_count(&vm), 0);
}

#[test]
fn a_state_that_has_the_device_is_refused() {
    let (_pauses, vm) = running();
    let snapshot = vm.snapshot().unwrap();
    vm.resume().unwrap();
    eject_unheard(&vm);
    let error = vm.restore(&snapshot).unwrap_err();
    assert!(error.to_string().contains("teller in PCI slot 5"), "{error}");
    assert_eq!((device_count(&vm), vm.state()), (0, crate::RunState::Running));
}
