//! The server's side of the handshake.

use std::io::{self, Read, Write};

use zerocopy::IntoBytes;
use zerocopy::big_endian::{U16, U32};

use super::NbdServer;
use super::roster::Ticket;
use crate::nbd::socket::{Timed, require, take, take_bytes};
use crate::nbd::wire::{self, AnswerHeader, OptionHeader, answer, can, handshake, info, option};

/// This server's number for `base:allocation`.
pub(super) const ALLOCATION_ID: u32 = 1;
const PREFERRED_BLOCK: u32 = 4096;

/// What a client has asked for.
#[derive(Clone, Copy, Default)]
pub(super) struct Terms {
    pub(super) structured: bool,
    pub(super) allocation: bool,
}

/// An error to answer an option with.
type Refusal = (u32, &'static str);
const MALFORMED: Refusal = (answer::INVALID, "the option is malformed");

struct Handshake<'a> {
    server: &'a NbdServer,
    terms: Terms,
    /// The option that is being answered.
    option: u32,
    /// The answers so far, which go out together.
    output: Vec<u8>,
}

/// Answers options until the client has a seat, or gives up.
pub(super) fn negotiate(server: &NbdServer, ticket: &Ticket<'_>) -> io::Result<Option<Terms>> {
    let timed = || Timed::new(ticket.socket(), server.handshake_limit);
    let (mut stream, offered) = (timed(), handshake::FIXED | handshake::NO_ZEROES);
    let greeting = [&wire::GREETING[..], &wire::OPTION_MAGIC.to_be_bytes(), &offered.to_be_bytes()];
    stream.write_all(&greeting.concat())?;
    let flags = take::<U32>(&mut stream)?.get();
    require(flags & !u32::from(offered) == 0, "unknown flags in the handshake")?;

    let mut this = Handshake { server, terms: Terms::default(), option: 0, output: Vec::new() };
    loop {
        let data;
        (this.option, data) = read_option(&mut stream)?;
        let outcome = data.as_deref().ok_or((answer::TOO_BIG, "the option is over 64 KiB long"));
        match (this.option, outcome.and_then(|data| this.consider(data))) {
            (option::EXPORT_NAME, Err((_, why))) => return Err(io::Error::other(why)),
            (option::EXPORT_NAME, Ok(())) => {
                let padding =
                    if flags & u32::from(handshake::NO_ZEROES) == 0 { wire::PADDING } else { 0 };
                this.output = [this.size_and_flags(), vec![0; padding]].concat();
                break;
            }
            (_, Err((kind, why))) => this.answer(kind, &[why.as_bytes()]),
            (option, Ok(())) => {
                this.answer(answer::ACK, &[]);
                match option {
                    option::GO => break,
                    option::ABORT => return stream.write_all(&this.output).map(|()| None),
                    _ => {}
                }
            }
        }
        stream.write_all(&std::mem::take(&mut this.output))?;
    }
    // The wait for a seat is not the client's fault, so the clock starts anew.
    ticket.take_seat()?;
    timed().write_all(&this.output)?;
    ticket.socket().set_patience(None).map(|()| Some(this.terms))
}

/// An option, and its data unless that is too long.
fn read_option(stream: &mut Timed<'_>) -> io::Result<(u32, Option<Vec<u8>>)> {
    let header: OptionHeader = take(stream)?;
    require(header.magic == wire::OPTION_MAGIC, "an option without its magic number")?;
    let data = match header.len.get() {
        len @ ..=wire::MAX_OPTION => Some(take_bytes(stream, len)?),
        len => io::copy(&mut stream.take(len.into()), &mut io::sink()).map(|_| None)?,
    };
    Ok((header.option.get(), data))
}

/// Takes a length, and a string that long, off the front of `data`.
fn take_string<'a>(data: &mut &'a [u8]) -> Result<&'a [u8], Refusal> {
    let len = take::<U32>(data).map_err(|_| MALFORMED)?;
    data.split_off(..len.get() as usize).ok_or(MALFORMED)
}

