//! `resize`.

use quoll_block::{Format, Preallocation};

use super::{Command, Line, recipe};
use crate::tool::{self, Result};

pub(super) const COMMAND: Command = Command {
    help: "resize [OPTION...] FILE [+|-]SIZE
Change the size of a disk.
  -f, --format FMT  raw or qcow2; probed by default
  --shrink  allow a smaller size; what is cut off is lost
  --preallocation MODE  for the new part: off, metadata, falloc or full
  -q, --quiet  print only errors",
    run,
};

fn run(line: &Line) -> Result<u8> {
    let [path, size] = &*line.operands else { return line.misuse() };
    let size = size.to_string_lossy();
    let amount = tool::size(size.strip_prefix('-').unwrap_or(&size))?;
    let preallocation = line.get("--preallocation", recipe::preallocation)?.unwrap_or_default();
    let mut image = line.opening("-f", "", true)?.open(path)?;
    let (old, is_raw) = (image.size(), image.format() == Format::Raw);
    let new = match size.chars().next() {
        Some('+') => old.saturating_add(amount),
        Some('-') => old.saturating_sub(amount),
        _ => amount,
    };
    let new = if is_raw { new.saturating_add(511) & !511 } else { new };
    if new == 0 {
        return Err("New image size must be positive".into());
    } else if new <= old && preallocation != Preallocation::Off {
        return Err("Preallocation can only be used for growing images".into());
    } else if is_raw && preallocation == Preallocation::Metadata {
        return Err("a raw image has no metadata to preallocate; use falloc or full".into());
    } else if new < old && !line.has("--shrink") {
        let lost = old - new;
        Err(format!(
            "Use the --shrink option to perform a shrink operation; {lost} bytes are lost"
        ))?;
    }
    if let Err(error) = image.resize(new, preallocation) {
        // Preallocation that has filled the host's disk gives the space back.
        if image.size() > old {
            _ = image.resize(old, Preallocation::Off);
        }
        return Err(error.into());
    }
    image.close()?;
    line.tell("Image resized.").map(|()| 0)
}
