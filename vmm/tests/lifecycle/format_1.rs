//! States of format 1, which every release must restore. Their files never change.
//!
//! Each is the tiny guest on the software processor, with the mark 42. Between them they have one
//! of every device, and a disk starts with `format 1`. A line of a file is an offset and the bytes there, in hex; the rest
//! is zeros.

mod shapes;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use quoll_vmm::custom::*;
use quoll_vmm::*;

use crate::lab::{Console, Lab, mark};

fn unpack(lab: &Lab, name: &str, text: &str) {
    let file = File::create(lab.path(name)).unwrap();
    for (offset, hex) in text.lines().map(|line| line.split_once(' ').unwrap()) {
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        let bytes = Vec::from_iter((0..hex.len()).step_by(2).map(byte));
        file.write_all_at(&bytes, u64::from_str_radix(offset, 16).unwrap()).unwrap();
    }
}

fn machine(lab: &Lab, drive: &Drive) -> (VmBuilder, Console) {
    let ports = VirtioSerial::new(2).unwrap();
    ports.add(VirtioPort::console(Chardev::null())).unwrap();
    let machine = (lab.machine().memory_mib(4).cpus(2).keyboard(true))
        .device(Disk::on(drive))
        .device(Nic::new(Hub::default().port().unwrap()))
        .device(Share::new(lab.path(""), "share"))
        .device(ports)
        .device(Entropy::new())
        .device(Balloon::new().unwrap())
        .device(PanicNotifier::port())
        .device(PanicNotifier::pci())
        .device(Watchdog::new());
    Console::attach(machine)
}

fn check(lab: &Lab, vm: &Vm, mut console: Console, drive: &Drive) {
    vm.resume().unwrap();
    console.echo();
    assert_eq!(mark(vm), 42);
    // A temporary overlay can be seen only in its base.
    _ = drive.commit();
    lab.img("convert -U a flat");
    assert!(std::fs::read(lab.path("flat")).unwrap().starts_with(b"format 1"));
}

#[test]
fn a_file_is_restored() {
    let lab = Lab::new(Accel::Software);
    unpack(&lab, "state", include_str!("format_1/file.hex"));
    let drive = Drive::options().snapshot(true).open(lab.path("a")).unwrap();
    let (builder, console) = machine(&lab, &drive);
    let vm = builder.build_clone(&Snapshot::open(lab.path("state")).unwrap()).unwrap();
    check(&lab, &vm, console, &drive);
}

#[test]
fn a_snapshot_in_an_image_is_restored() {
    let lab = Lab::new(Accel::Software);
    unpack(&lab, "a", include_str!("format_1/image.hex"));
    let drive = Drive::options().open(lab.path("a")).unwrap();
    let (builder, console) = machine(&lab, &drive);
    let vm = builder.build().unwrap();
    vm.internal_snapshots().load("first").unwrap();
    check(&lab, &vm, console, &drive);
}

/// A virtio device of a program's own, whose state is one number.
struct Keeper(Arc<AtomicU8>);

impl VirtioModel for Keeper {
    fn layout(&self) -> VirtioLayout {
        VirtioLayout::new(4, 1)
    }

    fn serve(&mut self, _: usize, _: &mut Request<'_>) -> std::io::Result<Served> {
        Ok(Served::Done)
    }
}

impl DeviceState for Keeper {
    type Saved = u8;

    fn reset(&mut self) {}

    fn save(&self) -> Result<Vec<u8>, String> {
        Ok(vec![self.0.load(Ordering::SeqCst)])
    }

    fn decode(&self, bytes: &[u8]) -> Result<u8, String> {
        bytes.first().copied().ok_or("no number".into())
    }

    fn restore(&mut self, saved: u8) {
        self.0.store(saved, Ordering::SeqCst);
    }
}

#[test]
fn a_file_with_the_other_devices_is_restored() {
    let (lab, number) = (Lab::new(Accel::Software), Arc::<AtomicU8>::default());
    let machine = (lab.machine().memory_mib(4))
        .device(Vsock::new(3).unwrap())
        .device(SharedMemory::new(tempfile::tempfile().unwrap(), 4096))
        .device(Device::virtio("keeper", Keeper(Arc::clone(&number))))
        .device(Device::from(Entropy::new()).mmio());
    unpack(&lab, "state", include_str!("format_1/others.hex"));
    let (builder, mut console) = Console::attach(machine);
    let vm = builder.build_clone(&Snapshot::open(lab.path("state")).unwrap()).unwrap();
    vm.resume().unwrap();
    console.echo();
    assert_eq!((mark(&vm), number.load(Ordering::SeqCst)), (42, 7));
}
