//! Forged states of guests at work, by each way that a state can come.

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

use self::records::{DESCRIPTION, GO, PREAMBLE, Record, join, split};
use crate::lab::{Console, Lab, mark, set_mark};

/// The poller's job or none, and after how many of its lines it is saved. It then waits for a key.
const GUESTS: [(&str, usize); 5] = [
    ("", 1),
    ("job=read count=20 depth=4", 1),
    ("job=write count=3 size=512", 2),
    ("job=send ms=1", 1),
    ("job=share work=hold,cat files=3", 2),
];

fn machine(lab: &Lab, job: &str, drive: &Drive) -> (VmBuilder, Console) {
    let card = || Nic::new(Hub::default().port().unwrap());
    let share = || Share::new(lab.path("share"), "share").read_only(true);
    let poller = lab.machine().kernel(lab.path("poller")).cmdline(format!("{job} pause=on"));
    let machine = match job.split(' ').next() {
        Some("job=send") => poller.device(card()),
        Some("job=share") => poller.device(share()),
        Some("") => {
            let ports = VirtioSerial::new(2).unwrap();
            ports.add(VirtioPort::console(Chardev::null())).unwrap();
            (lab.machine()
                .memory_mib(4)
                .cpus(2)
                .keyboard(true)
                .kernel(lab.path("tiny"))
                .cmdline("ready"))
            .device(Device::from(card()).mmio())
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

fn overlay(lab: &Lab) -> Drive {
    Drive::options().snapshot(true).open(lab.path("a")).unwrap()
}

struct Specimen {
    job: &'static str,
    preamble: Vec<u8>,
    stream: Vec<Record>,
    /// The same state in a file that can be mapped: its name, and where its records start.
    file: (String, u64),
    mapped: Vec<Record>,
}

impl Specimen {
    fn new(lab: &Lab, index: usize) -> Self {
        let (job, lines) = GUESTS[index];
        let (builder, mut console) = machine(lab, job, &overlay(lab));
        let (vm, name) = (builder.build().unwrap(), format!("state{index}"));
        vm.resume().unwrap();
        assert_eq!(console.line(), "ready");
        for _ in 1..lines {
            console.send(b'e');
            assert!(console.line().starts_with("done"));
        }
        vm.migrate(Endpoint::descriptor(File::create(lab.path("stream")).unwrap())).unwrap();
        vm.wait_for_migration().and_then(|()| vm.snapshot_to(lab.path(&name))).unwrap();
        let (stream, file) =
            (fs::read(lab.path("stream")).unwrap(), File::open(lab.path(&name)).unwrap());
        let start = (2 << 20) + vm.memory_size().unwrap();
        let mut tail = vec![0; (file.metadata().unwrap().len() - start).try_into().unwrap()];
        file.read_exact_at(&mut tail, start).unwrap();
        let (preamble, stream) = stream.split_at(PREAMBLE);
        Self {
            job,
            preamble: preamble.into(),
            stream: split(stream),
            file: (name, start),
            mapped: split(&tail),
        }
    }

    /// The stream, as if it had this origin.
    fn records(&self, origin: &[u8]) -> Vec<Record> {
        let mut records = self.stream.clone();
        assert_eq!(records[0].0, DESCRIPTION);
        records[0].1.splice(..1, origin.iter().copied());
        records
    }

    fn by_file(
        &self,
        lab: &Lab,
        spoil: impl FnOnce(&mut Vec<Record>),
    ) -> Result<(Vm, Console), Error> {
        let (mut records, (name, start)) = (self.mapped.clone(), &self.file);
        spoil(&mut records);
        let file = File::options().write(true).open(lab.path(name)).unwrap();
        file.set_len(*start).and_then(|()| file.write_all_at(&join(&records), *start)).unwrap();
        let snapshot = Snapshot::open(lab.path(name))?;
        let (builder, console) = machine(lab, self.job, &overlay(lab));
        Ok((builder.build_clone(&snapshot)?, console))
    }

    fn by_image(
        &self,
        lab: &Lab,
        spoil: impl FnOnce(&mut Vec<Record>),
    ) -> Result<(Vm, Console), Error> {
        let mut records = self.records(&[2, 2, 7, 8]);
        spoil(&mut records);
        let (bytes, path) = ([&self.preamble[..], &join(&records)].concat(), lab.path("b"));
        fs::remove_file(&path).unwrap();
        let new =
            CreateOptions::new(Format::Qcow2).open_with(OpenOptions::new().ignore_flushes(true));
        let mut image = new.size(16 << 20).cluster_size(4096).create(&path).unwrap();
        let (times, len) = ([Duration::ZERO; 2], bytes.len() as u64);
        image.create_vm_snapshot("one", times, len, |tape| tape.write_all(&bytes)).unwrap();
        drop(image);
        let drive = Drive::options().cache(Cache::Unsafe).open(path).unwrap();
        let (builder, console) = machine(lab, self.job, &drive);
        let vm = builder.build().unwrap();
        set_mark(&vm, 5);
        assert_eq!(vm.internal_snapshots().list().unwrap().len(), 1);
        vm.internal_snapshots().load("one").inspect_err(|_| assert_eq!(mark(&vm), 5))?;
        Ok((vm, console))
    }

    fn by_socket(
        &self,
        lab: &Lab,
        spoil: impl FnOnce(&mut Vec<Record>),
    ) -> Result<(Vm, Console), Error> {
        let mut records = self.records(&[1]);
        records.push((GO, Vec::new()));
        spoil(&mut records);
        let (builder, console) = machine(lab, self.job, &overlay(lab));
        let (vm, (mut near, far)) =
            (builder.incoming().build().unwrap(), UnixStream::pair().unwrap());
        vm.receive(Endpoint::descriptor(far)).unwrap();
        // A target that refuses hangs up.
        _ = near.write_all(&self.preamble).and_then(|()| near.write_all(&join(&records)));
        _ = near.shutdown(Shutdown::Write);
        vm.wait_for_migration().map(|()| (vm, console))
    }
}

/// The guest may do anything, and end its VM too. If it does not, a reset brings a sound one.
fn run_for_a_moment(rng: &mut Rng, vm: &Vm, mut console: Console) {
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

fn lab() -> Lab {
    let lab = Lab::new(Accel::Software);
    fs::create_dir(lab.path("share")).unwrap();
    (1..=3).for_each(|it| fs::write(lab.path(&format!("share/{it:07}")), [0; 4096]).unwrap());
    lab
}

#[test]
fn states() {
    let lab = lab();
    let specimens: Vec<_> = (0..GUESTS.len()).map(|index| Specimen::new(&lab, index)).collect();
    quoll_fuzz::run(60, |rng| {
        let (specimen, way) = (rng.choice(&specimens).unwrap(), rng.u8(..4));
        let count = rng.choice([1, 1, 1, 1, 1, 2, 3]).unwrap();
        let spoil = |all: &mut Vec<_>| (0..count).for_each(|_| records::spoil(rng, all));
        let restored = match way {
            0 => specimen.by_image(&lab, spoil),
            1 => specimen.by_socket(&lab, spoil),
            _ => specimen.by_file(&lab, spoil),
        };
        if let Ok((vm, console)) = restored {
            run_for_a_moment(rng, &vm, console);
        }
    });
}
