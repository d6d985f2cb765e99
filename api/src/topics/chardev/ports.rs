//! virtio-serial controllers and their ports.

use quoll_vmm::{Chardev, EventKind, VirtioPort, VirtioSerial};

use super::Chardevs;
use crate::context::{Context, Inventory};
use crate::error::{Result, refuse};
use crate::qmp::event;
use crate::topics::Topic;
use crate::topics::device::{Build, Built, given_id, model};
use crate::wire::object;

pub(crate) const TOPIC: Topic = Topic {
    models: &[
        model!(virtio "virtio-serial", "a controller for consoles and named ports", controller),
        model!(other "virtconsole", "a console on virtio-serial", |build, properties| {
            port(build, properties, VirtioPort::console)
        }),
        model!(other "virtserialport", "a named port on virtio-serial", |build, properties| {
            port(build, properties, VirtioPort::new)
        }),
    ],
    events: &[event!("VSERPORT_CHANGE", changed)],
    release,
    ..Topic::EMPTY
};

pub(super) struct Controller {
    id: String,
    bus: String,
    handle: VirtioSerial,
}

/// Where a port is.
pub(super) struct Place {
    controller: String,
    number: u16,
    name: Option<String>,
}

object! {
    struct ControllerProperties {
        /// one more than the highest port number
        "max_ports" max_ports: Option<u16>,
    }
    struct PortProperties {
        chardev: Option<String>,
        /// by which the guest finds it
        name: Option<String>,
        /// its number on the controller
        nr: Option<u16>,
    }
    struct Change { id: String, open: bool, }
}

fn controller(build: &mut Build<'_>, properties: ControllerProperties) -> Result<Built> {
    let handle = VirtioSerial::new(properties.max_ports.unwrap_or(31))?;
    let chardevs = &mut build.inventory.chardevs;
    let bus = given_id(build.id).map(|id| format!("{id}.0")).unwrap_or_else(|| {
        chardevs.unnamed_controllers += 1;
        format!("virtio-serial-bus.{}", chardevs.unnamed_controllers - 1)
    });
    chardevs.controllers.push(Controller { id: build.id.into(), bus, handle: handle.clone() });
    Ok(Built::device(handle))
}

fn port(
    build: &mut Build<'_>,
    PortProperties { chardev, name, nr }: PortProperties,
    kind: fn(Chardev) -> VirtioPort,
) -> Result<Built> {
    let chardevs = &mut build.inventory.chardevs;
    // QEMU's search for a bus finds the newest controller first.
    let fits = |known: &&Controller| build.bus.as_ref().is_none_or(|bus| *bus == known.bus);
    let (controller, handle) = match (chardevs.controllers.iter().rfind(fits), &build.bus) {
        (Some(found), _) => (found.id.clone(), found.handle.clone()),
        (None, Some(bus)) => refuse!("Bus '{bus}' not found"),
        (None, None) => refuse!(
            "No 'virtio-serial-bus' bus found for device '{}'; add a virtio-serial before it",
            build.driver
        ),
    };
    if let Some(name) = &name
        && chardevs.ports.values().any(|place| place.name.as_ref() == Some(name))
    {
        refuse!("A port already exists by name {name}");
    }
    let chardev = chardev.map(|id| chardevs.claim(&id, build.id, false)).transpose()?;
    let port = kind(chardev.unwrap_or_else(Chardev::null)).id(build.id);
    let port = name.iter().fold(port, VirtioPort::name);
    let number = handle.add(nr.into_iter().fold(port, VirtioPort::number))?;
    chardevs.ports.insert(build.id.into(), Place { controller, number, name });
    if nr.is_none() {
        build.inventory.devices.chosen.push(("nr".into(), crate::wire::Wire::encode(&number)));
    }
    Ok(Built::Part(Box::new(move || handle.remove(number))))
}

/// A controller's ports go with it.
fn release(inventory: &mut Inventory, device: &str) {
    let chardevs = &mut inventory.chardevs;
    chardevs.ports.remove(device);
    chardevs.controllers.retain(|controller| controller.id != device);
    let orphans = chardevs.ports.iter().filter(|(_, place)| place.controller == device);
    for id in orphans.map(|(id, _)| id.clone()).collect::<Vec<_>>() {
        chardevs.ports.remove(&id);
        chardevs.release(&id);
        inventory.devices.list.retain(|entry| entry.id != id);
    }
}

impl Chardevs {
    /// False for a port that the guest does not have open.
    pub(super) fn is_open(&self, user: &str) -> bool {
        self.ports.get(user).is_none_or(|place| {
            let mut controllers = self.controllers.iter();
            controllers.any(|one| one.id == place.controller && one.handle.is_open(place.number))
        })
    }
}

fn changed(_: &Context, kind: &EventKind) -> Option<Change> {
    let (EventKind::PortOpened(id) | EventKind::PortClosed(id)) = kind else { return None };
    Some(Change { id: given_id(id)?.into(), open: matches!(kind, EventKind::PortOpened(_)) })
}
