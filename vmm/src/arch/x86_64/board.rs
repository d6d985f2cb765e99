//! The devices that every machine has, and where they are plugged in.

use std::collections::BTreeMap;
use std::sync::Arc;

use quoll_devices::arch::x86_64::{KeyboardReset, PciConfigPorts, Rtc};
use quoll_devices::bus::Bus;
use quoll_devices::chardev::{Chardev, Port, Pump};
use quoll_devices::interrupt::{IrqLine, Wiring};
use quoll_devices::lifecycle::Lifecycle;
use quoll_devices::pci::{ECAM_SIZE, Ecam, PciRoot, Window};
use quoll_devices::power::{self, AcpiPower, PowerSwitch};
use quoll_devices::serial::{self, Serial};

use super::{acpi, layout};
use crate::Topology;
use crate::error::{Context, ErrorKind, Result};
use crate::machine::Buses;

pub(crate) struct Board {
    pub(crate) buses: Arc<Buses>,
    pub(crate) pci: Arc<PciRoot>,
    pub(crate) power: Arc<AcpiPower>,
    /// Everything with a life of its own, the PCI bus included.
    pub(crate) devices: Vec<Arc<dyn Lifecycle>>,
    pub(crate) pumps: Vec<Pump>,
    /// What describes the board to its guest, with the address of each part.
    pub(crate) firmware: Vec<(u64, Vec<u8>)>,
}

/// `mov al, 0xfe; out 0x64, al; jmp $`. Linux's last way to reboot is a jump into the firmware.
const RESET_CODE: [u8; 6] = [0xb0, 0xfe, 0xe6, 0x64, 0xeb, 0xfe];

impl Board {
    pub(crate) fn new(
        wiring: &Arc<dyn Wiring>,
        switch: &PowerSwitch,
        topology: Topology,
        serials: Vec<Option<Chardev>>,
    ) -> Result<Self> {
        if serials.len() > layout::SERIAL.len() {
            return Err(ErrorKind::Config.error("a VM has at most four serial ports"));
        }
        let mut lines = BTreeMap::new();
        let mut line =
            |gsi| lines.entry(gsi).or_insert_with(|| IrqLine::new(wiring.clone(), gsi)).clone();
        let (mut ports, mut mmio) = (Bus::default(), Bus::default());

        let window = layout::PCI_WINDOW;
        let pci = Arc::new(PciRoot::new(window.clone(), layout::PCI_IRQS.map(&mut line).collect()));
        mmio.insert(window.start, window.end - window.start, Arc::new(Window(pci.clone())));
        mmio.insert(layout::ECAM.start, ECAM_SIZE, Arc::new(Ecam(pci.clone())));
        let config_ports = PciConfigPorts::new(pci.clone(), switch.clone());
        ports.insert(layout::PCI_CONFIG_PORT.into(), 8, Arc::new(config_ports));
        ports.insert(layout::KEYBOARD_PORT.into(), 1, Arc::new(KeyboardReset(switch.clone())));

        let power = Arc::new(AcpiPower::new(switch.clone(), line(layout::POWER_IRQ).pin()));
        ports.insert(layout::POWER_PORT.into(), power::SIZE, power.clone());
        let rtc =
            Rtc::new(line(layout::RTC_IRQ).pin()).context(ErrorKind::Host, "cannot start the RTC");
        let rtc = Arc::new(rtc?);
        ports.insert(layout::RTC_PORT.into(), 2, rtc.clone());

        let mut devices: Vec<Arc<dyn Lifecycle>> = vec![pci.clone(), power.clone(), rtc];
        let (mut pumps, mut uarts) = (Vec::new(), Vec::new());
        for (number, chardev) in serials.into_iter().enumerate() {
            let (Some(chardev), (address, gsi)) = (chardev, layout::SERIAL[number]) else {
                continue;
            };
            let what = "cannot start a serial port";
            let port = Port::new().context(ErrorKind::Host, what)?;
            let uart = Arc::new(Serial::new(port.clone(), line(gsi).pin()));
            ports.insert(address.into(), serial::SIZE, uart.clone());
            devices.push(uart.clone());
            let pump = Pump::spawn(chardev, port, move || uart.port_changed());
            pumps.push(pump.context(ErrorKind::Host, what)?);
            uarts.push(number);
        }

        let tables = acpi::tables(topology, &uarts, &pci);
        let firmware = vec![(layout::ACPI, tables), (layout::RESET_VECTOR, RESET_CODE.to_vec())];
        Ok(Self { buses: Arc::new(Buses { ports, mmio }), pci, power, devices, pumps, firmware })
    }
}
