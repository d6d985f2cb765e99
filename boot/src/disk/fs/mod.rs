//! Finds and opens the file systems of a disk, and names those that Quoll cannot read.

mod ext;
mod fat;
mod iso;

use std::cell::Cell;
use std::io::{self, Read};

use quoll_base::error::io_context;

pub(super) use self::ext::is_ext;
use super::region::Region;
use super::{NOT_LINUX, partitions};
use crate::error_message;

const MAX_TEXT_BYTES: u64 = 1 << 20;
/// The maximum number of names that are listed from one directory.
const MAX_NAMES: usize = 10_000;
/// The maximum number of open file systems, each of which has a cache.
const MAX_VOLUMES: usize = 32;

/// File systems and containers that Quoll cannot read: an offset, the magic number there, and a
/// name.
const UNSUPPORTED: [(u64, &[u8], &str); 7] = [
    (0, b"XFSB", "XFS"),
    (0x1_0040, b"_BHRfS_M", "btrfs"),
    (0x218, b"LVM2 001", "LVM"),
    (0, b"LUKS\xba\xbe", "LUKS encryption"),
    (0, b"hsqs", "squashfs"),
    (1024, b"\x10\x20\xf5\xf2", "F2FS"),
    (4096, b"\xfc\x4e\x2b\xa9", "a member of a RAID array"),
];

/// The file systems of other operating systems, in the form of [`UNSUPPORTED`].
const FOREIGN: [(u64, &[u8], &str); 2] =
    [(3, b"NTFS    ", "NTFS"), (0x1_055c, b"\x19\x01\x54\x19", "UFS")];

/// A read-only file system. Paths start with a slash, and symbolic links are followed.
pub(super) trait FileSystem {
    fn open(&self, path: &str) -> io::Result<Box<dyn Read + '_>>;
    fn is_directory(&self, path: &str) -> bool;
    fn list(&self, path: &str) -> io::Result<Vec<String>>;
}

/// A file system on a partition, or on the whole disk.
pub(super) struct Volume {
    /// The partition number, or 0 for the whole disk.
    pub(super) number: u32,
    pub(super) uuid: String,
    pub(super) label: String,
    pub(super) files: Box<dyn FileSystem>,
}

impl Volume {
    pub(super) fn has_file(&self, path: &str) -> bool {
        self.files.open(path).is_ok()
    }

    pub(super) fn is_root_file_system(&self) -> bool {
        let has = |path| self.files.is_directory(path);
        has("/etc") && (has("/bin") || has("/usr"))
    }

    /// Reads a text file. Returns `None` if no such file or directory.
    pub(super) fn read_text(&self, path: &str) -> io::Result<Option<String>> {
        let Ok(file) = self.files.open(path) else { return Ok(None) };
        let mut bytes = Vec::new();
        match file.take(MAX_TEXT_BYTES + 1).read_to_end(&mut bytes) {
            Ok(len) if len as u64 <= MAX_TEXT_BYTES => {
                // Remove the byte order mark and the CRLF line ends that Windows editors leave.
                let text = String::from_utf8_lossy(&bytes);
                Ok(Some(text.trim_start_matches('\u{feff}').replace("\r\n", "\n")))
            }
            Ok(_) => Err(error_message(format_args!("{path} is larger than 1 MiB"))),
            Err(error) => Err(io_context(path, error)),
        }
    }
}

/// The file systems of one disk.
pub(super) struct Volumes {
    pub(super) list: Vec<Volume>,
    /// A description of each partition that cannot be read.
    unreadable: Vec<String>,
    /// The number of unreadable partitions that belong to another operating system.
    foreign_count: usize,
    /// The number of steps that all GRUB scripts on the disk have used.
    pub(super) steps: Cell<usize>,
}

