//! ext2, ext3 and ext4.

mod journal;
mod reader;

use std::io::{self, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};

use ext4_view::{Ext4, Ext4Error, Metadata};

use self::journal::{is_replayable, without_journal};
use self::reader::{Reader, SUPERBLOCK};
use super::{Files, MOST_NAMES, Volume, Window, label, missing};
use crate::disk::window::number;
use crate::refusal;

/// Their descriptors are all read. That is 128 TiB with the usual blocks.
const MOST_GROUPS: u64 = 1 << 20;
const MOST_FOLDER_BYTES: u64 = 16 << 20;
/// The folders above a file.
const DEEPEST: usize = 32;
// Linux's limits.
const MOST_LINKS: u32 = 40;
const LONGEST_LINK: u64 = 4096;

/// Calls the reader of ext4, which is not ours, and panics on some damage.
fn guarded<T>(window: &Window, call: impl FnOnce() -> Result<T, Ext4Error>) -> io::Result<T> {
    window.check_time()?;
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(Ext4Error::NotFound)) => Err(missing()),
        Ok(Err(Ext4Error::Incompatible(why))) => {
            Err(refusal(format_args!("it uses a rare feature of ext4; {why}")))
        }
        Ok(Err(error)) => Err(refusal(error)),
        Err(_) => Err(refusal("it is damaged")),
    }
}

struct Ext(Ext4, Window);

struct Contents<'a>(ext4_view::File, &'a Window);

impl Read for Contents<'_> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        guarded(self.1, || self.0.read_bytes(target))
    }
}

pub(super) fn open(window: &Window) -> io::Result<Option<Volume>> {
    if !window.has(1080, &[0x53, 0xef]) {
        return Ok(None);
    }
    let head = window.array(SUPERBLOCK)?;
    let blocks = number(&head, 4, 4) | number(&head, 0x150, 4) << 32;
    if blocks / number(&head, 0x20, 4).max(1) > MOST_GROUPS || number(&head, 0x18, 4) > 6 {
        return Err(refusal("its sizes are impossible"));
    }
    // An older kind of journal cannot be read. GRUB never reads one.
    let load = |head| guarded(window, || Ext4::load(Box::new(Reader::new(window, head))));
    let replayed = is_replayable(window, &head).then(|| load(head).ok()).flatten();
    let files = replayed.map_or_else(|| load(without_journal(head)), Ok)?;
    let (uuid, label) = (files.uuid().to_string(), label(&window.array::<16>(1144)?));
    Ok(Some(Volume { number: 0, uuid, label, files: Box::new(Ext(files, window.clone())) }))
}

impl Ext {
    /// Describes a path whose folders have passed, unless it is too large to look into.
    fn inspect(&self, path: &[u8]) -> io::Result<Metadata> {
        match guarded(&self.1, || self.0.symlink_metadata(path))? {
            it if it.is_dir() && it.len() > MOST_FOLDER_BYTES => {
                Err(refusal("a folder is too large"))
            }
            it if it.is_symlink() && it.len() > LONGEST_LINK => Err(refusal("a link is too long")),
            it => Ok(it),
        }
    }

    /// The same path without links. Left to itself, the reader would believe any length of a link
    /// or a folder on the way.
    fn resolve(&self, path: &str) -> io::Result<Vec<u8>> {
        let backwards =
            |path: &[u8]| path.rsplit(|it| *it == b'/').map(Vec::from).collect::<Vec<_>>();
        let join = |names: &[Vec<u8>]| [&b"/"[..], &names.join(&b'/')].concat();
        let (mut ahead, mut names, mut links) = (backwards(path.as_bytes()), Vec::new(), 0);
        self.inspect(b"/")?;
        while let Some(name) = ahead.pop() {
            match &name[..] {
                b"" | b"." => {}
                b".." => _ = names.pop(),
                _ if names.len() > DEEPEST || links > MOST_LINKS => {
                    return Err(refusal("its path is too deep, or loops"));
                }
                _ => {
                    names.push(name);
                    let path = join(&names);
                    if self.inspect(&path)?.is_symlink() {
                        let target = guarded(&self.1, || self.0.read_link(&path[..]))?;
                        names.truncate(if target.is_absolute() { 0 } else { names.len() - 1 });
                        ahead.extend(backwards(target.as_ref()));
                        links += 1;
                    }
                }
            }
        }
        Ok(join(&names))
    }
}

impl Files for Ext {
    fn open(&self, path: &str) -> io::Result<Box<dyn Read + '_>> {
        let path = self.resolve(path)?;
        Ok(Box::new(Contents(guarded(&self.1, || self.0.open(&path[..]))?, &self.1)))
    }

    fn is_folder(&self, path: &str) -> bool {
        self.resolve(path).and_then(|path| self.inspect(&path)).is_ok_and(|it| it.is_dir())
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        let path = self.resolve(path)?;
        guarded(&self.1, || {
            let entries = self.0.read_dir(&path[..])?.take(MOST_NAMES);
            entries.map(|entry| Ok(entry?.file_name().display().to_string())).collect()
        })
    }
}
