//! Reads tar archives as a stream: ustar, pax and GNU's extensions.
//!
//! See "pax Interchange Format" and "ustar Interchange Format" in POSIX's `pax`, and "Basic Tar
//! Format" in the manual of GNU tar. The crate `tar` is not used, because it reads extended headers
//! of any size into memory, and lacks pax sparse files.

mod header;
mod pax;
mod sparse;

use std::io::{self, BufReader, Read, Seek};
use std::ops::Range;

pub(super) use self::header::{BLOCK_SIZE, Header};
use self::pax::Records;
use crate::error_message;

/// The limit on a pax header, on a GNU long name, and on the map of a sparse file.
const MAX_EXTENSION: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Timestamp {
    pub(super) seconds: i64,
    pub(super) nanoseconds: u32,
}

pub(super) struct Xattr {
    pub(super) name: Vec<u8>,
    pub(super) value: Vec<u8>,
}

pub(super) enum Kind {
    /// A regular file. The archive has the bytes of `segments`, and the rest are holes.
    File {
        size: u64,
        segments: Vec<Range<u64>>,
    },
    HardLink(Vec<u8>),
    Symlink(Vec<u8>),
    CharacterDevice(u32, u32),
    BlockDevice(u32, u32),
    Directory,
    Fifo,
}

/// A member of an archive, with its extended headers applied.
pub(super) struct Entry {
    pub(super) path: Vec<u8>,
    pub(super) kind: Kind,
    pub(super) mode: u16,
    pub(super) uid: u32,
    pub(super) gid: u32,
    pub(super) mtime: Timestamp,
    pub(super) xattrs: Vec<Xattr>,
}

/// A reader of an archive. Its [`Read`] gives the data of the current entry.
pub(super) struct Reader<R> {
    input: R,
    /// The bytes of the current entry that have not been read, and the padding that follows them.
    unread: u64,
    padding: u64,
    has_end_marker: bool,
}

fn truncated() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the tar archive is truncated")
}

fn malformed(what: &str) -> io::Error {
    error_message(format!("the tar archive has a malformed {what}"))
}

impl<R: Read> Reader<R> {
    pub(super) fn new(input: R) -> Self {
        Self { input, unread: 0, padding: 0, has_end_marker: false }
    }

    /// Returns how many bytes of the current entry are left.
    pub(super) fn unread(&self) -> u64 {
        self.unread
    }

    /// Returns whether the archive has ended with a block of zeros, as a complete one should.
    pub(super) fn has_end_marker(&self) -> bool {
        self.has_end_marker
    }

    /// Moves to the next entry.
    pub(super) fn next_entry(&mut self) -> io::Result<Option<Entry>> {
        let mut records = Records::default();
        let mut long_name = None;
        let mut long_link = None;
        while let Some(header) = self.next_header()? {
            match header.typeflag() {
                b'x' => records = Records::parse(&self.read_extension(&header)?)?,
                b'L' => long_name = Some(header::text(&self.read_extension(&header)?).to_vec()),
                b'K' => long_link = Some(header::text(&self.read_extension(&header)?).to_vec()),
                // A global pax header and a volume label describe no file.
                b'g' | b'V' => self.start_data(header.size()?),
                _ => {
                    let name = records.get("GNU.sparse.name").or(records.get("path"));
                    let path = name.map(Vec::from).or(long_name).unwrap_or_else(|| header.name());
                    let link = records.get("linkpath").map(Vec::from).or(long_link);
                    let link = link.unwrap_or_else(|| header.linkname().into());
                    return self.entry(&header, &records, path, link).map(Some);
                }
            }
        }
        Ok(None)
    }

