//! Internal snapshots of the whole VM: `savevm`, `loadvm`, `delvm`, `-loadvm`, and the commands
//! that list snapshots. Also checkpoints, which are incremental snapshots in files.

pub(crate) mod jobs;

use std::ffi::OsStr;
use std::fmt::Write;
use std::path::PathBuf;

use quoll_base::text::escape_untrusted;
use quoll_vmm::{InternalSnapshot, SnapshotInfo};

use super::machine::identity::Uuid;
use crate::context::MonitorClient;
use crate::error::{Error, Result};
use crate::qapi::{Empty, Parsed, object};
use crate::setup::Setup;
use crate::tables::Topic;
use crate::tables::hmp::HmpCommand;
use crate::tables::hmp_args::HmpArgs;
use crate::tables::option::{CliOption, Phase};
use crate::tables::qmp::qmp_command;

/// The deepest indentation in `info snapshot-tree`. Deeper snapshots are drawn at this depth, with
/// their parent's name.
const MAX_TREE_DEPTH: usize = 32;

pub(crate) const TOPIC: Topic = Topic {
    options: &[CliOption::new(
        &["loadvm"],
        "TAG",
        "start from an internal snapshot of the disks",
        Phase::Machine,
        load_at_start,
    )],
    commands: &[
        qmp_command!("x-quoll-query-snapshots", query),
        qmp_command!("x-quoll-checkpoint", checkpoint),
        qmp_command!("query-vm-generation-id", generation),
    ],
    hmp: &[
        HmpCommand::new("savevm", "[TAG]", "save the VM inside its qcow2 disks", save),
        HmpCommand::new("loadvm", "TAG", "restore the VM from a snapshot", |client, args| {
            client.vm.internal_snapshots().load(&args.last::<String>("name")?)?;
            Ok(String::new())
        }),
        HmpCommand::new("delvm", "TAG", "delete a snapshot", |client, args| {
            client.vm.internal_snapshots().delete(&args.last::<String>("name")?)?;
            Ok(String::new())
        }),
        HmpCommand::new(
            "checkpoint",
            "FILE",
            "save what has changed since the last checkpoint, and go on running",
            |client, args| {
                checkpoint(client, CheckpointArgs { filename: args.last("filename")? })?;
                Ok(String::new())
            },
        ),
        HmpCommand::new("info snapshots", "", "list the snapshots in the disks", |client, _| {
            tables(client)
        }),
        HmpCommand::new(
            "info snapshot-tree",
            "",
            "show the snapshots as a tree of parents and children",
            |client, _| Ok(tree(&list(client))),
        ),
        HmpCommand::new("info vm-generation-id", "", "show the generation ID", |client, _| {
            Ok(format!("{}\n", generation(client, Empty {})?.guid.0))
        }),
    ],
    ..Topic::EMPTY
};

object! {
    struct CheckpointArgs { filename: PathBuf, }
    struct CheckpointInfo { parent: Option<PathBuf>, }
    struct GuidInfo { guid: Parsed<Uuid>, }
    struct SnapshotEntry { name: String, parent: Option<String>, current: bool, vm_state_size: u64, date_sec: u64, }
}

fn load_at_start(setup: &mut Setup, tag: &OsStr) -> Result<()> {
    let tag = tag.to_string_lossy().into_owned();
    let origin = setup.origin.clone();
    setup.machine.is_restored = true;
    setup.after_build(move |context| {
        context
            .vm
            .internal_snapshots()
            .load(&tag)
            .map_err(|error| Error::from(error).context(origin))
    });
    Ok(())
}

fn save(client: &mut MonitorClient, args: &mut HmpArgs<'_>) -> Result<String> {
    let dated = || jiff::Timestamp::now().strftime("vm-%Y%m%d%H%M%S").to_string();
    let name = args.last::<Option<String>>("name")?.unwrap_or_else(dated);
    client.vm.internal_snapshots().save(&name)?;
    Ok(String::new())
}

fn checkpoint(client: &mut MonitorClient, request: CheckpointArgs) -> Result<CheckpointInfo> {
    let parent = client.vm.checkpoint_to(request.filename)?.parent();
    Ok(CheckpointInfo { parent: parent.and_then(|parent| parent.path().map(PathBuf::from)) })
}

/// Returns the VM generation ID as a UUID. The guest has it as a GUID, whose first three fields are
/// little-endian.
fn generation(client: &mut MonitorClient, _: Empty) -> Result<GuidInfo> {
    let mut id = client.vm.generation_id()?;
    for field in [0..4, 4..6, 6..8] {
        id[field].reverse();
    }
    Ok(GuidInfo { guid: Parsed(Uuid(id)) })
}

/// Returns the internal snapshots, or an empty list if the VM's disks cannot hold any.
fn list(client: &MonitorClient) -> Vec<InternalSnapshot> {
    client.vm.internal_snapshots().list().unwrap_or_default()
}

