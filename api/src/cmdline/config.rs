//! `-config`, which starts a command line from a VM spec or a snapshot, and `-print-config`, which
//! turns a command line into a spec.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use quoll_vmm::spec::{ChardevBackend, MemoryFile, Model, NetworkBackend};
use quoll_vmm::{Snapshot, VmBuilder, VmSpec};

use super::Plan;
use crate::error::{Error, Result, bail};
use crate::inventory::machine::MachineType;
use crate::setup::sandbox::Confinement;
use crate::setup::{NOT_IN_SPEC, Setup};

const MAX_SPEC_BYTES: u64 = 1 << 20;

/// The options that are about the process, or about starting and watching a VM. A spec describes
/// only the VM.
const OPTIONS_OUTSIDE_SPEC: [&str; 14] = [
    "D",
    "S",
    "daemonize",
    "echr",
    "gdb",
    "incoming",
    "loadvm",
    "name",
    "pidfile",
    "run-with",
    "runas",
    "s",
    "sandbox",
    "trace",
];

/// Reads a spec from a JSON file, or from a snapshot, which is returned too.
fn read(path: &Path) -> Result<(VmSpec, Option<Snapshot>)> {
    let mut bytes = Vec::new();
    let file =
        File::open(path).and_then(|file| file.take(MAX_SPEC_BYTES + 1).read_to_end(&mut bytes));
    file.map_err(|error| Error::from(error).context(path.display()))?;
    if Snapshot::is_snapshot(&bytes) {
        let snapshot = Snapshot::open(path)?;
        let spec = snapshot.spec().map_err(|error| Error::from(error).context(path.display()))?;
        return Ok((spec, Some(snapshot)));
    }
    if bytes.len() as u64 > MAX_SPEC_BYTES {
        bail!(
            "{}: not a snapshot, and too large for a VM spec, which has at most 1 MiB",
            path.display()
        );
    }
    let Ok(text) = str::from_utf8(&bytes) else {
        bail!("{}: not a snapshot, and not UTF-8 text; a VM spec is JSON in UTF-8", path.display());
    };
    let spec =
        VmSpec::from_json(text).map_err(|error| Error::from(error).context(path.display()))?;
    Ok((spec, None))
}

/// Returns the names of the file descriptors that a spec refers to.
fn fd_names(spec: &VmSpec) -> Vec<String> {
    let mut names = Vec::new();
    let mut memory_files = Vec::from_iter(&spec.memory.file);
    for chardev in spec.chardevs.values() {
        if let ChardevBackend::Socket { fd } = &chardev.backend {
            names.push(fd.clone());
        }
    }
    for network in spec.networks.values() {
        match &network.backend {
            NetworkBackend::Socket { fd } => names.push(fd.clone()),
            NetworkBackend::TapFds { fds, .. } => names.extend(fds.iter().cloned()),
            _ => {}
        }
    }
    for device in &spec.devices {
        if let Model::IvshmemPlain { file, .. } = &device.model {
            memory_files.push(file);
        }
    }
    for file in memory_files {
        if let MemoryFile::Fd(name) = file {
            names.push(name.clone());
        }
    }
    names
}

impl Plan {
    pub(super) fn has_option(&self, name: &str) -> bool {
        self.options.iter().any(|given| given.option.names[0] == name)
    }

    /// Returns how many of a spec's first serial ports `-serial` and `-nographic` replace.
    fn replaced_serial_ports(&self, spec: &VmSpec) -> usize {
        let count = self.options.iter().filter(|given| given.option.names[0] == "serial").count();
        if count > 0 || !self.has_option("nographic") || self.has_option("nodefaults") {
            return count;
        }
        // The console takes the terminal, unless something else has that.
        let mut rest = spec.clone();
        rest.serial_ports = Vec::from_iter(spec.serial_ports.iter().skip(1).cloned());
        let is_terminal_taken = spec.chardevs.iter().any(|(id, chardev)| {
            matches!(chardev.backend, ChardevBackend::Stdio { .. }) && rest.uses_chardev(id)
        });
        usize::from(!is_terminal_taken)
    }

    /// Takes the serial ports out of a spec if options replace some. Returns the ports that are to
    /// follow the new ones.
    fn take_serial_ports(&self, spec: &mut VmSpec) -> Vec<Option<String>> {
        let count = self.replaced_serial_ports(spec).min(spec.serial_ports.len());
        if count == 0 {
            return Vec::new();
        }
        for id in Vec::from_iter(spec.serial_ports.drain(..count).flatten()) {
            if !spec.uses_chardev(&id) {
                spec.chardevs.remove(&id);
            }
        }
        std::mem::take(&mut spec.serial_ports)
    }

