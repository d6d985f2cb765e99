//! Snapshots of one disk, in a new file or inside its own, and committing an overlay.

use std::path::PathBuf;

use quoll_vmm::{Drive, Format};

use super::query::SnapshotInfo;
use crate::context::Call;
use crate::error::{Result, refuse};
use crate::hmp::Words;
use crate::wire::{Empty, enumeration, object};

enumeration! {
    pub(super) enum Mode { Existing = "existing", AbsolutePaths = "absolute-paths", }
}

object! {
    pub(super) struct External {
        device: Option<String>,
        node_name: Option<String>,
        snapshot_file: PathBuf,
        snapshot_node_name: Option<String>,
        format: Option<String>,
        mode: Option<Mode>,
    }
    pub(super) struct Internal { device: String, name: String, }
    pub(super) struct Deletion { device: String, id: Option<String>, name: Option<String>, }
}

pub(super) fn external(call: &mut Call, request: External) -> Result<Empty> {
    let drives = &mut call.inventory().drives;
    let index = drives.position_of_either(request.device, request.node_name.as_deref())?;
    match &request.snapshot_node_name {
        Some(name) => drives.check_node_name(name)?,
        None if request.node_name.is_some() => refuse!("New overlay node-name missing"),
        None => {}
    }
    if let Some(format) = request.format.filter(|format| format != "qcow2") {
        refuse!("an overlay cannot have the format '{format}'; use qcow2");
    }
    let (drive, path) = (drives.list[index].drive()?, request.snapshot_file);
    match request.mode {
        Some(Mode::Existing) => drive.push_overlay(&path),
        _ => drive.create_overlay(&path),
    }?;
    let name = request.snapshot_node_name.unwrap_or_else(|| drives.generate_name());
    drives.cover(index, name, path, Format::Qcow2);
    Ok(Empty {})
}

pub(super) fn external_by_words(call: &mut Call, words: &mut Words<'_>) -> Result<String> {
    let (mut device, mut mode) = (words.take::<String>("device")?, None);
    if device == "-n" {
        (device, mode) = (words.take("device")?, Some(Mode::Existing));
    }
    let (snapshot_file, format) = (words.take("snapshot-file")?, words.last("format")?);
    let (device, node_name, snapshot_node_name) = (Some(device), None, None);
    external(call, External { device, node_name, snapshot_file, snapshot_node_name, format, mode })
        .map(|_| String::new())
}

fn drive(call: &Call, device: String) -> Result<Drive> {
    let drives = &call.inventory().drives;
    drives.list[drives.position_of_either(Some(device.clone()), Some(&device))?].drive().cloned()
}

pub(super) fn internal(call: &mut Call, Internal { device, name }: Internal) -> Result<Empty> {
    let drive = drive(call, device.clone())?;
    if name.is_empty() {
        refuse!("Name is empty");
    } else if drive.snapshots()?.iter().any(|snapshot| snapshot.name == name) {
        refuse!("Snapshot with name '{name}' already exists on device '{device}'");
    }
    Ok(drive.create_snapshot(&name).map(|()| Empty {})?)
}

pub(super) fn delete(
    call: &mut Call,
    Deletion { device, id, name }: Deletion,
) -> Result<SnapshotInfo> {
    let drive = drive(call, device.clone())?;
    if id.is_none() && name.is_none() {
        refuse!("Name or id must be provided");
    }
    let all = drive.snapshots()?;
    let fits = |wanted: &Option<String>, found| wanted.as_ref().is_none_or(|it| it == found);
    let Some(found) = all.iter().find(|it| fits(&id, &it.id) && fits(&name, &it.name)) else {
        let [id, name] = [id, name].map(|it| it.unwrap_or("(null)".into()));
        refuse!("Snapshot with id '{id}' and name '{name}' does not exist on device '{device}'");
    };
    // A drive takes a word for a name first, and for the first snapshot of that name.
    let first_named = |word: &String| all.iter().find(|it| it.name == *word);
    let means_it = |word: &&String| first_named(word).is_none_or(|it| it.id == found.id);
    let Some(word) = [&found.name, &found.id].into_iter().find(means_it) else {
        refuse!(
            "other snapshots have both this one's name and its ID as names; delete those first"
        );
    };
    Ok(drive.delete_snapshot(word).map(|()| found.into())?)
}

pub(super) fn commit(call: &mut Call, words: &mut Words<'_>) -> Result<String> {
    let name: String = words.last("device")?;
    if name != "all" {
        let drive = call.inventory().drives.target(&name)?;
        return Ok(drive.commit().map(|()| String::new())?);
    }
    let drives: Vec<_> =
        call.inventory().drives.backends().filter_map(|it| it.drive.clone()).collect();
    for drive in drives.iter().filter(|drive| !drive.is_read_only() && !drive.is_closed()) {
        if drive.chain()?.len() > 1 {
            drive.commit()?;
        }
    }
    Ok(String::new())
}
