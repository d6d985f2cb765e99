//! Scattered memory that is never seen through a Rust reference.

use std::marker::PhantomData;
use std::ops::Range;
use std::ptr;

use smallvec::SmallVec;

/// The source of a write: pieces of memory, in order.
///
/// ```
/// # let folder = tempfile::tempdir()?;
/// # std::env::set_current_dir(&folder)?;
/// use quoll_block::{CreateOptions, Format, IoVec, IoVecMut};
///
/// let image = CreateOptions::new(Format::Qcow2).size(1 << 20).create("disk.qcow2")?;
/// let mut source = IoVec::from(&b"head"[..]);
/// source.push(b"body");
/// image.write_vectored_at(&source, 512)?;
///
/// let mut bytes = [0; 8];
/// image.read_vectored_at(&mut IoVecMut::from(&mut bytes[..]), 512)?;
/// assert_eq!(&bytes, b"headbody");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
// Unlike `IoSlice`, it can name memory that others change meanwhile, such as a guest's.
#[derive(Clone, Debug, Default)]
pub struct IoVec<'a> {
    pieces: SmallVec<[libc::iovec; 4]>,
    len: usize,
    memory: PhantomData<&'a [u8]>,
}

impl<'a> IoVec<'a> {
    /// Takes pieces as the host's vectored calls do.
    ///
    /// # Safety
    ///
    /// Each piece must be valid for reads during `'a`, and their lengths must add up to a `usize`.
    #[doc(hidden)]
    pub unsafe fn from_raw(pieces: &[libc::iovec]) -> Self {
        let mut all = Self::default();
        pieces.iter().for_each(|piece| all.push_piece(piece.iov_base.cast(), piece.iov_len));
        all
    }

    /// Appends `bytes`.
    pub fn push(&mut self, bytes: &'a [u8]) {
        self.push_piece(bytes.as_ptr().cast_mut(), bytes.len());
    }

    /// The number of bytes in all pieces.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there is no byte.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn push_piece(&mut self, start: *mut u8, len: usize) {
        if len > 0 {
            self.pieces.push(libc::iovec { iov_base: start.cast(), iov_len: len });
            self.len += len;
        }
    }

    /// The pieces, of which none is empty.
    pub(crate) fn pieces(&self) -> &[libc::iovec] {
        &self.pieces
    }

    /// Appends the bytes of `other` that lie in `range`.
    pub(crate) fn extend(&mut self, other: &Self, range: Range<usize>) {
        let (mut skip, mut left) = (range.start, range.len());
        for piece in &other.pieces {
            let skipped = skip.min(piece.iov_len);
            let len = left.min(piece.iov_len - skipped);
            self.push_piece(piece.iov_base.cast::<u8>().wrapping_add(skipped), len);
            skip -= skipped;
            left -= len;
            if left == 0 {
                break;
            }
        }
    }

    /// The bytes that lie in `range`.
    pub(crate) fn slice(&self, range: Range<usize>) -> Self {
        let mut part = Self::default();
        part.extend(self, range);
        part
    }

    /// Whether every byte is zero. Most data gives itself away in the first few.
    pub(crate) fn is_zero(&self) -> bool {
        static ZEROS: [u8; 4096] = [0; 4096];
        self.pieces.iter().all(|piece| {
            (0..piece.iov_len).step_by(ZEROS.len()).all(|at| {
                let len = ZEROS.len().min(piece.iov_len - at);
                // SAFETY: both hold `len` readable bytes there.
                unsafe {
                    libc::memcmp(piece.iov_base.byte_add(at), ZEROS.as_ptr().cast(), len) == 0
                }
            })
        })
    }

    /// The same pieces, with no borrow to keep them valid.
    ///
    /// # Safety
    ///
    /// They must stay valid for as long as the result is used.
    pub(crate) unsafe fn detach<'b>(self) -> IoVec<'b> {
        IoVec { pieces: self.pieces, len: self.len, memory: PhantomData }
    }

    /// Fills `target` from the first bytes.
    pub(crate) fn copy_to(&self, mut target: &mut [u8]) {
        for piece in &self.pieces {
            let (now, rest) = target.split_at_mut(piece.iov_len.min(target.len()));
            // SAFETY: the piece is readable, and at least as long as `now`.
            unsafe { ptr::copy(piece.iov_base.cast(), now.as_mut_ptr(), now.len()) };
            target = rest;
        }
    }
}

