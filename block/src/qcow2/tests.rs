//! Crashes, failures and stalls of the storage below qcow2.

use std::process::{Command, Output};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;
use std::{fs, io, thread};

use fastrand::Rng;

use super::*;
use crate::ErrorKind;
use crate::storage::Storage;

const SIZE: usize = 4 << 20;
/// How much of the disk has data at the start.
const FILLED: usize = 1900 << 10;
const BLOCK: usize = 4096;
const TIMEOUT: Duration = Duration::from_secs(60);

enum Event {
    Write(usize, Vec<u8>),
    Sync,
}

#[derive(Default)]
struct State {
    bytes: Vec<u8>,
    events: Vec<Event>,
    fail_next_sync: bool,
    /// How many more writes succeed.
    writes_left: Option<usize>,
    /// The next transfer of a `BLOCK` or more says that it has begun, and waits.
    stall: Option<(Sender<()>, Receiver<()>)>,
}

/// A file in memory that records what happens to it.
#[derive(Clone)]
struct Fake(Arc<Mutex<State>>);

impl Fake {
    fn new(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Mutex::new(State { bytes, ..State::default() })))
    }

    /// Opens the image, with a cache so small that it forces commits.
    fn open(&self) -> Qcow2 {
        let store = Store::new(Box::new(self.clone()), false);
        let header = Header::read(&store).unwrap();
        Qcow2::open(store, &header, None, true, 16 << 10).unwrap()
    }

    /// Runs `meanwhile` while the payload of `request` is under way.
    fn stall(&self, request: impl FnOnce() + Send, meanwhile: impl FnOnce()) {
        let ((begun, has_begun), (go_on, may_go_on)) = (channel(), channel());
        self.0.lock().stall = Some((begun, may_go_on));
        thread::scope(|scope| {
            scope.spawn(request);
            has_begun.recv_timeout(TIMEOUT).unwrap();
            meanwhile();
            go_on.send(()).unwrap();
        });
    }

    fn pass(&self, len: usize) {
        let stall = self.0.lock().stall.take_if(|_| len >= BLOCK);
        if let Some((begun, may_go_on)) = stall {
            begun.send(()).unwrap();
            may_go_on.recv_timeout(TIMEOUT).expect("a payload held up other requests");
        }
    }
}

impl Storage for Fake {
    fn len(&self) -> io::Result<u64> {
        Ok(self.0.lock().bytes.len() as u64)
    }

    fn read(&self, target: &mut IoVecMut<'_>, offset: u64) -> io::Result<()> {
        self.pass(target.len());
        let bytes = &self.0.lock().bytes;
        target.fill_from(&bytes[at_most(bytes.len(), offset)..]);
        Ok(())
    }

    fn write(&self, source: &IoVec<'_>, offset: u64) -> io::Result<()> {
        self.pass(source.len());
        let mut state = self.0.lock();
        if let Some(left) = &mut state.writes_left {
            *left = left.checked_sub(1).ok_or(io::ErrorKind::StorageFull)?;
        }
        let (offset, mut data) = (offset.try_into().unwrap(), vec![0; source.len()]);
        source.copy_to(&mut data);
        overwrite(&mut state.bytes, offset, &data);
        state.events.push(Event::Write(offset, data));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        if std::mem::take(&mut state.fail_next_sync) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        state.events.push(Event::Sync);
        Ok(())
    }
}

fn overwrite(file: &mut Vec<u8>, offset: usize, data: &[u8]) {
    file.resize(file.len().max(offset + data.len()), 0);
    file[offset..][..data.len()].copy_from_slice(data);
}

/// Runs `qemu-img` beside a file called `in`, and returns its output and the file `out`, or `in`.
fn qemu_img(input: &[u8], line: &str) -> (Output, Vec<u8>) {
    let folder = tempfile::tempdir().unwrap();
    let [source, target] = ["in", "out"].map(|name| folder.path().join(name));
    fs::write(&source, input).unwrap();
    let output = Command::new("qemu-img").current_dir(&folder).args(line.split(' ')).output();
    let output = output.expect("qemu-img (package qemu-utils) must be installed");
    (output, fs::read(target).or_else(|_| fs::read(source)).unwrap())
}

