//! `info`.

use quoll_block::{BackingFile, BitmapInfo, ImageInfo, Qcow2Info, SnapshotInfo};
use serde_json::{Value, json};

use super::text::{human_size, say_json, tame};
use super::{Command, Line, files, say, snapshot};
use crate::tool::Result;

pub(super) const COMMAND: Command = Command {
    help: "info [OPTION...] FILE
Describe an image.
  -f, --format FMT  raw or qcow2; probed by default
  -b, --backing-chain  describe its backing files too
  --output FORM  human, the default, or json
  -t, --cache MODE  writeback by default
  -U, --force-share  read an image that is in use",
    run,
};

fn run(line: &Line) -> Result<u8> {
    let (json, whole) = (line.wants_json()?, line.has("-b"));
    let chain = line.opening("-f", "-t", false)?.backing(whole).open(line.file()?)?.chain()?;
    if json {
        let mut all = chain.iter().map(to_json);
        say_json(if whole { all.collect() } else { all.next().into() })?;
    } else {
        say(&chain.iter().map(to_text).collect::<Vec<_>>().join("\n"))?;
    }
    Ok(0)
}

fn protocol(info: &ImageInfo) -> &'static str {
    match info.space_used {
        None => "nbd",
        Some(_) if files::is_device(&info.path) => "host_device",
        Some(_) => "file",
    }
}

fn flags(bitmap: &BitmapInfo) -> Vec<&'static str> {
    [bitmap.in_use.then_some("in-use"), bitmap.auto.then_some("auto")]
        .into_iter()
        .flatten()
        .collect()
}

/// What only qcow2 has, in qemu-img's order.
fn specifics(header: &Qcow2Info) -> Vec<(&'static str, Value)> {
    let is_new = header.version > 2;
    let bitmap = |it: &BitmapInfo| json!({"flags": flags(it), "name": it.name, "granularity": it.granularity});
    let bitmaps = header.bitmaps.iter().map(bitmap).collect::<Vec<_>>();
    vec![
        ("compat", if is_new { "1.1" } else { "0.10" }.into()),
        ("compression-type", header.compression.to_string().into()),
        ("lazy-refcounts", is_new.then_some(header.lazy_refcounts).into()),
        ("bitmaps", Some(bitmaps).filter(|all| !all.is_empty()).into()),
        ("refcount-bits", header.refcount_bits.into()),
        ("corrupt", is_new.then_some(header.corrupt).into()),
        ("extended-l2", is_new.then_some(header.extended_l2).into()),
    ]
}

fn snapshot_json(it: &SnapshotInfo) -> Value {
    json!({
        "id": it.id,
        "name": it.name,
        "vm-state-size": it.vm_state_size,
        "date-sec": it.date.as_secs(),
        "date-nsec": it.date.subsec_nanos(),
        "vm-clock-sec": it.vm_clock.as_secs(),
        "vm-clock-nsec": it.vm_clock.subsec_nanos(),
        "icount": it.icount,
    })
}

fn to_json(info: &ImageInfo) -> Value {
    let (name, backing, header) =
        (info.path.to_string_lossy(), info.backing.as_ref(), info.qcow2.as_ref());
    let file = json!({
        "children": [],
        "virtual-size": info.file_size.next_multiple_of(512),
        "filename": name,
        "format": protocol(info),
        "actual-size": info.space_used,
        "format-specific": info.space_used.map(|_| json!({"type": "file", "data": {}})),
        "dirty-flag": false,
    });
    let snapshots: Vec<_> = info.snapshots.iter().map(snapshot_json).collect();
    json!({
        "children": [{"name": "file", "info": file}],
        "filename": name,
        "format": info.format.to_string(),
        "virtual-size": info.size,
        "actual-size": info.space_used,
        "cluster-size": header.map(|it| it.cluster_size),
        "dirty-flag": header.is_some_and(|it| it.dirty),
        "snapshots": Some(snapshots).filter(|all| !all.is_empty()),
        "backing-filename": backing.map(|it| it.path.to_string_lossy()),
        "full-backing-filename":
            backing.map(|it| BackingFile::locate(&info.path, &it.path).to_string_lossy().into_owned()),
        "backing-filename-format": backing.and_then(|it| it.format.as_deref()),
        "format-specific":
            header.map(|it| json!({"type": "qcow2", "data": Value::from_iter(specifics(it))})),
    })
}

fn to_text(info: &ImageInfo) -> String {
    let both_ways = |bytes| format!("{} ({bytes} bytes)", human_size(bytes));
    let (name, used) = (tame(&info.path), info.space_used.map_or("unavailable".into(), human_size));
    let mut text = format!(
        "image: {name}\nfile format: {}\nvirtual size: {}\ndisk size: {used}\n",
        info.format,
        both_ways(info.size)
    );
    if let Some(header) = &info.qcow2 {
        text += &format!("cluster_size: {}\n", header.cluster_size);
        text += if header.dirty { "cleanly shut down: no\n" } else { "" };
    }
    if let Some(backing) = &info.backing {
        let (given, actual) =
            (tame(&backing.path), tame(BackingFile::locate(&info.path, &backing.path)));
        text += &match given == actual {
            true => format!("backing file: {given}\n"),
            false => format!("backing file: {given} (actual path: {actual})\n"),
        };
        text.extend(
            backing.format.as_ref().map(|it| format!("backing file format: {}\n", tame(it))),
        );
    }
    text += &snapshot::table(&info.snapshots);
    text.extend(info.qcow2.as_ref().map(specifics_text));
    text + &format!(
        "Child node '/file':\n    filename: {name}\n    protocol type: {}\n    \
         file length: {}\n    disk size: {used}\n",
        protocol(info),
        both_ways(info.file_size.next_multiple_of(512))
    )
}

fn specifics_text(header: &Qcow2Info) -> String {
    let mut text = String::from("Format specific information:\n");
    for (key, value) in specifics(header) {
        let key = key.replace('-', " ");
        text += &match value {
            Value::Null => continue,
            Value::String(value) => format!("    {key}: {value}\n"),
            Value::Array(_) => format!("    {key}:\n{}", bitmaps_text(&header.bitmaps)),
            value => format!("    {key}: {value}\n"),
        };
    }
    text
}

fn bitmaps_text(bitmaps: &[BitmapInfo]) -> String {
    let (mut text, indent) = (String::new(), " ".repeat(12));
    for (index, bitmap) in bitmaps.iter().enumerate() {
        text += &format!("        [{index}]:\n{indent}flags:\n");
        for (index, flag) in flags(bitmap).iter().enumerate() {
            text += &format!("{indent}    [{index}]: {flag}\n");
        }
        let (name, granularity) = (tame(&bitmap.name), bitmap.granularity);
        text += &format!("{indent}name: {name}\n{indent}granularity: {granularity}\n");
    }
    text
}
