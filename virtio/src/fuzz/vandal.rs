//! A driver that keeps most of the rules, most of the time.

use quoll_devices::state::Saved;
use quoll_fuzz::{Rng, edge, mutate};
use vm_memory::{Bytes, GuestAddress};

use super::subjects::Subject;
use super::{filler, mostly, odd, one_in, pick};
use crate::testing::{Descriptor, Driver, INDIRECT, NEXT, RAM_SIZE, WRITE, encode};
use crate::transport::common::{DRIVER_OK, FEATURES_OK, NEEDS_RESET, VERSION_1, half};

const HEAP: u64 = 1 << 20;
const HEAP_SIZE: u64 = 4 << 20;

struct Ring {
    /// The descriptor table, the available ring and the used ring.
    addresses: [u64; 3],
    size: u16,
    offered: u16,
    next_descriptor: u16,
}

struct Vandal<'a> {
    rng: &'a mut Rng,
    driver: Driver,
    rings: Vec<Ring>,
    allocated: u64,
    /// It breaks each rule once in this many times.
    manners: u32,
    has_forged: bool,
}

/// Misuses a device, and then has it prove that it works after a reset.
pub(super) fn abuse<S: Subject>(rng: &mut Rng) {
    let (mut subject, device) = S::new(rng);
    let (driver, manners) = (Driver::start(device, 0), pick(rng, &[15, 60, 1000]));
    let mut vandal =
        Vandal { rng, driver, rings: Vec::new(), allocated: 0, manners, has_forged: false };
    vandal.set_up();
    for _ in 0..vandal.rng.usize(..120) {
        vandal.step(&mut subject);
    }
    let Vandal { mut driver, has_forged, .. } = vandal;
    if has_forged {
        // A forged state can give a device a past without a driver, which only a driver's reset ends.
        driver.restart(0);
        driver.common.catch_up();
    }
    subject.prove(driver);
}

