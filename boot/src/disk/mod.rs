//! Direct kernel boot from a disk image: reads the disk as its boot loader would, and extracts the
//! kernel, the initrds and the command line.
//!
//! Nothing on the disk is trusted, and nothing is written. The layers are `partitions` (MBR and
//! GPT), `fs` (ext4, FAT and ISO 9660) and `menu` (GRUB, BLS and syslinux); all their reads go
//! through `region`, which bounds the bytes and the CPU time spent.

mod cmdline;
mod disk_names;
mod fs;
mod menu;
mod partitions;
mod region;

use std::fs::File;
use std::io::{self, Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use self::disk_names::{DiskNames, KernelLocation};
use self::fs::Volumes;
use self::menu::Location;
use self::region::Region;
use crate::signature::{self, FileKind};
use crate::{error_message, memory_file};

const MAX_INITRDS: usize = 64;

/// The error kind for a disk that holds another operating system.
pub const NOT_LINUX: io::ErrorKind = io::ErrorKind::Unsupported;
/// The error kind for a file that is not a disk image. The error's message says what to do.
pub const NOT_A_DISK: io::ErrorKind = io::ErrorKind::NotSeekable;

/// A disk that can be read at any offset below its size.
pub trait Medium: 'static {
    /// Returns the disk's size in bytes.
    fn size(&self) -> u64;
    /// Fills all of `buffer` with the bytes at `offset`.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
}

impl Medium for Rc<dyn Medium> {
    fn size(&self) -> u64 {
        (**self).size()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        (**self).read_at(buffer, offset)
    }
}

/// One of a VM's disks.
pub struct Disk {
    /// The disk's contents.
    pub medium: Rc<dyn Medium>,
    /// The guest's name for the disk, such as `/dev/vda`.
    pub device: String,
}

/// The VM to which a menu's command line is adapted.
pub struct Target<'a> {
    /// All disks, in the order in which the guest finds them.
    pub disks: &'a [Disk],
    /// The numbers of the serial ports: 0 for `ttyS0`, and so on.
    pub serial_ports: &'a [usize],
    /// The user's own kernel parameters, which go after the menu's.
    pub append: &'a str,
}

/// The kernel, initrd and command line of a disk's default entry.
#[derive(Debug)]
pub struct Boot {
    /// The kernel's path on the disk.
    pub name: String,
    /// A copy of the kernel.
    pub kernel: File,
    /// The entry's initrds, concatenated.
    pub initrd: File,
    /// The command line, with a serial console.
    pub cmdline: String,
}

/// Opens the file systems of a disk, and runs `search` on them with panics caught.
fn examine<T>(
    medium: impl Medium,
    search: impl FnOnce(&Region, &Volumes) -> io::Result<T>,
) -> io::Result<T> {
    let disk = Region::whole(medium);
    // `ext4_view` can panic, and a corrupt disk must not end the process.
    let attempt = AssertUnwindSafe(|| search(&disk, &Volumes::scan(&disk)?));
    let found = catch_unwind(attempt).unwrap_or_else(|_| Err(error_message("corrupt file system")));
    // Once the time limit has passed, every file seems to be missing, so the limit is reported
    // instead.
    found.map_err(|error| disk.check_time().err().or_else(|| not_a_disk(&disk)).unwrap_or(error))
}

/// Returns an error if the file's signature shows that it is not a disk image.
fn not_a_disk(disk: &Region) -> Option<io::Error> {
    let len =
        usize::try_from(disk.len).map_or(signature::HEAD_LEN, |len| len.min(signature::HEAD_LEN));
    if len == 0 {
        return Some(io::Error::new(NOT_A_DISK, "the file is empty"));
    }
    let mut head = vec![0; len];
    disk.read(&mut head, 0).ok()?;
    let reason = match signature::identify(&head)? {
        FileKind::Compressed { format, command } => {
            format!("it is compressed with {format}; unpack it with `{command}`")
        }
        FileKind::WebPage => "it is a web page, not a disk image; download the image again".into(),
        FileKind::Tar => "it is a tar archive, not a disk image; extract the image from it".into(),
        FileKind::Cpio => "it is a cpio archive, not a disk image; pass it with -initrd".into(),
        FileKind::BzImage | FileKind::Elf | FileKind::UnifiedKernelImage => {
            "it is a program, not a disk image; if it is a Linux kernel, pass it with -kernel"
                .into()
        }
        FileKind::ForeignLinux => {
            "it is a kernel for another architecture, not a disk image".into()
        }
        // The boot code of a real disk can look like the first two of these.
        FileKind::Multiboot | FileKind::PortableExecutable | FileKind::DiskImage => return None,
    };
    Some(io::Error::new(NOT_A_DISK, reason))
}

