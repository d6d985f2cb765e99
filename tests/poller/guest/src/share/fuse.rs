//! A FUSE client that frames its requests as Linux's virtio-fs driver does.
//!
//! The opcodes and layouts are those of Linux's `include/uapi/linux/fuse.h`. Every struct there is a
//! whole number of 64-bit words, and is written here as such.

use core::ops::Range;

use virtio_drivers::transport::{DeviceType, Transport};

use super::buffer::{BUFFER_SIZE, PAGE, ProgramBuffer, transfer};
use super::client::{ENOENT, narrow, number};
use super::{CREATE_FLAGS, Files};
use crate::machine::allocate;
use crate::virtio::{Device, Queue};

const FUSE_LOOKUP: u32 = 1;
const FUSE_OPEN: u32 = 14;
const FUSE_READ: u32 = 15;
const FUSE_WRITE: u32 = 16;
const FUSE_RELEASE: u32 = 18;
const FUSE_GETXATTR: u32 = 22;
const FUSE_FLUSH: u32 = 25;
const FUSE_INIT: u32 = 26;
const FUSE_CREATE: u32 = 35;
const FUSE_ROOT_ID: u64 = 1;
/// The flags of INIT that Linux 6.1 offers in the first word, without `FUSE_INIT_EXT`.
const INIT_FLAGS: u32 = 0x3bff_fffb;
const O_CREAT: u32 = 0o100;

const QUEUE_SIZE: usize = 512;
/// The most buffers in one direction: two for the header and the arguments, and one for each page.
const MAX_PIECES: usize = 2 + BUFFER_SIZE / PAGE;
const IN_HEADER: usize = 40;
const OUT_HEADER: usize = 16;
const ENTRY_OUT: usize = 128;
const OPEN_OUT: usize = 16;

/// Packs two consecutive 32-bit fields into a word.
fn pair(first: u32, second: u32) -> u64 {
    u64::from(second) << 32 | u64::from(first)
}

/// The arguments of a request: its struct, and a name or none.
type Arguments<'a> = (&'a [u64], &'a [u8]);

#[derive(Default)]
struct OpenFile {
    nodeid: u64,
    fh: u64,
    size: usize,
    /// Whether the kernel has learnt that the file has no capabilities for a write to drop.
    is_checked: bool,
}

pub(super) struct FuseClient {
    _device: Device,
    _high_priority: Queue<16>,
    queue: Queue<QUEUE_SIZE>,
    request: &'static mut [u8],
    reply: &'static mut [u8],
    buffer: ProgramBuffer,
    /// The most data in one message.
    piece: usize,
    file: OpenFile,
    requests: u64,
}

impl FuseClient {
    pub(super) fn mount(verify: bool, piece: usize) -> Self {
        let mut device = Device::find(DeviceType::_9P, 0);
        let high_priority = device.queue(0);
        let queue = device.queue(1);
        device.transport.finish_init();
        let mut client = Self {
            _device: device,
            _high_priority: high_priority,
            queue,
            request: allocate(PAGE),
            reply: allocate(PAGE),
            buffer: ProgramBuffer::new(verify),
            piece: piece.min(BUFFER_SIZE),
            file: OpenFile::default(),
            requests: 0,
        };
        let init = [pair(7, 37), pair(128 << 10, INIT_FLAGS), 0, 0, 0, 0, 0, 0];
        let agreed = client.call(FUSE_INIT, 0, (&init, b""), 64).expect("init");
        assert!(number(&agreed[20..24]) >= BUFFER_SIZE as u64, "max_write is too small");
        client
    }

    /// Writes a request that `following` bytes of data will follow, and returns its length.
    fn encode(
        &mut self,
        opcode: u32,
        nodeid: u64,
        (words, name): Arguments,
        following: usize,
    ) -> usize {
        self.requests += 1;
        let fixed = IN_HEADER + 8 * words.len();
        let len = if name.is_empty() { fixed } else { fixed + name.len() + 1 };
        // The user and group are root's.
        let header = [pair(narrow(len + following), opcode), 2 * self.requests, nodeid, 0, 1];
        for (slot, word) in
            self.request.as_chunks_mut().0.iter_mut().zip(header.iter().chain(words))
        {
            *slot = word.to_le_bytes();
        }
        self.request[fixed..][..name.len()].copy_from_slice(name);
        self.request[fixed + name.len()] = 0;
        len
    }

    /// Returns the length of the last reply after its header, or its error number.
    fn outcome(&self) -> Result<usize, u32> {
        assert_eq!(number(&self.reply[8..16]), 2 * self.requests, "a reply to another request");
        let field = |at| u32::try_from(number(&self.reply[at..][..4])).unwrap_or(0);
        match field(4) {
            0 => Ok(field(0) as usize - OUT_HEADER),
            error => Err(error.wrapping_neg()),
        }
    }

