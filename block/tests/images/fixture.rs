//! A temporary directory in which `qemu-img` and `qemu-io` create and verify images.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Output};

use quoll_block::{Error, Image, OpenOptions};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tempfile::TempDir;

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;

pub(crate) struct Fixture(TempDir);

impl Fixture {
    pub(crate) fn new() -> Self {
        // `O_DIRECT` needs a real file system, and the usual temporary directory may be on tmpfs.
        Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn command(&self, tool: &str) -> Command {
        let mut command = Command::new(tool);
        command.current_dir(&self.0);
        // A test's memory cap is meant for Quoll. The stacks of QEMU's thread pool can exceed it.
        let hard = getrlimit(Resource::Data).maximum;
        let lift_cap =
            move || Ok(setrlimit(Resource::Data, Rlimit { current: hard, maximum: hard })?);
        // SAFETY: the closure only makes a system call.
        unsafe { command.pre_exec(lift_cap) };
        command
    }

    fn output(&self, tool: &str, arguments: &[&str]) -> Output {
        let output = self.command(tool).args(arguments).output();
        output.unwrap_or_else(|error| panic!("cannot run {tool} (package qemu-utils): {error}"))
    }

    fn run(&self, tool: &str, arguments: &[&str]) -> Result<String, String> {
        let output = self.output(tool, arguments);
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        if output.status.success() { Ok(text) } else { Err(text) }
    }

    /// Runs `qemu-img`, and returns what it prints, on success or on failure.
    pub(crate) fn try_img(&self, line: &str) -> Result<String, String> {
        self.run("qemu-img", &line.split_whitespace().collect::<Vec<_>>())
    }

    #[track_caller]
    pub(crate) fn img(&self, line: &str) -> String {
        self.try_img(line).unwrap_or_else(|text| panic!("qemu-img {line}: {text}"))
    }

    /// Runs `qemu-io` commands, separated by semicolons, on a qcow2 image.
    #[track_caller]
    pub(crate) fn io(&self, name: &str, commands: &str) {
        let mut arguments = vec!["-f", "qcow2", "-t", "unsafe", name];
        arguments.extend(commands.split(';').flat_map(|command| ["-c", command.trim()]));
        self.run("qemu-io", &arguments).unwrap_or_else(|text| panic!("{commands}: {text}"));
    }

    /// Asserts that a qcow2 image has no error and no leak.
    #[track_caller]
    pub(crate) fn check(&self, name: &str) {
        let text = self.img(&format!("check -f qcow2 {name}"));
        assert!(text.starts_with("No errors"), "{text}");
        let ours = OpenOptions::new().check(self.path(name), None).unwrap();
        assert!(ours.findings.is_empty(), "{ours:?}");
        assert!(text.contains(&format!("Image end offset: {}\n", ours.end_offset)), "{ours:?}");
    }

    /// Asserts that QEMU reads `expected` from the image.
    #[track_caller]
    pub(crate) fn compare(&self, name: &str, expected: &[u8]) {
        self.write("expected", expected);
        let text = self.img(&format!("compare -f raw expected {name}"));
        assert_eq!(text.trim(), "Images are identical.");
    }

    pub(crate) fn write(&self, name: &str, bytes: &[u8]) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// Returns the number of bytes that a file takes on the host's disk.
    pub(crate) fn space_used(&self, name: &str) -> usize {
        usize::try_from(fs::metadata(self.path(name)).unwrap().blocks()).unwrap() * 512
    }

    pub(crate) fn patch(&self, name: &str, offset: u64, bytes: &[u8]) {
        let file = File::options().write(true).open(self.path(name)).unwrap();
        file.write_all_at(bytes, offset).unwrap();
    }

    /// Returns the big-endian 64-bit number at `offset` of a file.
    pub(crate) fn peek(&self, name: &str, offset: u64) -> u64 {
        let mut bytes = [0; 8];
        File::open(self.path(name)).unwrap().read_exact_at(&mut bytes, offset).unwrap();
        u64::from_be_bytes(bytes)
    }

    /// Opens an image for writing, with flushes ignored.
    pub(crate) fn try_open(&self, name: &str) -> Result<Image, Error> {
        OpenOptions::new().ignore_flushes(true).open(self.path(name))
    }

    #[track_caller]
    pub(crate) fn open(&self, name: &str) -> Image {
        self.try_open(name).unwrap()
    }

    pub(crate) fn open_read_only(&self, name: &str) -> Result<Image, Error> {
        OpenOptions::new().read_only(true).open(self.path(name))
    }

    /// Returns the message of the error with which an image fails to open for writing.
    #[track_caller]
    pub(crate) fn open_error(&self, name: &str) -> String {
        self.try_open(name).unwrap_err().to_string()
    }
}

pub(crate) fn read_all(image: &Image) -> Vec<u8> {
    let mut bytes = vec![0xa5; image.size().try_into().unwrap()];
    image.read_at(&mut bytes, 0).unwrap();
    bytes
}

/// Returns bytes that compress well, but differ from place to place.
pub(crate) fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut bytes = Vec::with_capacity(len + KIB);
    while bytes.len() < len {
        bytes.extend(rng.u64(..).to_le_bytes().repeat(rng.usize(1..128)));
    }
    bytes.truncate(len);
    bytes
}
