//! `snapshot`.

use quoll_block::SnapshotInfo;

use super::text::{human_size, local_time, tame};
use super::{Command, Line, say};
use crate::tool::Result;

pub(super) const COMMAND: Command = Command {
    help: "snapshot [OPTION...] FILE
List or change the internal snapshots of a qcow2 image.
  -l, --list  list them, as is the default
  -c, --create NAME  keep the disk as it is now
  -a, --apply NAME  take the disk back to a snapshot; what it holds now is lost
  -d, --delete NAME  remove a snapshot
  -f, --format FMT  probed by default
  -U, --force-share  list those of an image that is in use
  -q, --quiet  print only errors and the list",
    run,
};

fn run(line: &Line) -> Result<u8> {
    let actions = ["-l", "-c", "-a", "-d"];
    if actions.iter().flat_map(|action| line.values(action)).count() > 1 {
        return Err("Cannot mix '-l', '-a', '-c', '-d'; give one of them, once".into());
    }
    let action = actions.into_iter().find(|action| line.has(action)).unwrap_or("-l");
    let name = line.get(action, |name| Ok(name.to_owned()))?.unwrap_or_default();
    let options = line.opening("-f", "", action != "-l")?.backing(action == "-a");
    let mut image = options.open(line.file()?)?;
    match action {
        "-c" => image.create_snapshot(&name)?,
        "-a" => image.apply_snapshot(&name)?,
        "-d" => {
            // As in qemu-img, an ID is not enough: it may be a name that has been deleted already.
            let snapshots = image.snapshots()?;
            let by_id = snapshots.iter().find(|it| it.id == name && !it.name.is_empty());
            if let Some(other) = by_id.filter(|_| snapshots.iter().all(|it| it.name != name)) {
                Err(format!("no snapshot is named '{name}'; that is the ID of '{}'", other.name))?;
            }
            image.delete_snapshot(&name)?;
        }
        _ => say(&table(&image.snapshots()?))?,
    }
    image.close()?;
    Ok(0)
}

/// It is empty if there are none.
pub(super) fn table(snapshots: &[SnapshotInfo]) -> String {
    let row = |[id, name, size, date, clock, icount]: [&str; 6]| {
        format!("{id:7} {name:16} {size:>8} {date:>19} {clock:>15} {icount:>10}\n")
    };
    let mut text = String::new();
    for it in snapshots {
        if text.is_empty() {
            text += "Snapshot list:\n";
            text += &row(["ID", "TAG", "VM_SIZE", "DATE", "VM_CLOCK", "ICOUNT"]);
        }
        let (seconds, millis) = (it.vm_clock.as_secs(), it.vm_clock.subsec_millis());
        text += &row([
            &tame(&it.id),
            &tame(&it.name),
            &human_size(it.vm_state_size),
            &local_time(it.date.as_secs()),
            &format!(
                "{:04}:{:02}:{:02}.{millis:03}",
                seconds / 3600,
                seconds / 60 % 60,
                seconds % 60
            ),
            &it.icount.map_or("--".into(), |count| count.to_string()),
        ]);
    }
    text
}
