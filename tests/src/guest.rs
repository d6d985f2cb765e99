//! The guests that `resources/guests` builds.

use std::path::{Path, PathBuf};

/// A guest's files.
#[derive(Clone, Copy, Debug)]
pub struct Guest<'a>(pub &'a str);

impl Guest<'_> {
    /// Debian's generic 6.1 kernel, and a shell.
    pub const LINUX_6_1: Self = Self("6.1");
    /// Debian's generic 6.12 kernel, and a shell.
    pub const LINUX_6_12: Self = Self("6.12");
    /// Debian's 6.12 cloud kernel, and a shell. It boots fastest, but has no 9p.
    pub const CLOUD: Self = Self("6.12-cloud");
    /// Only an initramfs, for any kernel, which prints `@init` and idles.
    pub const MINIMAL: Self = Self("minimal");
    /// A whole Debian, whose root is the file `root.qcow2`, or for a share `root.tar`.
    pub const DEBIAN: Self = Self("debian");
    /// No guest, but `bin/pjdfstest` and `bin/fsx`, which run in any.
    pub const JUDGES: Self = Self("judges");
    /// No guest, but QEMU's Python clients and what they need.
    pub const CLIENTS: Self = Self("clients");
    /// vmtest itself, and a folder with `qemu-guest-agent` that the kernel and initramfs boot.
    pub const VMTEST: Self = Self("vmtest");

    /// The kernel as a bzImage.
    pub fn bzimage(self) -> PathBuf {
        self.file("vmlinuz")
    }

    /// The kernel as an ELF file with a PVH entry.
    pub fn elf(self) -> PathBuf {
        self.file("vmlinux")
    }

    /// The initramfs.
    pub fn initrd(self) -> PathBuf {
        self.file("initrd")
    }

    /// Any file of the guest. Tests share these files, and must not write to them.
    pub fn file(self, name: &str) -> PathBuf {
        let path = target().join("guests").join(self.0).join(name);
        assert!(path.exists(), "no {}; run `resources/guests {}`", path.display(), self.0);
        path
    }
}

/// The workspace's `target` folder.
pub fn target() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("target")
}
