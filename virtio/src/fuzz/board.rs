//! A machine's buses with every kind of register on them, and no processor.

use std::sync::Arc;

use quoll_devices::arch::x86_64::{Keyboard, KeyboardReset, PciConfigPorts, Rtc};
use quoll_devices::bus::{Bus, BusDevice};
use quoll_devices::chardev::Port;
use quoll_devices::interrupt::IrqLine;
use quoll_devices::lifecycle::Lifecycle;
use quoll_devices::pci::{ECAM_SIZE, Ecam, Hotplug, PciDevice, PciRoot, Window};
use quoll_devices::power::{AcpiPower, PowerSwitch};
use quoll_devices::pvpanic::PvPanic;
use quoll_devices::serial::Serial;
use quoll_devices::testing::Recorder;
use quoll_devices::watchdog::Watchdog;
use quoll_fuzz::{Rng, mutate};
use vm_memory::{Bytes, GuestAddress};

use super::accesses;
use crate::balloon::{self, Balloon, Controls};
use crate::console::{Console, Panel};
use crate::net::{Cable, Net, NetOptions};
use crate::testing::{WRITE, attachment, encode};
use crate::transport::{VirtioMmio, VirtioPci};
use crate::{Device, Memory};

/// One bus serves for ports and for memory, since their addresses are far apart.
pub(super) const UART: u64 = 0x3f8;
pub(super) const RTC: u64 = 0x70;
pub(super) const KEYBOARD: u64 = 0x60;
pub(super) const CONFIG_PORTS: u64 = 0xcf8;
pub(super) const HOTPLUG: u64 = 0x610;
pub(super) const ECAM: u64 = 0xe000_0000;
pub(super) const WINDOW: u64 = 0xc000_0000;
/// An entropy device, and one of another kind. So it is in slots 1 and 2.
pub(super) const MMIO: [u64; 2] = [0xd000_0000, 0xd000_1000];
pub(super) const WATCHDOG_SLOT: u8 = 3;

/// Where every driver has its descriptor table, its available ring and its used ring.
pub(super) const RINGS: [u64; 3] = [0x1_0000, 0x2_0000, 0x3_0000];

pub(super) struct Board {
    pub(super) bus: Bus,
    pub(super) root: Arc<PciRoot>,
    memory: Memory,
    wiring: Arc<Recorder>,
    /// From slot 1 on.
    functions: Vec<Arc<dyn PciDevice>>,
    parts: Vec<Arc<dyn Lifecycle>>,
    keyboard: Arc<Keyboard>,
    power: Arc<AcpiPower>,
    hotplug: Arc<Hotplug>,
    at_power_on: Vec<(u64, u64)>,
    has_forged: bool,
}

fn other_device(rng: &mut Rng) -> Box<dyn Device> {
    match rng.u8(..3) {
        0 => Box::new(Console::new(Arc::new(Panel::new(2).unwrap()), |_, _| ())),
        1 => {
            let cable = Arc::new(Cable::new(Vec::new()).unwrap());
            Box::new(Net::new(cable, NetOptions::default()).unwrap())
        }
        _ => {
            let controls = Arc::new(Controls::new().unwrap());
            Box::new(Balloon::new(controls, balloon::Options::default(), drop))
        }
    }
}

impl Board {
    pub(super) fn new(rng: &mut Rng) -> Self {
        let (wiring, switch) = (Arc::<Recorder>::default(), Arc::new(drop) as PowerSwitch);
        let (site, line) = (attachment(wiring.clone()), |gsi| IrqLine::new(wiring.clone(), gsi));
        let root = Arc::new(PciRoot::new(WINDOW..WINDOW + (1 << 20), vec![line(16)]));
        let pci = |device| VirtioPci::new(device, site.clone(), root.intx_line(1).pin()).unwrap();
        let pvpanic = Arc::new(PvPanic::new(drop));
        let functions: Vec<Arc<dyn PciDevice>> = vec![
            Arc::new(pci(Box::new(crate::rng::Rng))),
            Arc::new(pci(other_device(rng))),
            Arc::new(Watchdog::new(|| ()).unwrap()),
            pvpanic.clone(),
        ];
        let mut parts: Vec<_> =
            functions.iter().map(|it| it.clone() as Arc<dyn Lifecycle>).collect();
        parts.push(root.clone());
        let mut bus = Bus::default();
        bus.insert("ecam", ECAM, ECAM_SIZE, Arc::new(Ecam(root.clone())));
        bus.insert("window", WINDOW, 1 << 20, Arc::new(Window(root.clone())));
        bus.insert("pvpanic", 0x505, 1, pvpanic);
        bus.insert("reset", 0x164, 1, Arc::new(KeyboardReset(switch.clone())));

        trait Part: BusDevice + Lifecycle {}
        impl<T: BusDevice + Lifecycle> Part for T {}
        let mut add = |start, len, part: Arc<dyn Part>| {
            bus.insert("part", start, len, part.clone());
            parts.push(part);
        };
        let keyboard = Arc::new(Keyboard::new(switch.clone(), line(1).pin()));
        let power = Arc::new(AcpiPower::new(switch.clone(), line(9).pin()));
        let hotplug = Arc::new(Hotplug::new(root.clone(), drop));
        add(KEYBOARD, 5, keyboard.clone());
        add(0x600, 4, power.clone());
        add(HOTPLUG, Hotplug::SIZE.into(), hotplug.clone());
        add(UART, 8, Arc::new(Serial::new(Port::new().unwrap(), line(4).pin())));
        add(RTC, 2, Arc::new(Rtc::new(line(8).pin(), super::mostly(rng, 2, 0)).unwrap()));
        add(CONFIG_PORTS, 8, Arc::new(PciConfigPorts::new(root.clone(), switch)));
        for (at, device) in MMIO.into_iter().zip([Box::new(crate::rng::Rng), other_device(rng)]) {
            let gsi = 5 + u32::from(at == MMIO[1]);
            let device = VirtioMmio::new(device, site.clone(), at, line(gsi).pin()).unwrap();
            add(at, VirtioMmio::SIZE.into(), Arc::new(device));
        }
        let (memory, at_power_on, has_forged) = (site.memory, Vec::new(), false);
        let mut board = Self {
            bus,
            root,
            memory,
            wiring,
            functions,
            parts,
            keyboard,
            power,
            hotplug,
            at_power_on,
            has_forged,
        };
        board.reset();
        board.at_power_on = board.registers();
        board.resume();
        board
    }

