//! `convert`.

use std::fs;
use std::path::Path;

use quoll_block::{CopyOptions, Format, Image, OpenOptions, Preallocation};

use super::progress::Progress;
use super::recipe::{self, Recipe};
use super::{Command, Line, files, say};
use crate::tool::{self, Result};

pub(super) const COMMAND: Command = Command {
    help: "convert [OPTION...] SOURCE... TARGET
Copy disks, end to end, to a new image.
  -f, --source-format FMT  probed by default
  -O, --target-format FMT  raw, the default, or qcow2
  -o, --target-options, --target-format-options KEY=VALUE  settings of the format; see -o help
  -c, --compress  compress the target, which must be qcow2
  -b, -B, --backing FILE  make an overlay on this file, of what the source's top file holds
  -F, --backing-format FMT  its format, which must be given
  -l, --source-snapshot, --snapshot NAME  copy this internal snapshot
  -n, --no-create  write to an image that exists; with -B, only what the source's top file holds
  --target-is-zero  with -n, promise that it reads as zeros
  -S, --sparse-size SIZE  leave out blocks of this many zeros; 4k by default, 0 for none
  -T, --source-cache MODE  writeback by default
  -t, --target-cache MODE  unsafe by default; an NBD export is always flushed
  -m, --parallel N  how many threads work, from 1 to 16
  -W, --oob-writes  write in any order
  -C, --copy-range-offloading  accepted; the bytes are still read and written
  -U, --force-share  read a source that is in use
  -p, --progress  show progress
  -q, --quiet  print only errors
! -s NAME  use -l
! -r, --rate, --rate-limit RATE  use ionice, or a cgroup's io.max
! --bitmaps, --skip-broken-bitmaps  copy bitmaps with qemu-img
! --salvage  use `qemu-img convert --salvage`",
    run,
};

fn run(line: &Line) -> Result<u8> {
    let recipe = Recipe::new(line, "-O")?;
    if let Some(help) = recipe.help() {
        return say(&help).map(|()| 0);
    }
    let [names @ .., path] = &*line.operands else { return line.misuse() };
    let path = Path::new(path);
    if names.is_empty() {
        return line.misuse();
    }
    refuse_conflicts(line, &recipe, names.len())?;
    let options = copy_options(line)?;
    let writing = line.get("-t", |mode| tool::cache(OpenOptions::new(), mode))?;
    let writing = line.trusting(writing.unwrap_or(OpenOptions::new().ignore_flushes(true)));

    let mut sources = Vec::new();
    for name in names {
        let mut source = line.opening("-f", "-T", false)?.open(name)?;
        line.get("-l", |text| tool::view_snapshot(&mut source, text))?;
        files::keep_apart(path, &source, "source")?;
        sources.push(source);
    }
    let sources: Vec<_> = sources.iter().collect();
    let size = sources.iter().map(|source| source.size()).fold(0, u64::saturating_add);

    let is_new = fs::symlink_metadata(path).is_err();
    let options = options.backing(!recipe.has("backing_file"));
    let (target, is_zero) = if line.has("-n") {
        let target = open_target(line, path, writing)?;
        let has_backing = target.chain()?.len() > 1;
        if has_backing && line.has("--target-is-zero") {
            return Err("Cannot use --target-is-zero when the target has a backing file".into());
        } else if target.size() < size {
            let path = path.display();
            return Err(format!("{path}: output file is smaller than input file; resize it").into());
        }
        (target, line.has("--target-is-zero"))
    } else {
        let backing = recipe.backing(path)?;
        // An NBD server may end after one client.
        if let Some(name) = backing.as_ref().filter(|name| !files::is_export(&name.path)) {
            recipe::open_backing(line, path, name)?;
        }
        let target = recipe.create(path, size, writing)?;
        // ext4 writes out a file that was cut to nothing when it is next closed. Now that is free.
        _ = fs::File::open(path);
        (target, backing.is_none() && !files::is_export(path) && path.is_file())
    };
    let options = options.target_is_zero(is_zero);

    let mut progress = Progress::new(line, size);
    let copied = options.copy(&sources, &target, |done| progress.advance(done));
    if let Err(error) = copied.and(target.close()) {
        // Half a copy would pass for a whole one.
        let fate = if is_new && fs::remove_file(path).is_ok() { "removed" } else { "incomplete" };
        return Err(format!("{error}; {} is {fate}", path.display()).into());
    }
    progress.finish();
    Ok(0)
}

/// All that the command line alone rules out, before a file is touched.
fn refuse_conflicts(line: &Line, recipe: &Recipe, sources: usize) -> Result<()> {
    let (compress, exists) = (line.has("-c"), line.has("-n"));
    let conflicts = [
        (exists && line.has("-o"), "-o has no effect with -n; leave it out"),
        (
            recipe.has("backing_fmt") && !recipe.has("backing_file"),
            "-F needs a backing file; add -B",
        ),
        (!exists && line.has("--target-is-zero"), "--target-is-zero requires use of -n flag"),
        (recipe.has("size"), "-o size has no effect here; resize the image afterwards"),
        (sources > 1 && line.has("-l"), "-l takes a single source"),
        (sources > 1 && recipe.has("backing_file"), "a backing file needs a single source"),
        (
            compress && recipe.format == Format::Raw,
            "Compression not supported for this file format; add -O qcow2",
        ),
        (
            compress && recipe.preallocation()? != Preallocation::Off,
            "Compression and preallocation not supported at the same time",
        ),
    ];
    conflicts.iter().find(|(holds, _)| *holds).map_or(Ok(()), |(_, why)| Err((*why).into()))
}

fn copy_options(line: &Line) -> Result<CopyOptions> {
    let mut options = CopyOptions::new().compress(line.has("-c")).in_order(!line.has("-W"));
    if let Some(bytes) = line.get("-S", tool::size)? {
        if bytes > 16 << 20 || !bytes.is_multiple_of(512) {
            return Err("-S: give a multiple of 512 bytes, up to 16M".into());
        }
        options = options.sparse(bytes);
    }
    if let Some(threads) = line.number("-m", 1, 16)? {
        options = options.threads(threads);
    }
    if line.has("-C") {
        log::warn!("-C has no effect here: the bytes are read and written");
    }
    Ok(options)
}

fn open_target(line: &Line, path: &Path, options: OpenOptions) -> Result<Image> {
    let format = line.format("-O")?;
    if format.is_none() && !files::is_export(path) && path.is_file() {
        let probed = OpenOptions::new().read_only(true).lock(false).backing(false).open(path)?;
        if probed.format() != Format::Raw {
            let (path, format) = (path.display(), probed.format());
            Err(format!(
                "{path}: this is a {format} image; add -O {format}, or -O raw to wipe it"
            ))?;
        }
    }
    Ok(options.format(format.unwrap_or(Format::Raw)).open(path)?)
}
