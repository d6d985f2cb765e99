//! The preamble, and records with their checksums.

use std::io::{self, Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::{damaged, refusal};
use crate::error::{Context, Error, ErrorKind, Result};

const MAGIC: [u8; 8] = *b"QUOLLVM\n";
const FORMAT: u32 = 1;
const QEMU_MAGIC: &[u8] = b"QEVM";
pub(crate) const MOST_MACHINE_BYTES: usize = 128 << 20;
const MOST_OTHER_BYTES: usize = 2 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Layout {
    /// Records follow the preamble, with RAM among them.
    Stream,
    /// RAM lies in the file as it is, and the records start here.
    Mapped(u64),
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Preamble {
    magic: [u8; 8],
    format: U32,
    /// Zero for a stream.
    records: U64,
    checksum: U32,
}

impl Preamble {
    fn sum(&self) -> u32 {
        crc32fast::hash(&self.as_bytes()[..size_of::<Self>() - 4])
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Description = 1,
    Pages = 2,
    Overlay = 3,
    Machine = 4,
    Seal = 5,
    End = 6,
    // The talk of a migration.
    Accept = 7,
    Refuse = 8,
    Go = 9,
}

const KINDS: [Kind; 9] = {
    use Kind::*;
    [Description, Pages, Overlay, Machine, Seal, End, Accept, Refuse, Go]
};

impl Kind {
    fn limit(self) -> usize {
        if self == Self::Machine { MOST_MACHINE_BYTES } else { MOST_OTHER_BYTES }
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Head {
    kind: U32,
    len: U32,
    checksum: U32,
}

impl Head {
    /// With the record's number, so that none can be lost or change places.
    fn sum(&self, number: u64, parts: &[&[u8]]) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&number.to_le_bytes());
        hasher.update(&self.as_bytes()[..8]);
        parts.iter().for_each(|part| hasher.update(part));
        hasher.finalize()
    }
}

pub(crate) struct Writer<W> {
    to: W,
    count: u64,
    pub(crate) bytes: u64,
}

impl<W: Write> Writer<W> {
    pub(crate) fn new(to: W) -> Self {
        Self { to, count: 0, bytes: 0 }
    }

    fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.bytes += bytes.len() as u64;
        self.to.write_all(bytes).context(ErrorKind::State, "cannot write the state")
    }

    pub(crate) fn preamble(&mut self, layout: Layout) -> Result<()> {
        let records = U64::new(if let Layout::Mapped(start) = layout { start } else { 0 });
        let mut preamble =
            Preamble { magic: MAGIC, format: FORMAT.into(), records, checksum: 0.into() };
        preamble.checksum = preamble.sum().into();
        self.put(preamble.as_bytes())
    }

    pub(super) fn record(&mut self, kind: Kind, parts: &[&[u8]]) -> Result<()> {
        let len = Some(parts.iter().map(|part| part.len()).sum::<usize>())
            .filter(|len| *len <= kind.limit());
        let Some(Ok(len)) = len.map(u32::try_from) else {
            let most = kind.limit() >> 20;
            return Err(refusal(format_args!(
                "the state of the devices is larger than {most} MiB"
            )));
        };
        let mut head = Head { kind: (kind as u32).into(), len: len.into(), checksum: 0.into() };
        head.checksum = head.sum(self.count, parts).into();
        self.count += 1;
        self.put(head.as_bytes())?;
        parts.iter().try_for_each(|part| self.put(part))
    }

    pub(crate) fn send(&mut self, kind: Kind, value: &impl Serialize) -> Result<()> {
        let bytes =
            postcard::to_allocvec(value).context(ErrorKind::State, "cannot encode the state")?;
        self.record(kind, &[&bytes])
    }
}

pub(crate) struct Reader<R> {
    from: R,
    count: u64,
    buffer: Vec<u8>,
}

fn unreadable(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => refusal("the state is cut short"),
        _ => refusal(format_args!("cannot read the state: {error}")),
    }
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        _ => Err(damaged("a record is malformed")),
    }
}

impl<R: Read> Reader<R> {
    pub(crate) fn new(from: R) -> Self {
        Self { from, count: 0, buffer: Vec::new() }
    }

    pub(crate) fn preamble(&mut self) -> Result<Layout> {
        let mut preamble = Preamble::new_zeroed();
        self.from.read_exact(&mut preamble.magic).map_err(unreadable)?;
        if preamble.magic.starts_with(QEMU_MAGIC) {
            return Err(refusal("this state is QEMU's own, which only QEMU can restore"));
        } else if preamble.magic != MAGIC {
            return Err(refusal("this is no state of Quoll's"));
        }
        self.from.read_exact(&mut preamble.as_mut_bytes()[MAGIC.len()..]).map_err(unreadable)?;
        match (preamble.format.get(), preamble.records.get()) {
            (format, _) if format > FORMAT => Err(refusal(format_args!(
                "the state has format {format}, which is newer than this Quoll's {FORMAT}; upgrade Quoll"
            ))),
            _ if preamble.checksum != preamble.sum() => {
                Err(damaged("its first bytes fail their checksum"))
            }
            (_, 0) => Ok(Layout::Stream),
            (_, start) => Ok(Layout::Mapped(start)),
        }
    }

    pub(super) fn next(&mut self) -> Result<(Kind, &[u8])> {
        let mut head = Head::new_zeroed();
        self.from.read_exact(head.as_mut_bytes()).map_err(unreadable)?;
        let (kind, len) =
            (KINDS.into_iter().find(|it| head.kind == *it as u32), head.len.get() as usize);
        let kind = kind.filter(|kind| len <= kind.limit());
        let kind = kind.ok_or_else(|| damaged("a record has an impossible kind or length"))?;
        // The buffer grows with what really comes.
        for start in (0..len).step_by(MOST_OTHER_BYTES) {
            let end = len.min(start + MOST_OTHER_BYTES);
            self.buffer.resize(self.buffer.len().max(end), 0);
            self.from.read_exact(&mut self.buffer[start..end]).map_err(unreadable)?;
        }
        if head.checksum != head.sum(self.count, &[&self.buffer[..len]]) {
            return Err(damaged(&format!("record {} fails its checksum", self.count)));
        }
        self.count += 1;
        Ok((kind, &self.buffer[..len]))
    }

    pub(crate) fn expect<T: DeserializeOwned>(&mut self, wanted: Kind) -> Result<T> {
        self.answer(wanted)?.map_err(|_| damaged("its records are out of order"))
    }

    /// A record of this kind, or the reason that the other side gives in its place.
    pub(crate) fn answer<T: DeserializeOwned>(
        &mut self,
        wanted: Kind,
    ) -> Result<std::result::Result<T, String>> {
        match self.next()? {
            (kind, bytes) if kind == wanted => decode(bytes).map(Ok),
            (Kind::Refuse, bytes) => decode(bytes).map(Err),
            _ => Err(damaged("its records are out of order")),
        }
    }
}
