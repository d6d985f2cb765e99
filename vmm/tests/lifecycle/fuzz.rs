//! A fuzzer for restoring snapshots.
//!
//! The seeds are snapshots of guests whose devices are in use. Each input is a mutated seed with
//! valid checksums, which is restored from a snapshot file, from an internal snapshot or from a
//! migration stream.

mod records;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use quoll_block::{CreateOptions, OpenOptions};
use quoll_fuzz::Rng;
use quoll_vmm::*;

use self::records::{KIND_DESCRIPTION, KIND_GO, PREAMBLE_BYTES, Record, join, split};
use crate::fixture::{Console, Fixture, mark, set_mark};

/// The guests that the seeds are saved from. Each has a job for the poller, or none for the tiny
/// guest, and the number of lines that it prints before it is saved. It then waits for a key.
const GUESTS: [(&str, usize); 5] = [
    ("", 1),
    ("job=read count=20 depth=4", 1),
    ("job=write count=3 size=512", 2),
    ("job=send ms=1", 1),
    ("job=share work=hold,cat files=3", 2),
];

/// Returns a machine with the devices that `job` needs.
fn machine(fixture: &Fixture, job: &str, drive: &Drive) -> (VmBuilder, Console) {
    let nic = || Nic::new(Hub::default().port().unwrap());
    let share = || Share::new(fixture.path("share"), "share").read_only(true);
    let poller =
        fixture.machine().kernel(fixture.path("poller")).cmdline(format!("{job} pause=on"));
    let machine = match job.split(' ').next() {
        Some("job=send") => poller.device(nic()),
        Some("job=share") => poller.device(share()),
        Some("") => {
            let ports = VirtioSerial::new(2).unwrap();
            ports.add(VirtioPort::console(Chardev::null())).unwrap();
            (fixture
                .machine()
                .memory_mib(4)
                .cpus(2)
                .keyboard(true)
                .kernel(fixture.path("tiny"))
                .cmdline("ready"))
            .device(Device::from(nic()).mmio())
            .device(ports)
            .device(Vsock::new(3).unwrap())
            .device(Entropy::new())
            .device(Balloon::new().unwrap())
            .device(PanicNotifier::pci())
            .device(Watchdog::new())
        }
        _ => poller,
    };
    Console::attach(machine.device(Disk::on(drive)))
}

/// Opens the image `a` under a temporary overlay.
fn overlay(fixture: &Fixture) -> Drive {
    Drive::options().snapshot(true).open(fixture.path("a")).unwrap()
}

/// A valid snapshot of one guest, in both layouts, which the fuzzer mutates.
struct Seed {
    job: &'static str,
    preamble: Vec<u8>,
    /// The records of the snapshot as a stream.
    stream_records: Vec<Record>,
    /// The name of the file that holds the same snapshot in the mappable layout, which for every
    /// other guest is incremental.
    file_name: String,
    /// The offset in that file at which its records start.
    file_records_offset: u64,
    file_records: Vec<Record>,
}

impl Seed {
    fn new(fixture: &Fixture, index: usize) -> Self {
        let (job, lines) = GUESTS[index];
        let (builder, mut console) = machine(fixture, job, &overlay(fixture));
        let vm = builder.build().unwrap();
        let name = format!("snapshot{index}");
        vm.resume().unwrap();
        assert_eq!(console.line(), "ready");
        for _ in 1..lines {
            console.send(b'e');
            assert!(console.line().starts_with("done"));
        }
        vm.migrate(Endpoint::descriptor(File::create(fixture.path("stream")).unwrap())).unwrap();
        vm.wait_for_migration().unwrap();
        if index.is_multiple_of(2) {
            vm.snapshot_to(fixture.path(&name)).unwrap();
        } else {
            vm.checkpoint_to(fixture.path(&format!("parent{index}"))).unwrap();
            set_mark(&vm, 1);
            assert!(vm.checkpoint_to(fixture.path(&name)).unwrap().parent().is_some());
        }
        let stream = fs::read(fixture.path("stream")).unwrap();
        let file = File::open(fixture.path(&name)).unwrap();
        // The RAM starts at 2 MiB, and the records follow it.
        let start = (2 << 20) + vm.memory_size().unwrap();
        let mut tail = vec![0; (file.metadata().unwrap().len() - start).try_into().unwrap()];
        file.read_exact_at(&mut tail, start).unwrap();
        let (preamble, stream) = stream.split_at(PREAMBLE_BYTES);
        Self {
            job,
            preamble: preamble.into(),
            stream_records: split(stream),
            file_name: name,
            file_records_offset: start,
            file_records: split(&tail),
        }
    }

    /// Returns the stream's records, with the encoded `origin` in the description record.
    fn records_with_origin(&self, origin: &[u8]) -> Vec<Record> {
        let mut records = self.stream_records.clone();
        assert_eq!(records[0].0, KIND_DESCRIPTION);
        records[0].1.splice(..1, origin.iter().copied());
        records
    }

