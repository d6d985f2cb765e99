//! From a plan to a VM with its monitors.

use quoll_vmm::{Vm, VmBuilder};

use super::chardevs::ChardevRef;
use super::{Plan, devices, machine};
use crate::Instance;
use crate::error::{Error, Result};
use crate::mux::Mux;

impl Plan {
    /// Opens all that the plan names and builds the VM. Its guest starts with [`Instance::run`].
    ///
    /// This waits for the clients of sockets that have `server=on` and not `wait=off`.
    pub fn launch(mut self) -> Result<Instance> {
        let mut builder = self.describe()?;
        self.add_default_serial()?;
        let mut chardevs = self.chardevs.open()?;
        let mut muxes = Vec::new();
        let mut claim = |user: ChardevRef| {
            let chardev = chardevs.claim("chardev", &user.id)?;
            if !user.escapes {
                return Ok(chardev);
            }
            let (mux, inner) = Mux::new(chardev)?;
            muxes.push(mux);
            Ok::<_, Error>(inner)
        };
        for serial in self.serials {
            builder = builder.serial(serial.map(&mut claim).transpose()?);
        }
        let monitors: Vec<_> = self.qmp.into_iter().map(claim).collect::<Result<_>>()?;
        chardevs.report_unused("chardev");
        self.backends.report_unused();

        let vm = builder.build()?;
        let muxes = muxes.into_iter().map(|mux| mux.start(vm.handle())).collect::<Result<_>>()?;

        Ok(Instance { vm, monitors, muxes, start_paused: self.start_paused })
    }

    fn describe(&mut self) -> Result<VmBuilder> {
        use std::mem::take;
        machine::accelerators(&self.accelerators).map_err(|error| error.about("-accel"))?;
        machine::machine(take(&mut self.machine)).map_err(|error| error.about("-machine"))?;
        let topology =
            machine::topology(take(&mut self.smp)).map_err(|error| error.about("-smp"))?;
        let mut builder =
            Vm::builder().topology(topology).cmdline(&self.append).reboot(!self.no_reboot);
        if let Some(size) =
            machine::memory(take(&mut self.memory)).map_err(|error| error.about("-m"))?
        {
            builder = builder.memory_bytes(size);
        }
        if let Some(initrd) = &self.initrd {
            builder = builder.initrd(initrd);
        }
        for (origin, params) in self.devices.drain(..).chain(self.drive_devices.drain(..)) {
            let device = devices::build(params, &mut self.backends);
            builder = builder.device(device.map_err(|error| error.about(origin))?);
        }
        let missing =
            "no kernel is given; Quoll has no firmware, so pass a Linux kernel with -kernel";
        let kernel = self.kernel.as_ref().ok_or_else(|| Error::new(missing))?;
        // The commonest slip is named before anything waits for a client.
        std::fs::metadata(kernel)
            .map_err(|error| Error::new(error).about(format!("kernel {}", kernel.display())))?;
        Ok(builder.kernel(kernel))
    }

    fn add_default_serial(&mut self) -> Result<()> {
        if self.no_defaults || !self.serials.is_empty() {
            return Ok(());
        }
        if !self.no_graphic && !self.no_display {
            log::warn!("Quoll has no display; add -nographic to see the guest's serial port here");
        }
        let form =
            if self.no_graphic && !self.chardevs.uses_stdio() { "mon:stdio" } else { "null" };
        self.serials.push(self.chardevs.shorthand(form.as_ref(), "serial0".into())?);
        Ok(())
    }
}
