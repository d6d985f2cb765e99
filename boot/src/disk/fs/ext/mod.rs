//! Reads ext2, ext3 and ext4 through the `ext4_view` crate, with limits against hostile images.
//!
//! See Linux's `Documentation/filesystems/ext4`.

mod journal;
mod reader;

use std::io::{self, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};

use ext4_view::{Ext4, Ext4Error, Metadata};

use self::journal::{is_replayable, without_journal};
use self::reader::{Reader, SUPERBLOCK_OFFSET};
use super::{FileSystem, MAX_NAMES, Region, Volume, not_found, padded_string};
use crate::disk::region::read_le;
use crate::error_message;

/// The maximum number of block groups, whose descriptors are all read. With 4 KiB blocks this is
/// 128 TiB.
const MAX_GROUPS: u64 = 1 << 20;
const MAX_DIRECTORY_BYTES: u64 = 16 << 20;
/// The maximum number of directories above a file.
const MAX_PATH_DEPTH: usize = 32;
// The limits on symbolic links are those of Linux.
const MAX_SYMLINKS: u32 = 40;
const MAX_SYMLINK_LEN: u64 = 4096;

/// Calls into `ext4_view`, and converts its errors. That crate panics on some corrupt images, so
/// panics are caught too.
fn call_ext4<T>(region: &Region, call: impl FnOnce() -> Result<T, Ext4Error>) -> io::Result<T> {
    region.check_time()?;
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(Ext4Error::NotFound)) => Err(not_found()),
        Ok(Err(Ext4Error::Incompatible(reason))) => {
            Err(error_message(format_args!("unsupported ext4 feature: {reason}")))
        }
        Ok(Err(error)) => Err(error_message(error)),
        Err(_) => Err(error_message("corrupt ext4 file system")),
    }
}

struct ExtFileSystem {
    ext4: Ext4,
    region: Region,
}

struct FileReader<'a> {
    file: ext4_view::File,
    region: &'a Region,
}

impl Read for FileReader<'_> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        call_ext4(self.region, || self.file.read_bytes(target))
    }
}

/// Returns whether `region` has the magic number of ext2/3/4.
pub(in crate::disk) fn is_ext(region: &Region) -> bool {
    region.has_magic(1080, &[0x53, 0xef])
}

/// Opens the file system in `region`. Returns `None` if it lacks the ext2/3/4 magic number.
pub(super) fn open(region: &Region) -> io::Result<Option<Volume>> {
    if !is_ext(region) {
        return Ok(None);
    }
    let superblock = region.read_array(SUPERBLOCK_OFFSET)?;
    let blocks = read_le(&superblock, 4, 4) | read_le(&superblock, 0x150, 4) << 32;
    if blocks / read_le(&superblock, 0x20, 4).max(1) > MAX_GROUPS
        || read_le(&superblock, 0x18, 4) > 6
    {
        return Err(error_message("impossible sizes in the ext4 superblock"));
    }
    // An older kind of journal cannot be replayed. GRUB never replays one, so going without is
    // fine.
    let load =
        |superblock| call_ext4(region, || Ext4::load(Box::new(Reader::new(region, superblock))));
    let replayed = if is_replayable(region, &superblock) { load(superblock).ok() } else { None };
    let files = match replayed {
        Some(files) => files,
        None => load(without_journal(superblock))?,
    };
    let uuid = files.uuid().to_string();
    let label = padded_string(&region.read_array::<16>(1144)?);
    Ok(Some(Volume {
        number: 0,
        uuid,
        label,
        files: Box::new(ExtFileSystem { ext4: files, region: region.clone() }),
    }))
}

impl ExtFileSystem {
    /// Returns the metadata of a path whose parent directories have been checked. Fails for a
    /// directory or symbolic link that is too large to read.
    fn checked_metadata(&self, path: &[u8]) -> io::Result<Metadata> {
        let metadata = call_ext4(&self.region, || self.ext4.symlink_metadata(path))?;
        if metadata.is_dir() && metadata.len() > MAX_DIRECTORY_BYTES {
            return Err(error_message("directory is too large"));
        }
        if metadata.is_symlink() && metadata.len() > MAX_SYMLINK_LEN {
            return Err(error_message("symbolic link is too long"));
        }
        Ok(metadata)
    }

    /// Resolves the symbolic links in a path. Left to itself, `ext4_view` would trust any length of
    /// a link or a directory on the way.
    fn resolve(&self, path: &str) -> io::Result<Vec<u8>> {
        let reversed_components =
            |path: &[u8]| path.rsplit(|byte| *byte == b'/').map(Vec::from).collect::<Vec<_>>();
        let join = |names: &[Vec<u8>]| [&b"/"[..], &names.join(&b'/')].concat();
        let mut pending = reversed_components(path.as_bytes());
        let mut names = Vec::new();
        let mut links = 0;
        self.checked_metadata(b"/")?;
        while let Some(name) = pending.pop() {
            match &name[..] {
                b"" | b"." => {}
                b".." => _ = names.pop(),
                _ if names.len() > MAX_PATH_DEPTH || links > MAX_SYMLINKS => {
                    return Err(error_message(
                        "path is too deep, or has too many levels of symbolic links",
                    ));
                }
                _ => {
                    names.push(name);
                    let path = join(&names);
                    if self.checked_metadata(&path)?.is_symlink() {
                        let target = call_ext4(&self.region, || self.ext4.read_link(&path[..]))?;
                        names.truncate(if target.is_absolute() { 0 } else { names.len() - 1 });
                        pending.extend(reversed_components(target.as_ref()));
                        links += 1;
                    }
                }
            }
        }
        Ok(join(&names))
    }
}

impl FileSystem for ExtFileSystem {
    fn open(&self, path: &str) -> io::Result<Box<dyn Read + '_>> {
        let path = self.resolve(path)?;
        let file = call_ext4(&self.region, || self.ext4.open(&path[..]))?;
        Ok(Box::new(FileReader { file, region: &self.region }))
    }

    fn is_directory(&self, path: &str) -> bool {
        self.resolve(path)
            .and_then(|path| self.checked_metadata(&path))
            .is_ok_and(|metadata| metadata.is_dir())
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        let path = self.resolve(path)?;
        call_ext4(&self.region, || {
            let entries = self.ext4.read_dir(&path[..])?.take(MAX_NAMES);
            entries.map(|entry| Ok(entry?.file_name().display().to_string())).collect()
        })
    }
}