// SAFETY: it stands for borrowed bytes, which belong to no thread.
unsafe impl Send for IoVec<'_> {}
// SAFETY: a shared reference to it only reads.
unsafe impl Sync for IoVec<'_> {}

impl<'a> From<&'a [u8]> for IoVec<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        let mut all = Self::default();
        all.push(bytes);
        all
    }
}

/// The target of a read: pieces of memory, in order. See [`IoVec`].
#[derive(Debug, Default)]
pub struct IoVecMut<'a>(IoVec<'a>);

impl<'a> IoVecMut<'a> {
    /// Takes pieces as the host's vectored calls do.
    ///
    /// # Safety
    ///
    /// Each piece must be valid for reads and writes during `'a`, and their lengths must add up to a `usize`.
    #[doc(hidden)]
    pub unsafe fn from_raw(pieces: &[libc::iovec]) -> Self {
        // SAFETY: the caller vouches for the pieces.
        Self(unsafe { IoVec::from_raw(pieces) })
    }

    /// Appends `bytes`.
    pub fn push(&mut self, bytes: &'a mut [u8]) {
        self.0.push_piece(bytes.as_mut_ptr(), bytes.len());
    }

    /// The number of bytes in all pieces.
    pub fn len(&self) -> usize {
        self.0.len
    }

    /// Whether there is no byte.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The pieces, for the host to write to.
    pub(crate) fn into_inner(self) -> IoVec<'a> {
        self.0
    }

    /// The bytes that lie in `range`.
    pub(crate) fn slice(&mut self, range: Range<usize>) -> IoVecMut<'_> {
        IoVecMut(self.0.slice(range))
    }

    /// Overwrites the first bytes with `source`, and the rest with zeros.
    pub(crate) fn fill_from(&mut self, mut source: &[u8]) {
        for piece in self.0.pieces() {
            let (now, rest) = source.split_at(piece.iov_len.min(source.len()));
            let start = piece.iov_base.cast::<u8>();
            // SAFETY: the piece is writable, and the two parts add up to its length.
            unsafe {
                ptr::copy(now.as_ptr(), start, now.len());
                start.add(now.len()).write_bytes(0, piece.iov_len - now.len());
            }
            source = rest;
        }
    }

    pub(crate) fn zero(&mut self) {
        self.fill_from(&[]);
    }

    /// The same, but quicker for memory that the processor's cache does not hold.
    pub(crate) fn zero_uncached(&mut self) {
        #[cfg(target_arch = "x86_64")]
        if self.0.pieces().iter().all(|it| (it.iov_base.addr() | it.iov_len).is_multiple_of(16)) {
            use std::arch::x86_64::{__m128i, _mm_setzero_si128, _mm_sfence, _mm_stream_si128};
            // SAFETY: the pieces are writable and aligned, and the fence comes before any other access.
            return unsafe {
                for piece in self.0.pieces() {
                    let start = piece.iov_base.cast::<__m128i>();
                    for index in 0..piece.iov_len / 16 {
                        _mm_stream_si128(start.add(index), _mm_setzero_si128());
                    }
                }
                _mm_sfence();
            };
        }
        self.zero();
    }
}

impl<'a> From<&'a mut [u8]> for IoVecMut<'a> {
    fn from(bytes: &'a mut [u8]) -> Self {
        let mut all = Self::default();
        all.push(bytes);
        all
    }
}

/// The smaller of `len` and `limit`.
pub(crate) fn at_most(len: usize, limit: u64) -> usize {
    usize::try_from(limit).map_or(len, |limit| limit.min(len))
}
