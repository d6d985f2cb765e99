//! The client's side of the handshake.

#[cfg(test)]
mod tests;

use std::io::{self, Write};
use std::time::Duration;

use zerocopy::IntoBytes;
use zerocopy::big_endian::{U16, U32, U64};

use crate::error::{ErrorKind, Result};
use crate::nbd::address::no_tls;
use crate::nbd::socket::{Socket, Timed, require, take, take_bytes, violation};
use crate::nbd::wire::{self, AnswerHeader, OptionHeader, answer, can, handshake, info, option};

/// The forms of reply that have been agreed.
#[derive(Clone, Copy, Default)]
pub(super) struct Dialect {
    pub(super) structured: bool,
    /// The server's number for `base:allocation`.
    pub(super) allocation: Option<u32>,
}

#[derive(Default)]
pub(super) struct Export {
    pub(super) size: u64,
    flags: u16,
    /// Every request is whole blocks of this size, and so is the export.
    pub(super) block: u64,
    /// Whole blocks too.
    pub(super) max_request: u64,
    pub(super) dialect: Dialect,
}

impl Export {
    pub(super) fn can(&self, flag: u16) -> bool {
        self.flags & can::HAS_FLAGS != 0 && self.flags & flag != 0
    }

    fn take_size(&mut self, source: &mut impl io::Read) -> io::Result<()> {
        (self.size, self.flags) = (take::<U64>(source)?.get(), take::<U16>(source)?.get());
        require(self.size <= i64::MAX as u64 - 511, "an export of 8 EiB or more")
    }

    /// Sectors suit a server that names no limits, if they can reach all of the export.
    fn set_limits(&mut self, named: Option<[U32; 3]>) -> io::Result<()> {
        let usual = [if self.size.is_multiple_of(512) { 512 } else { 1 }, 0, wire::MAX_PAYLOAD];
        let [min, _, max] = named.map_or(usual, |sizes| sizes.map(U32::get));
        require(min.is_power_of_two() && min <= 64 << 10 && min <= max, "impossible block sizes")?;
        self.block = min.into();
        self.max_request = (max.min(wire::MAX_PAYLOAD) / min * min).into();
        require(self.size.is_multiple_of(self.block), "an export that is not whole blocks")
    }
}

/// An error that the server has answered an option with.
struct Refusal {
    kind: u32,
    message: String,
}

struct Handshake<'a> {
    stream: Timed<'a>,
    name: &'a [u8],
    export: Export,
}

/// Takes a new connection to the point where requests for the export `name` may be sent.
pub(super) fn negotiate(socket: &Socket, name: &[u8], patience: Duration) -> Result<Export> {
    let stream = Timed::new(socket, Some(patience));
    let mut handshake = Handshake { stream, name, export: Export::default() };
    let why = match handshake.run() {
        Ok(None) => return Ok(handshake.export),
        Ok(Some(Refusal { kind, message })) => {
            _ = handshake.send(option::ABORT, &[]);
            let name = String::from_utf8_lossy(name);
            match kind {
                answer::TLS_REQUIRED => return Err(no_tls()),
                answer::UNKNOWN => format!("there is no export '{name}'; name one that there is"),
                _ => format!("the server refuses (error {}): {message}", kind & !answer::ERROR),
            }
        }
        Err(error) => match error.kind() {
            io::ErrorKind::TimedOut => {
                format!("no answer in {patience:?}; the server may be busy with another client")
            }
            io::ErrorKind::UnexpectedEof => "the server hung up; check the export's name".into(),
            _ => error.to_string(),
        },
    };
    Err(ErrorKind::io("open the NBD export")(io::Error::other(why)))
}