fn open(number: u32, region: &Region) -> io::Result<Option<Volume>> {
    let find = |table: &[(u64, &[u8], &'static str)]| {
        table.iter().find(|(at, magic, _)| region.has_magic(*at, magic)).map(|(.., name)| *name)
    };
    if let Some(name) = find(&UNSUPPORTED) {
        return Err(error_message(format_args!("is {name}")));
    }
    if let Some(name) = find(&FOREIGN) {
        return Err(io::Error::new(NOT_LINUX, format!("is {name}, so probably not Linux")));
    }
    let opened = [ext::open, iso::open, fat::open].iter().find_map(|open| open(region).transpose());
    let opened = opened
        .transpose()
        .map_err(|error| error_message(format_args!("cannot be read ({error})")))?;
    Ok(opened.map(|volume| Volume { number, ..volume }))
}

impl Volumes {
    /// Opens every file system of a disk that can be read, and records why the others cannot.
    pub(super) fn scan(disk: &Region) -> io::Result<Self> {
        let mut list = Vec::new();
        let mut unreadable = Vec::new();
        let mut foreign_count = 0;
        // A hybrid ISO has a file system on the whole disk, and partitions as well.
        for (number, region) in [(0, disk.clone())].into_iter().chain(partitions::read(disk)?) {
            let opened = open(number, &region);
            if opened.as_ref().is_err_and(|error| error.kind() == NOT_LINUX) {
                foreign_count += 1;
            }
            match opened {
                Ok(volume) => list.extend(volume),
                Err(reason) if number == 0 => unreadable.push(format!("the disk {reason}")),
                Err(reason) => unreadable.push(format!("partition {number} {reason}")),
            }
            if list.len() == MAX_VOLUMES {
                break;
            }
        }
        Ok(Self { list, unreadable, foreign_count, steps: Cell::default() })
    }

    /// Returns the first volume that looks like a root file system.
    pub(super) fn root_volume(&self) -> Option<&Volume> {
        self.list.iter().find(|volume| volume.is_root_file_system())
    }

    /// Returns an error for a failed search. Unreadable partitions, if any, are named in place of
    /// `reason`, because they are the likely cause.
    pub(super) fn explain(&self, reason: &str) -> io::Error {
        if !self.unreadable.is_empty()
            && self.unreadable.len() == self.foreign_count
            && self.root_volume().is_none()
        {
            return io::Error::new(
                NOT_LINUX,
                self.unreadable[..self.unreadable.len().min(4)].join(", "),
            );
        }
        match (&self.unreadable[..self.unreadable.len().min(4)], self.list.is_empty()) {
            ([], false) => error_message(reason),
            ([], true) => {
                error_message("no supported file system found (ext2/3/4, FAT or ISO 9660)")
            }
            (unreadable, _) => error_message(format_args!(
                "{}, and Quoll reads only ext2/3/4, FAT and ISO 9660",
                unreadable.join(", ")
            )),
        }
    }
}

/// A file system whose directories are read whole, and whose names are case-insensitive.
trait DirectoryTree {
    type Node;

    fn root(&self) -> Self::Node;
    /// Returns the entries of a directory, or an error if the node is a file.
    fn children(&self, directory: &Self::Node) -> io::Result<Vec<(String, Self::Node)>>;
    /// Returns a reader of a file, or an error if the node is a directory.
    fn contents(&self, file: Self::Node) -> io::Result<Box<dyn Read + '_>>;

    /// Looks up a path, component by component.
    fn walk(&self, path: &str) -> io::Result<Self::Node> {
        let mut node = self.root();
        for name in path.split('/').filter(|name| !["", "."].contains(name)) {
            let mut children = self.children(&node)?.into_iter();
            (_, node) = children
                .find(|(child, _)| child.eq_ignore_ascii_case(name))
                .ok_or_else(not_found)?;
        }
        Ok(node)
    }
}

fn not_found() -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, "no such file or directory")
}

impl<T: DirectoryTree> FileSystem for T {
    fn open(&self, path: &str) -> io::Result<Box<dyn Read + '_>> {
        self.contents(self.walk(path)?)
    }

    fn is_directory(&self, path: &str) -> bool {
        self.walk(path).is_ok_and(|node| self.contents(node).is_err())
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        Ok(self
            .children(&self.walk(path)?)?
            .into_iter()
            .map(|(name, _)| name)
            .take(MAX_NAMES)
            .collect())
    }
}

/// A reader of a file whose bytes lie in a sequence of extents.
struct ExtentReader<'a, I> {
    region: &'a Region,
    pending: I,
    current: std::ops::Range<u64>,
    remaining: u64,
}

impl<I: Iterator<Item = io::Result<std::ops::Range<u64>>>> Read for ExtentReader<'_, I> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        if self.current.is_empty() && self.remaining > 0 {
            self.current = self.pending.next().transpose()?.unwrap_or(0..0);
        }
        let available = self.remaining.min(self.current.end - self.current.start);
        let len = usize::try_from(available)
            .map_or(target.len(), |available| available.min(target.len()));
        self.region.read(&mut target[..len], self.current.start)?;
        self.current.start += len as u64;
        self.remaining -= len as u64;
        Ok(len)
    }
}

fn padded_string(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_end_matches([' ', '\0']).into()
}
