//! Finds a kernel on the host: an installed one, an unpacked package or a build tree.
//!
//! The kernel's release is read from the bzImage setup header (Linux's
//! `Documentation/arch/x86/boot.rst`), or from the version banner of an ELF file.

mod archive;
mod index;
mod modules;

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use quoll_base::error::io_explained;

pub use self::archive::Archive;
pub use self::modules::Modules;
use crate::disk::{self, Medium};
use crate::error_message;
use crate::signature::{self, FileKind, HEAD_LEN};
use crate::version::sort_key;

const INSTALL_HINT: &str =
    "run `quoll kernel fetch`, which needs no root, or give a kernel with --kernel";
/// The largest kernel that is copied out of a disk image.
const MAX_KERNEL_BYTES: u64 = 1 << 30;
const BANNER: &[u8] = b"Linux version ";
/// The number of bytes of an ELF file that are searched for the version banner.
const MAX_BANNER_OFFSET: usize = 256 << 20;

/// A kernel image on the host.
#[derive(Debug)]
pub struct Kernel {
    /// The path of the image.
    pub path: PathBuf,
    /// The kernel's release, as `uname -r` prints it.
    pub release: String,
}

/// Returns the `vmlinuz-*` with the highest version in a directory.
fn newest(directory: &Path) -> Option<PathBuf> {
    let names = directory
        .read_dir()
        .ok()?
        .flatten()
        .filter_map(|entry| entry.file_name().into_string().ok());
    names
        .filter(|name| name.starts_with("vmlinuz-"))
        .max_by_key(|name| sort_key(name))
        .map(|name| directory.join(name))
}

fn not_linux(file: &File) -> io::Error {
    let mut head = Vec::new();
    // A file that cannot be read has no signature, so the error is ignored.
    _ = file.take(HEAD_LEN as u64).read_to_end(&mut head);
    match signature::identify(&head) {
        None | Some(FileKind::Elf | FileKind::BzImage) => error_message("not a Linux kernel"),
        Some(_) => error_message(format_args!("it {}", signature::explain_bad_kernel(&head))),
    }
}

/// Reads the release string of a bzImage or an ELF kernel. Returns `None` if there is none.
fn release(file: &File) -> io::Result<Option<String>> {
    let word = |bytes: &[u8]| {
        let word = bytes.split(|byte| !byte.is_ascii_graphic() || *byte == b'/').next()?;
        word.first()
            .filter(|byte| byte.is_ascii_digit())
            .map(|_| String::from_utf8_lossy(word).into_owned())
    };
    let mut bytes = vec![0; 1 << 20];
    for offset in (0..MAX_BANNER_OFFSET).step_by(bytes.len() - 256) {
        let len = file.read_at(&mut bytes, offset as u64)?;
        if offset == 0 && bytes[0x202..].starts_with(b"HdrS") {
            return Ok(word(
                &bytes[0x200 + usize::from(u16::from_le_bytes([bytes[0x20e], bytes[0x20f]]))..],
            ));
        }
        let mut banners =
            memchr::memmem::find_iter(&bytes[..len], BANNER).filter(|at| at + 128 < len);
        let found = banners.find_map(|at| word(&bytes[at + BANNER.len()..]));
        if found.is_some() || len == 0 {
            return Ok(found);
        }
    }
    Ok(None)
}

/// Returns the directory into which `quoll kernel fetch` unpacks a kernel package, which is
/// `quoll/kernel` in `$XDG_CACHE_HOME` or `~/.cache`.
pub fn cache_directory() -> Option<PathBuf> {
    Some(quoll_base::host::cache_directory()?.join("kernel"))
}