/// The file that a successful `qemu-img` leaves.
#[track_caller]
fn make(input: &[u8], line: &str) -> Vec<u8> {
    let (output, file) = qemu_img(input, line);
    assert!(output.status.success(), "{output:?}");
    file
}

/// An image of tiny clusters whose refcount table is nearly full, and the disk in it.
///
/// The first `FILLED` bytes are noise, but for 64 KiB at the start that are compressed.
fn image(snapshot: bool) -> (Vec<u8>, Vec<u8>) {
    let mut disk = vec![0; SIZE];
    Rng::with_seed(0).fill(&mut disk[..FILLED]);
    disk[..64 << 10].iter_mut().for_each(|byte| *byte &= 15);
    let file = make(&disk, "convert -c -O qcow2 -o cluster_size=512,refcount_bits=64 in out");
    (if snapshot { make(&file, "snapshot -c one in") } else { file }, disk)
}

fn read(image: &Qcow2, offset: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    image.read(&mut bytes.as_mut_slice().into(), offset as u64).unwrap();
    bytes
}

fn write(image: &Qcow2, offset: usize, bytes: &[u8]) -> Result<()> {
    image.write(&bytes.into(), offset as u64)
}

fn assert_clean(mut image: Qcow2, fake: &Fake) {
    image.close().unwrap();
    make(&fake.0.lock().bytes, "check in");
}

#[test]
fn a_crash_keeps_flushed_writes_and_at_worst_leaks_clusters() {
    for snapshot in [false, true] {
        let (mut durable, old) = image(snapshot);
        let mut random = Rng::with_seed(snapshot.into());
        let mut blocks: Vec<_> = (0..16).chain(450..514).map(|block| block * BLOCK).collect();
        random.shuffle(&mut blocks);

        // For each block, how many events had happened when it was flushed.
        let mut flushed_at = Vec::new();
        let fake = Fake::new(durable.clone());
        let image = fake.open();
        for batch in blocks.chunks(8) {
            batch.iter().for_each(|offset| write(&image, *offset, &[0xee; BLOCK]).unwrap());
            image.flush().unwrap();
            flushed_at.extend(batch.iter().map(|_| fake.0.lock().events.len()));
        }
        assert_clean(image, &fake);
        assert_ne!(fake.0.lock().bytes[48..56], durable[48..56], "the refcount table must move");

        let mut unsynced = Vec::new();
        for (now, event) in std::mem::take(&mut fake.0.lock().events).into_iter().enumerate() {
            if let Event::Write(offset, data) = event {
                unsynced.push((offset, data));
                continue;
            }
            // The power fails during this sync, and keeps a half of the writes, or the other.
            let mut halves = [durable.clone(), durable.clone()];
            for (offset, data) in unsynced.drain(..) {
                overwrite(&mut halves[random.usize(..2)], offset, &data);
                overwrite(&mut durable, offset, &data);
            }
            for file in halves {
                let (output, file) = qemu_img(&file, "check in");
                assert!(matches!(output.status.code(), Some(0 | 3)), "event {now}: {output:?}");
                let image = Fake::new(file).open();
                for (block, flushed_at) in blocks.iter().zip(&flushed_at) {
                    let found = read(&image, *block, BLOCK);
                    for (offset, sector) in (*block..).step_by(512).zip(found.chunks(512)) {
                        let may_be_old = now < *flushed_at && sector == &old[offset..][..512];
                        assert!(sector == [0xee; 512] || may_be_old, "event {now}, at {offset}");
                    }
                }
            }
        }
    }
}

