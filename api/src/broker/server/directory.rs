//! Serves a shared directory or a TFTP directory that a client has named.
//!
//! The serving thread confines itself to that directory. Landlock therefore checks each request,
//! just as it does for a share on the command line.

use std::ffi::CStr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use quoll_base::broker::DirectoryOperation;
use quoll_base::broker::channel::{Channel, Failure};
use quoll_base::confine::Access;
use quoll_base::landlock::confine_to_directory;
use rustix::fs::{self, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::paths::{Exposure, ResolvedPath};
use super::util::{refusal_with_hint, spawn};

/// Starts the thread that serves the directory at `place`, and returns the channel to it.
pub(super) fn open(
    exposure: &Exposure,
    place: ResolvedPath,
    writable: bool,
) -> Result<OwnedFd, Failure> {
    let root = place.file.ok_or(Errno::NOENT)?;
    if root.kind != FileType::Directory {
        return Err(Errno::NOTDIR.into());
    }
    if writable {
        exposure.add_writable(root.as_fd())?;
    }
    let root = root.open(OFlags::RDONLY)?;
    let access = if writable { Access::Write } else { Access::Read };
    let proc_fds = fs::open("/proc/self/fd", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let (ours, theirs) = Channel::pair()?;
    let (report, outcome) = std::sync::mpsc::channel();
    spawn("directory", move || {
        let is_confined = confine_to_directory(root, access).unwrap_or(false);
        _ = report.send(is_confined);
        if is_confined {
            serve(&ours, proc_fds.as_fd());
        }
    })?;
    if outcome.recv() != Ok(true) {
        return Err(refusal_with_hint(
            "without Landlock from Linux 5.19, the broker serves no directory",
        ));
    }
    Ok(theirs.into())
}

fn serve(channel: &Channel, proc_fds: BorrowedFd<'_>) {
    while let Ok((operation, fds)) = channel.receive::<DirectoryOperation>() {
        let fds: Vec<_> = fds.iter().map(AsFd::as_fd).collect();
        let outcome = check(&operation, &fds).and_then(|()| operation.perform(proc_fds, &fds));
        if channel.reply(outcome.map(Vec::from_iter).map_err(Failure::from)).is_err() {
            return;
        }
    }
}

/// Rejects the operations that Landlock would not check. Landlock checks neither `O_PATH` nor
/// pipes, and a name with a slash could lead through `/proc/self` to the broker's own descriptors.
fn check(operation: &DirectoryOperation, fds: &[BorrowedFd<'_>]) -> rustix::io::Result<()> {
    let is_entry = |name: &CStr| !name.to_bytes().contains(&b'/');
    let is_real_open = |flags: &u32| !OFlags::from_bits_retain(*flags).contains(OFlags::PATH);
    let is_sound = match operation {
        DirectoryOperation::Reopen { flags } => {
            let kind =
                FileType::from_raw_mode(fs::fstat(fds.first().ok_or(Errno::MFILE)?)?.st_mode);
            is_real_open(flags) && matches!(kind, FileType::RegularFile | FileType::Directory)
        }
        DirectoryOperation::Create { name, flags, .. } => is_entry(name) && is_real_open(flags),
        DirectoryOperation::Mkdir { name, .. }
        | DirectoryOperation::Mknod { name, .. }
        | DirectoryOperation::Symlink { name, .. }
        | DirectoryOperation::Link { name }
        | DirectoryOperation::Unlink { name, .. } => is_entry(name),
        DirectoryOperation::Rename { from, to, .. } => is_entry(from) && is_entry(to),
    };
    if is_sound { Ok(()) } else { Err(Errno::ACCESS) }
}
