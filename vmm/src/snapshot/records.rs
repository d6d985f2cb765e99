//! The framing of a snapshot: its preamble, and records that each have a kind, a length and a
//! CRC-32.

use std::io::{self, Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::{corrupt, state_error};
use crate::error::{Context, Error, ErrorKind, Result};

pub(crate) const MAGIC: [u8; 8] = *b"QUOLLVM\n";
/// The format of every snapshot that is not incremental, so that older versions can still read it.
const FORMAT_VERSION: u32 = 1;
const INCREMENTAL_FORMAT_VERSION: u32 = 2;
const QEMU_MAGIC: &[u8] = b"QEVM";
pub(crate) const MAX_MACHINE_RECORD_BYTES: usize = 128 << 20;
const MAX_RECORD_BYTES: usize = 2 << 20;

/// Where a snapshot keeps its RAM.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Layout {
    /// Records follow the preamble, with RAM among them.
    Stream,
    /// The RAM lies in the file as it is, and the records start at this offset.
    Mapped(u64),
    /// As for `Mapped`, but the file holds only what has changed since another snapshot.
    Incremental(u64),
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Preamble {
    magic: [u8; 8],
    format: U32,
    /// The offset of the first record, or zero for a stream.
    records: U64,
    checksum: U32,
}

impl Preamble {
    fn compute_checksum(&self) -> u32 {
        crc32fast::hash(&self.as_bytes()[..size_of::<Self>() - 4])
    }
}

/// The kind of a record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Description = 1,
    Pages = 2,
    Overlay = 3,
    Machine = 4,
    Seal = 5,
    End = 6,
    // The two sides of a live migration exchange the next three kinds.
    Accept = 7,
    Refuse = 8,
    Go = 9,
    Spec = 10,
    Label = 11,
    Parent = 12,
    Changes = 13,
}

const KINDS: [Kind; 13] = {
    use Kind::*;
    [
        Description,
        Pages,
        Overlay,
        Machine,
        Seal,
        End,
        Accept,
        Refuse,
        Go,
        Spec,
        Label,
        Parent,
        Changes,
    ]
};

impl Kind {
    fn limit(self) -> usize {
        if self == Self::Machine { MAX_MACHINE_RECORD_BYTES } else { MAX_RECORD_BYTES }
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RecordHeader {
    kind: U32,
    len: U32,
    checksum: U32,
}

impl RecordHeader {
    /// Returns the record's checksum. It covers the sequence number, so that no record can be lost
    /// or reordered unnoticed.
    fn compute_checksum(&self, number: u64, parts: &[&[u8]]) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&number.to_le_bytes());
        hasher.update(&self.as_bytes()[..8]);
        for part in parts {
            hasher.update(part);
        }
        hasher.finalize()
    }
}

/// Writes records, and counts them and their bytes.
pub(crate) struct Writer<W> {
    output: W,
    sequence_number: u64,
    pub(crate) bytes: u64,
}

impl<W: Write> Writer<W> {
    pub(crate) fn new(output: W) -> Self {
        Self { output, sequence_number: 0, bytes: 0 }
    }

    fn write_bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.bytes += bytes.len() as u64;
        self.output.write_all(bytes).context(ErrorKind::State, "cannot write the snapshot")
    }

    pub(crate) fn preamble(&mut self, layout: Layout) -> Result<()> {
        let (format, records) = match layout {
            Layout::Stream => (FORMAT_VERSION, 0),
            Layout::Mapped(start) => (FORMAT_VERSION, start),
            Layout::Incremental(start) => (INCREMENTAL_FORMAT_VERSION, start),
        };
        let mut preamble = Preamble {
            magic: MAGIC,
            format: format.into(),
            records: records.into(),
            checksum: 0.into(),
        };
        preamble.checksum = preamble.compute_checksum().into();
        self.write_bytes(preamble.as_bytes())
    }

    /// Writes a record whose payload is the concatenation of `parts`.
    pub(super) fn record(&mut self, kind: Kind, parts: &[&[u8]]) -> Result<()> {
        let len = Some(parts.iter().map(|part| part.len()).sum::<usize>())
            .filter(|len| *len <= kind.limit());
        let Some(Ok(len)) = len.map(u32::try_from) else {
            let max_mib = kind.limit() >> 20;
            return Err(state_error(format_args!(
                "the devices' state is larger than {max_mib} MiB"
            )));
        };
        let mut header =
            RecordHeader { kind: (kind as u32).into(), len: len.into(), checksum: 0.into() };
        header.checksum = header.compute_checksum(self.sequence_number, parts).into();
        self.sequence_number += 1;
        self.write_bytes(header.as_bytes())?;
        parts.iter().try_for_each(|part| self.write_bytes(part))
    }

    /// Writes a record whose payload is `value` in postcard's encoding.
    pub(crate) fn send(&mut self, kind: Kind, value: &impl Serialize) -> Result<()> {
        let bytes =
            postcard::to_allocvec(value).context(ErrorKind::State, "cannot encode the snapshot")?;
        self.record(kind, &[&bytes])
    }
}

