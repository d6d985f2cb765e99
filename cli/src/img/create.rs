//! `create`.

use std::path::Path;

use quoll_block::OpenOptions;

use super::recipe::{self, Recipe};
use super::{Command, Line, say};
use crate::tool::{self, Result};

pub(super) const COMMAND: Command = Command {
    help: "create [OPTION...] FILE [SIZE]
Make an empty image, or an overlay.
  -f, --format FMT  raw, the default, or qcow2
  -o, --options KEY=VALUE  settings of the format, with commas between; -o help lists them
  -b, --backing FILE  the file that shows through; a relative name starts from the image's folder
  -F, -B, --backing-format FMT  its format, which must be given
  -u, --backing-unsafe  do not open the backing file; SIZE is needed then
  -q, --quiet  print only errors",
    run,
};

fn run(line: &Line) -> Result<u8> {
    let recipe = Recipe::new(line, "-f")?;
    if let Some(help) = recipe.help() {
        return say(&help).map(|()| 0);
    }
    let (path, mut size) = match &*line.operands {
        [path] => (Path::new(path), recipe.size()?),
        [_, _] if recipe.has("size") => Err("The image size must be specified only once")?,
        [path, size] => (Path::new(path), Some(tool::size(&size.to_string_lossy())?)),
        _ => line.misuse()?,
    };
    if let Some(name) = recipe.backing(path)?.filter(|_| !line.has("-u")) {
        size.get_or_insert(recipe::open_backing(line, path, &name)?.size());
    }
    let size = size.ok_or("Image creation needs a size parameter, such as 10G")?;
    recipe.create(path, size, OpenOptions::new().backing(false))?.close()?;
    line.tell(&recipe.summary(path, size)?).map(|()| 0)
}