impl Vandal<'_> {
    fn misbehaves(&mut self) -> bool {
        one_in(self.rng, self.manners)
    }

    /// A write beside RAM goes nowhere.
    fn write(&self, base: u64, offset: u64, data: &[u8]) {
        let address = GuestAddress(base.wrapping_add(offset));
        _ = self.driver.common.link.memory.write_slice(data, address);
    }

    /// Old buffers are used again whether or not the device has done with them.
    fn allocate(&mut self, len: usize) -> u64 {
        let start = HEAP + self.allocated % HEAP_SIZE;
        self.allocated += len as u64 + pick(self.rng, &[0, 1, 16]);
        start
    }

    /// In a ring, at the end of RAM, or anywhere.
    fn odd_address(&mut self) -> u64 {
        let near = self.rng.u64(..64) << self.rng.u8(..5);
        match (self.rng.u8(..3), self.rng.choice(&self.rings)) {
            (0, Some(ring)) => pick(self.rng, &ring.addresses).wrapping_add(near),
            (1, _) => RAM_SIZE - near,
            _ => edge(self.rng),
        }
    }

    fn set_up(&mut self) {
        self.driver.common.set_status(0);
        if !self.misbehaves() {
            self.driver.common.reset(None);
        }
        let wanted = if self.rng.bool() { u64::MAX } else { self.rng.u64(..) | self.rng.u64(..) };
        let features = mostly(self.rng, self.manners, self.driver.features() & wanted | VERSION_1);
        (0..2).for_each(|it| self.driver.common.accept_features(it, half(features, it)));
        self.driver.common.set_status(mostly(self.rng, self.manners, 3 | FEATURES_OK));
        self.rings.clear();
        for (index, most) in self.driver.common.identity.queue_sizes.clone().into_iter().enumerate()
        {
            let base = (index as u64 + 1) << 16;
            let mut addresses = [base, base + 0x8000, base + 0xc000];
            let usual = (most >> pick(self.rng, &[0, 0, 0, 1, 3, 5, 8])).max(1);
            let size = mostly(self.rng, 4 * self.manners, usual);
            if self.misbehaves() {
                addresses[self.rng.usize(..3)] = self.odd_address();
            }
            self.write(addresses[1], 0, &[0; 4]);
            let ready = !self.misbehaves();
            if let Some(setup) = self.driver.common.queue_mut(index) {
                [setup.desc_table, setup.avail_ring, setup.used_ring] = addresses;
                (setup.size, setup.ready) = (size, ready);
            }
            self.rings.push(Ring { addresses, size: size.max(1), offered: 0, next_descriptor: 0 });
        }
        self.driver.common.set_status(3 | FEATURES_OK | DRIVER_OK);
    }

    fn step(&mut self, subject: &mut impl Subject) {
        let queue = self.rng.usize(..self.rings.len());
        match self.rng.u8(..64) {
            0 => self.set_up(),
            1 => self.pause(subject, queue),
            2 => self.driver.reload(|_| ()).expect("a device takes its own state"),
            3 if self.manners < 1000 => self.forge(),
            4 => self.driver.common.write_config(self.rng.u64(..40), &filler(self.rng, 4)),
            5 if self.manners < 1000 => self.driver.common.set_status(self.rng.u8(..)),
            6 => {
                // As when the guest takes bus mastering away for a moment.
                self.driver.common.hold();
                self.driver.common.resume();
            }
            7 if self.manners < 1000 => self.scribble(queue),
            8..18 => subject.stir(self.rng),
            _ => {
                for _ in 0..pick(self.rng, &[1, 1, 1, 2, 5]) {
                    self.offer(subject, queue);
                }
            }
        }
        if self.rng.bool() {
            self.driver.common.catch_up();
        }
        if self.driver.common.status() & (DRIVER_OK | NEEDS_RESET) != DRIVER_OK && self.rng.bool() {
            self.set_up();
        }
    }

    fn pause(&mut self, subject: &mut impl Subject, queue: usize) {
        self.driver.common.pause().unwrap();
        let before = self.driver.interrupt_count();
        self.offer(subject, queue);
        self.driver.common.catch_up();
        assert_eq!(self.driver.interrupt_count(), before, "a paused device has interrupted");
        self.driver.common.resume();
    }

    fn forge(&mut self) {
        self.has_forged = true;
        _ = self.driver.reload(|saved| {
            if self.rng.bool() {
                return mutate(self.rng, saved.device.bytes_mut());
            }
            let mut forged = Saved::new(1, saved);
            mutate(self.rng, forged.bytes_mut());
            _ = forged.read(1).map(|it| *saved = it);
        });
    }

    /// Overwrites flags, an index or an entry of a ring.
    fn scribble(&mut self, queue: usize) {
        let Ring { addresses, size, .. } = self.rings[queue];
        let offsets = [0, 2, 4 + 2 * u64::from(size), 2 * self.rng.u64(..64)];
        let (base, offset) = (pick(self.rng, &addresses), pick(self.rng, &offsets));
        let value: [u8; 2] = odd(self.rng);
        self.write(base, offset, &value);
        self.driver.common.link.kick(queue);
    }

    /// Cuts `len` bytes at `address` into buffers.
    fn cut(&mut self, mut address: u64, mut len: usize, flags: u16) -> Vec<Descriptor> {
        let count = if self.misbehaves() { pick(self.rng, &[40, 511, 1023, 1024]) } else { 3 };
        let count = if count == 3 { self.rng.usize(1..=count) } else { count };
        let piece = |left| {
            let part = if left == 0 { len } else { self.rng.usize(..=len.div_ceil(left)) };
            (address, len) = (address + part as u64, len - part);
            (address - part as u64, part.try_into().unwrap(), flags, 0)
        };
        (0..count).rev().map(piece).collect()
    }

    fn spoil(&mut self, descriptor: &mut Descriptor) {
        match self.rng.u8(..4) {
            0 => descriptor.0 = self.odd_address(),
            1 => descriptor.1 = odd(self.rng),
            2 => descriptor.2 ^= pick(self.rng, &[NEXT, WRITE, INDIRECT, 0xfff8]),
            _ => (descriptor.2, descriptor.3) = (descriptor.2 | NEXT, odd(self.rng)),
        }
    }

    /// Links `chain` for a table of `size` entries, from `first` on.
    fn link(&mut self, chain: &mut [Descriptor], first: u16, size: u16) {
        for (descriptor, next) in chain.iter_mut().zip(u32::from(first) + 1..) {
            descriptor.2 |= NEXT;
            descriptor.3 = (next % u32::from(size)).try_into().unwrap();
        }
        chain[chain.len() - 1].2 &= !NEXT;
        if self.misbehaves() {
            let index = self.rng.usize(..chain.len());
            self.spoil(&mut chain[index]);
        }
    }

    fn offer(&mut self, subject: &mut impl Subject, queue: usize) {
        let (mut bytes, mut room) = subject.request(self.rng, queue);
        if self.misbehaves() {
            mutate(self.rng, &mut bytes);
        }
        if self.misbehaves() {
            room = odd::<u16>(self.rng).into();
        }
        let [sent, answer] = [bytes.len(), room].map(|len| self.allocate(len));
        self.write(sent, 0, &bytes);
        let mut chain = self.cut(sent, bytes.len(), 0);
        chain.extend(self.cut(answer, room, WRITE));

        let Ring { addresses: [table, available, _], size, mut offered, next_descriptor: head } =
            self.rings[queue];
        if chain.len() > size.into() || self.rng.bool() {
            self.link(&mut chain, 0, u16::MAX);
            let (len, address) = (16 * chain.len(), self.allocate(16 * chain.len()));
            self.write(address, 0, &encode(&chain));
            chain = vec![(address, len.try_into().unwrap(), INDIRECT, 0)];
        }
        self.link(&mut chain, head, size);
        let mut index = head;
        for descriptor in chain {
            self.write(table, 16 * u64::from(index), &encode(&[descriptor]));
            index = (index + 1) % size;
        }
        // The same request again and again fills a queue, and all that lies behind it.
        let copies = if one_in(self.rng, 40) { self.rng.u16(1..=size.min(300)) } else { 1 };
        let head = mostly(self.rng, 4 * self.manners, head);
        for _ in 0..copies {
            self.write(available, 4 + 2 * u64::from(offered % size), &head.to_le_bytes());
            offered = offered.wrapping_add(1);
        }
        self.write(available, 2, &offered.to_le_bytes());
        (self.rings[queue].offered, self.rings[queue].next_descriptor) = (offered, index);
        self.driver.common.link.kick(queue);
    }
}
