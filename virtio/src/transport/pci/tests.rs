use quoll_devices::bus::BusDevice;
use quoll_devices::pci::{PciRoot, Window};
use quoll_devices::testing::Recorder;
use vm_memory::{Bytes, GuestAddress};

use super::*;
use crate::Memory;
use crate::rng::Rng;
use crate::testing::{WRITE, attachment, encode};

const BASE: u64 = 0xc000_0000;
const SLOT: u64 = 1 << 15;
const STATUS: u64 = 0x14;

/// An entropy device in slot 1, reached as a guest reaches it.
struct Rig {
    root: Arc<PciRoot>,
    wiring: Arc<Recorder>,
    memory: Memory,
}

impl Rig {
    fn new() -> Self {
        let (wiring, line) = Recorder::line(16);
        let site = attachment(wiring.clone());
        let memory = site.memory.clone();
        let device = VirtioPci::new(Box::new(Rng), site, line.pin());
        let root = Arc::new(PciRoot::new(BASE..BASE + (1 << 20), vec![line]));
        root.insert(1, Arc::new(device.unwrap()));
        root.reset();
        root.write_config(SLOT + 4, &[6]);
        Self { root, wiring, memory }
    }

    fn config(&self, offset: u64) -> u32 {
        let mut data = [0; 4];
        self.root.read_config(SLOT + offset, &mut data);
        u32::from_le_bytes(data)
    }

    /// The offset of the capability whose first dword, without its link, is `head`.
    fn capability(&self, head: u32) -> u64 {
        let mut offset = u64::from(self.config(0x34));
        while self.config(offset) & !0xff00 != head {
            offset = u64::from(self.config(offset) >> 8 & 0xff);
            assert_ne!(offset, 0);
        }
        offset
    }

    fn read(&self, offset: u64, len: usize) -> u64 {
        let mut data = [0; 8];
        Window(self.root.clone()).read(offset, &mut data[..len]);
        u64::from_le_bytes(data)
    }

    fn write(&self, offset: u64, len: usize, value: u64) {
        Window(self.root.clone()).write(offset, &value.to_le_bytes()[..len]);
    }

    fn bring_up(&self, used_ring: u64) {
        for (offset, len, value) in [
            (0x08, 4, 1),
            (0x0c, 4, 1),
            (STATUS, 1, 11),
            (0x20, 4, 0x1000),
            (0x28, 4, 0x2000),
            (0x30, 4, used_ring),
            (0x34, 4, used_ring >> 32),
            (0x1c, 2, 1),
            (STATUS, 1, 15),
        ] {
            self.write(offset, len, value);
        }
    }

    fn request(&self, number: u16) {
        self.memory.write_slice(&encode(&[(0x4000, 8, WRITE, 0)]), GuestAddress(0x1000)).unwrap();
        self.memory.write_obj(number, GuestAddress(0x2002)).unwrap();
        self.write(NOTIFY.into(), 2, 0);
    }
}

#[test]
fn intx_is_high_until_the_isr_is_read_and_obeys_its_mask() {
    let rig = Rig::new();
    assert_eq!((rig.config(0), rig.config(0x3c)), (0x1044_1af4, 0x0110));
    rig.bring_up(0x3000);
    rig.request(1);
    rig.wiring.wait(|record| record.high.contains(&16));
    rig.root.write_config(SLOT + 5, &[4]);
    assert_eq!((rig.wiring.is_high(16), rig.config(4) >> 19 & 1), (false, 1));
    rig.root.write_config(SLOT + 5, &[0]);
    assert!(rig.wiring.is_high(16));
    assert_eq!((rig.read(ISR.into(), 1), rig.wiring.is_high(16)), (1, false));
}

#[test]
fn msix_replaces_intx_and_refuses_a_vector_it_lacks() {
    let rig = Rig::new();
    rig.root.write_config(SLOT + rig.capability(0x0001_0011) + 3, &[0x80]);
    rig.write(u64::from(MSIX) + 16, 8, 0xfee0_0000);
    rig.write(u64::from(MSIX) + 24, 8, 0x41);
    rig.write(0x1a, 2, 2);
    assert_eq!(rig.read(0x1a, 2), 0xffff);
    rig.write(0x1a, 2, 1);
    rig.bring_up(0x3000);
    rig.request(1);
    rig.wiring.wait(|record| record.messages.iter().any(|message| message.data == 0x41));
    assert!(!rig.wiring.is_high(16));
}

#[test]
fn doorbells_follow_the_bar_while_the_device_is_active() {
    let rig = Rig::new();
    let doorbells = || Vec::<u64>::from_iter(rig.wiring.record.lock().doorbells.clone());
    assert!(doorbells().is_empty());
    rig.bring_up(0x3000);
    assert_eq!(doorbells(), [BASE + 0x3000]);
    rig.root.write_config(SLOT + 0x10, &0xc001_0000_u32.to_le_bytes());
    assert_eq!(doorbells(), [BASE + 0x1_3000]);
    assert_eq!((rig.read(STATUS, 1), rig.read(0x1_0000 + STATUS, 1)), (0, 15));
    rig.root.reset();
    assert_eq!((doorbells(), rig.read(STATUS, 1), rig.read(0x12, 2)), (vec![], 0, 1));
}

#[test]
fn a_bad_set_up_is_refused_and_a_reset_mends_it() {
    let rig = Rig::new();
    rig.write(STATUS, 1, 11);
    assert_eq!(rig.read(STATUS, 1), 3, "virtio 1.0 was not accepted");
    for used_ring in [1 << 32, 0x3001, u64::MAX - 3] {
        rig.write(STATUS, 1, 0);
        rig.bring_up(used_ring);
        assert_eq!((rig.read(STATUS, 1), rig.read(ISR.into(), 1)), (15 | 64, 2));
    }
    rig.write(STATUS, 1, 0);
    rig.bring_up(0x3000);
    assert_eq!(rig.read(STATUS, 1), 15);
}

#[test]
fn without_bus_mastering_memory_is_left_alone() {
    let rig = Rig::new();
    rig.bring_up(0x3000);
    rig.root.write_config(SLOT + 4, &[2]);
    rig.request(1);
    rig.root.resume();
    rig.root.pause().unwrap();
    assert_eq!(rig.memory.read_obj::<u16>(GuestAddress(0x3002)).unwrap(), 0);
    rig.root.write_config(SLOT + 4, &[6]);
    rig.wiring.wait(|record| record.high.contains(&16));
}

#[test]
fn the_bar_is_reached_through_configuration_space() {
    let rig = Rig::new();
    let window = SLOT + rig.capability(0x0514_0009);
    rig.root.write_config(window + 8, &[0x14]);
    rig.root.write_config(window + 12, &[1]);
    rig.root.write_config(window + 16, &[3]);
    assert_eq!(rig.read(STATUS, 1), 3);
    rig.root.write_config(window + 8, &[0x18]);
    assert_eq!(rig.config(window - SLOT + 16), 8);
}