    /// Removes from a spec what the other options replace, instead of adding to.
    fn override_spec(&self, spec: &mut VmSpec) {
        if self.has_option("cpu") {
            spec.cpu.features.clear();
        }
        if self.has_option("snapshot") {
            for drive in spec.drives.values_mut() {
                drive.snapshot = true;
            }
        }
    }

    /// Returns the setup to which the options are applied: an empty one, or that of `-config`. If
    /// that names a snapshot, the VM is to be a clone of the snapshot, which is returned too.
    pub(super) fn initial_setup(&self, is_dry_run: bool) -> Result<(Setup, Option<Snapshot>)> {
        let configs = self.options.iter().filter(|given| given.option.names[0] == "config");
        let paths = Vec::from_iter(configs.filter_map(|given| given.value.as_deref()));
        let (mut spec, snapshot) = match paths[..] {
            [] => (VmSpec::default(), None),
            [path] => read(path.as_ref()).map_err(|error| error.context("-config"))?,
            _ => bail!("-config: give only one file"),
        };
        self.override_spec(&mut spec);
        let mut changes = Vec::new();
        if snapshot.is_some() && !is_dry_run {
            if self.has_option("incoming") || self.has_option("loadvm") {
                bail!("-config names a snapshot to clone, so -incoming and -loadvm cannot be used");
            }
            changes = spec.detach_for_clone();
        }
        let has_serial_ports = !spec.serial_ports.is_empty();
        let later_serial_ports = self.take_serial_ports(&mut spec);
        let builder = VmBuilder::from_spec(spec.clone());
        builder.spec().map_err(|error| Error::from(error).context("-config"))?;

        let mut setup = Setup::new(builder, Confinement::new(self.sandbox.clone()));
        setup.inventory.inherits = self.inherits;
        setup.inventory.is_dry_run = is_dry_run;
        setup.inventory.drives.is_dry_run = is_dry_run;
        setup.machine.has_bare_disk = self.has_bare_disk;
        setup.machine.later_serial_ports = later_serial_ports;
        for change in changes {
            setup.inventory.notice(format_args!("-config: in this clone, {change}"));
        }
        if !paths.is_empty() {
            adopt_spec(&mut setup, spec).map_err(|error| error.context("-config"))?;
        }
        if let Some(snapshot) = &snapshot {
            if !has_serial_ports {
                // A clone can get no port that its original lacks, so `-nographic` adds none.
                setup.inventory.chardevs.given.serials = 1;
            }
            setup.machine.is_restored = true;
            setup.machine.start_paused = !snapshot.was_running();
        }
        Ok((setup, snapshot))
    }

    /// Returns the spec of the VM that the options describe, as JSON. No back end is opened.
    pub(super) fn print_config(mut self) -> Result<String> {
        let is_restored = self.has_option("incoming") || self.has_option("loadvm");
        let outside = self
            .options
            .extract_if(.., |given| OPTIONS_OUTSIDE_SPEC.contains(&given.option.names[0]));
        let outside = Vec::from_iter(outside);
        let (mut setup, _) = self.initial_setup(true)?;
        setup.machine.is_restored |= is_restored;
        for given in outside {
            setup.inventory.notice(format_args!("{given:?}: {NOT_IN_SPEC}"));
        }
        if self.has_option("compat") {
            setup.inventory.notice(format_args!("-compat: {NOT_IN_SPEC}"));
        }
        if self.has_option("global") {
            setup
                .inventory
                .notice(format_args!("-global: its effect on hot-plug is {NOT_IN_SPEC}"));
        }
        setup.apply_policy(&self)?;
        setup.describe_vm(&self)?;
        for name in setup.inventory.drives.without_medium() {
            setup.inventory.notice(format_args!("the empty drive '{name}' is {NOT_IN_SPEC}"));
        }
        let json = setup.builder.spec()?.to_json()?;
        setup.inventory.notices.publish_if(true);
        Ok(json + "\n")
    }
}

/// Makes a spec's settings the starting point of the options that change them.
pub(super) fn adopt_spec(setup: &mut Setup, spec: VmSpec) -> Result<()> {
    for name in fd_names(&spec) {
        setup.inventory.pass_fd(&name, true)?;
    }
    let machine = &mut setup.inventory.machine;
    machine.kind = match (spec.empty, spec.pci) {
        (true, _) => MachineType::None,
        (false, true) => MachineType::Pci,
        (false, false) => MachineType::Microvm,
    };
    machine.identity = spec.smbios.clone();
    machine.cpu_model = Some(spec.cpu.model.clone());
    setup.inventory.networks.configured = true;
    setup.inventory.chardevs.given.serials = spec.serial_ports.len();
    setup.machine.kernel.clone_from(&spec.boot.kernel);
    setup.machine.spec = Some(spec);
    Ok(())
}
