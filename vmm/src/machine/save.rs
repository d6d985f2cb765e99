//! Saving the state of a paused machine's vCPUs and devices, and restoring it.
//!
//! The RAM and the disks are the caller's to save and restore, since each kind of snapshot and
//! migration moves them differently.

use std::sync::Arc;

use quoll_base::snapshot::RestoreFn;
use quoll_devices::lifecycle::Lifecycle;
use quoll_devices::power::GED_EVENT_VMGENID;

use super::Machine;
use crate::arch::{GuestCpuid, cpuid};
use crate::error::{Context, ErrorKind, Result, state_error};
use crate::snapshot::{Description, DiskDescription, FileStamp, MachineState, Origin};
use crate::{Accel, Drive};

/// A device, with the key of its section in a snapshot.
type Section = (String, Arc<dyn Lifecycle>);

impl Machine {
    /// Returns every device that has state. The PCI functions come before their bus.
    fn sections(&self) -> Vec<Section> {
        let mut sections: Vec<Section> = Vec::new();
        for device in self.devices.attached() {
            if let Some((_, function)) = &device.function {
                sections.push((device.section.clone(), function.clone()));
            }
        }
        sections.sort_by(|a, b| a.0.cmp(&b.0));
        sections.extend(self.board.devices.iter().cloned());
        sections
    }

    /// Returns each disk's section key and drive, in the order of a snapshot's description.
    fn disks(&self) -> Vec<(String, Drive)> {
        let devices = self.devices.attached();
        let disks =
            devices.iter().filter_map(|disk| Some((disk.section.clone(), disk.drive()?.clone())));
        let mut disks = Vec::from_iter(disks);
        disks.sort_by(|a, b| a.0.cmp(&b.0));
        disks
    }

    /// Returns the drives in the order of a snapshot's description.
    pub(crate) fn drives_in_snapshot_order(&self) -> Vec<Drive> {
        self.disks().into_iter().map(|(_, drive)| drive).collect()
    }

    /// Returns the description of this machine that is stored in a snapshot.
    pub(crate) fn describe(&self, origin: Origin) -> Description {
        let describe_disk = |(section, drive): (String, Drive)| DiskDescription {
            section,
            size: drive.size(),
            is_temporary: drive.is_temporary(),
            file: FileStamp::of(&drive.path()),
        };
        let accelerator = match self.accelerator.kind() {
            Some(Accel::Software) => "tcg",
            Some(_) => "kvm",
            None => "none",
        };
        let topology = self.vcpus.topology;
        Description {
            origin,
            accelerator: accelerator.into(),
            ram: self.ram.size(),
            topology: [topology.sockets, topology.cores, topology.threads],
            cpuid: self.accelerator.cpuid().map(GuestCpuid::current).unwrap_or_default(),
            sections: self.sections().into_iter().map(|(name, _)| name).collect(),
            disks: self.disks().into_iter().map(describe_disk).collect(),
        }
    }

    /// Describes what this machine can restore: its own shape, with every CPU feature that a
    /// restored guest could be given.
    pub(crate) fn describe_as_target(&self) -> Description {
        let cpuid = self.accelerator.cpuid().map(GuestCpuid::restorable).unwrap_or_default();
        Description { cpuid, ..self.describe(Origin::Copy) }
    }

    /// Fails if a snapshot of the guest as it is now would be damaged.
    pub(crate) fn check_can_save(&self) -> Result<()> {
        // A saved guest would keep a debugger's INT3 instructions for ever.
        if !self.breakpoints.is_empty() {
            let message = "a debugger has breakpoints in the guest's memory; remove them first";
            return Err(state_error(message));
        }
        self.ram.check_intact()
    }

    /// Fails if a snapshot at `path` would replace an image, or a file that a checkpoint needs.
    pub(crate) fn check_can_replace(&self, path: &std::path::Path) -> Result<()> {
        self.devices.check_not_an_image(path)?;
        for chain in [&self.ram.baseline, &self.ram.restored_chain].into_iter().flatten() {
            chain.check_not_a_parent(path)?;
        }
        Ok(())
    }

    /// Saves the machine. Its devices are quiesced, so nothing changes the interrupt controllers
    /// after they have been read.
    pub(crate) fn save(&self, was_running: bool) -> Result<MachineState> {
        self.check_can_save()?;
        let mut sections = Vec::new();
        for (name, device) in self.sections() {
            let saved = device.save().context(ErrorKind::State, &name)?;
            sections.push((name, saved));
        }
        let vcpus = (0..self.vcpus.topology.count()).map(|index| self.vcpus.get(index)?.save());
        let vcpus = vcpus.collect::<Result<_>>()?;
        let accelerator = self.accelerator.save()?;
        let has_guest = self.bootloader.has_guest;
        Ok(MachineState { was_running, has_guest, accelerator, vcpus, sections })
    }

    /// Fails if the machine cannot restore this state. The guest may be running.
    pub(crate) fn check_can_restore(
        &self,
        description: &Description,
        state: &MachineState,
    ) -> Result<()> {
        description.check(&self.describe_as_target())?;
        self.ram.backing.check_exclusive()?;
        if state.vcpus.len() != self.vcpus.topology.count() as usize {
            return Err(state_error("the snapshot is damaged: wrong number of vCPUs"));
        }
        let checked = self.accelerator.check(&state.accelerator, &state.vcpus, &description.cpuid);
        checked.context(ErrorKind::State, "the processor")?;
        prepare_restores(&self.sections(), state).map(drop)
    }

    /// Discards the current guest. Afterwards nothing of it writes to the RAM, which can be replaced.
    pub(crate) fn discard_guest(&mut self) -> Result<()> {
        self.breakpoints = Default::default();
        self.devices.cancel_unplugs();
        self.vcpus.reset(None)
    }

    /// Restores a state that has passed the check, once the RAM and the disks have been restored.
    pub(crate) fn restore(
        &mut self,
        description: &Description,
        state: &MachineState,
    ) -> Result<()> {
        let sections = self.sections();
        let restores = prepare_restores(&sections, state)?;
        let common = self.accelerator.cpuid().map(|cpuid| cpuid.restore(&description.cpuid));
        let common = common.unwrap_or_default();
        for (index, saved) in (0..).zip(&state.vcpus) {
            let cpuid = cpuid::for_vcpu(&common, self.vcpus.topology, index);
            self.vcpus.get(index)?.restore(saved, cpuid)?;
        }
        // The interrupt controllers come after the vCPUs, since they may deliver interrupts to them.
        self.accelerator.restore(&state.accelerator)?;
        for restore in restores {
            restore();
        }
        for line in self.board.lines.values() {
            line.resync();
        }
        self.bootloader.has_guest = state.has_guest;
        // A migrated guest goes on in one place, so it keeps its generation ID.
        if !matches!(description.origin, Origin::Migration) && !self.ram.ranges.is_empty() {
            self.ram.renew_generation_id()?;
            self.board.power.raise(GED_EVENT_VMGENID);
        }
        Ok(())
    }
}

/// Has every device validate its section. Nothing changes until the returned closures are called.
fn prepare_restores<'a>(
    sections: &'a [Section],
    state: &MachineState,
) -> Result<Vec<RestoreFn<'a>>> {
    let mut restores = Vec::new();
    for (name, device) in sections {
        let Some((_, saved)) = state.sections.iter().find(|(saved_name, _)| saved_name == name)
        else {
            return Err(state_error(format_args!("{name}: the snapshot lacks its section")));
        };
        restores.push(device.prepare_restore(saved).context(ErrorKind::State, name)?);
    }
    Ok(restores)
}