    pub(super) fn read(&self, address: u64, len: usize) -> u64 {
        let mut data = [0; 8];
        self.bus.read(address, &mut data[..len]);
        u64::from_le_bytes(data)
    }

    pub(super) fn write(&self, address: u64, len: usize, value: u64) {
        self.bus.write(address, &value.to_le_bytes()[..len]);
    }

    /// Makes `count` requests for 16 bytes, in all, in every queue.
    pub(super) fn offer(&self, count: u16) {
        let table = encode(&[(0x4_0000, 16, WRITE, 0)]);
        self.memory.write_slice(&table, GuestAddress(RINGS[0])).unwrap();
        self.memory.write_obj([0, count, 0], GuestAddress(RINGS[1])).unwrap();
    }

    fn pause(&self) {
        self.parts.iter().for_each(|part| part.pause().unwrap());
    }

    fn resume(&self) {
        self.parts.iter().for_each(|part| part.resume());
    }

    fn fill_slots(&self) {
        let empty = (1..).zip(&self.functions).filter(|(slot, _)| !self.root.is_filled(*slot));
        empty.for_each(|(slot, function)| self.root.insert(slot, function.clone()));
    }

    /// Leaves it paused.
    fn reset(&self) {
        self.fill_slots();
        self.pause();
        self.parts.iter().for_each(|part| part.reset());
        // A device's thread does its share of a reset a little later.
        self.pause();
    }

    /// Saves and restores every part.
    pub(super) fn reload(&self) {
        self.pause();
        for part in &self.parts {
            part.prepare(&part.save().unwrap()).expect("a part takes its own state")();
        }
        self.resume();
    }

    /// Restores one part from a spoiled state, unless it refuses that.
    pub(super) fn forge(&mut self, rng: &mut Rng) {
        self.pause();
        let part = &self.parts[rng.usize(..self.parts.len())];
        let saved = part.save().unwrap();
        let restore = (0..8).find_map(|_| {
            let mut forged = saved.clone();
            mutate(rng, forged.bytes_mut());
            part.prepare(&forged).ok()
        });
        self.has_forged |= restore.map(|restore| restore()).is_some();
        self.resume();
    }

    /// Does something on the host's side.
    pub(super) fn stir(&self, rng: &mut Rng) {
        match rng.u8(..5) {
            0 => self.keyboard.press_ctrl_alt_delete(),
            1 => self.power.raise(rng.u8(1..8)),
            2 => self.hotplug.ask_to_leave(rng.u8(1..32)),
            3 => self.fill_slots(),
            _ => {
                self.reset();
                self.resume();
            }
        }
    }

    /// Those that a reset must put back, each with its address. The devices' own come last.
    fn registers(&self) -> Vec<(u64, u64)> {
        let words = |start: u64, len: u64| (start..start + len).step_by(4).map(|at| (at, 4));
        let bars = [WINDOW, WINDOW + 0x8000];
        let mut all: Vec<_> = (0..5).flat_map(|slot| words(ECAM + (slot << 15), 256)).collect();
        // A configuration's generation only ever counts on.
        all.extend(bars.iter().flat_map(|bar| words(*bar, 0x14).chain(words(bar + 0x18, 0x20))));
        all.extend(bars.iter().flat_map(|bar| words(bar + 0x4000, 0x50).chain([(bar + 0x14, 1)])));
        all.extend(MMIO.iter().flat_map(|at| words(*at, 0xfc)));
        all.extend(words(HOTPLUG, 12).chain(words(CONFIG_PORTS, 4)));
        all.extend((UART..UART + 8).chain([KEYBOARD + 4, 0x603]).map(|port| (port, 1)));
        if !self.has_forged {
            // Of these, a state also has the host's side.
            all.extend(words(bars[1] + 0x2000, 20).chain(words(MMIO[1] + 0x100, 20)));
        }
        all.into_iter().map(|(address, len)| (address, self.read(address, len))).collect()
    }

    /// Asserts that a reset leaves it as new, and that both transports then carry a request.
    pub(super) fn prove(&self) {
        self.reset();
        assert_eq!(self.wiring.record.lock().high.first(), None, "a line is still high");
        for (now, first) in self.registers().iter().zip(&self.at_power_on) {
            assert_eq!(now, first, "at {:#x}", now.0);
        }
        self.resume();
        self.memory.write_slice(&[0; 4096], GuestAddress(RINGS[1])).unwrap();
        self.offer(1);
        for (script, gsi) in
            [(accesses::start_pci(1, WINDOW), 16), (accesses::start_mmio(MMIO[0]), 5)]
        {
            self.memory.write_obj([0_u32; 3], GuestAddress(RINGS[2])).unwrap();
            script.into_iter().for_each(|(address, len, value)| self.write(address, len, value));
            self.wiring.wait(|record| record.high.contains(&gsi));
            let used: [u32; 3] = self.memory.read_obj(GuestAddress(RINGS[2])).unwrap();
            assert_eq!((used[0] >> 16, used[2]), (1, 16));
        }
    }
}