impl Handshake<'_> {
    /// Acts on an option, and gives every answer but the last.
    fn consider(&mut self, mut data: &[u8]) -> Result<(), Refusal> {
        let NbdServer { name, description, .. } = self.server;
        match self.option {
            option::EXPORT_NAME => self.find(data)?,
            option::ABORT => {}
            option::LIST | option::STRUCTURED_REPLY if !data.is_empty() => return Err(MALFORMED),
            option::LIST => {
                self.answer(
                    answer::SERVER,
                    &[&wire::counted(name.as_bytes()), description.as_bytes()],
                );
            }
            option::STRUCTURED_REPLY => self.terms.structured = true,
            option::INFO | option::GO => {
                let name = take_string(&mut data)?;
                let count = take::<U16>(&mut data).map_err(|_| MALFORMED)?;
                (data.len() == 2 * usize::from(count.get())).then_some(()).ok_or(MALFORMED)?;
                self.find(name)?;
                self.describe();
            }
            option::LIST_META_CONTEXT | option::SET_META_CONTEXT => self.match_contexts(data)?,
            _ => return Err((answer::UNSUPPORTED, "the option is not supported")),
        }
        Ok(())
    }

    fn find(&self, name: &[u8]) -> Result<(), Refusal> {
        let unknown = (answer::UNKNOWN, "there is no export of the name that was asked for");
        (name == self.server.name.as_bytes()).then_some(()).ok_or(unknown)
    }

    /// Says all, asked or not: clients must ignore what they do not know, and any alignment works.
    fn describe(&mut self) {
        let sizes = [1, PREFERRED_BLOCK, wire::MAX_PAYLOAD].map(U32::new);
        for (kind, data) in [
            (info::NAME, self.server.name.as_bytes()),
            (info::DESCRIPTION, self.server.description.as_bytes()),
            (info::BLOCK_SIZE, sizes.as_bytes()),
            (info::EXPORT, &self.size_and_flags()),
        ] {
            if !data.is_empty() {
                self.answer(answer::INFO, &[&kind.to_be_bytes(), data]);
            }
        }
    }

    fn match_contexts(&mut self, mut data: &[u8]) -> Result<(), Refusal> {
        let is_list = self.option == option::LIST_META_CONTEXT;
        // Even a failed choice replaces the last one.
        self.terms.allocation &= is_list;
        if !is_list && !self.terms.structured {
            return Err((answer::INVALID, "structured replies must be agreed first"));
        }
        self.find(take_string(&mut data)?)?;
        let count = take::<U32>(&mut data).map_err(|_| MALFORMED)?.get();
        let mut matches = is_list && count == 0;
        for _ in 0..count {
            let query = take_string(&mut data)?;
            matches |= query == wire::ALLOCATION || is_list && query == b"base:";
        }
        data.is_empty().then_some(()).ok_or(MALFORMED)?;
        if matches {
            self.terms.allocation |= !is_list;
            let id = if is_list { 0 } else { ALLOCATION_ID };
            self.answer(answer::META_CONTEXT, &[&id.to_be_bytes(), wire::ALLOCATION]);
        }
        Ok(())
    }

    fn size_and_flags(&self) -> Vec<u8> {
        let when = |holds, flags| if holds { flags } else { 0 };
        let is_read_only = self.server.image.is_read_only();
        let flags = (can::HAS_FLAGS | can::FLUSH | can::FUA | can::CACHE)
            | when(is_read_only, can::READ_ONLY)
            | when(!is_read_only, can::TRIM | can::WRITE_ZEROES | can::FAST_ZERO)
            | when(self.terms.structured, can::DONT_FRAGMENT)
            // A client that opened a second connection would wait for itself.
            | when(self.server.max_clients > 1, can::MULTI_CONN);
        [&self.server.size().to_be_bytes()[..], &flags.to_be_bytes()].concat()
    }

    fn answer(&mut self, kind: u32, parts: &[&[u8]]) {
        let (data, magic, option) = (parts.concat(), wire::ANSWER_MAGIC.into(), self.option.into());
        let header =
            AnswerHeader { magic, option, kind: kind.into(), len: wire::length(data.len()) };
        self.output.extend([header.as_bytes(), &data].concat());
    }
}