    /// Sends a request without data, whose reply has up to `room` bytes after its header.
    fn call(
        &mut self,
        opcode: u32,
        nodeid: u64,
        arguments: Arguments,
        room: usize,
    ) -> Result<&[u8], u32> {
        let len = self.encode(opcode, nodeid, arguments, 0);
        let (header, rest) = self.request[..len].split_at(IN_HEADER);
        let (out_header, out_rest) = self.reply[..OUT_HEADER + room].split_at_mut(OUT_HEADER);
        let back = &mut [out_header, out_rest][..if room == 0 { 1 } else { 2 }];
        transfer(&mut self.queue, &[header, rest], back);
        Ok(&self.reply[OUT_HEADER..][..self.outcome()?])
    }

    /// Returns the node ID and the size of a file.
    fn look_up(&mut self, name: &[u8]) -> Result<(u64, u64), u32> {
        let entry = self.call(FUSE_LOOKUP, FUSE_ROOT_ID, (&[], name), ENTRY_OUT)?;
        Ok((number(&entry[..8]), number(&entry[48..56])))
    }

    /// Moves `range` of the program's buffer to or from the open file, and returns the number of
    /// bytes that were moved.
    fn move_data(&mut self, opcode: u32, offset: usize, range: Range<usize>) -> usize {
        let words = [self.file.fh, offset as u64, pair(narrow(range.len()), 0), 0, 0];
        let following = if opcode == FUSE_WRITE { range.len() } else { 0 };
        let len = self.encode(opcode, self.file.nodeid, (&words, b""), following);
        let (header, rest) = self.request[..len].split_at(IN_HEADER);
        let (out_header, out_rest) = self.reply[..OUT_HEADER + 8].split_at_mut(OUT_HEADER);
        if opcode == FUSE_WRITE {
            let mut pieces = [rest; MAX_PIECES];
            pieces[0] = header;
            let slots = pieces[2..].iter_mut().zip(self.buffer.pieces(range));
            let count = slots.map(|(slot, piece)| *slot = piece).count();
            transfer(&mut self.queue, &pieces[..2 + count], &mut [out_header, out_rest]);
            self.outcome().expect("write");
            return usize::try_from(number(&self.reply[OUT_HEADER..][..4])).unwrap_or(0);
        }
        let mut pieces: [&mut [u8]; MAX_PIECES] = core::array::from_fn(|_| &mut [][..]);
        pieces[0] = out_header;
        let slots = pieces[1..].iter_mut().zip(self.buffer.pieces(range));
        let count = slots.map(|(slot, piece)| *slot = piece).count();
        transfer(&mut self.queue, &[header, rest], &mut pieces[..=count]);
        self.outcome().expect("read")
    }
}

impl Files for FuseClient {
    fn requests(&self) -> u64 {
        self.requests
    }

    fn stat(&mut self, name: &[u8]) -> u64 {
        self.look_up(name).expect("the file").1
    }

    fn fstat(&mut self) -> u64 {
        // The attributes from the lookup are still cached.
        self.file.size as u64
    }

    fn open(&mut self, name: &[u8], flags: u32) {
        let (nodeid, size, fh) = match self.look_up(name) {
            Ok((nodeid, size)) => {
                let opened =
                    self.call(FUSE_OPEN, nodeid, (&[pair(flags & !O_CREAT, 0)], b""), OPEN_OUT);
                (nodeid, size, number(&opened.expect("open")[..8]))
            }
            Err(ENOENT) if flags == CREATE_FLAGS => {
                let words = [pair(flags, 0o100_644), pair(0o022, 0)];
                let created =
                    self.call(FUSE_CREATE, FUSE_ROOT_ID, (&words, name), ENTRY_OUT + OPEN_OUT);
                let created = created.expect("create");
                (number(&created[..8]), 0, number(&created[ENTRY_OUT..][..8]))
            }
            Err(error) => panic!("a lookup failed with error {error}"),
        };
        self.file = OpenFile { nodeid, fh, size: size.try_into().unwrap_or(0), is_checked: false };
    }

    fn close(&mut self) {
        let OpenFile { nodeid, fh, .. } = self.file;
        self.call(FUSE_FLUSH, nodeid, (&[fh, 0, 1], b""), 0).expect("flush");
        self.call(FUSE_RELEASE, nodeid, (&[fh, 0, 0], b""), 0).expect("release");
    }

    fn write(&mut self, offset: usize, len: usize, tag: u32) {
        self.buffer.prepare(offset, len, tag);
        if !core::mem::replace(&mut self.file.is_checked, true) {
            let found =
                self.call(FUSE_GETXATTR, self.file.nodeid, (&[0], b"security.capability"), 8);
            assert!(found.is_err(), "a new file has capabilities");
        }
        for start in (0..len).step_by(self.piece) {
            let range = start..len.min(start + self.piece);
            assert_eq!(self.move_data(FUSE_WRITE, offset + start, range.clone()), range.len());
        }
    }

    fn read(&mut self, offset: usize, len: usize, tag: u32) -> usize {
        // The kernel does not ask for pages past the end of the file.
        let len = len.min(self.file.size.saturating_sub(offset));
        for start in (0..len).step_by(self.piece) {
            let range = start..len.min(start + self.piece);
            assert_eq!(self.move_data(FUSE_READ, offset + start, range.clone()), range.len());
        }
        self.buffer.check(offset, len, tag);
        len
    }
}
