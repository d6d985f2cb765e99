//! Builds layers and OCI layouts, and reads the disks that they are unpacked to.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use ext4_view::{Ext4, Ext4Read};
use serde_json::{Value, json};
use tar::{Builder, EntryType, Header};
use tempfile::TempDir;

use crate::oci::blob::Blob;
use crate::oci::digest::Digest;
use crate::oci::limits::Limits;
use crate::oci::progress::Meter;
use crate::oci::{Image, Options, PullPolicy, Stage, unpack};

/// A layer that is being built. Its names are stored as they are given, however wrong.
pub(super) struct Layer(Builder<Vec<u8>>);

impl Layer {
    pub(super) fn new() -> Self {
        Self(Builder::new(Vec::new()))
    }

    pub(super) fn pax(&mut self, records: &[(&str, &[u8])]) -> &mut Self {
        self.0.append_pax_extensions(records.iter().copied()).unwrap();
        self
    }

    /// Adds an entry. `records` go into its pax header.
    pub(super) fn add(
        &mut self,
        kind: EntryType,
        path: &str,
        records: &[(&str, &[u8])],
        data: &[u8],
    ) -> &mut Self {
        self.pax(&[&[("path", path.as_bytes())], records].concat());
        let mut header = Header::new_ustar();
        header.set_entry_type(kind);
        header.set_mode(0o755);
        header.set_size(data.len() as u64);
        header.set_cksum();
        self.0.append(&header, data).unwrap();
        self
    }

    /// Adds entries that are written as `DIRECTORY/`, `LINK->TARGET`, `HARD_LINK=>TARGET` and
    /// `FILE=DATA`, with spaces between them.
    pub(super) fn with(&mut self, entries: &str) -> &mut Self {
        for entry in entries.split_whitespace() {
            if let Some((path, target)) = entry.split_once("->") {
                self.add(EntryType::Symlink, path, &[("linkpath", target.as_bytes())], b"");
            } else if let Some((path, target)) = entry.split_once("=>") {
                self.add(EntryType::Link, path, &[("linkpath", target.as_bytes())], b"");
            } else if entry.ends_with('/') {
                self.add(EntryType::Directory, entry, &[], b"");
            } else {
                let (path, data) = entry.split_once('=').unwrap_or((entry, ""));
                self.add(EntryType::Regular, path, &[], data.as_bytes());
            }
        }
        self
    }

    pub(super) fn finish(&mut self) -> Vec<u8> {
        self.0.finish().unwrap();
        std::mem::take(self.0.get_mut())
    }
}

/// Returns a layer of `entries`, which are written as for [`Layer::with`].
pub(super) fn layer(entries: &str) -> Vec<u8> {
    Layer::new().with(entries).finish()
}

/// Returns the configuration of an image with these uncompressed layers.
pub(super) fn config(layers: &[Vec<u8>]) -> Value {
    let diff_ids = Vec::from_iter(layers.iter().map(|layer| Digest::sha256(layer)));
    json!({"os": "linux", "architecture": "amd64", "rootfs": {"diff_ids": diff_ids}})
}

/// A temporary directory with a cache in `cache`, and an OCI layout in `layout`.
pub(super) struct Fixture(TempDir);