#[test]
fn after_a_failed_sync_no_flush_succeeds_and_no_table_points_at_lost_data() {
    let fake = Fake::new(image(false).0);
    let mut image = fake.open();
    write(&image, FILLED, &[1; BLOCK]).unwrap();
    fake.0.lock().fail_next_sync = true;
    assert!(matches!(image.flush(), Err(ErrorKind::Io { action: "flush", .. })));
    assert!(matches!(image.flush(), Err(ErrorKind::FlushFailed)));
    assert!(matches!(image.close(), Err(ErrorKind::FlushFailed)));
    assert_eq!(read(&fake.open(), FILLED, BLOCK), [0; BLOCK]);
}

#[test]
fn a_full_disk_fails_requests_and_harms_nothing() {
    let (file, mut model) = image(true);
    let (fake, mut random, mut failures) = (Fake::new(file), Rng::with_seed(2), 0);
    let image = fake.open();
    for offset in (0..SIZE).step_by(8 * BLOCK) {
        model[offset + 1..][..BLOCK].fill(7);
        let attempt = || write(&image, offset + 1, &[7; BLOCK]).and_then(|()| image.flush());
        // Space comes back a little at a time, so that each kind of write gets to fail.
        for writes in (random.usize(..2)..).step_by(2) {
            fake.0.lock().writes_left = Some(writes);
            if attempt().is_ok() {
                break;
            }
            failures += 1;
        }
    }
    assert!(failures > 100);
    fake.0.lock().writes_left = None;
    assert_clean(image, &fake);
    assert!(read(&fake.open(), 0, SIZE) == model);
}

#[test]
fn a_slow_payload_holds_up_no_other_request() {
    let fake = Fake::new(image(false).0);
    let image = fake.open();
    // An allocating write, and then one in place.
    for byte in [1, 2] {
        fake.stall(
            || write(&image, FILLED, &[byte; BLOCK]).unwrap(),
            || {
                write(&image, FILLED + BLOCK, &[byte; BLOCK]).unwrap();
                image.flush().unwrap();
                assert_eq!(read(&image, FILLED, BLOCK), [byte - 1; BLOCK]);
            },
        );
        assert_eq!(read(&image, FILLED, 2 * BLOCK), [byte; 2 * BLOCK]);
    }
    assert_clean(image, &fake);
}

#[test]
fn a_cluster_is_not_used_again_while_a_read_of_it_is_under_way() {
    let mut old = vec![0; 1 << 20];
    Rng::with_seed(3).fill(&mut old[..64 << 10]);
    old.iter_mut().for_each(|byte| *byte &= 15);
    let fake = Fake::new(make(&old, "convert -c -O qcow2 in out"));
    let image = fake.open();
    // Loads the tables, so that the read's first transfer is its payload.
    read(&image, 64 << 10, 1);
    fake.stall(
        || assert!(read(&image, 0, BLOCK) == old[..BLOCK]),
        || {
            for offset in [0, 64 << 10, 128 << 10] {
                write(&image, offset, &vec![1; 64 << 10]).unwrap();
                image.flush().unwrap();
            }
        },
    );
    assert_clean(image, &fake);
}

#[test]
fn the_cache_keeps_changed_pages_and_no_more_others_than_fit() {
    let fake = Fake::new(vec![1; 100 * BLOCK]);
    let store = Arc::new(Store::new(Box::new(fake.clone()), false));
    let geometry = Geometry { cluster_bits: 16, refcount_order: 4, has_zero_clusters: true };
    let mut cache = cache::Cache::new(store, geometry, 8 * BLOCK);
    cache.set_entry(0, 7, cache::Stage::Mapping).unwrap();
    let pages = (1..100).map(|page| page * BLOCK as u64);
    pages.clone().for_each(|page| assert_ne!(cache.entry(page).unwrap(), 0));

    // From here on, only a page that stayed has its old bytes.
    fake.0.lock().bytes.clear();
    let stayed = pages.rev().filter(|page| cache.entry(*page).unwrap() != 0).count();
    assert!((1..8).contains(&stayed), "{stayed}");
    assert_eq!(cache.entry(0).unwrap(), 7);
}