    fn entry(
        &mut self,
        header: &Header,
        records: &Records,
        path: Vec<u8>,
        link: Vec<u8>,
    ) -> io::Result<Entry> {
        let size = || records.number("size")?.map_or_else(|| header.size(), Ok);
        // Only regular files and GNU's lists of a directory have data, whatever the size says.
        let kind = match header.typeflag() {
            b'\0' if path.ends_with(b"/") => Kind::Directory,
            b'\0' | b'0' | b'7' | b'S' => sparse::start_file(self, header, records, size()?)?,
            b'1' => Kind::HardLink(link),
            b'2' => Kind::Symlink(link),
            b'3' => Kind::CharacterDevice(header.devmajor()?, header.devminor()?),
            b'4' => Kind::BlockDevice(header.devmajor()?, header.devminor()?),
            b'5' => Kind::Directory,
            b'6' => Kind::Fifo,
            b'D' => {
                self.start_data(size()?);
                Kind::Directory
            }
            other => {
                let (path, other) = (String::from_utf8_lossy(&path), other.escape_ascii());
                return Err(error_message(format!("{path} has the unknown tar type '{other}'")));
            }
        };
        Ok(Entry {
            path,
            kind,
            mode: header.mode()?,
            uid: records.number("uid")?.map_or_else(|| header.uid(), Ok)?,
            gid: records.number("gid")?.map_or_else(|| header.gid(), Ok)?,
            mtime: records.time("mtime")?.map_or_else(|| header.mtime(), Ok)?,
            xattrs: records.xattrs(),
        })
    }

    fn start_data(&mut self, len: u64) {
        self.unread = len;
        self.padding = len.wrapping_neg() % BLOCK_SIZE as u64;
    }

    fn read_extension(&mut self, header: &Header) -> io::Result<Vec<u8>> {
        self.start_data(header.size()?);
        if self.unread > MAX_EXTENSION {
            return Err(error_message("the tar archive has an extended header of over 1 MiB"));
        }
        let mut bytes = Vec::new();
        self.read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Reads a block that is not part of an entry's data. Returns `None` at the end of the input.
    fn read_block(&mut self) -> io::Result<Option<[u8; BLOCK_SIZE]>> {
        let mut block = Vec::with_capacity(BLOCK_SIZE);
        self.input.by_ref().take(BLOCK_SIZE as u64).read_to_end(&mut block)?;
        if block.is_empty() { Ok(None) } else { block.try_into().map(Some).or(Err(truncated())) }
    }

    fn next_header(&mut self) -> io::Result<Option<Header>> {
        if self.unread > 0 {
            io::copy(self, &mut io::sink())?;
        }
        // Some tools end a layer right after its last file, without even the padding.
        let padding = std::mem::take(&mut self.padding);
        io::copy(&mut self.input.by_ref().take(padding), &mut io::sink())?;
        let Some(block) = self.read_block()? else { return Ok(None) };
        if block == [0; BLOCK_SIZE] {
            self.has_end_marker = true;
            return Ok(None);
        }
        let invalid = || error_message("not a tar archive, or a damaged one: bad header checksum");
        Header::new(block).map(Some).ok_or_else(invalid)
    }
}

impl<R: Read + Seek> Reader<BufReader<R>> {
    /// Skips the data of the current entry without reading it, and returns where it is.
    pub(super) fn locate_data(&mut self) -> io::Result<Range<u64>> {
        let start = self.input.stream_position()?;
        let len = std::mem::take(&mut self.unread);
        self.input.seek_relative(len.try_into().or(Err(truncated()))?)?;
        Ok(start..start + len)
    }
}

impl<R: Read> Read for Reader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unread == 0 || buffer.is_empty() {
            return Ok(0);
        }
        match self.input.by_ref().take(self.unread).read(buffer)? {
            0 => Err(truncated()),
            len => {
                self.unread -= len as u64;
                Ok(len)
            }
        }
    }
}

/// Splits a member's name into components, and resolves `.` and `..` as text. An absolute name
/// starts at the archive's root. Returns `None` if the name leads above that.
pub(super) fn components(path: &[u8]) -> Option<Vec<&[u8]>> {
    let mut components = Vec::new();
    for component in path.split(|byte| *byte == b'/') {
        match component {
            b"" | b"." => {}
            b".." => _ = components.pop()?,
            _ => components.push(component),
        }
    }
    Some(components)
}
