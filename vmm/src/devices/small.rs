//! Devices with no back end to choose.

use std::sync::Arc;

use quoll_devices::pvpanic::{Crash, PvPanic};
use quoll_virtio::rng::Rng;

use super::{Hardware, Model, Site};
use crate::error::{Context, ErrorKind, Result};
use crate::report::Notice;
use crate::{EventKind, Trigger};

/// A source of random numbers, fed by the host's kernel.
///
/// ```
/// # let vm = quoll_vmm::Vm::builder().accel(quoll_vmm::Accel::Software).build()?;
/// let id = vm.plug(quoll_vmm::Entropy::new())?;
/// assert_eq!(vm.devices(), [id]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Entropy {}

impl Entropy {
    /// The device.
    pub fn new() -> Self {
        Self {}
    }
}

impl Model for Entropy {
    fn open(self: Box<Self>, _: &Site) -> Result<Hardware> {
        Ok(Hardware::virtio("virtio-rng", Rng))
    }
}

into_device!(Entropy);

/// QEMU's pvpanic device, through which the guest's kernel sets off [`Trigger::Panic`].
///
/// ```
/// use quoll_vmm::{Action, PanicNotifier, Trigger, Vm};
///
/// let vm = Vm::builder()
/// #   .accel(quoll_vmm::Accel::Software)
///     .device(PanicNotifier::port())
///     .on(Trigger::Panic, Action::Pause)
///     .build()?;
/// assert!(vm.regions()?.iter().any(|region| region.is_ports && region.range.contains(&0x505)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct PanicNotifier {
    on_pci: bool,
}

impl PanicNotifier {
    /// At port 0x505, for Linux's `pvpanic-mmio` driver.
    pub fn port() -> Self {
        Self { on_pci: false }
    }

    /// As a PCI function, for Linux's `pvpanic-pci` driver.
    pub fn pci() -> Self {
        Self { on_pci: true }
    }
}

impl Model for PanicNotifier {
    fn open(self: Box<Self>, site: &Site) -> Result<Hardware> {
        let reporter = site.reporter.clone();
        let device = PvPanic::new(move |crash| match crash {
            Crash::Panicked => reporter.post(Notice::Trigger(Trigger::Panic)),
            Crash::Handled => reporter.emit(EventKind::CrashKernelStarted),
        });
        Ok(if self.on_pci {
            Hardware::Pci("pvpanic", Arc::new(device))
        } else {
            Hardware::PanicPort(device.into())
        })
    }
}

into_device!(PanicNotifier);

/// Intel's 6300ESB watchdog, which sets off [`Trigger::Watchdog`] when the guest lets it run out.
///
/// ```
/// use quoll_vmm::{Action, Trigger, Vm, Watchdog};
///
/// let vm = Vm::builder()
/// #   .accel(quoll_vmm::Accel::Software)
///     .device(Watchdog::new())
///     .on(Trigger::Watchdog, Action::Fail)
///     .build()?;
/// // The guest finds it as 8086:25ab.
/// assert_eq!(vm.pci_functions()?[1].header[..4], [0x86, 0x80, 0xab, 0x25]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Watchdog {}

impl Watchdog {
    /// The device.
    pub fn new() -> Self {
        Self {}
    }
}

impl Model for Watchdog {
    fn open(self: Box<Self>, site: &Site) -> Result<Hardware> {
        let reporter = site.reporter.clone();
        let bite = move || reporter.post(Notice::Trigger(Trigger::Watchdog));
        let device = quoll_devices::watchdog::Watchdog::new(bite);
        Ok(Hardware::Pci(
            "i6300esb",
            Arc::new(device.context(ErrorKind::Host, "cannot start the watchdog")?),
        ))
    }
}

into_device!(Watchdog);
