//! A 9P2000.L client that frames its requests as Linux's virtio transport does.

use core::ops::Range;

use virtio_drivers::transport::{DeviceType, Transport};

use self::Field::{D, Q, S, W};
use crate::machine::allocate;
use crate::pattern::{self, Random, SECTOR};
use crate::virtio::{Device, Queue};

pub(super) const ROOT: u32 = 0;
/// The fid of a name that the guest has looked up, and that of the file when it is open.
pub(super) const ENTRY: u32 = 1;
pub(super) const OPEN: u32 = 2;
pub(super) const ATTRIBUTE: u32 = 3;
pub(super) const ENOENT: u32 = 2;
pub(super) const LARGE_FILE: u32 = 0o10_0000;
/// `O_WRONLY | O_CREAT`.
pub(super) const CREATE: u32 = LARGE_FILE | 0o101;
/// The size of the program's buffer.
pub(super) const BUFFER: usize = 1 << 20;

const QUEUE_SIZE: usize = 128;
const PAGE: usize = 4096;
const MSIZE: u32 = 512_000;
const MAX_DATA: usize = MSIZE as usize - 24;

/// A part of a request: a number of two, four or eight bytes, a string, or bare bytes.
#[derive(Clone, Copy)]
pub(super) enum Field<'a> {
    W(u16),
    D(u32),
    Q(u64),
    S(&'a [u8]),
    Raw(&'a [u8]),
}

/// The body of a reply, or an error number.
pub(super) type Reply<'a> = Result<&'a [u8], u32>;

/// The part of the program's buffer that goes with a request.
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
    /// The program's buffer, last page first, since a process's pages are scattered too.
    pages: &'static mut [[u8; PAGE]],
    /// Whether files get contents that tell their place, and reads are compared with those.
    verify: bool,
    /// The most data in a message: by the guest's choice, and by the server's for the open file.
    piece: usize,
    unit: usize,
    pub(super) requests: u64,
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
        let data = allocate::<u8>(BUFFER);
        // Neither zeros nor compressible, so that no layer below has a short cut.
        let mut random = Random(1);
        data.as_chunks_mut().0.fill_with(|| random.next().to_le_bytes());
        let (request, reply, pages) = (allocate(PAGE), allocate(PAGE), data.as_chunks_mut().0);
        let mut client = Self {
            _device: device,
            queue,
            request,
            reply,
            pages,
            verify,
            piece,
            unit: 0,
            requests: 0,
        };
        let agreed = client.call(100, &[D(MSIZE), S(b"9P2000.L")]).expect("version");
        assert_eq!(number(&agreed[..4]), MSIZE.into());
        client.attach(ROOT, 0);
        client
    }

    pub(super) fn attach(&mut self, fid: u32, user: u32) {
        self.call(104, &[D(fid), D(!0), S(b""), S(b""), D(user)]).expect("attach");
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
        put(&if kind == 100 { [kind, 0xff, 0xff] } else { [kind, 0, 0] });
        for field in fields {
            match *field {
                W(value) => put(&value.to_le_bytes()),
                D(value) => put(&value.to_le_bytes()),
                Q(value) => put(&value.to_le_bytes()),
                S(text) => {
                    [&narrow::<u16>(text.len()).to_le_bytes(), text].into_iter().for_each(&mut put)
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
        let (request, queue) = (&self.request[..len], &mut self.queue);
        match payload {
            Payload::None => transfer(queue, &[request], &mut [self.reply]),
            Payload::Out(range) => {
                let mut pieces = [request; QUEUE_SIZE];
                let slots = pieces[1..].iter_mut().zip(pieces_of(self.pages, range));
                let count = slots.map(|(slot, piece)| *slot = piece).count();
                transfer(queue, &pieces[..=count], &mut [self.reply]);
            }
            Payload::In(range) => {
                let mut pieces: [&mut [u8]; QUEUE_SIZE] = core::array::from_fn(|_| &mut [][..]);
                pieces[0] = &mut self.reply[..11];
                let slots = pieces[1..].iter_mut().zip(pieces_of(self.pages, range));
                let count = slots.map(|(slot, piece)| *slot = piece).count();
                transfer(queue, &[request], &mut pieces[..=count]);
            }
        }
        self.requests += 1;
        let size = usize::try_from(number(&self.reply[..4])).map_or(PAGE, |size| size.min(PAGE));
        match self.reply[4] {
            7 => Err(u32::try_from(number(&self.reply[7..11])).unwrap_or(0)),
            answer if answer == kind + 1 => Ok(&self.reply[7..size]),
            other => panic!("a reply of type {other} to a request of type {kind}"),
        }
    }

    pub(super) fn walk(&mut self, from: u32, to: u32, name: &[u8]) -> Result<(), u32> {
        self.call(110, &[D(from), D(to), W(1), S(name)]).map(drop)
    }

    pub(super) fn clone_fid(&mut self, from: u32, to: u32) {
        self.call(110, &[D(from), D(to), W(0)]).expect("clone");
    }

    pub(super) fn clunk(&mut self, fid: u32) {
        self.call(120, &[D(fid)]).expect("clunk");
    }

    /// Asks for all attributes, as `stat` does, and returns the size.
    pub(super) fn size(&mut self, fid: u32) -> u64 {
        number(&self.call(24, &[D(fid), Q(0x3fff)]).expect("getattr")[49..57])
    }

    /// What the kernel does for a name that it does not know.
    pub(super) fn look_up(&mut self, folder: u32, fid: u32, name: &[u8]) -> Result<(), u32> {
        self.walk(folder, fid, name)?;
        self.call(24, &[D(fid), Q(0x17ff)]).map(drop)
    }

    /// `open(2)`, in the share's root.
    pub(super) fn open(&mut self, name: &[u8], flags: u32) {
        let unit = match self.look_up(ROOT, ENTRY, name) {
            Ok(()) => {
                self.clone_fid(ENTRY, OPEN);
                number(&self.call(12, &[D(OPEN), D(flags & !0o100)]).expect("lopen")[13..])
            }
            Err(ENOENT) if flags == CREATE => {
                self.clone_fid(ROOT, OPEN);
                let created = self.call(14, &[D(OPEN), S(name), D(flags), D(0o644), D(0)]);
                let unit = number(&created.expect("lcreate")[13..]);
                self.look_up(ROOT, ENTRY, name).expect("the new file");
                unit
            }
            Err(error) => panic!("a lookup failed with error {error}"),
        };
        let unit = usize::try_from(unit).ok().filter(|unit| (1..MAX_DATA).contains(unit));
        self.unit = unit.unwrap_or(MAX_DATA).min(self.piece);
    }

    pub(super) fn close(&mut self) {
        self.clunk(OPEN);
        self.clunk(ENTRY);
    }

    /// `pwrite(2)` of whole sectors, which hold the pattern called `tag`.
    pub(super) fn write(&mut self, offset: usize, len: usize, tag: u32) {
        if self.verify {
            sectors_of(self.pages, offset, len)
                .for_each(|(sector, data)| *data = pattern::contents(sector, tag));
        }
        // A write must take a file's capabilities away, so the kernel asks if it has any.
        let found = self.call(30, &[D(ENTRY), D(ATTRIBUTE), S(b"security.capability")]);
        assert!(found.is_err(), "a new file has capabilities");
        for start in (0..len).step_by(self.unit) {
            let range = start..len.min(start + self.unit);
            let count = narrow(range.len());
            let fields = [D(OPEN), Q((offset + start) as u64), D(count)];
            let written = self.exchange(118, &fields, Payload::Out(range)).expect("write");
            assert_eq!(number(written), count.into(), "a short write");
        }
    }

    /// `pread(2)` of whole sectors, which should hold the pattern called `tag`.
    pub(super) fn read(&mut self, offset: usize, len: usize, tag: u32) -> usize {
        let mut done = 0;
        while done < len {
            let range = done..len.min(done + self.unit);
            let fields = [D(OPEN), Q((offset + done) as u64), D(narrow(range.len()))];
            let reply = self.exchange(116, &fields, Payload::In(range)).expect("read");
            match usize::try_from(number(&reply[..4])) {
                Ok(count @ 1..) => done += count,
                _ => break,
            }
        }
        if self.verify {
            for (sector, data) in sectors_of(self.pages, offset, done) {
                assert!(
                    *data == pattern::contents(sector, tag),
                    "sector {sector} of {tag} is wrong"
                );
                data.fill(0);
            }
        }
        done
    }
}

/// The bytes of the buffer in `range`, page by page.
fn pieces_of(pages: &mut [[u8; PAGE]], range: Range<usize>) -> impl Iterator<Item = &mut [u8]> {
    let starts = (range.start / PAGE * PAGE..range.end).step_by(PAGE);
    starts.zip(pages.iter_mut().rev().skip(range.start / PAGE)).map(move |(start, page)| {
        &mut page[range.start.saturating_sub(start)..PAGE.min(range.end - start)]
    })
}

/// The buffer's first `len` bytes, as the sectors of a file from `offset` on.
fn sectors_of(
    pages: &mut [[u8; PAGE]],
    offset: usize,
    len: usize,
) -> impl Iterator<Item = (usize, &mut [u8; SECTOR])> {
    (offset / SECTOR..).zip(pieces_of(pages, 0..len).flat_map(|piece| piece.as_chunks_mut().0))
}

fn transfer<'a>(queue: &mut Queue<QUEUE_SIZE>, out: &'a [&'a [u8]], back: &'a mut [&'a mut [u8]]) {
    // SAFETY: the buffers are not touched until they have been taken back, as the same ones.
    unsafe {
        let token = queue.ring.add(out, back).expect("the queue is empty");
        queue.kick();
        while !queue.ring.can_pop() {}
        queue.ring.pop_used(token, out, back).expect("the one request has ended");
    }
}
