//! The options that shape the machine: its type, processors, memory and kernel.

use std::ffi::OsStr;
use std::mem::take;

use quoll_vmm::Topology;

use super::objects;
use crate::cmdline::Phase::Machine;
use crate::cmdline::{Opt, Setup};
use crate::error::{Error, Result, refuse};
use crate::topics::Topic;
use crate::wire::{Fields, Json, KeyList, Members, Rest, Wire, keyval, object, parse_size};

pub(crate) const TOPIC: Topic = Topic {
    options: &[
        Opt::new(&["machine", "M"], "pc|q35|microvm|none[,KEY=VALUE...]", "the machine", Machine, |setup, value| {
            setup.machine.machine.extend(value, "type")
        })
        .keys::<MachineOptions>()
        .choices(machine_help),
        Opt::new(&["accel"], "kvm", "the accelerator", Machine, accel)
            .keys::<Accel>()
            .choices(|_| Ok("Accelerators supported in QEMU binary:\nkvm\n".into())),
        Opt::new(&["enable-kvm"], "", "the same as -accel kvm", Machine, |setup, _| accel(setup, "kvm".as_ref())),
        Opt::new(&["cpu"], "host|max[,+FEATURE][,-FEATURE]", "the processor", Machine, cpu).choices(|_| {
            Ok("Available CPUs:\n  host    all that KVM can give of the host's processor\n  max     the same\n".into())
        }),
        Opt::new(&["smp"], "N[,sockets=N][,cores=N][,threads=N]", "the vCPUs", Machine, |setup, value| {
            setup.machine.smp.extend(value, "cpus")
        })
        .keys::<Smp>(),
        Opt::new(&["m"], "SIZE", "the RAM, in MiB or with a suffix such as G", Machine, |setup, value| {
            setup.machine.memory.extend(value, "size")
        })
        .keys::<Memory>(),
        Opt::new(&["kernel"], "FILE", "a bzImage or an ELF kernel", Machine, |setup, value| {
            setup.machine.kernel = Some(value.into());
            Ok(())
        }),
        Opt::new(&["initrd"], "FILE", "the initial RAM disk", Machine, |setup, value| {
            setup.edit(|builder| builder.initrd(value));
            Ok(())
        }),
        Opt::new(&["append"], "TEXT", "the kernel's command line", Machine, |setup, value| {
            setup.edit(|builder| builder.cmdline(value));
            Ok(())
        }),
    ], defaults: |setup| {
// Probing it slows the boot, and only a monitor can press its keys.
let useful = setup.inventory.machine.kind == Kind::Pci && !setup.monitors.is_empty();
let keyboard = setup.machine.keyboard.unwrap_or(useful);
setup.edit(|builder| builder.keyboard(keyboard)); Ok(()) },
..Topic::EMPTY
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    #[default]
    Pci,
    /// Virtio devices are on MMIO unless they say PCI.
    Microvm,
    None,
}

pub(super) const MACHINES: [(&str, Kind, &str); 4] = [
    ("pc", Kind::Pci, "a PC with one PCI bus and no firmware (default)"),
    ("q35", Kind::Pci, "the same machine"),
    ("microvm", Kind::Microvm, "the same with virtio-mmio, and with PCI only if asked for"),
    ("none", Kind::None, "an empty machine"),
];

/// Parts that the machine lacks, or always has. Asking for the opposite gets a notice.
const FIXED_PARTS: [(&str, bool); 22] = [
    ("acpi", true),
    ("rtc", true),
    ("pit", true),
    ("pic", true),
    ("kernel-irqchip", true),
    ("kernel_irqchip", true),
    ("isa-serial", true),
    ("dump-guest-core", true),
    ("smm", false),
    ("hpet", false),
    ("usb", false),
    ("vmport", false),
    ("sata", false),
    ("smbus", false),
    ("graphics", false),
    ("nvdimm", false),
    ("mem-merge", false),
    ("x-option-roms", false),
    ("auto-kernel-cmdline", false),
    ("ioapic2", false),
    ("hmat", false),
    ("cxl", false),
];

object! {
    pub(crate) struct MachineOptions {
        r#type: Option<String>,
        /// accelerators in order of preference, between colons
        accel: Option<String>,
        /// the ID of the -object that holds the RAM
        memory_backend: Option<String>,
        /// gives microvm a PCI bus
        pcie: Option<bool>,
/// a keyboard for sendkey; by default, pc and q35 have one if there is a monitor
i8042: Option<bool>,
    }
    struct Accel { accel: String, kernel_irqchip: Option<String>, thread: Option<String>, tb_size: Option<u64>, }
    struct Cpu { model: String, ..features: Rest, }
    struct Memory { size: Option<String>, slots: Option<u32>, maxmem: Option<String>, }
    struct Smp {
        cpus: Option<u32>,
        sockets: Option<u32>,
        dies: Option<u32>,
        clusters: Option<u32>,
        cores: Option<u32>,
        threads: Option<u32>,
        maxcpus: Option<u32>,
    }
}

