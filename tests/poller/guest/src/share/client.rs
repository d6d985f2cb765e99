//! A 9P2000.L client that frames its requests as Linux's virtio transport does.

use core::ops::Range;

use virtio_drivers::transport::{DeviceType, Transport};

use self::Field::{Str, U16, U32, U64};
use super::buffer::{PAGE, ProgramBuffer, transfer};
use super::{CREATE_FLAGS, Files};
use crate::machine::allocate;
use crate::virtio::{Device, Queue};
// The message types of 9P2000.L, with the names of Linux's `include/net/9p/9p.h`.
const P9_RLERROR: u8 = 7;
const P9_TLOPEN: u8 = 12;
pub(super) const P9_TLCREATE: u8 = 14;
pub(super) const P9_TSYMLINK: u8 = 16;
pub(super) const P9_TMKNOD: u8 = 18;
pub(super) const P9_TREADLINK: u8 = 22;
pub(super) const P9_TGETATTR: u8 = 24;
pub(super) const P9_TSETATTR: u8 = 26;
pub(super) const P9_TXATTRWALK: u8 = 30;
pub(super) const P9_TXATTRCREATE: u8 = 32;
pub(super) const P9_TLINK: u8 = 70;
pub(super) const P9_TMKDIR: u8 = 72;
const P9_TVERSION: u8 = 100;
const P9_TATTACH: u8 = 104;
const P9_TWALK: u8 = 110;
pub(super) const P9_TREAD: u8 = 116;
pub(super) const P9_TWRITE: u8 = 118;
pub(super) const P9_TCLUNK: u8 = 120;

pub(super) const ROOT_FID: u32 = 0;
/// The fid of a name that the guest has looked up. `OPEN_FID` is the fid of that file once it is
/// open.
pub(super) const ENTRY_FID: u32 = 1;
pub(super) const OPEN_FID: u32 = 2;
pub(super) const XATTR_FID: u32 = 3;
pub(super) const ENOENT: u32 = 2;

const QUEUE_SIZE: usize = 128;
const MSIZE: u32 = 512_000;
const MAX_DATA: usize = MSIZE as usize - 24;

/// A field of a request: an integer of two, four or eight bytes, a string, or raw bytes.
#[derive(Clone, Copy)]
pub(super) enum Field<'a> {
    U16(u16),
    U32(u32),
    U64(u64),
    Str(&'a [u8]),
    Raw(&'a [u8]),
}

/// The body of a reply, or an error number.
pub(super) type Reply<'a> = Result<&'a [u8], u32>;

/// The range of the program's buffer that a request sends or receives without a copy.
enum Payload {
    None,
    Out(Range<usize>),
    In(Range<usize>),
}

pub(super) struct Client {
    _device: Device,
    queue: Queue<QUEUE_SIZE>,
    request: &'static mut [u8],
    reply: &'static mut [u8],
    buffer: ProgramBuffer,
    /// The guest's limit on the data in one message. `iounit` is the effective limit for the open
    /// file, which the server may lower.
    piece: usize,
    iounit: usize,
    requests: u64,
}

pub(super) fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

pub(super) fn narrow<T: TryFrom<usize>>(value: usize) -> T {
    value.try_into().ok().expect("a length fits its field")
}

impl Client {
    pub(super) fn mount(verify: bool, piece: usize) -> Self {
        let mut device = Device::find(DeviceType::_9P, 1);
        let queue = device.queue(0);
        device.transport.finish_init();
        let request = allocate(PAGE);
        let reply = allocate(PAGE);
        let mut client = Self {
            _device: device,
            queue,
            request,
            reply,
            buffer: ProgramBuffer::new(verify),
            piece,
            iounit: 0,
            requests: 0,
        };
        let agreed = client.call(P9_TVERSION, &[U32(MSIZE), Str(b"9P2000.L")]).expect("version");
        assert_eq!(number(&agreed[..4]), MSIZE.into());
        client.attach(ROOT_FID, 0);
        client
    }

    pub(super) fn attach(&mut self, fid: u32, user: u32) {
        self.call(P9_TATTACH, &[U32(fid), U32(!0), Str(b""), Str(b""), U32(user)]).expect("attach");
    }

    pub(super) fn call(&mut self, kind: u8, fields: &[Field]) -> Reply<'_> {
        self.exchange(kind, fields, Payload::None)
    }

    fn encode(&mut self, kind: u8, fields: &[Field], following: usize) -> usize {
        let mut len = 4;
        let mut put = |bytes: &[u8]| {
            self.request[len..][..bytes.len()].copy_from_slice(bytes);
            len += bytes.len();
        };
        put(&if kind == P9_TVERSION { [kind, 0xff, 0xff] } else { [kind, 0, 0] });
        for field in fields {
            match *field {
                U16(value) => put(&value.to_le_bytes()),
                U32(value) => put(&value.to_le_bytes()),
                U64(value) => put(&value.to_le_bytes()),
                Str(text) => {
                    put(&narrow::<u16>(text.len()).to_le_bytes());
                    put(text);
                }
                Field::Raw(bytes) => put(bytes),
            }
        }
        self.request[..4].copy_from_slice(&narrow::<u32>(len + following).to_le_bytes());
        len
    }

    fn exchange(&mut self, kind: u8, fields: &[Field], payload: Payload) -> Reply<'_> {
        let following = if let Payload::Out(range) = &payload { range.len() } else { 0 };
        let len = self.encode(kind, fields, following);
        let request = &self.request[..len];
        let queue = &mut self.queue;
        match payload {
            Payload::None => transfer(queue, &[request], &mut [self.reply]),
            Payload::Out(range) => {
                let mut pieces = [request; QUEUE_SIZE];
                let slots = pieces[1..].iter_mut().zip(self.buffer.pieces(range));
                let count = slots.map(|(slot, piece)| *slot = piece).count();
                transfer(queue, &pieces[..=count], &mut [self.reply]);
            }
            Payload::In(range) => {
                let mut pieces: [&mut [u8]; QUEUE_SIZE] = core::array::from_fn(|_| &mut [][..]);
                pieces[0] = &mut self.reply[..11];
                let slots = pieces[1..].iter_mut().zip(self.buffer.pieces(range));
                let count = slots.map(|(slot, piece)| *slot = piece).count();
                transfer(queue, &[request], &mut pieces[..=count]);
            }
        }
        self.requests += 1;
        let size = usize::try_from(number(&self.reply[..4])).map_or(PAGE, |size| size.min(PAGE));
        match self.reply[4] {
            P9_RLERROR => Err(u32::try_from(number(&self.reply[7..11])).unwrap_or(0)),
            answer if answer == kind + 1 => Ok(&self.reply[7..size]),
            other => panic!("a reply of type {other} to a request of type {kind}"),
        }
    }

    pub(super) fn walk(&mut self, from: u32, to: u32, name: &[u8]) -> Result<(), u32> {
        self.call(P9_TWALK, &[U32(from), U32(to), U16(1), Str(name)]).map(drop)
    }

    pub(super) fn clone_fid(&mut self, from: u32, to: u32) {
        self.call(P9_TWALK, &[U32(from), U32(to), U16(0)]).expect("clone");
    }

    pub(super) fn clunk(&mut self, fid: u32) {
        self.call(P9_TCLUNK, &[U32(fid)]).expect("clunk");
    }

    /// Asks for all attributes, as `stat` does, and returns the size.
    pub(super) fn size(&mut self, fid: u32) -> u64 {
        number(&self.call(P9_TGETATTR, &[U32(fid), U64(0x3fff)]).expect("getattr")[49..57])
    }

    /// Walks to `name` and gets its attributes, as the kernel does for a name that it has not
    /// cached.
    pub(super) fn look_up(&mut self, directory: u32, fid: u32, name: &[u8]) -> Result<(), u32> {
        self.walk(directory, fid, name)?;
        self.call(P9_TGETATTR, &[U32(fid), U64(0x17ff)]).map(drop)
    }
}

