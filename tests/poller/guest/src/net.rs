//! A virtio-net driver, and its jobs on bare frames.

pub(crate) mod bare;

use virtio_drivers::transport::{DeviceType, Transport};

use crate::frames::HEADER;
use crate::machine::allocate;
use crate::virtio::{Device, Queue};

const QUEUE_SIZE: usize = 256;
/// Linux's buffers grow to this size under bulk traffic.
const BUFFER: usize = 4096;

const MAC: u64 = 1 << 5;
const MERGEABLE: u64 = 1 << 15;
/// Checksums and TCP segmentation over IPv4, in both directions.
pub(crate) const OFFLOADS: u64 = 1 | 1 << 1 | 1 << 7 | 1 << 11;

/// A queue, and the buffers that it lends to the device one at a time.
struct Lender {
    queue: Queue<QUEUE_SIZE>,
    buffers: &'static mut [u8],
    size: usize,
    /// The buffer, and the length that was lent.
    of_token: [(usize, usize); QUEUE_SIZE],
    must_kick: bool,
}

impl Lender {
    fn new(device: &mut Device, index: u16, count: usize, size: usize) -> Self {
        let (queue, size) = (device.queue(index), size.next_multiple_of(64));
        let of_token = [(0, 0); QUEUE_SIZE];
        Self { queue, buffers: allocate(count * size), size, of_token, must_kick: false }
    }

    fn buffer(&mut self, index: usize) -> &mut [u8] {
        &mut self.buffers[index * self.size..][..self.size]
    }

    fn lend(&mut self, index: usize, len: usize, to_write: bool) {
        let buffer = &mut self.buffers[index * self.size..][..len];
        // SAFETY: the buffer is left alone until `take_back` returns it.
        let token = unsafe {
            match to_write {
                true => self.queue.ring.add(&[], &mut [buffer]),
                false => self.queue.ring.add(&[buffer], &mut []),
            }
        };
        self.of_token[usize::from(token.expect("the queue has room"))] = (index, len);
        self.must_kick = true;
    }

    /// A buffer that the device has finished with, and how much it wrote.
    fn take_back(&mut self, to_write: bool) -> Option<(usize, usize)> {
        let token = self.queue.ring.peek_used()?;
        let (index, len) = self.of_token[usize::from(token)];
        let buffer = &mut self.buffers[index * self.size..][..len];
        // SAFETY: this is the buffer that was added under the token.
        let written = unsafe {
            match to_write {
                true => self.queue.ring.pop_used(token, &[], &mut [buffer]),
                false => self.queue.ring.pop_used(token, &[buffer], &mut []),
            }
        };
        Some((index, written.expect("the token was at the head") as usize))
    }

    fn kick(&mut self) {
        if core::mem::take(&mut self.must_kick) {
            self.queue.kick();
        }
    }
}

/// The first card. Every frame starts with the virtio-net header.
pub(crate) struct Card {
    pub(crate) device: Device,
    inward: Lender,
    outward: Lender,
    /// The transmit buffers that the device does not have are the first `free_count` of these.
    free: [usize; QUEUE_SIZE],
    free_count: usize,
}

impl Card {
    /// With those of the `wanted` features that it offers, to send frames of up to `longest` bytes.
    /// It receives nothing before `listen`.
    pub(crate) fn open(wanted: u64, longest: usize) -> Self {
        let mut device = Device::find(DeviceType::Network, wanted | MAC | MERGEABLE);
        assert!(device.features & MERGEABLE != 0, "the card must merge buffers");
        let inward = Lender::new(&mut device, 0, QUEUE_SIZE, BUFFER);
        // Linux lets about this much wait in a queue.
        let free_count = ((4 << 20) / longest).min(QUEUE_SIZE);
        let outward = Lender::new(&mut device, 1, free_count, HEADER + longest);
        device.transport.finish_init();
        Self { device, inward, outward, free: core::array::from_fn(|index| index), free_count }
    }

    pub(crate) fn mac(&self) -> [u8; 6] {
        core::array::from_fn(|at| self.device.transport.read_config_space(at).expect("an address"))
    }

    pub(crate) fn listen(&mut self) {
        (0..QUEUE_SIZE).for_each(|index| self.inward.lend(index, BUFFER, true));
        self.inward.kick();
    }

    /// Tells the device of the frames sent and of the buffers emptied since the last time.
    pub(crate) fn kick(&mut self) {
        self.outward.kick();
        self.inward.kick();
    }

    /// The buffer that `send` will send, as it was last left, unless the device has them all.
    pub(crate) fn room(&mut self) -> Option<&mut [u8]> {
        if self.free_count == 0 {
            self.reap();
        }
        Some(self.outward.buffer(self.free[self.free_count.checked_sub(1)?]))
    }

    fn reap(&mut self) {
        while let Some((index, _)) = self.outward.take_back(false) {
            self.free[self.free_count] = index;
            self.free_count += 1;
        }
    }

    /// Writes every transmit buffer. No frame may be in flight.
    pub(crate) fn prepare(&mut self, fill: impl Fn(&mut [u8])) {
        (0..self.free_count).for_each(|index| fill(self.outward.buffer(index)));
    }

    /// Queues the first `len` bytes of the `room`.
    pub(crate) fn send(&mut self, len: usize) {
        self.free_count -= 1;
        self.outward.lend(self.free[self.free_count], len, false);
    }

    /// Waits until the device has taken every frame.
    pub(crate) fn drain(&mut self) {
        self.kick();
        while self.free_count < self.outward.buffers.len() / self.outward.size {
            self.reap();
        }
    }

    /// Shows `look` each piece of the next frame with its offset, and returns the frame's length.
    pub(crate) fn receive(&mut self, mut look: impl FnMut(usize, &[u8])) -> Option<usize> {
        let (mut left, mut len) = (1, 0);
        while left > 0 {
            let Some((index, written)) = self.inward.take_back(true) else {
                assert!(len == 0, "the buffers of a frame must come together");
                return None;
            };
            let piece = &self.inward.buffer(index)[..written];
            if len == 0 {
                left = u16::from_le_bytes([piece[HEADER - 2], piece[HEADER - 1]]);
            }
            look(len, piece);
            (left, len) = (left - 1, len + written);
            self.inward.lend(index, BUFFER, true);
        }
        Some(len)
    }
}