    /// Clones a VM from a mutated snapshot file.
    fn restore_from_file(
        &self,
        fixture: &Fixture,
        mutate: impl FnOnce(&mut Vec<Record>),
    ) -> Result<(Vm, Console), Error> {
        let mut records = self.file_records.clone();
        mutate(&mut records);
        let path = fixture.path(&self.file_name);
        let file = File::options().write(true).open(&path).unwrap();
        file.set_len(self.file_records_offset).unwrap();
        file.write_all_at(&join(&records), self.file_records_offset).unwrap();
        let snapshot = Snapshot::open(path)?;
        let (builder, console) = machine(fixture, self.job, &overlay(fixture));
        Ok((builder.build_clone(&snapshot)?, console))
    }

    /// Loads a mutated internal snapshot. A load that fails must leave the RAM unchanged.
    fn restore_from_image(
        &self,
        fixture: &Fixture,
        mutate: impl FnOnce(&mut Vec<Record>),
    ) -> Result<(Vm, Console), Error> {
        // This origin is an internal snapshot with the ID 7, whose parent has the ID 8.
        let mut records = self.records_with_origin(&[2, 2, 7, 8]);
        mutate(&mut records);
        let bytes = [&self.preamble[..], &join(&records)].concat();
        let path = fixture.path("b");
        fs::remove_file(&path).unwrap();
        let options =
            CreateOptions::new(Format::Qcow2).open_with(OpenOptions::new().ignore_flushes(true));
        let mut image = options.size(16 << 20).cluster_size(4096).create(&path).unwrap();
        let times = [Duration::ZERO; 2];
        let len = bytes.len() as u64;
        image.create_vm_snapshot("one", times, len, |writer| writer.write_all(&bytes)).unwrap();
        drop(image);
        let drive = Drive::options().cache(Cache::Unsafe).open(path).unwrap();
        let (builder, console) = machine(fixture, self.job, &drive);
        let vm = builder.build().unwrap();
        set_mark(&vm, 5);
        assert_eq!(vm.internal_snapshots().list().unwrap().len(), 1);
        if let Err(error) = vm.internal_snapshots().load("one") {
            assert_eq!(mark(&vm), 5);
            return Err(error);
        }
        Ok((vm, console))
    }

    /// Sends a mutated migration stream to a new VM.
    fn restore_from_socket(
        &self,
        fixture: &Fixture,
        mutate: impl FnOnce(&mut Vec<Record>),
    ) -> Result<(Vm, Console), Error> {
        // This origin is a migration.
        let mut records = self.records_with_origin(&[1]);
        records.push((KIND_GO, Vec::new()));
        mutate(&mut records);
        let (builder, console) = machine(fixture, self.job, &overlay(fixture));
        let vm = builder.incoming().build().unwrap();
        let (mut source_end, target_end) = UnixStream::pair().unwrap();
        vm.receive(Endpoint::descriptor(target_end)).unwrap();
        // The writes can fail, because a target that refuses the stream closes the socket.
        _ = source_end
            .write_all(&self.preamble)
            .and_then(|()| source_end.write_all(&join(&records)));
        _ = source_end.shutdown(Shutdown::Write);
        vm.wait_for_migration().map(|()| (vm, console))
    }
}

/// Runs a restored guest briefly. The guest may do anything, including ending its VM. If the VM
/// survives, a reset must boot a working guest.
fn run_briefly_and_reset(rng: &mut Rng, vm: &Vm, mut console: Console) {
    _ = console.0.write_all(b"eeee");
    let mut run = || {
        vm.resume()?;
        std::thread::sleep(Duration::from_millis(3));
        if rng.u8(..4) == 0 {
            vm.snapshot()?;
        }
        vm.reset().and_then(|()| vm.resume())
    };
    let outcome = run();
    let mut lines = BufReader::new(&console.0).split(b'\n').map_while(Result::ok);
    let has_booted = outcome.is_ok() && lines.any(|line| line.ends_with(b"ready"));
    assert!(has_booted || vm.state() == RunState::Ended, "{outcome:?}");
}

fn fixture_with_share() -> Fixture {
    let fixture = Fixture::new(Accel::Software);
    fs::create_dir(fixture.path("share")).unwrap();
    for number in 1..=3 {
        fs::write(fixture.path(&format!("share/{number:07}")), [0; 4096]).unwrap();
    }
    fixture
}

#[test]
fn states() {
    let fixture = fixture_with_share();
    let seeds: Vec<_> = (0..GUESTS.len()).map(|index| Seed::new(&fixture, index)).collect();
    quoll_fuzz::run(60, |rng| {
        let seed = rng.choice(&seeds).unwrap();
        let source = rng.u8(..4);
        let count = rng.choice([1, 1, 1, 1, 1, 2, 3]).unwrap();
        let mutate = |records: &mut Vec<_>| {
            for _ in 0..count {
                records::mutate_records(rng, records);
            }
        };
        let restored = match source {
            0 => seed.restore_from_image(&fixture, mutate),
            1 => seed.restore_from_socket(&fixture, mutate),
            _ => seed.restore_from_file(&fixture, mutate),
        };
        if let Ok((vm, console)) = restored {
            run_briefly_and_reset(rng, &vm, console);
        }
    });
}