impl Handshake<'_> {
    fn run(&mut self) -> io::Result<Option<Refusal>> {
        // Nothing is sent to a peer before it has shown that it is an NBD server.
        if take::<[u8; 8]>(&mut self.stream)? != wire::GREETING {
            return Err(io::Error::other("the peer is not an NBD server"));
        }
        if take::<U64>(&mut self.stream)? != wire::OPTION_MAGIC {
            return Err(io::Error::other("the oldstyle handshake is not supported; use newstyle"));
        }
        let flags =
            take::<U16>(&mut self.stream)?.get() & (handshake::FIXED | handshake::NO_ZEROES);
        self.stream.write_all(&u32::from(flags).to_be_bytes())?;
        if flags & handshake::FIXED != 0 {
            self.choose_dialect()?;
            match self.go()? {
                Some(Refusal { kind: answer::UNSUPPORTED, .. }) => {}
                outcome => return Ok(outcome),
            }
        }
        self.send(option::EXPORT_NAME, self.name)?;
        self.export.take_size(&mut self.stream)?;
        if flags & handshake::NO_ZEROES == 0 {
            take::<[u8; wire::PADDING]>(&mut self.stream)?;
        }
        self.export.set_limits(None).map(|()| None)
    }

    fn choose_dialect(&mut self) -> io::Result<()> {
        let unexpected = |_, _: &[u8]| Err(violation("an answer that does not fit its option"));
        if self.ask(option::STRUCTURED_REPLY, &[], unexpected)?.is_some() {
            return Ok(());
        }
        let query = [wire::counted(self.name), vec![0, 0, 0, 1], wire::counted(wire::ALLOCATION)];
        let mut allocation = None;
        let refusal = self.ask(option::SET_META_CONTEXT, &query.concat(), |kind, data| {
            let (id, name) = data.split_first_chunk().unwrap_or((&[0; 4], &[]));
            allocation = Some(u32::from_be_bytes(*id));
            require(kind == answer::META_CONTEXT && name == wire::ALLOCATION, "an unasked context")
        })?;
        let allocation = allocation.filter(|_| refusal.is_none());
        self.export.dialect = Dialect { structured: true, allocation };
        Ok(())
    }

    fn go(&mut self) -> io::Result<Option<Refusal>> {
        let wanted = [1, info::BLOCK_SIZE].map(U16::new);
        let request = [&wire::counted(self.name), wanted.as_bytes()].concat();
        let (mut size, mut limits) = (None, None);
        let refusal = self.ask(option::GO, &request, |kind, mut data| {
            require(kind == answer::INFO && data.len() >= 2, "malformed information")?;
            match (take::<U16>(&mut data)?.get(), data.len()) {
                (info::EXPORT, 10) => size = Some(data.to_vec()),
                (info::BLOCK_SIZE, 12) => limits = Some(take(&mut data)?),
                (info::EXPORT | info::BLOCK_SIZE, _) => return Err(violation("malformed sizes")),
                _ => {}
            }
            Ok(())
        })?;
        if refusal.is_none() {
            let size = size.ok_or_else(|| violation("an export without a size"))?;
            self.export.take_size(&mut &*size)?;
            self.export.set_limits(limits)?;
        }
        Ok(refusal)
    }

    fn send(&mut self, option: u32, data: &[u8]) -> io::Result<()> {
        let (magic, len) = (wire::OPTION_MAGIC.into(), wire::length(data.len()));
        let header = OptionHeader { magic, option: option.into(), len };
        self.stream.write_all(&[header.as_bytes(), data].concat())
    }

    /// Sends an option, and shows `each` of the answers before the last.
    fn ask(
        &mut self,
        option: u32,
        data: &[u8],
        mut each: impl FnMut(u32, &[u8]) -> io::Result<()>,
    ) -> io::Result<Option<Refusal>> {
        self.send(option, data)?;
        loop {
            let header: AnswerHeader = take(&mut self.stream)?;
            require(header.magic == wire::ANSWER_MAGIC, "an answer without its magic number")?;
            require(header.option == option, "an answer to another option")?;
            require(header.len.get() <= wire::MAX_OPTION, "an answer of over 64 KiB")?;
            let data = take_bytes(&mut self.stream, header.len.get())?;
            match header.kind.get() {
                answer::ACK => return Ok(None),
                kind if kind & answer::ERROR == 0 => each(kind, &data)?,
                kind => {
                    let message = String::from_utf8_lossy(&data).chars().take(200).collect();
                    return Ok(Some(Refusal { kind, message }));
                }
            }
        }
    }
}
