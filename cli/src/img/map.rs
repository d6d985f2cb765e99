//! `map`.

use quoll_block::{Extent, ImageInfo};

use super::text::tame;
use super::{Command, Line, say};
use crate::tool::{self, Result};

pub(super) const COMMAND: Command = Command {
    help: "map [OPTION...] FILE
Show where each part of a disk is stored.
  -f, --format FMT  raw or qcow2; probed by default
  --output FORM  human, the default, or json
  -s, --start-offset SIZE  where to begin
  -l, --max-length SIZE  how far to go
  -U, --force-share  read an image that is in use",
    run,
};

/// A stretch of the disk that is stored in one way, in the file of the chain at `depth`.
struct Row {
    start: u64,
    depth: usize,
    extent: Extent,
}

impl Row {
    fn new(start: u64, extent: Extent, chain: &[ImageInfo]) -> Self {
        // What no file has is put down to the last one that reaches so far.
        let reaching = || chain.iter().skip(1).take_while(|file| start < file.size).count();
        Self { start, depth: extent.depth.unwrap_or_else(reaching), extent }
    }

    fn runs_into(&self, next: &Self) -> bool {
        let kind = |it: &Self| (it.depth, it.extent.depth, it.extent.zero, it.extent.compressed);
        let end = self.extent.offset.map(|offset| offset + self.extent.len);
        kind(self) == kind(next) && end == next.extent.offset
    }

    fn to_json(&self) -> String {
        let Self { start, depth, extent: Extent { len, zero, compressed, offset, .. } } = self;
        let (present, data) = (self.extent.depth.is_some(), !zero);
        let offset = offset.map(|offset| format!(", \"offset\": {offset}")).unwrap_or_default();
        format!(
            "{{ \"start\": {start}, \"length\": {len}, \"depth\": {depth}, \"present\": {present}, \
             \"zero\": {zero}, \"data\": {data}, \"compressed\": {compressed}{offset}}}"
        )
    }

    fn to_text(&self, chain: &[ImageInfo]) -> Result<String> {
        if self.extent.zero {
            return Ok(String::new());
        }
        let offset = self.extent.offset;
        let offset = offset.ok_or("File contains compressed clusters; use --output=json")?;
        let hex = |number| if number == 0 { "0".into() } else { format!("{number:#x}") };
        let [start, len, offset] = [self.start, self.extent.len, offset].map(hex);
        Ok(format!("{start:16}{len:16}{offset:16}{}\n", tame(&chain[self.depth].path)))
    }
}

fn run(line: &Line) -> Result<u8> {
    let json = line.wants_json()?;
    let first = line.get("-s", tool::size)?.unwrap_or(0);
    let len = line.get("-l", tool::size)?.unwrap_or(u64::MAX);
    let image = line.opening("-f", "", false)?.open(line.file()?)?;
    let (chain, end) = (image.chain()?, image.size().min(first.saturating_add(len)));
    let read = |start| {
        let extent = (start < end).then(|| image.extent(start, end - start)).transpose();
        extent.map(|extent| extent.map(|extent| Row::new(start, extent, &chain)))
    };

    say(if json { "[" } else { "Offset          Length          Mapped to       File\n" })?;
    let mut next = read(first)?;
    while let Some(mut row) = next {
        next = read(row.start + row.extent.len)?;
        while let Some(more) = next.take_if(|next| row.runs_into(next)) {
            row.extent.len += more.extent.len;
            next = read(row.start + row.extent.len)?;
        }
        let comma = if next.is_some() { ",\n" } else { "" };
        say(&if json { row.to_json() + comma } else { row.to_text(&chain)? })?;
    }
    say(if json { "]\n" } else { "" }).map(|()| 0)
}
