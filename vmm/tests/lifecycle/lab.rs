//! Guests, their consoles and their files.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use quoll_vmm::{
    Accel, Action, Address, Chardev, DiskLimits, Drive, Error, Trigger, Vm, VmBuilder,
};
use tempfile::TempDir;

/// RAM that neither guest uses.
const SPARE: Address = Address::Physical(0x9_0000);

pub(crate) struct Console(pub(crate) UnixStream);

impl Console {
    pub(crate) fn attach(builder: VmBuilder) -> (VmBuilder, Self) {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        (builder.serial(Chardev::pair(theirs.try_clone().unwrap(), theirs)), Self(ours))
    }

    pub(crate) fn send(&mut self, key: u8) {
        self.0.write_all(&[key]).unwrap();
    }

    #[track_caller]
    pub(crate) fn expect(&mut self, text: &str) {
        let mut seen = vec![0; text.len()];
        self.0.read_exact(&mut seen).unwrap();
        assert_eq!(String::from_utf8_lossy(&seen), text);
    }

    /// Shows that the tiny guest runs.
    #[track_caller]
    pub(crate) fn echo(&mut self) {
        self.send(b'e');
        self.expect("e");
    }

    pub(crate) fn line(&mut self) -> String {
        BufReader::with_capacity(1, &self.0).lines().next().unwrap().unwrap()
    }
}

/// A folder with both guests, and the empty images `a` and `b`.
pub(crate) struct Lab(TempDir, Accel);

impl Lab {
    pub(crate) fn new(accel: Accel) -> Self {
        let lab = Self(tempfile::tempdir().unwrap(), accel);
        std::fs::write(lab.path("tiny"), quoll_tiny_guest::elf(false)).unwrap();
        std::fs::write(lab.path("poller"), quoll_poller::ELF).unwrap();
        ["a", "b"].iter().for_each(|name| _ = lab.img(&format!("create -f qcow2 {name} 16M")));
        lab
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Runs `qemu-img`, which must succeed.
    #[track_caller]
    pub(crate) fn img(&self, line: &str) -> String {
        let output = Command::new("qemu-img").current_dir(&self.0).args(line.split(' ')).output();
        let output = output.expect("needs qemu-img");
        assert!(output.status.success(), "{line}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// A machine without a kernel.
    pub(crate) fn machine(&self) -> VmBuilder {
        Vm::builder().accel(self.1).memory_mib(64)
    }

    /// Runs the tiny guest on `machine`.
    pub(crate) fn tiny(&self, machine: VmBuilder) -> (Vm, Console) {
        let (builder, mut console) =
            Console::attach(machine.kernel(self.path("tiny")).cmdline("up"));
        let vm = builder.build().unwrap();
        vm.resume().unwrap();
        console.expect("up\n");
        (vm, console)
    }

    /// Builds a guest that checks its disk against a model in its RAM, and then stays paused.
    pub(crate) fn verifier(&self, machine: VmBuilder, count: u32) -> (Vm, Console) {
        let machine = machine.kernel(self.path("poller")).on(Trigger::PowerOff, Action::Pause);
        let (builder, console) =
            Console::attach(machine.cmdline(format!("job=verify count={count}")));
        (builder.build().unwrap(), console)
    }

    /// Compares the image `a` with the report of a verifier.
    #[track_caller]
    pub(crate) fn judge(&self, report: &str) {
        assert!(report.starts_with("verified"), "{report}");
        self.img("check a");
        self.img("convert a flat");
        let disk = std::fs::read(self.path("flat")).unwrap();
        assert_eq!(quoll_poller::checksum(&disk), quoll_poller::field(report, "checksum"));
    }
}

/// Slows a verifier, so that it cannot end while the test is kept from running.
pub(crate) fn hold_back(drive: &Drive, is_slow: bool) {
    let mut limits = DiskLimits::default();
    limits.requests.rate = if is_slow { 200 } else { 0 };
    drive.set_limits(limits).unwrap();
}

pub(crate) fn set_mark(vm: &Vm, mark: u8) {
    vm.write_memory(SPARE, &[mark]).unwrap();
}

pub(crate) fn mark(vm: &Vm) -> u8 {
    let mut byte = [0];
    vm.read_memory(SPARE, &mut byte).unwrap();
    byte[0]
}

#[track_caller]
pub(crate) fn assert_refused<T>(result: Result<T, Error>, cause: &str) {
    let Err(error) = result else { panic!("not refused, though {cause}") };
    assert!(error.to_string().contains(cause), "{error}");
}
