//! The fixture that the tests share: a temporary directory with guests and disk images, and helpers
//! for a guest's console and memory.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use quoll_vmm::{
    Accel, Action, Address, Chardev, DiskLimits, Drive, Error, RunState, Trigger, Vm, VmBuilder,
};
use tempfile::TempDir;

/// An address in RAM that neither guest uses, at which tests leave a marker byte.
const MARK_ADDRESS: Address = Address::Physical(0x9_0000);

/// The host's end of a guest's serial console.
pub(crate) struct Console(pub(crate) UnixStream);

impl Console {
    /// Adds a serial port to `builder`, and returns the console that is connected to it.
    pub(crate) fn attach(builder: VmBuilder) -> (VmBuilder, Self) {
        let (host_end, guest_end) = UnixStream::pair().unwrap();
        host_end.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        (builder.serial(Chardev::pair(guest_end.try_clone().unwrap(), guest_end)), Self(host_end))
    }

    pub(crate) fn send(&mut self, key: u8) {
        self.0.write_all(&[key]).unwrap();
    }

    /// Asserts that the guest's next output is exactly `text`.
    #[track_caller]
    pub(crate) fn expect(&mut self, text: &str) {
        let mut seen = vec![0; text.len()];
        self.0.read_exact(&mut seen).unwrap();
        assert_eq!(String::from_utf8_lossy(&seen), text);
    }

    /// Asserts that the tiny guest is running, by having it echo a key.
    #[track_caller]
    pub(crate) fn echo(&mut self) {
        self.send(b'e');
        self.expect("e");
    }

    /// Reads one line, and nothing beyond it.
    pub(crate) fn line(&mut self) -> String {
        BufReader::with_capacity(1, &self.0).lines().next().unwrap().unwrap()
    }
}

/// A temporary directory with the guest kernels `tiny` and `poller`, and the empty qcow2 images `a`
/// and `b`.
pub(crate) struct Fixture {
    directory: TempDir,
    accel: Accel,
}

impl Fixture {
    pub(crate) fn new(accel: Accel) -> Self {
        let fixture = Self { directory: tempfile::tempdir().unwrap(), accel };
        std::fs::write(fixture.path("tiny"), quoll_tiny_guest::elf(false)).unwrap();
        std::fs::write(fixture.path("poller"), quoll_poller::ELF).unwrap();
        for name in ["a", "b"] {
            fixture.qemu_img(&format!("create -f qcow2 {name} 16M"));
        }
        fixture
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Runs `qemu-img` in the directory, asserts that it succeeds, and returns its output.
    #[track_caller]
    pub(crate) fn qemu_img(&self, line: &str) -> String {
        let output =
            Command::new("qemu-img").current_dir(&self.directory).args(line.split(' ')).output();
        let output = output.expect("needs qemu-img");
        assert!(output.status.success(), "{line}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// Returns a builder for a VM with 64 MiB of RAM and no kernel.
    pub(crate) fn machine(&self) -> VmBuilder {
        Vm::builder().accel(self.accel).memory_mib(64)
    }

    /// Boots the tiny guest on `machine`, and waits for its banner.
    pub(crate) fn boot_tiny_guest(&self, machine: VmBuilder) -> (Vm, Console) {
        let (builder, mut console) =
            Console::attach(machine.kernel(self.path("tiny")).cmdline("up"));
        let vm = builder.build().unwrap();
        vm.resume().unwrap();
        console.expect("up\n");
        (vm, console)
    }

    /// Builds a verifier: a guest that makes `count` disk requests and checks them against a model
    /// in its RAM. The VM pauses when the guest is done.
    pub(crate) fn build_verifier(&self, machine: VmBuilder, count: u32) -> (Vm, Console) {
        let machine = machine.kernel(self.path("poller")).on(Trigger::PowerOff, Action::Pause);
        let (builder, console) =
            Console::attach(machine.cmdline(format!("job=verify count={count}")));
        (builder.build().unwrap(), console)
    }

    /// Asserts that the image `a` is consistent, and has the checksum in a verifier's report.
    #[track_caller]
    pub(crate) fn check_disk(&self, report: &str) {
        assert!(report.starts_with("verified"), "{report}");
        self.qemu_img("check a");
        self.qemu_img("convert a flat");
        let disk = std::fs::read(self.path("flat")).unwrap();
        assert_eq!(quoll_poller::checksum(&disk), quoll_poller::field(report, "checksum"));
    }
}

/// Turns the throttling of a verifier's disk on or off. A throttled verifier cannot finish early
/// while the test's thread is descheduled.
pub(crate) fn throttle(drive: &Drive, is_throttled: bool) {
    let mut limits = DiskLimits::default();
    limits.requests.rate = if is_throttled { 200 } else { 0 };
    drive.set_limits(limits).unwrap();
}

/// Blocks until a verifier has made `writes` more writes, or has finished.
pub(crate) fn wait_for_writes(vm: &Vm, drive: &Drive, writes: u64) {
    let goal = drive.statistics().write.operations + writes;
    while drive.statistics().write.operations < goal && vm.state() == RunState::Running {
        std::thread::sleep(Duration::from_micros(200));
    }
}

/// Writes a marker byte to the guest's RAM, by which a test can tell which RAM a VM has later.
pub(crate) fn set_mark(vm: &Vm, mark: u8) {
    vm.write_memory(MARK_ADDRESS, &[mark]).unwrap();
}

/// Reads the marker byte that [`set_mark`] writes.
pub(crate) fn mark(vm: &Vm) -> u8 {
    let mut byte = [0];
    vm.read_memory(MARK_ADDRESS, &mut byte).unwrap();
    byte[0]
}

/// Asserts that `result` is an error whose message contains `cause`.
#[track_caller]
pub(crate) fn assert_refused<T>(result: Result<T, Error>, cause: &str) {
    let Err(error) = result else { panic!("expected an error that contains '{cause}'") };
    assert!(error.to_string().contains(cause), "{error}");
}