fn machine_help(subject: Option<&str>) -> Result<String> {
    if let Some(name) = subject {
        return kind(name).map(|_| format!("{name} options:\n{}", MachineOptions::layout().help()));
    }
    let lines: String =
        MACHINES.iter().map(|(name, _, about)| format!("{name:20} {about}\n")).collect();
    Ok(format!("Supported machines are:\n{lines}"))
}

fn kind(name: &str) -> Result<Kind> {
    let name =
        if name.starts_with("pc-i440fx-") || name.starts_with("pc-q35-") { "pc" } else { name };
    match MACHINES.iter().find(|(known, ..)| *known == name) {
        Some((_, kind, _)) => Ok(*kind),
        None => refuse!("unsupported machine type '{name}'; use pc, q35, microvm or none"),
    }
}

fn accel(setup: &mut Setup, value: &OsStr) -> Result<()> {
    let accel: Accel = keyval(value, "accel")?;
    if accel.kernel_irqchip.is_some_and(|mode| mode != "on") {
        setup.notice("the interrupt controllers are always KVM's");
    }
    setup.machine.accelerators.push(accel.accel);
    Ok(())
}

fn cpu(setup: &mut Setup, value: &OsStr) -> Result<()> {
    let Cpu { model, features } = keyval(value, "model")?;
    if !matches!(model.as_str(), "host" | "max") {
        setup.notice(format_args!(
            "Quoll has no named models; the guest gets the host's processor for {model}"
        ));
    }
    for (name, value) in features.0 {
        let (feature, on) = match (name.strip_prefix('+'), name.strip_prefix('-')) {
            (Some(feature), _) => (feature, true),
            (_, Some(feature)) => (feature, false),
            _ if name.starts_with("hv") => {
                refuse!("Quoll has no Hyper-V interface; leave {name} out")
            }
            _ => (name.as_str(), bool::decode(value, &name)?),
        };
        match (feature, on) {
            // The invariant TSC is the one feature that is hidden because it could not migrate.
            ("migratable", on) => {
                setup.edit(|builder| if on { builder } else { builder.cpu_feature("invtsc", true) })
            }
            ("kvm" | "pmu" | "host-phys-bits" | "host-cache-info" | "l3-cache" | "check", true) => {
            }
            (
                "kvm" | "pmu" | "host-phys-bits" | "host-cache-info" | "l3-cache" | "check"
                | "enforce",
                _,
            ) => {
                setup.notice(format_args!("{feature} has no effect"));
            }
            _ => setup.edit(|builder| builder.cpu_feature(feature, on)),
        }
    }
    Ok(())
}

/// Applies what several options may have added to, once they all have.
pub(crate) fn settle(setup: &mut Setup) -> Result<()> {
    let mut about = |name: &str, step: fn(&mut Setup) -> Result<()>| {
        setup.origin = name.into();
        step(setup).map_err(|error| error.about(name))
    };
    about("-machine", machine)?;
    about("-smp", smp)?;
    about("-m", memory)?;
    let (state, settings) = (&setup.inventory.machine, &setup.machine);
    let (kind, identity, tracer) = (state.kind, state.identity.clone(), state.tracer.clone());
    if let Some(first) = settings
        .accelerators
        .first()
        .filter(|_| !settings.accelerators.iter().any(|name| name == "kvm"))
        && kind != Kind::None
    {
        refuse!("the accelerator '{first}' is not available; use kvm");
    }
    match settings.kernel.clone() {
        Some(kernel) => {
            // The commonest slip is named before anything waits for a client.
            std::fs::metadata(&kernel)
                .map_err(|error| Error::new(error).about(format!("kernel {}", kernel.display())))?;
            setup.edit(|builder| builder.kernel(kernel));
        }
        None if kind == Kind::None || settings.start_paused => {}
        None => refuse!(
            "no kernel is given; Quoll has no firmware, so pass a Linux kernel with -kernel"
        ),
    }
    setup.edit(|builder| {
        if kind == Kind::None { builder.empty() } else { builder }.identity(identity).tracer(tracer)
    });
    setup.machine.no_defaults |= kind == Kind::None;
    Ok(())
}