impl Fixture {
    pub(super) fn new() -> Self {
        let fixture = Self(tempfile::tempdir().unwrap());
        fs::create_dir_all(fixture.path("layout/blobs/sha256")).unwrap();
        fixture
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(super) fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    #[track_caller]
    pub(super) fn shell(&self, script: &str) -> String {
        let script = format!("PATH=$PATH:/usr/sbin:/sbin; {script}");
        let output =
            Command::new("sh").current_dir(&self.0).args(["-ec", &script]).output().unwrap();
        let text = String::from_utf8_lossy(&output.stdout).into_owned();
        assert!(output.status.success(), "{text}{}", String::from_utf8_lossy(&output.stderr));
        text
    }

    /// Adds a blob to the layout, and returns its descriptor.
    pub(super) fn blob(&self, bytes: impl AsRef<[u8]>) -> Value {
        let digest = Digest::sha256(bytes.as_ref());
        self.write(&format!("layout/blobs/sha256/{}", digest.hex()), &bytes);
        json!({"digest": digest, "size": bytes.as_ref().len()})
    }

    /// Adds an image to the layout's blobs, and returns the descriptor of its manifest.
    pub(super) fn manifest(&self, config: &Value, layers: &[Vec<u8>]) -> Value {
        let layers = Vec::from_iter(layers.iter().map(|layer| self.blob(layer)));
        self.blob(json!({"config": self.blob(config.to_string()), "layers": layers}).to_string())
    }

    pub(super) fn set_index(&self, manifests: &[Value]) {
        self.write("layout/index.json", json!({"manifests": manifests}).to_string());
    }

    /// Makes an image of `layers` the only one in the layout.
    pub(super) fn set_image(&self, layers: &[Vec<u8>]) {
        self.set_index(&[self.manifest(&config(layers), layers)]);
    }

    /// Opens a reference, in which `./` stands for the fixture's directory.
    pub(super) fn open(&self, reference: &str) -> io::Result<Image> {
        let reference = reference.replacen("./", &format!("{}/", self.0.path().display()), 1);
        let cache = &self.path("cache");
        let pull = PullPolicy::Never;
        let options = Options { cache, pull, plain_http: false, max_size: None, progress: None };
        crate::oci::open(reference.as_ref(), options)
    }

    pub(super) fn unpack(&self, layers: &[Vec<u8>]) -> io::Result<Image> {
        self.set_image(layers);
        self.open("oci:./layout")
    }

    /// Unpacks `layers` to the file `disk` under `limits`.
    pub(super) fn unpack_within(&self, limits: Limits, layers: &[Vec<u8>]) -> io::Result<()> {
        let layers = layers.iter().enumerate().map(|(index, bytes)| {
            let name = format!("layer{index}");
            self.write(&name, bytes);
            unpack::Layer {
                blob: Blob::open(&self.path(&name)).unwrap(),
                digest: None,
                diff_id: None,
            }
        });
        let meter = Meter::start(None, Stage::Unpacking, 0);
        unpack::unpack(layers.collect(), &self.path("disk"), &Digest::sha256(b""), limits, &meter)
    }

    /// Asserts that qemu-img and e2fsck find no fault, and leaves the disk in the file `raw`.
    #[track_caller]
    pub(super) fn check(&self, disk: &Path) {
        let report = self.shell(&format!(
            "qemu-img check -q '{0}'; qemu-img convert -O raw '{0}' raw; e2fsck -fn raw 2>&1 || :",
            disk.display()
        ));
        // An image has no lost+found, as it has none in a container.
        let expected = ["e2fsck ", "Pass ", "/lost+found not found", "raw: "];
        let is_expected =
            |line: &str| line.is_empty() || expected.iter().any(|start| line.starts_with(start));
        assert!(report.lines().all(is_expected) && report.contains("Pass 5"), "{report}");
    }
}

struct Disk(quoll_block::Image);

impl Ext4Read for Disk {
    fn read(
        &mut self,
        offset: u64,
        target: &mut [u8],
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        Ok(self.0.read_at(target, offset)?)
    }
}

pub(super) fn mount(disk: &Path) -> Ext4 {
    let image = quoll_block::OpenOptions::new().read_only(true).open(disk).unwrap();
    Ext4::load(Box::new(Disk(image))).unwrap()
}

/// Describes all the files of an image, in the notation of [`Layer::with`].
pub(super) fn listing(image: &Image) -> String {
    let fs = mount(&image.disk);
    let mut entries = Vec::new();
    let mut pending = vec![String::new()];
    while let Some(directory) = pending.pop() {
        for entry in fs.read_dir(&format!("/{directory}")).unwrap().map(Result::unwrap) {
            let name = entry.file_name();
            let path = format!("{directory}{}", name.display());
            let kind = entry.file_type().unwrap();
            if kind.is_symlink() {
                entries.push(format!("{path}->{}", fs.read_link(&entry.path()).unwrap().display()));
            } else if !kind.is_dir() {
                entries.push(format!("{path}={}", fs.read_to_string(&entry.path()).unwrap()));
            } else if name != "." && name != ".." {
                entries.push(format!("{path}/"));
                pending.push(format!("{path}/"));
            }
        }
    }
    entries.sort();
    entries.join(" ")
}

#[track_caller]
pub(super) fn assert_fails<T>(result: io::Result<T>, words: &str) {
    let Err(error) = result else { panic!("expected an error with '{words}'") };
    assert!(error.to_string().contains(words), "expected '{words}' in: {error}");
}
