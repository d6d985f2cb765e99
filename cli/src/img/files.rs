//! Telling files apart, so that no command writes over what it reads.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use quoll_block::{BackingFile, Image, OpenOptions};

use crate::tool::Result;

pub(super) fn is_device(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|it| it.file_type().is_block_device())
}

/// Whether it is an NBD address: the one kind of relative name that starts from no folder.
pub(super) fn is_export(path: &Path) -> bool {
    path.is_relative() && BackingFile::locate("/overlay".as_ref(), path) == path
}

/// Whether two names lead to one file, or to one device.
pub(super) fn is_same(one: &Path, other: &Path) -> bool {
    let identity = |path| {
        let it = fs::metadata(path).ok()?;
        Some(if is_device(path) { (it.rdev(), None) } else { (it.dev(), Some(it.ino())) })
    };
    one == other || identity(one).is_some_and(|one| Some(one) == identity(other))
}

/// Refuses a `target` that `image` reads from. Locks would not tell with `-U`.
pub(super) fn keep_apart(target: &Path, image: &Image, role: &str) -> Result<()> {
    let Some(depth) = image.chain()?.iter().position(|file| is_same(&file.path, target)) else {
        return Ok(());
    };
    let what = if depth == 0 { "" } else { "a backing file of " };
    let (target, image) = (target.display(), image.path().display());
    Err(format!("{target}: this is {what}the {role} {image}; write to another file").into())
}

/// How `overlay` is to name the file `name`. The format must be given, since a guest can make a raw
/// disk look like anything.
pub(super) fn backing_name(
    overlay: &Path,
    name: &Path,
    format: Option<&str>,
) -> Result<BackingFile> {
    let path = BackingFile::locate(overlay, name);
    if is_same(&path, overlay) {
        return Err(format!("{}: an image cannot be its own backing file", path.display()).into());
    }
    let Some(format) = format else {
        // An NBD server may end after one client, which a hint is not worth.
        let probing = OpenOptions::new().read_only(true).lock(false).backing(false);
        let probed = (!is_export(&path)).then(|| probing.open(path).ok()).flatten();
        let guess = probed.map_or("FMT".into(), |image| image.format().to_string());
        let overlay = overlay.display();
        Err(format!("{overlay}: Backing file specified without backing format; add -F {guess}"))?
    };
    Ok(BackingFile::new(name, format.parse()?))
}

/// Says so if snapshots of `image` show through to a backing file that is about to change.
pub(super) fn warn_of_snapshots(image: &Image) -> Result<()> {
    if !image.snapshots()?.is_empty() {
        let path = image.path().display();
        log::warn!("{path}: its internal snapshots change wherever they show the backing file");
    }
    Ok(())
}