/// Reads records, and verifies their checksums.
pub(crate) struct Reader<R> {
    input: R,
    sequence_number: u64,
    buffer: Vec<u8>,
}

fn read_error(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => state_error("the snapshot is truncated"),
        _ => ErrorKind::State.wrap(error).about("cannot read the snapshot"),
    }
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        _ => Err(corrupt("a record is malformed")),
    }
}

impl<R: Read> Reader<R> {
    pub(crate) fn new(input: R) -> Self {
        Self { input, sequence_number: 0, buffer: Vec::new() }
    }

    pub(crate) fn preamble(&mut self) -> Result<Layout> {
        let mut preamble = Preamble::new_zeroed();
        self.input.read_exact(&mut preamble.magic).map_err(read_error)?;
        if preamble.magic.starts_with(QEMU_MAGIC) {
            return Err(state_error(
                "not a Quoll snapshot: this one is QEMU's, which only QEMU can restore",
            ));
        }
        if preamble.magic != MAGIC {
            return Err(state_error("not a Quoll snapshot: bad magic number"));
        }
        self.input.read_exact(&mut preamble.as_mut_bytes()[MAGIC.len()..]).map_err(read_error)?;
        let newest =
            if preamble.records == 0 { FORMAT_VERSION } else { INCREMENTAL_FORMAT_VERSION };
        match (preamble.format.get(), preamble.records.get()) {
            (format, _) if format > newest => Err(state_error(format_args!(
                "the snapshot has format {format}, which is newer than this Quoll's {newest}; upgrade Quoll"
            ))),
            _ if preamble.checksum != preamble.compute_checksum() => {
                Err(corrupt("its preamble fails its checksum"))
            }
            (_, 0) => Ok(Layout::Stream),
            (INCREMENTAL_FORMAT_VERSION, start) => Ok(Layout::Incremental(start)),
            (_, start) => Ok(Layout::Mapped(start)),
        }
    }

    pub(super) fn next(&mut self) -> Result<(Kind, &[u8])> {
        let mut header = RecordHeader::new_zeroed();
        self.input.read_exact(header.as_mut_bytes()).map_err(read_error)?;
        let kind = KINDS.into_iter().find(|kind| header.kind == *kind as u32);
        let len = header.len.get() as usize;
        let kind = kind.filter(|kind| len <= kind.limit());
        let kind = kind.ok_or_else(|| corrupt("a record has an invalid kind or length"))?;
        // The buffer grows only as data arrives, so a false length cannot allocate much memory.
        for start in (0..len).step_by(MAX_RECORD_BYTES) {
            let end = len.min(start + MAX_RECORD_BYTES);
            self.buffer.resize(self.buffer.len().max(end), 0);
            self.input.read_exact(&mut self.buffer[start..end]).map_err(read_error)?;
        }
        if header.checksum != header.compute_checksum(self.sequence_number, &[&self.buffer[..len]])
        {
            return Err(corrupt(&format!("record {} fails its checksum", self.sequence_number)));
        }
        self.sequence_number += 1;
        Ok((kind, &self.buffer[..len]))
    }

    /// Returns the input, which is positioned after the last record that was read.
    pub(super) fn input(&self) -> &R {
        &self.input
    }

    /// Reads and decodes the next record, which must be of the `wanted` kind.
    pub(crate) fn expect<T: DeserializeOwned>(&mut self, wanted: Kind) -> Result<T> {
        self.read_reply(wanted)?.map_err(|_| corrupt("its records are out of order"))
    }

    /// Reads a record of the `wanted` kind, or the reason in a Refuse record that the peer has sent
    /// instead.
    pub(crate) fn read_reply<T: DeserializeOwned>(
        &mut self,
        wanted: Kind,
    ) -> Result<Result<T, String>> {
        match self.next()? {
            (kind, bytes) if kind == wanted => decode(bytes).map(Ok),
            (Kind::Refuse, bytes) => decode(bytes).map(Err),
            _ => Err(corrupt("its records are out of order")),
        }
    }
}
