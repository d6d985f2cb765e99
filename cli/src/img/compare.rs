//! `compare`.

use quoll_block::{Error, Extent, Image};

use super::progress::Progress;
use super::{Command, Line, fail};
use crate::tool::Result;

pub(super) const COMMAND: Command = Command {
    help: "compare [OPTION...] FILE FILE
Compare two disks. The status is 0 if they are the same, 1 if not, and more after an error.
  -f, --a-format FMT  that of the first; probed by default
  -F, --b-format FMT  that of the second; probed by default
  -s, --strict  sizes and allocation must match too
  -T, --cache MODE  writeback by default
  -U, --force-share  read images that are in use
  -p, --progress  show progress
  -q, --quiet  print only errors",
    run,
};

const DIFFERENT: u8 = 1;
const BAD_TABLES: u8 = 3;
const BAD_READ: u8 = 4;

fn run(line: &Line) -> Result<u8> {
    let [first, second] = &*line.operands else { return line.misuse() };
    let first = line.opening("-f", "-T", false)?.open(first)?;
    let second = line.opening("-F", "-T", false)?.open(second)?;
    let (sizes, strict) = ([first.size(), second.size()], line.has("-s"));
    if strict && sizes[0] != sizes[1] {
        return line.tell("Strict mode: Image size mismatch!").map(|()| DIFFERENT);
    }
    let unlike = match strict.then(|| first_unlike(&first, &second)).transpose() {
        Ok(offset) => offset.flatten(),
        Err(error) => return Ok(fail(&error, BAD_TABLES)),
    };

    let mut progress = Progress::new(line, sizes[0].max(sizes[1]));
    let difference = match first.compare(&second, |done| progress.advance(done)) {
        Ok(offset) => offset.map(|offset| offset - offset % 512),
        Err(error) => {
            drop(progress);
            // Against itself, an image shows whether all of its tables can be read.
            let are_sound = [&first, &second].iter().all(|it| first_unlike(it, it).is_ok());
            return Ok(fail(&error, if are_sound { BAD_READ } else { BAD_TABLES }));
        }
    };
    progress.finish();
    if sizes[0] != sizes[1] && difference.is_none_or(|offset| offset >= sizes[0].min(sizes[1])) {
        line.tell("Warning: Image size mismatch!")?;
    }
    let verdict = match (unlike, difference) {
        (Some(offset), _) if difference.is_none_or(|other| offset <= other) => {
            format!("Strict mode: Offset {offset} block status mismatch!")
        }
        (_, Some(offset)) => format!("Content mismatch at offset {offset}!"),
        _ => return line.tell("Images are identical.").map(|()| 0),
    };
    line.tell(&verdict).map(|()| DIFFERENT)
}

/// Where two disks of one size are first stored in different ways.
fn first_unlike(first: &Image, second: &Image) -> std::result::Result<Option<u64>, Error> {
    let kind = |it: Extent| (it.zero, it.allocated, it.compressed, it.depth.is_some());
    let mut offset = 0;
    while offset < first.size() {
        let ours = first.extent(offset, first.size() - offset)?;
        let theirs = second.extent(offset, ours.len)?;
        if kind(ours) != kind(theirs) {
            return Ok(Some(offset));
        }
        offset += theirs.len;
    }
    Ok(None)
}
