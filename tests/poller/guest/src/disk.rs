//! A virtio-blk driver with many requests in flight, and its jobs.

pub(crate) mod generations;
pub(crate) mod timed;
pub(crate) mod verify;

use core::ops::Range;

use virtio_drivers::transport::{DeviceType, Transport};

use crate::machine::allocate;
use crate::pattern::{self, SECTOR};
use crate::virtio::{Device, Queue};

/// Each request takes three descriptors.
const QUEUE_SIZE: usize = 128;
const MAX_DEPTH: usize = 32;

/// A request's type, as the device knows it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Kind {
    #[default]
    Read = 0,
    Write = 1,
    Flush = 4,
    Discard = 11,
    Zero = 13,
    /// Lets the device give the space back.
    ZeroAndUnmap = 1 << 8 | 13,
}

impl Kind {
    /// The feature that a device must offer for it.
    fn feature(self) -> u64 {
        match self {
            Self::Read | Self::Write => 0,
            Self::Flush => 1 << 9,
            Self::Discard => 1 << 13,
            Self::Zero | Self::ZeroAndUnmap => 1 << 14,
        }
    }
}

/// The part of a request that is not data. Each has a cache line to itself.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Slot {
    kind: Kind,
    start: usize,
    end: usize,
    header: [u8; 16],
    segment: [u8; 16],
    status: [u8; 1],
}

impl Slot {
    /// Lends the buffers that the device reads, and those that it writes.
    fn lend<T>(
        &mut self,
        data: &mut [[u8; SECTOR]],
        to: impl for<'a> FnOnce(&'a [&'a [u8]], &'a mut [&'a mut [u8]]) -> T,
    ) -> T {
        let (header, status, count) = (&self.header, &mut self.status, self.end - self.start);
        match self.kind {
            Kind::Read => to(&[header], &mut [data[..count].as_flattened_mut(), status]),
            Kind::Write => to(&[header, data[..count].as_flattened()], &mut [status]),
            Kind::Flush => to(&[header], &mut [status]),
            _ => to(&[header, &self.segment], &mut [status]),
        }
    }
}

/// A request that has succeeded.
struct Done<'a> {
    kind: Kind,
    sectors: Range<usize>,
    data: &'a [[u8; SECTOR]],
}

struct Disk {
    device: Device,
    queue: Queue<QUEUE_SIZE>,
    sectors: usize,
    slots: &'static mut [Slot],
    /// `longest` sectors for each slot.
    data: &'static mut [[u8; SECTOR]],
    longest: usize,
    /// A bit for each slot in flight.
    busy: u64,
    slot_of_token: [usize; QUEUE_SIZE],
    must_kick: bool,
}

impl Disk {
    /// Opens the first disk, for `depth` requests with up to `longest` sectors of data each.
    fn open(depth: usize, longest: usize) -> Self {
        assert!((1..=MAX_DEPTH).contains(&depth), "depth goes from 1 to {MAX_DEPTH}");
        let wanted = Kind::Flush.feature() | Kind::Discard.feature() | Kind::Zero.feature();
        let mut device = Device::find(DeviceType::Block, wanted);
        let queue = device.queue(0);
        device.transport.finish_init();
        let half = |offset| device.transport.read_config_space::<u32>(offset).expect("a capacity");
        Self {
            sectors: (half(4) as usize) << 32 | half(0) as usize,
            device,
            queue,
            slots: allocate(depth),
            data: allocate::<u8>(depth * longest * SECTOR).as_chunks_mut().0,
            longest,
            busy: 0,
            slot_of_token: [0; QUEUE_SIZE],
            must_kick: false,
        }
    }

    fn offers(&self, kind: Kind) -> bool {
        self.device.features & kind.feature() == kind.feature()
    }

    fn has_room(&self) -> bool {
        self.free_slot() < self.slots.len()
    }

    fn is_idle(&self) -> bool {
        self.busy == 0
    }

    fn free_slot(&self) -> usize {
        self.busy.trailing_ones() as usize
    }

    /// Whether a request in flight concerns any of these sectors.
    fn is_using(&self, sectors: &Range<usize>) -> bool {
        self.slots.iter().enumerate().any(|(index, slot)| {
            self.busy >> index & 1 == 1 && slot.start < sectors.end && sectors.start < slot.end
        })
    }

    /// Queues a write of the pattern called `tag`.
    fn write(&mut self, sectors: Range<usize>, tag: u32) {
        let first = self.free_slot() * self.longest;
        for (sector, data) in sectors.clone().zip(&mut self.data[first..]) {
            *data = pattern::contents(sector, tag);
        }
        self.submit(Kind::Write, sectors);
    }

    /// Queues a request, with whatever its slot's buffer holds. There must be room.
    fn submit(&mut self, kind: Kind, sectors: Range<usize>) {
        let index = self.free_slot();
        let (start, count) = (sectors.start as u128, sectors.len() as u128);
        let slot = &mut self.slots[index];
        *slot = Slot {
            kind,
            start: sectors.start,
            end: sectors.end,
            header: (start << 64 | kind as u128 & 0xff).to_le_bytes(),
            segment: ((kind as u128 >> 8) << 96 | count << 64 | start).to_le_bytes(),
            status: [u8::MAX],
        };
        let token = slot.lend(&mut self.data[index * self.longest..], |inputs, outputs| {
            // SAFETY: the slot and its data are left alone until `poll` takes them back.
            unsafe { self.queue.ring.add(inputs, outputs) }
        });
        self.slot_of_token[usize::from(token.expect("the queue has room"))] = index;
        self.busy |= 1 << index;
        self.must_kick = true;
    }

    /// Takes a finished request. When there is none, it kicks for those that were queued.
    fn poll(&mut self) -> Option<Done<'_>> {
        let Some(token) = self.queue.ring.peek_used() else {
            if core::mem::take(&mut self.must_kick) {
                self.queue.kick();
            }
            return None;
        };
        let index = self.slot_of_token[usize::from(token)];
        let (slot, data) = (&mut self.slots[index], &mut self.data[index * self.longest..]);
        let popped = slot.lend(data, |inputs, outputs| {
            // SAFETY: these are the buffers that were added under this token.
            unsafe { self.queue.ring.pop_used(token, inputs, outputs) }
        });
        popped.expect("the token was at the head");
        self.busy &= !(1 << index);
        let (kind, sectors, [status]) = (slot.kind, slot.start..slot.end, slot.status);
        assert!(status == 0, "{kind:?} of sectors {sectors:?} ended with status {status}");
        Some(Done { kind, sectors, data })
    }

    /// Waits for every request in flight.
    fn drain(&mut self, mut each: impl FnMut(Done)) {
        while !self.is_idle() {
            self.poll().map(&mut each);
        }
    }
}