fn is_loadable(snapshot: &InternalSnapshot) -> bool {
    snapshot.is_whole && snapshot.info.vm_state_size > 0
}

fn query(client: &mut MonitorClient, _: Empty) -> Result<Vec<SnapshotEntry>> {
    let list = list(client);
    let entry = |snapshot: &InternalSnapshot| SnapshotEntry {
        name: snapshot.info.name.clone(),
        parent: snapshot.parent.map(|index| list[index].info.name.clone()),
        current: snapshot.is_current,
        vm_state_size: snapshot.info.vm_state_size,
        date_sec: snapshot.info.date.as_secs(),
    };
    Ok(list.iter().filter(|snapshot| is_loadable(snapshot)).map(entry).collect())
}

/// Formats snapshots as one table of `info snapshots`, or returns `None` if there are no rows.
fn table<'a>(
    title: &str,
    rows: impl Iterator<Item = (&'a str, &'a SnapshotInfo)>,
) -> Option<String> {
    let row = |[id, tag, size, date, clock]: [&str; 5]| {
        format!("{id:7} {tag:16} {size:>12} {date:>19} {clock:>15}\n")
    };
    let line = |(id, snapshot): (&str, &SnapshotInfo)| {
        let date =
            jiff::Timestamp::from_second(snapshot.date.as_secs().cast_signed()).unwrap_or_default();
        let ran = snapshot.vm_clock.as_secs();
        let millis = snapshot.vm_clock.subsec_millis();
        let clock = format!("{:04}:{:02}:{:02}.{millis:03}", ran / 3600, ran / 60 % 60, ran % 60);
        let size = match snapshot.vm_state_size {
            bytes @ ..1024 => format!("{bytes} B"),
            bytes @ ..0x40_0000 => format!("{} KiB", bytes >> 10),
            bytes => format!("{} MiB", bytes >> 20),
        };
        row([
            &escape_untrusted(id),
            &escape_untrusted(&snapshot.name),
            &size,
            &date.strftime("%F %T").to_string(),
            &clock,
        ])
    };
    let lines: String = rows.map(line).collect();
    let head = row(["ID", "TAG", "VM_SIZE", "DATE (UTC)", "VM_CLOCK"]);
    (!lines.is_empty()).then(|| format!("{title}:\n{head}{lines}"))
}

/// Formats `info snapshots`: the snapshots that all disks have, and then each disk's partial ones.
fn tables(client: &MonitorClient) -> Result<String> {
    let whole: Vec<_> = list(client)
        .into_iter()
        .filter(|snapshot| snapshot.is_whole)
        .map(|snapshot| snapshot.info)
        .collect();
    let title = "List of snapshots present on all disks";
    let mut tables = Vec::from_iter(table(title, whole.iter().map(|snapshot| ("--", snapshot))));
    let known: std::collections::HashSet<_> =
        whole.iter().map(|snapshot| (&snapshot.name, snapshot.date)).collect();
    let drives = client.inventory().drives.open_backends();
    for (name, drive) in drives {
        let all = drive.snapshots()?;
        let rest = all.iter().filter(|snapshot| !known.contains(&(&snapshot.name, snapshot.date)));
        let title = format!("List of partial (non-loadable) snapshots on '{name}'");
        tables.extend(table(&title, rest.map(|snapshot| (snapshot.id.as_str(), snapshot))));
    }
    Ok(if tables.is_empty() { NO_SNAPSHOTS.into() } else { tables.join("\n") })
}

const NO_SNAPSHOTS: &str = "There is no snapshot available.\n";

/// Formats `info snapshot-tree`.
fn tree(list: &[InternalSnapshot]) -> String {
    // The last entry of `children` holds the roots.
    let mut children = vec![Vec::new(); list.len() + 1];
    for (index, snapshot) in
        list.iter().enumerate().rev().filter(|(_, snapshot)| snapshot.info.vm_state_size > 0)
    {
        children[snapshot.parent.unwrap_or(list.len())].push(index);
    }
    let mut text = String::new();
    let mut stack: Vec<_> = children[list.len()].iter().map(|index| (*index, 0)).collect();
    while let Some((index, depth)) = stack.pop() {
        let snapshot = &list[index];
        let _ = write!(
            text,
            "{}{}",
            "  ".repeat(MAX_TREE_DEPTH.min(depth)),
            escape_untrusted(&snapshot.info.name)
        );
        if let Some(parent) = snapshot.parent.filter(|_| depth > MAX_TREE_DEPTH) {
            let _ = write!(text, " (from {})", escape_untrusted(&list[parent].info.name));
        }
        text += if snapshot.is_whole { "" } else { " (partial)" };
        text += if snapshot.is_current { " (current)\n" } else { "\n" };
        stack.extend(children[index].iter().map(|child| (*child, depth + 1)));
    }
    if text.is_empty() { NO_SNAPSHOTS.into() } else { text }
}
