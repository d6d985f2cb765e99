//! A cursor over the scattered guest memory of a request.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use smallvec::SmallVec;
use vm_memory::VolatileSlice;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// One contiguous piece of guest memory, at its host address.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Segment {
    pub(crate) start: *mut u8,
    pub(crate) len: usize,
}

// SAFETY: guest memory belongs to no thread, and is only reached by volatile copies and system calls.
unsafe impl Send for Segment {}
// SAFETY: as for `Send`.
unsafe impl Sync for Segment {}

/// The readable or the writable bytes of a [`Chain`](crate::Chain), however the driver framed them.
///
/// Copies advance the cursor. The guest can change these bytes at any time, so copy a value out
/// before checking it.
#[derive(Clone, Copy, Debug)]
pub struct Buffers<'a> {
    segments: &'a [Segment],
    /// Bytes of the first segment that are behind the cursor.
    skip: usize,
    len: usize,
}

impl<'a> Buffers<'a> {
    /// # Safety
    ///
    /// Every segment must stay mapped for reading and writing during `'a`.
    pub(crate) unsafe fn new(segments: &'a [Segment]) -> Self {
        Self { segments, skip: 0, len: segments.iter().map(|segment| segment.len).sum() }
    }

    /// The bytes that are left; less than 4 GiB.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether no byte is left.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Moves the cursor by `count` bytes, or to the end.
    pub fn advance(&mut self, count: usize) {
        let count = count.min(self.len);
        self.len -= count;
        self.skip += count;
        while let Some((first, rest)) = self.segments.split_first()
            && self.skip >= first.len
        {
            self.skip -= first.len;
            self.segments = rest;
        }
    }

    /// The first `count` bytes, or all if there are fewer.
    #[must_use]
    pub fn take(self, count: usize) -> Self {
        Self { len: self.len.min(count), ..self }
    }

    /// The first `count` bytes and the rest, if there are that many.
    pub fn split_at(self, count: usize) -> Option<(Self, Self)> {
        let mut rest = self;
        rest.advance(count);
        (count <= self.len).then_some((self.take(count), rest))
    }

    /// The pieces that are left, in order; at most [`MAX_SEGMENTS`](crate::MAX_SEGMENTS).
    pub fn slices(&self) -> impl Iterator<Item = VolatileSlice<'a>> + use<'a> {
        // SAFETY: a piece lies within a segment, which is mapped during `'a`.
        self.pieces().map(|piece| unsafe { VolatileSlice::new(piece.start, piece.len) })
    }

    /// The pieces that are left, for vectored system calls. They are valid during `'a`.
    pub fn iovecs(&self) -> SmallVec<[libc::iovec; 4]> {
        let iovec =
            |piece: Segment| libc::iovec { iov_base: piece.start.cast(), iov_len: piece.len };
        self.pieces().map(iovec).collect()
    }

    fn pieces(&self) -> impl Iterator<Item = Segment> + use<'a> {
        let (mut skip, mut left) = (self.skip, self.len);
        self.segments.iter().map_while(move |segment| {
            let len = (segment.len - skip).min(left);
            let start = segment.start.wrapping_add(std::mem::take(&mut skip));
            left -= len;
            (len > 0).then_some(Segment { start, len })
        })
    }

    /// Copies bytes out of the guest until either side ends, and returns their count.
    pub fn copy_to(&mut self, target: &mut [u8]) -> usize {
        let slices = self.take(target.len()).slices();
        let done = slices.fold(0, |done, slice| done + slice.copy_to(&mut target[done..]));
        self.advance(done);
        done
    }

    /// Copies bytes into the guest until either side ends, and returns their count.
    pub fn copy_from(&mut self, source: &[u8]) -> usize {
        let mut done = 0;
        for slice in self.take(source.len()).slices() {
            slice.copy_from(&source[done..]);
            done += slice.len();
        }
        self.advance(done);
        done
    }

    /// Copies one value out of the guest, if enough bytes are left.
    pub fn read_obj<T: FromBytes + IntoBytes>(&mut self) -> Option<T> {
        let mut value = T::new_zeroed();
        (self.copy_to(value.as_mut_bytes()) == size_of::<T>()).then_some(value)
    }

    /// Copies one value into the guest, if there is room.
    #[must_use]
    pub fn write_obj<T: IntoBytes + Immutable + ?Sized>(&mut self, value: &T) -> Option<()> {
        let bytes = value.as_bytes();
        (bytes.len() <= self.len).then(|| _ = self.copy_from(bytes))
    }

    /// Fills guest memory by one read from `file`, at `offset` or else at the file's own position.
    pub fn read_from(&mut self, file: impl AsFd, offset: Option<u64>) -> io::Result<usize> {
        self.transfer(file, offset, true)
    }

    /// Sends guest memory by one write to `file`, at `offset` or else at the file's own position.
    pub fn write_to(&mut self, file: impl AsFd, offset: Option<u64>) -> io::Result<usize> {
        self.transfer(file, offset, false)
    }

    fn transfer(&mut self, file: impl AsFd, offset: Option<u64>, read: bool) -> io::Result<usize> {
        let invalid = |_| io::Error::from_raw_os_error(libc::EINVAL);
        let offset = offset.map_or(Ok(-1), i64::try_from).map_err(invalid)?;
        let (fd, iovecs) = (file.as_fd().as_raw_fd(), self.iovecs());
        // One piece spares the kernel a list. Unlike the C library's wrappers, the raw call is no
        // point at which a thread can be cancelled, which costs two locked instructions.
        let (calls, start, count) = match (&iovecs[..], offset) {
            ([one], -1) => ([libc::SYS_write, libc::SYS_read], one.iov_base, one.iov_len),
            ([one], _) => ([libc::SYS_pwrite64, libc::SYS_pread64], one.iov_base, one.iov_len),
            (all, _) => ([libc::SYS_pwritev2, libc::SYS_preadv2], all.as_ptr() as _, all.len()),
        };
        loop {
            // SAFETY: the pieces are mapped guest memory, which no Rust reference covers.
            let result = unsafe {
                libc::syscall(calls[usize::from(read)], fd, start, count, offset, 0_i64, 0_i64)
            };
            if let Ok(done) = usize::try_from(result) {
                self.advance(done);
                return Ok(done);
            }
            let error = io::Error::last_os_error();
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
    }
}