impl Files for Client {
    fn requests(&self) -> u64 {
        self.requests
    }

    fn stat(&mut self, name: &[u8]) -> u64 {
        self.look_up(ROOT_FID, ENTRY_FID, name).expect("the file");
        let size = self.size(ENTRY_FID);
        self.clunk(ENTRY_FID);
        size
    }

    fn fstat(&mut self) -> u64 {
        self.size(ENTRY_FID)
    }

    fn open(&mut self, name: &[u8], flags: u32) {
        let iounit = match self.look_up(ROOT_FID, ENTRY_FID, name) {
            Ok(()) => {
                self.clone_fid(ENTRY_FID, OPEN_FID);
                number(
                    &self.call(P9_TLOPEN, &[U32(OPEN_FID), U32(flags & !0o100)]).expect("lopen")
                        [13..],
                )
            }
            Err(ENOENT) if flags == CREATE_FLAGS => {
                self.clone_fid(ROOT_FID, OPEN_FID);
                let created = self
                    .call(P9_TLCREATE, &[U32(OPEN_FID), Str(name), U32(flags), U32(0o644), U32(0)]);
                let iounit = number(&created.expect("lcreate")[13..]);
                self.look_up(ROOT_FID, ENTRY_FID, name).expect("the new file");
                iounit
            }
            Err(error) => panic!("a lookup failed with error {error}"),
        };
        let iounit = usize::try_from(iounit).ok().filter(|iounit| (1..MAX_DATA).contains(iounit));
        self.iounit = iounit.unwrap_or(MAX_DATA).min(self.piece);
    }

    fn close(&mut self) {
        self.clunk(OPEN_FID);
        self.clunk(ENTRY_FID);
    }

    fn write(&mut self, offset: usize, len: usize, tag: u32) {
        self.buffer.prepare(offset, len, tag);
        // A write must drop a file's capabilities, so the kernel first asks whether it has any.
        let found = self
            .call(P9_TXATTRWALK, &[U32(ENTRY_FID), U32(XATTR_FID), Str(b"security.capability")]);
        assert!(found.is_err(), "a new file has capabilities");
        for start in (0..len).step_by(self.iounit) {
            let range = start..len.min(start + self.iounit);
            let count = narrow(range.len());
            let fields = [U32(OPEN_FID), U64((offset + start) as u64), U32(count)];
            let written = self.exchange(P9_TWRITE, &fields, Payload::Out(range)).expect("write");
            assert_eq!(number(written), count.into(), "a short write");
        }
    }

    fn read(&mut self, offset: usize, len: usize, tag: u32) -> usize {
        let mut done = 0;
        while done < len {
            let range = done..len.min(done + self.iounit);
            let fields = [U32(OPEN_FID), U64((offset + done) as u64), U32(narrow(range.len()))];
            let reply = self.exchange(P9_TREAD, &fields, Payload::In(range)).expect("read");
            match usize::try_from(number(&reply[..4])) {
                Ok(count @ 1..) => done += count,
                _ => break,
            }
        }
        self.buffer.check(offset, done, tag);
        done
    }
}