fn machine(setup: &mut Setup) -> Result<()> {
    let mut fields = Fields::new(take(&mut setup.machine.machine).into_json(), "")?;
    for (part, present) in FIXED_PARTS {
        let wanted =
            fields.take::<Option<Json>>(part)?.filter(|value| *value != Json::text("auto"));
        if wanted.is_some_and(|value| bool::decode(value, part).ok() != Some(present)) {
            setup.notice(format_args!("{part} is always {}", if present { "on" } else { "off" }));
        }
    }
    let options: MachineOptions = fields.finish()?;
    let kind = options.r#type.as_deref().map_or(Ok(Kind::Pci), kind)?;
    setup.inventory.machine.kind = kind;
    setup.machine.keyboard = options.i8042;
    setup.edit(|builder| builder.pci(options.pcie.unwrap_or(kind == Kind::Pci)));
    setup
        .machine
        .accelerators
        .extend(options.accel.iter().flat_map(|list| list.split(':')).map(String::from));
    setup.machine.memory_backend = options.memory_backend.or(setup.machine.memory_backend.take());
    Ok(())
}

fn memory(setup: &mut Setup) -> Result<()> {
    let memory: Memory = take(&mut setup.machine.memory).decode()?;
    let read = |text: String| {
        parse_size(&text, 1 << 20)
            .ok_or_else(|| Error::new(format_args!("'{text}' is no size such as 512M or 1.5G")))
    };
    let (size, most) = (memory.size.map(read).transpose()?, memory.maxmem.map(read).transpose()?);
    if most.is_some() && most != size {
        setup.notice("memory cannot be plugged in, so maxmem has no effect");
    }
    setup
        .edit(|builder| size.into_iter().fold(builder, |builder, size| builder.memory_bytes(size)));
    objects::back_memory(setup, size)
}

fn smp(setup: &mut Setup) -> Result<()> {
    let (topology, has_room) = topology(take(&mut setup.machine.smp))?;
    if has_room {
        setup.notice("vCPUs cannot be plugged in, so those that are there make up one socket");
    }
    setup.edit(|builder| builder.topology(topology));
    Ok(())
}

/// Fills in what is left out as QEMU does: spare vCPUs become cores, then sockets, then threads.
/// Also says whether room was asked for more vCPUs.
fn topology(list: KeyList) -> Result<(Topology, bool)> {
    let Smp { cpus, sockets, dies, clusters, cores, threads, maxcpus } = list.decode()?;
    if [cpus, sockets, dies, clusters, cores, threads, maxcpus].contains(&Some(0)) {
        refuse!("each count must be greater than zero");
    }
    if dies.max(clusters) > Some(1) {
        refuse!("a socket has one die and no clusters; use more sockets");
    }
    let total = maxcpus.or(cpus);
    let given = [sockets, cores, threads].into_iter().flatten().fold(1, u32::saturating_mul);
    let mut spare = Some(total.map_or(1, |total| total / given));
    let mut fill = |count: Option<u32>| count.or_else(|| spare.take()).unwrap_or(1);
    let (cores, sockets, threads) = (fill(cores), fill(sockets), fill(threads));
    let topology = Topology::new(sockets, cores, threads);
    match (cpus, total) {
        (_, Some(total)) if total != topology.count() => {
            refuse!("sockets × cores × threads must come to {total}, the number of vCPUs")
        }
        (Some(cpus), Some(total)) if cpus > total => refuse!("maxcpus must be at least {cpus}"),
        (Some(cpus), Some(total)) if cpus < total => Ok((Topology::new(1, cpus, 1), true)),
        _ => Ok((topology, false)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_smp_leaves_out_is_filled_in_as_by_qemu() {
        for (text, expected) in [
            ("", Some((1, 1, 1))),
            ("4", Some((1, 4, 1))),
            ("8,sockets=2", Some((2, 4, 1))),
            ("8,cores=2", Some((4, 2, 1))),
            ("8,threads=2", Some((1, 4, 2))),
            ("8,sockets=2,cores=2", Some((2, 2, 2))),
            ("sockets=2,threads=2", Some((2, 1, 2))),
            ("2,sockets=8,cores=1,threads=1,maxcpus=8", Some((1, 2, 1))),
            ("3,sockets=2", None),
            ("2,sockets=2,cores=2,threads=1", None),
            ("4,maxcpus=2", None),
            ("0", None),
        ] {
            let expected =
                expected.map(|(sockets, cores, threads)| Topology::new(sockets, cores, threads));
            assert_eq!(
                topology(KeyList::parse(text, "cpus").unwrap()).ok().map(|found| found.0),
                expected,
                "{text}"
            );
        }
    }
}
