//! How the registry opens, describes and removes each kind of back end.

use super::backends::{Kind, Open, Table};
use super::{Registry, Tables};
use crate::devices::ImageAccess;
use crate::error::{Result, config_error};
use crate::spec::{ChardevSpec, DriveSpec, Model, NetworkBackend, NetworkSpec};
use crate::{Chardev, Drive, DriveOptions, Multiplexer, Network};

impl Kind for Drive {
    type SpecOf = DriveSpec;

    const NAME: &str = "drive";

    fn table(tables: &mut Tables) -> &mut Table<Self> {
        &mut tables.drives
    }

    fn open(spec: &DriveSpec, registry: &Registry) -> Result<Open<Self>> {
        let Some(path) = &spec.path else {
            return Err(config_error(
                "the drive has no path, and no open drive is attached for it",
            ));
        };
        let options = DriveOptions::from(spec.clone());
        let access = registry.lock().drives.image_access;
        let options = match access {
            ImageAccess::Normal => options,
            ImageAccess::Inactive => options.standby(true),
            ImageAccess::Overlay => options.snapshot(true),
        };
        Ok(options.open(path)?.into())
    }

    fn describe(&self) -> DriveSpec {
        self.spec()
    }

    fn refresh(&self, spec: &mut DriveSpec) {
        *spec = self.spec();
    }

    fn is_same(&self, other: &Self) -> bool {
        self.is(other)
    }

    fn is_closed(&self) -> bool {
        Drive::is_closed(self)
    }

    fn disconnect_users(tables: &mut Tables, id: &str) {
        for device in &mut tables.devices {
            if let Model::VirtioBlk(disk) = &mut device.spec.model
                && disk.drive == id
            {
                disk.drive.clear();
            }
        }
    }
}

impl Kind for Network {
    type SpecOf = NetworkSpec;

    const NAME: &str = "netdev";

    fn table(tables: &mut Tables) -> &mut Table<Self> {
        &mut tables.networks
    }

    fn open(spec: &NetworkSpec, registry: &Registry) -> Result<Open<Self>> {
        let NetworkBackend::HubPort { hub, network: uplink } = &spec.backend else {
            return Self::open_spec(spec, registry);
        };
        let hub = registry.lock().hubs.entry(*hub).or_default().clone();
        let Some(uplink) = uplink else {
            let port = hub.port()?;
            port.apply_link_state(spec)?;
            return Ok(port.into());
        };
        let handle = registry.open_entry::<Self>(uplink)?;
        Ok(Open { guard: Some(Box::new(hub.join(&handle)?)), multiplexer: None, handle })
    }

    fn describe(&self) -> NetworkSpec {
        self.spec()
    }

    fn refresh(&self, spec: &mut NetworkSpec) {
        // The link of such a port is described by the back end that it connects.
        if spec.uplink().is_none() {
            self.describe_link_state(spec);
        }
    }

    fn is_same(&self, other: &Self) -> bool {
        self.is(other)
    }

    fn dependency(spec: &NetworkSpec) -> Option<&str> {
        spec.uplink()
    }

    fn disconnect_users(tables: &mut Tables, id: &str) {
        tables.disconnect_nics(id);
        for entry in &mut tables.networks.entries {
            if let NetworkBackend::HubPort { network, .. } = &mut entry.spec.backend {
                network.take_if(|uplink| uplink == id);
            }
        }
    }
}

fn open_chardev(handle: Chardev, is_multiplexed: bool) -> Result<Open<Chardev>> {
    let mut multiplexer = None;
    if is_multiplexed {
        multiplexer = Some(Multiplexer::new(handle.clone())?);
    }
    Ok(Open { guard: None, multiplexer, handle })
}

impl Kind for Chardev {
    type SpecOf = ChardevSpec;

    const NAME: &str = "chardev";

    fn table(tables: &mut Tables) -> &mut Table<Self> {
        &mut tables.chardevs
    }

    fn open(spec: &ChardevSpec, registry: &Registry) -> Result<Open<Self>> {
        let take_fd = |name: &str| registry.take_fd(name).map_err(std::io::Error::other);
        open_chardev(Self::open(spec, take_fd)?, spec.multiplexed)
    }

    fn describe(&self) -> ChardevSpec {
        self.spec()
    }

    fn refresh(&self, _: &mut ChardevSpec) {}

    fn disconnect_users(tables: &mut Tables, id: &str) {
        let ports = tables.devices.iter_mut().filter_map(|device| match &mut device.spec.model {
            Model::VirtioPort(port) => Some(&mut port.chardev),
            _ => None,
        });
        for chardev in ports {
            chardev.take_if(|chardev| chardev == id);
        }
    }

    fn adopt(self, spec: &mut ChardevSpec) -> Result<Open<Self>> {
        let is_multiplexed = spec.multiplexed;
        *spec = self.describe();
        spec.multiplexed = is_multiplexed;
        open_chardev(self, is_multiplexed)
    }

    fn is_same(&self, _: &Self) -> bool {
        false
    }
}
