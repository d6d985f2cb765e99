//! MSIs through irqfd, and the routing table that they need.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use kvm_bindings::{
    KVM_IRQ_ROUTING_IRQCHIP, KVM_IRQ_ROUTING_MSI, KVM_IRQCHIP_IOAPIC, KVM_IRQCHIP_PIC_MASTER,
    KVM_IRQCHIP_PIC_SLAVE, KvmIrqRouting, kvm_irq_routing_entry, kvm_irq_routing_irqchip,
    kvm_irq_routing_msi, kvm_msi,
};
use kvm_ioctls::VmFd;
use quoll_devices::event_loop::event_fd;
use quoll_devices::interrupt::{MsiMessage, MsiSender};
use vmm_sys_util::eventfd::EventFd;
use zerocopy::transmute;

use super::KvmVm;

const IOAPIC_PINS: u32 = 24;

/// The message of each GSI above the IOAPIC's.
#[derive(Default)]
pub(super) struct Routes(BTreeMap<u32, MsiMessage>);

impl Routes {
    fn free_gsi(&self) -> u32 {
        (IOAPIC_PINS..u32::MAX).find(|gsi| !self.0.contains_key(gsi)).unwrap_or(u32::MAX)
    }

    /// KVM takes only whole tables, so the fixed routes are given again each time.
    fn commit(&self, vm: &VmFd) -> io::Result<()> {
        let wire = |gsi, irqchip, pin| {
            let mut entry =
                kvm_irq_routing_entry { gsi, type_: KVM_IRQ_ROUTING_IRQCHIP, ..Default::default() };
            entry.u.irqchip = kvm_irq_routing_irqchip { irqchip, pin };
            entry
        };
        let msi = |(&gsi, message): (&u32, &MsiMessage)| {
            let [address_lo, address_hi]: [u32; 2] = transmute!(message.address);
            let mut entry =
                kvm_irq_routing_entry { gsi, type_: KVM_IRQ_ROUTING_MSI, ..Default::default() };
            entry.u.msi = kvm_irq_routing_msi {
                address_lo,
                address_hi,
                data: message.data,
                ..Default::default()
            };
            entry
        };
        let entries: Vec<_> = (0..IOAPIC_PINS)
            .map(|gsi| wire(gsi, KVM_IRQCHIP_IOAPIC, gsi))
            .chain((0..8).map(|gsi| wire(gsi, KVM_IRQCHIP_PIC_MASTER, gsi)))
            .chain((8..16).map(|gsi| wire(gsi, KVM_IRQCHIP_PIC_SLAVE, gsi - 8)))
            .chain(self.0.iter().map(msi))
            .collect();
        Ok(vm.set_gsi_routing(&KvmIrqRouting::from_entries(&entries).map_err(io::Error::other)?)?)
    }
}

/// A message that no processor takes is lost, as on a real bus.
pub(super) fn signal(vm: &VmFd, message: MsiMessage) {
    let [address_lo, address_hi]: [u32; 2] = transmute!(message.address);
    let _ =
        vm.signal_msi(kvm_msi { address_lo, address_hi, data: message.data, ..Default::default() });
}

struct Route {
    gsi: u32,
    event: EventFd,
    message: Option<MsiMessage>,
}

/// One vector. It is routed when it first fires, since a guest reprograms a vector several times
/// before that, and each new table waits for a grace period.
pub(super) struct IrqFd {
    vm: Arc<KvmVm>,
    route: Option<Route>,
}

impl IrqFd {
    pub(super) fn new(vm: Arc<KvmVm>) -> Self {
        Self { vm, route: None }
    }

    fn reroute(&mut self, message: MsiMessage) -> io::Result<&Route> {
        let (vm, mut routes) = (&self.vm.vm.fd, self.vm.routes.lock());
        let route = match &mut self.route {
            Some(route) => route,
            empty => {
                let route = Route { gsi: routes.free_gsi(), event: event_fd()?, message: None };
                vm.register_irqfd(&route.event, route.gsi)?;
                empty.insert(route)
            }
        };
        route.message = None;
        routes.0.insert(route.gsi, message);
        routes.commit(vm)?;
        route.message = Some(message);
        Ok(route)
    }
}

impl MsiSender for IrqFd {
    fn send(&mut self, message: MsiMessage) {
        let sent = match &self.route {
            Some(route) if route.message == Some(message) => route.event.write(1),
            _ => self.reroute(message).and_then(|route| route.event.write(1)),
        };
        if sent.is_err() {
            // Out of descriptors or routes: the slower way needs neither.
            signal(&self.vm.vm.fd, message);
        }
    }
}

impl Drop for IrqFd {
    fn drop(&mut self) {
        // Closing the eventfd detaches it.
        if let Some(route) = self.route.take() {
            self.vm.routes.lock().0.remove(&route.gsi);
        }
    }
}
