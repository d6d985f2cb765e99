//! The table of options, from which parsing and `-help` both come.

use std::ffi::OsStr;
use std::fmt::Write;

use super::params::Params;
use super::{Invocation, Plan, machine};
use crate::error::{Result, refuse};
use crate::version;

pub(super) enum Action {
    /// Ends the reading.
    Finish(fn() -> Invocation),
    Flag(fn(&mut Plan)),
    /// The value's form, and a function of the value and of the option as it was written.
    Value(&'static str, fn(&mut Plan, &OsStr, &str) -> Result<()>),
}

pub(super) struct Opt {
    pub(super) names: &'static [&'static str],
    help: &'static str,
    pub(super) action: Action,
}

const fn finish(
    names: &'static [&'static str],
    help: &'static str,
    then: fn() -> Invocation,
) -> Opt {
    Opt { names, help, action: Action::Finish(then) }
}

const fn flag(names: &'static [&'static str], help: &'static str, apply: fn(&mut Plan)) -> Opt {
    Opt { names, help, action: Action::Flag(apply) }
}

const fn value(
    names: &'static [&'static str],
    form: &'static str,
    help: &'static str,
    apply: fn(&mut Plan, &OsStr, &str) -> Result<()>,
) -> Opt {
    Opt { names, help, action: Action::Value(form, apply) }
}

pub(super) const OPTIONS: &[Opt] = &[
    finish(&["help", "h"], "print this text", || Invocation::Print(help())),
    finish(&["version"], "print the version", || Invocation::Print(version::banner())),
    finish(&["check-kvm"], "say whether this host's KVM can run a stock kernel", || {
        Invocation::CheckKvm
    }),
    value(
        &["machine", "M"],
        "pc|q35[,accel=kvm]",
        "both name Quoll's PCI machine",
        |plan, value, _| {
            plan.machine.merge(Params::parse(value, "type"));
            Ok(())
        },
    ),
    value(&["accel"], "kvm", "the accelerator", |plan, value, _| {
        plan.accelerators.push(machine::accel(value)?);
        Ok(())
    }),
    flag(&["enable-kvm"], "the same as -accel kvm", |plan| plan.accelerators.push("kvm".into())),
    value(&["cpu"], "host|max", "the processor: all that the host can give", |_, value, _| {
        machine::cpu(value)
    }),
    value(&["smp"], "N[,sockets=N][,cores=N][,threads=N]", "the vCPUs", |plan, value, _| {
        plan.smp.merge(Params::parse(value, "cpus"));
        Ok(())
    }),
    value(&["m"], "SIZE", "the RAM, in MiB or with a suffix such as G", |plan, value, _| {
        plan.memory.merge(Params::parse(value, "size"));
        Ok(())
    }),
    value(&["kernel"], "FILE", "a bzImage or an ELF kernel", |plan, value, _| {
        plan.kernel = Some(value.into());
        Ok(())
    }),
    value(&["initrd"], "FILE", "the initial RAM disk", |plan, value, _| {
        plan.initrd = Some(value.into());
        Ok(())
    }),
    value(&["append"], "TEXT", "the kernel's command line", |plan, value, _| {
        plan.append = value.into();
        Ok(())
    }),
    value(
        &["drive"],
        "file=FILE,if=virtio|none[,id=ID][,format=qcow2|raw][,readonly=on][,cache=MODE]",
        "a disk",
        |plan, value, origin| {
            let device = plan.backends.add_drive(Params::parse(value, ""))?;
            plan.drive_devices.extend(device.map(|device| (origin.to_owned(), device)));
            Ok(())
        },
    ),
    value(
        &["netdev"],
        "tap,id=ID[,ifname=NAME],script=no,downscript=no",
        "a network back end",
        |plan, value, _| plan.backends.add_netdev(Params::parse(value, "type")),
    ),
    value(
        &["fsdev"],
        "local,id=ID,path=DIR,security_model=none[,readonly=on]",
        "a folder to share",
        |plan, value, _| plan.backends.add_fsdev(Params::parse(value, "fsdriver")),
    ),
    value(
        &["virtfs"],
        "local,path=DIR,mount_tag=TAG,security_model=none[,readonly=on]",
        "-fsdev and its -device in one",
        |plan, value, origin| {
            let device = plan.backends.add_virtfs(Params::parse(value, "fsdriver"))?;
            plan.devices.push((origin.to_owned(), device));
            Ok(())
        },
    ),
    value(
        &["device"],
        "MODEL[,KEY=VALUE...]",
        "a device: virtio-blk-pci, -net-pci, -9p-pci or -rng-pci",
        |plan, value, origin| {
            plan.devices.push((origin.to_owned(), Params::parse(value, "driver")));
            Ok(())
        },
    ),
    value(
        &["chardev"],
        "stdio|null|file|socket,id=ID[,KEY=VALUE...]",
        "a character device, for chardev:ID",
        |plan, value, _| plan.chardevs.define(Params::parse(value, "backend")),
    ),
    value(&["serial"], "DEV", "the next serial port", |plan, value, _| {
        let id = format!("serial{}", plan.serials.len());
        plan.serials.push(plan.chardevs.shorthand(value, id)?);
        Ok(())
    }),
    value(&["qmp"], "DEV", "a QMP monitor", |plan, value, _| {
        let id = format!("compat_monitor{}", plan.qmp.len());
        plan.qmp.extend(plan.chardevs.shorthand(value, id)?);
        Ok(())
    }),
    value(&["monitor"], "none", "no human monitor", |_, value, _| {
        only_none(value, "human monitor; use -qmp")
    }),
    value(&["display"], "none", "no display", |plan, value, _| {
        plan.no_display = true;
        only_none(value, "display; use -display none or -nographic")
    }),
    flag(&["nographic"], "the first serial port on this terminal; Ctrl-a x quits", |plan| {
        plan.no_graphic = true
    }),
    flag(&["nodefaults"], "no serial port unless one is given", |plan| plan.no_defaults = true),
    flag(&["no-reboot"], "end instead of rebooting", |plan| plan.no_reboot = true),
    flag(&["S"], "wait for QMP's cont before booting", |plan| plan.start_paused = true),
];

fn only_none(value: &OsStr, otherwise: &str) -> Result<()> {
    if value != "none" {
        refuse!("Quoll has no {otherwise}");
    }
    Ok(())
}

fn help() -> String {
    let mut text = version::banner() + "usage: quoll -kernel FILE [OPTION...]\n\n";
    for option in OPTIONS {
        let mut usage = format!("-{}", option.names.join(", -"));
        if let Action::Value(form, _) = option.action {
            usage = format!("{usage} {form}");
        }
        let gap = if usage.len() < 20 { String::new() } else { format!("\n{:20}", "") };
        let _ = writeln!(text, "{usage:20}{gap}{}", option.help);
    }
    text + "\nDEV is stdio, mon:stdio, null, none, file:PATH, chardev:ID, or unix:PATH or tcp:HOST:PORT\n\
            with [,server=on][,wait=off].\n"
}
