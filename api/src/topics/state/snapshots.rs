//! `savevm` and its kin, and the lists of snapshots.

use std::ffi::OsStr;
use std::fmt::Write;

use quoll_vmm::internal::text::tame;
use quoll_vmm::{InternalSnapshot, SnapshotInfo};

use crate::cmdline::{Opt, Phase, Setup};
use crate::context::Call;
use crate::error::{Error, Result};
use crate::hmp::{Command, Words};
use crate::qmp::command;
use crate::topics::Topic;
use crate::topics::machine::identity::Uuid;
use crate::wire::{Empty, Parsed, object};

/// Deeper snapshots are drawn at this depth, with their parent's name.
const DEEPEST: usize = 32;

pub(crate) const TOPIC: Topic = Topic {
    options: &[Opt::new(
        &["loadvm"],
        "TAG",
        "start from a snapshot in the disks",
        Phase::Machine,
        load_at_start,
    )],
    commands: &[
        command!("x-quoll-query-snapshots", query),
        command!("query-vm-generation-id", generation),
    ],
    hmp: &[
        Command::new("savevm", "[TAG]", "save the VM inside its qcow2 disks", save),
        Command::new("loadvm", "TAG", "take the VM back to a snapshot", |call, words| {
            Ok(call
                .vm
                .internal_snapshots()
                .load(&words.last::<String>("name")?)
                .map(|()| String::new())?)
        }),
        Command::new("delvm", "TAG", "delete a snapshot", |call, words| {
            Ok(call
                .vm
                .internal_snapshots()
                .delete(&words.last::<String>("name")?)
                .map(|()| String::new())?)
        }),
        Command::new("info snapshots", "", "list the snapshots in the disks", |call, _| {
            tables(call)
        }),
        Command::new(
            "info snapshot-tree",
            "",
            "show which snapshot comes from which",
            |call, _| Ok(tree(&list(call))),
        ),
        Command::new("info vm-generation-id", "", "show the generation ID", |call, _| {
            Ok(format!("{}\n", generation(call, Empty {})?.guid.0))
        }),
    ],
    ..Topic::EMPTY
};

object! {
    struct Generation { guid: Parsed<Uuid>, }
    struct Entry { name: String, parent: Option<String>, current: bool, vm_state_size: u64, date_sec: u64, }
}

fn load_at_start(setup: &mut Setup, tag: &OsStr) -> Result<()> {
    let (tag, origin) = (tag.to_string_lossy().into_owned(), setup.origin.clone());
    setup.machine.is_restored = true;
    setup.after_build(move |context| {
        context.vm.internal_snapshots().load(&tag).map_err(|error| Error::from(error).about(origin))
    });
    Ok(())
}

fn save(call: &mut Call, words: &mut Words<'_>) -> Result<String> {
    let dated = || jiff::Timestamp::now().strftime("vm-%Y%m%d%H%M%S").to_string();
    let name = words.last::<Option<String>>("name")?.unwrap_or_else(dated);
    Ok(call.vm.internal_snapshots().save(&name).map(|()| String::new())?)
}

/// The guest has it as a little-endian GUID.
fn generation(call: &mut Call, _: Empty) -> Result<Generation> {
    let mut id = call.vm.generation_id()?;
    [0..4, 4..6, 6..8].into_iter().for_each(|field| id[field].reverse());
    Ok(Generation { guid: Parsed(Uuid(id)) })
}

/// A VM that cannot have snapshots has none.
fn list(call: &Call) -> Vec<InternalSnapshot> {
    call.vm.internal_snapshots().list().unwrap_or_default()
}

fn is_loadable(snapshot: &InternalSnapshot) -> bool {
    snapshot.is_whole && snapshot.info.vm_state_size > 0
}

fn query(call: &mut Call, _: Empty) -> Result<Vec<Entry>> {
    let list = list(call);
    let entry = |it: &InternalSnapshot| Entry {
        name: it.info.name.clone(),
        parent: it.parent.map(|place| list[place].info.name.clone()),
        current: it.is_current,
        vm_state_size: it.info.vm_state_size,
        date_sec: it.info.date.as_secs(),
    };
    Ok(list.iter().filter(|it| is_loadable(it)).map(entry).collect())
}

fn table<'a>(
    title: &str,
    rows: impl Iterator<Item = (&'a str, &'a SnapshotInfo)>,
) -> Option<String> {
    let row = |[id, tag, size, date, clock]: [&str; 5]| {
        format!("{id:7} {tag:16} {size:>12} {date:>19} {clock:>15}\n")
    };
    let line = |(id, it): (&str, &SnapshotInfo)| {
        let date =
            jiff::Timestamp::from_second(it.date.as_secs().cast_signed()).unwrap_or_default();
        let (ran, millis) = (it.vm_clock.as_secs(), it.vm_clock.subsec_millis());
        let clock = format!("{:04}:{:02}:{:02}.{millis:03}", ran / 3600, ran / 60 % 60, ran % 60);
        let size = match it.vm_state_size {
            bytes @ ..1024 => format!("{bytes} B"),
            bytes @ ..0x40_0000 => format!("{} KiB", bytes >> 10),
            bytes => format!("{} MiB", bytes >> 20),
        };
        row([&tame(id), &tame(&it.name), &size, &date.strftime("%F %T").to_string(), &clock])
    };
    let lines: String = rows.map(line).collect();
    let head = row(["ID", "TAG", "VM_SIZE", "DATE (UTC)", "VM_CLOCK"]);
    (!lines.is_empty()).then(|| format!("{title}:\n{head}{lines}"))
}

fn tables(call: &Call) -> Result<String> {
    let whole: Vec<_> = list(call).into_iter().filter(|it| it.is_whole).map(|it| it.info).collect();
    let title = "List of snapshots present on all disks";
    let mut tables = Vec::from_iter(table(title, whole.iter().map(|it| ("--", it))));
    let known: std::collections::HashSet<_> = whole.iter().map(|it| (&it.name, it.date)).collect();
    let drives = call.inventory().drives.open_backends();
    for (name, drive) in drives {
        let all = drive.snapshots()?;
        let rest = all.iter().filter(|it| !known.contains(&(&it.name, it.date)));
        let title = format!("List of partial (non-loadable) snapshots on '{name}'");
        tables.extend(table(&title, rest.map(|it| (it.id.as_str(), it))));
    }
    Ok(if tables.is_empty() { NONE.into() } else { tables.join("\n") })
}

const NONE: &str = "There is no snapshot available.\n";

fn tree(list: &[InternalSnapshot]) -> String {
    // The roots are the last entry's children.
    let mut children = vec![Vec::new(); list.len() + 1];
    for (place, it) in list.iter().enumerate().rev().filter(|(_, it)| it.info.vm_state_size > 0) {
        children[it.parent.unwrap_or(list.len())].push(place);
    }
    let mut text = String::new();
    let mut ahead: Vec<_> = children[list.len()].iter().map(|place| (*place, 0)).collect();
    while let Some((place, depth)) = ahead.pop() {
        let it = &list[place];
        let _ = write!(text, "{}{}", "  ".repeat(DEEPEST.min(depth)), tame(&it.info.name));
        if let Some(parent) = it.parent.filter(|_| depth > DEEPEST) {
            let _ = write!(text, " (from {})", tame(&list[parent].info.name));
        }
        text += if it.is_whole { "" } else { " (partial)" };
        text += if it.is_current { " (current)\n" } else { "\n" };
        ahead.extend(children[place].iter().map(|child| (*child, depth + 1)));
    }
    if text.is_empty() { NONE.into() } else { text }
}