/// Returns the kernel in a build tree, an unpacked package or a root file system.
fn find_in_directory(directory: &Path) -> Option<PathBuf> {
    let names = ["arch/x86/boot/bzImage", "vmlinux", "vmlinuz", "bzImage"];
    let built = names.map(|name| directory.join(name)).into_iter().find(|path| path.is_file());
    // The packages of Fedora, Arch and openSUSE keep the kernel with its modules.
    let beside_modules = |modules: &str| {
        let releases = directory.join(modules).read_dir().ok()?.flatten();
        let kernels = releases.map(|release| release.path().join("vmlinuz"));
        kernels.filter(|path| path.is_file()).max_by_key(|path| sort_key(&path.to_string_lossy()))
    };
    built
        .or_else(|| newest(&directory.join("boot")).filter(|path| path.is_file()))
        .or_else(|| beside_modules("usr/lib/modules"))
        .or_else(|| beside_modules("lib/modules"))
}

/// Returns the host's own kernel, or else the one in the cache.
fn find_default() -> Option<PathBuf> {
    let running = rustix::system::uname().release().to_string_lossy().into_owned();
    let candidates =
        [format!("/boot/vmlinuz-{running}"), format!("/lib/modules/{running}/vmlinuz")];
    let installed = candidates.map(PathBuf::from).into_iter().find(|path| path.is_file());
    let installed = installed.or_else(|| newest(Path::new("/boot")));
    // On Ubuntu, only root can read the installed kernel.
    (installed.clone().filter(|path| File::open(path).is_ok()))
        .or_else(|| find_in_directory(&cache_directory()?))
        .or(installed)
}

impl Kernel {
    /// Finds the kernel that `given` names, which is an image or a directory that holds one.
    /// Without it, finds the host's own kernel, or else the one in the [`cache_directory`].
    pub fn find(given: Option<&Path>) -> io::Result<Self> {
        let path = match given {
            Some(directory) if directory.is_dir() => {
                find_in_directory(directory).ok_or_else(|| {
                    error_message(format_args!(
                        "no kernel found in {}: expected a build tree, or boot/vmlinuz-*",
                        directory.display()
                    ))
                })?
            }
            Some(file) => file.into(),
            None => find_default().ok_or_else(|| {
                error_message(format_args!("this host has no kernel in /boot; {INSTALL_HINT}"))
            })?,
        };
        let hint = |error: &io::Error| match error.kind() {
            io::ErrorKind::PermissionDenied => format!("; make it readable, {INSTALL_HINT}"),
            _ => String::new(),
        };
        let release =
            File::open(&path).and_then(|file| release(&file)?.ok_or_else(|| not_linux(&file)));
        let release = release.map_err(|error| {
            io_explained(format!("kernel {}: {error}{}", path.display(), hint(&error)), error)
        })?;
        Ok(Self { path, release })
    }

    /// Finds the kernel that a disk's boot menu starts by default. Returns it with its modules, if
    /// the disk has them, and with a copy of its image. The kernel's path is one on the disk.
    pub fn find_on_disk(medium: Rc<dyn Medium>) -> io::Result<(Self, Option<Modules>, File)> {
        let (path, copy) = disk::default_kernel(Rc::clone(&medium), MAX_KERNEL_BYTES)?;
        let release = release(&copy)?.ok_or_else(|| not_linux(&copy))?;
        let modules = ["/lib/modules", "/usr/lib/modules"].into_iter().find_map(|parent| {
            Modules::open(Path::new(parent).join(&release), Some(Rc::clone(&medium))).ok()
        });
        Ok((Self { path: path.into(), release }, modules, copy))
    }

    /// Returns the kernel's modules, if they are next to the image or installed on the host.
    pub fn modules(&self) -> io::Result<Option<Modules>> {
        let paths = [std::path::absolute(&self.path)?, self.path.canonicalize()?];
        let ancestors =
            paths.iter().flat_map(|path| path.ancestors().skip(1).take(4)).chain([Path::new("/")]);
        let mut directories = ancestors.flat_map(|ancestor| {
            [
                ancestor.into(),
                ancestor.join("lib/modules").join(&self.release),
                ancestor.join("usr/lib/modules").join(&self.release),
            ]
        });
        directories
            .find(|candidate: &PathBuf| candidate.join("modules.order").is_file())
            .map(|directory| Modules::open(directory, None))
            .transpose()
    }
}
