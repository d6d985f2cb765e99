//! Reading a disk as its boot loader would. Nothing on it is trusted, and nothing is written.

mod fs;
mod menu;
mod partitions;
mod window;

use std::fs::File;
use std::io::{self, Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};

use self::fs::Volumes;
use self::menu::Place;
use self::window::Window;
use crate::{memory_file, refusal};

const MOST_INITRDS: usize = 64;

/// A disk that can be read at any offset below its size.
pub trait Medium: 'static {
    /// In bytes.
    fn size(&self) -> u64;
    /// Fills all of `target`.
    fn read_at(&self, target: &mut [u8], offset: u64) -> io::Result<()>;
}

/// What a disk's default entry boots.
#[derive(Debug)]
pub struct Boot {
    /// The kernel's path on the disk.
    pub name: String,
    /// A copy of the kernel.
    pub kernel: File,
    /// The initrds, one after the other.
    pub initrd: File,
    /// The command line, with a serial console.
    pub cmdline: String,
}

fn examine<T>(
    medium: impl Medium,
    look: impl FnOnce(&Window, &Volumes) -> io::Result<T>,
) -> io::Result<T> {
    let disk = Window::whole(medium);
    // The reader of ext4 is not ours, and a damaged disk must not end the process.
    let attempt = AssertUnwindSafe(|| look(&disk, &Volumes::of(&disk)?));
    let found = catch_unwind(attempt).unwrap_or_else(|_| Err(refusal("a file system is damaged")));
    // Once the time is over, every file seems to be missing.
    found.or_else(|error| disk.check_time().and(Err(error)))
}

/// Adds `source` to `file`, and returns its length.
fn append(disk: &Window, mut source: impl Read, mut file: &File) -> io::Result<u64> {
    // Linux looks for each further archive at a multiple of four.
    let gap = file.metadata()?.len().wrapping_neg() % 4;
    io::copy(&mut io::repeat(0).take(gap), &mut file)?;
    let (mut piece, mut total) = (Vec::with_capacity(1 << 20), 0);
    while let len @ 1.. = source.by_ref().take(1 << 20).read_to_end(&mut piece)? as u64 {
        file.write_all(&piece)?;
        piece.clear();
        disk.reward(len);
        total += len;
    }
    Ok(total)
}

/// Finds the default entry. Its files may have `most` bytes together. The guest will know the disk
/// as `device`, such as `/dev/vda`.
pub fn find(medium: impl Medium, device: &str, most: u64) -> io::Result<Boot> {
    examine(medium, |disk, volumes| {
        let (entry, mut left) = (menu::default_entry(volumes, device)?, most);
        if entry.initrds.len() > MOST_INITRDS {
            return Err(refusal(format_args!("its entry has more than {MOST_INITRDS} initrds")));
        }
        let mut copy = |role: &str, places: &[Place]| {
            let file = memory_file(role)?;
            for Place { volume, path } in places {
                let about = |error| refusal(format_args!("the {role} {path}: {error}"));
                let source = volumes.list[*volume].files.open(path).map_err(about)?;
                let len =
                    append(disk, source.take(left.saturating_add(1)), &file).map_err(about)?;
                left = left
                    .checked_sub(len)
                    .ok_or_else(|| about(refusal("it does not fit into the guest's RAM")))?;
            }
            Ok::<_, io::Error>(file)
        };
        let (kernel, initrd) =
            (copy("kernel", std::slice::from_ref(&entry.kernel))?, copy("initrd", &entry.initrds)?);
        Ok(Boot { kernel, initrd, cmdline: adapt(&entry.options), name: entry.kernel.path })
    })
}

/// The number of the partition that holds a Linux system, or 0 for the whole disk.
pub fn root_partition(medium: impl Medium) -> io::Result<u32> {
    examine(medium, |_, volumes| {
        volumes
            .system()
            .map(|it| it.number)
            .ok_or_else(|| volumes.explain("it has no root file system"))
    })
}

/// Fits a command line to a machine whose disks are virtio, and whose only console is serial.
fn adapt(options: &str) -> String {
    let mut line = options.trim().to_owned();
    for other in ["root=/dev/sd", "root=/dev/hd", "root=/dev/xvd"] {
        line = line.replace(other, "root=/dev/vd");
    }
    let has_serial = line.split_whitespace().any(|word| word.starts_with("console=ttyS0"));
    if has_serial { line } else { add_options(&line, "console=ttyS0") }
}

/// Adds kernel options to a command line, before any that are meant for init.
pub fn add_options(line: &str, more: &str) -> String {
    let (kernel, init) = line.split_at(line.find(" -- ").unwrap_or(line.len()));
    format!("{}{init}", format!("{kernel} {more}").trim())
}
