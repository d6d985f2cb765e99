//! What images and states both need of the host's files.

use std::path::Path;

/// Makes the name of a new file durable, without which flushed writes to it could be lost.
pub(crate) fn sync_name(file: &Path) -> std::io::Result<()> {
    // A folder that may only be written to cannot be opened, and an NBD address has none.
    let folder = file.canonicalize().ok().and_then(|it| std::fs::File::open(it.parent()?).ok());
    match folder.map(|folder| folder.sync_all()) {
        // Some file systems cannot sync a folder.
        Some(Err(error)) if error.kind() != std::io::ErrorKind::InvalidInput => Err(error),
        _ => Ok(()),
    }
}