/// Appends `source` to `file`, and returns the length of `source`.
fn append(disk: &Region, mut source: impl Read, mut file: &File) -> io::Result<u64> {
    // Linux looks for each further cpio archive at a multiple of four bytes.
    let padding = file.metadata()?.len().wrapping_neg() % 4;
    io::copy(&mut io::repeat(0).take(padding), &mut file)?;
    let mut chunk = Vec::with_capacity(1 << 20);
    let mut total = 0;
    while let len @ 1.. = source.by_ref().take(1 << 20).read_to_end(&mut chunk)? as u64 {
        file.write_all(&chunk)?;
        chunk.clear();
        disk.extend_limits(len);
        total += len;
    }
    Ok(total)
}

/// Finds the default entry for a VM that has one serial port and only this disk, which its guest
/// knows as `device`. The entry's files may have `max_bytes` together.
pub fn find(medium: impl Medium, device: &str, max_bytes: u64) -> io::Result<Boot> {
    let disks = [Disk { medium: Rc::new(medium), device: device.into() }];
    find_for(&Target { disks: &disks, serial_ports: &[0], append: "" }, 0, max_bytes)
}

/// Finds the default entry of the target's disk at `index`. The entry's files may have `max_bytes`
/// together.
pub fn find_for(target: &Target<'_>, index: usize, max_bytes: u64) -> io::Result<Boot> {
    let Disk { medium, device } = &target.disks[index];
    let (boot, kernel_location) = examine(Rc::clone(medium), |disk, volumes| {
        let entry = menu::default_entry(volumes, device)?;
        let mut remaining = max_bytes;
        if entry.initrds.len() > MAX_INITRDS {
            return Err(error_message(format_args!(
                "the menu entry has more than {MAX_INITRDS} initrds"
            )));
        }
        let mut copy = |role: &str, locations: &[Location]| {
            let file = memory_file(role)?;
            for Location { volume, path } in locations {
                let with_context =
                    |error| error_message(format_args!("the {role} {path}: {error}"));
                let source = volumes.list[*volume].files.open(path).map_err(with_context)?;
                let len = append(disk, source.take(remaining.saturating_add(1)), &file)
                    .map_err(with_context)?;
                remaining = remaining.checked_sub(len).ok_or_else(|| {
                    with_context(error_message("too large to fit into the guest's RAM"))
                })?;
            }
            Ok::<_, io::Error>(file)
        };
        let kernel = copy("kernel", std::slice::from_ref(&entry.kernel))?;
        let initrd = copy("initrd", &entry.initrds)?;
        let kernel_location = KernelLocation {
            disk: index,
            partition: volumes.list[entry.kernel.volume].number,
            is_outside_boot: !entry.kernel.path.starts_with("/boot/"),
        };
        Ok((
            Boot { kernel, initrd, cmdline: entry.options, name: entry.kernel.path },
            kernel_location,
        ))
    })?;
    let mut names = DiskNames::new(target.disks, kernel_location);
    let rename = |key: &str, path: &str| names.rename(key, path);
    let cmdline = cmdline::adapt(&boot.cmdline, target.append, target.serial_ports, rename);
    Ok(Boot { cmdline, ..boot })
}

/// Returns the path and a copy of the kernel of a disk's default entry, which may have `max_bytes`.
pub(crate) fn default_kernel(medium: impl Medium, max_bytes: u64) -> io::Result<(String, File)> {
    examine(medium, |disk, volumes| {
        let Location { volume, path } = menu::default_entry(volumes, "/dev/vda")?.kernel;
        let copy = memory_file("kernel")?;
        append(disk, volumes.list[volume].files.open(&path)?.take(max_bytes), &copy)?;
        Ok((path, copy))
    })
}

/// Reads up to `max_bytes` of a file in a disk's root file system.
pub(crate) fn read_file(medium: impl Medium, path: &str, max_bytes: u64) -> io::Result<Vec<u8>> {
    examine(medium, |_, volumes| {
        let root = volumes.root_volume().ok_or(io::ErrorKind::NotFound)?;
        let mut bytes = Vec::new();
        root.files.open(path)?.take(max_bytes).read_to_end(&mut bytes)?;
        Ok(bytes)
    })
}

/// Returns the number of the partition that holds a Linux root file system, or 0 for the whole
/// disk.
pub fn root_partition(medium: impl Medium) -> io::Result<u32> {
    examine(medium, |disk, volumes| match (volumes.root_volume(), &volumes.list[..]) {
        (Some(volume), _) => Ok(volume.number),
        // An unpartitioned disk leaves no choice. That of a container image may hold one program
        // and nothing else.
        (None, [only]) if only.number == 0 && fs::is_ext(disk) => Ok(0),
        (None, _) => Err(volumes.explain("no root file system found")),
    })
}
