//! Copies a file or a tree from the host into a guest.

use std::fs::{self, File, Metadata};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::{check_depth, in_guest, on_host, skip_special_file};
use crate::error::Result;
use crate::run::protocol::MAX_OUTPUT_BYTES;
use crate::run::syscalls::Arg::{self, Bytes, Number};
use crate::run::syscalls::{CWD, Call, Syscalls};

/// One file of a copy.
struct Item<'a> {
    source: &'a Path,
    metadata: &'a Metadata,
    target: &'a Path,
    depth: usize,
}

/// Gives a new file to the guest's default user. A failure is ignored, because a share may not
/// support owners.
fn set_owner(agent: &Syscalls<'_>, path: &Path) -> Result<()> {
    if let Some([uid, gid]) = agent.guest.file_owner() {
        _ = agent.call(libc::SYS_lchown, &[Arg::path(path), uid, gid])?;
    }
    Ok(())
}

impl Item<'_> {
    /// Sets the owner, the mode and the modification time of the copy.
    fn set_attributes(&self, agent: &Syscalls<'_>) -> Result<()> {
        // The owner comes first, because changing it clears the set-user-ID bit.
        set_owner(agent, self.target)?;
        let target = Arg::path(self.target);
        let times = [0, libc::UTIME_OMIT, self.metadata.mtime(), self.metadata.mtime_nsec()];
        let times = times.map(i64::to_le_bytes);
        let no_follow = Number(libc::AT_SYMLINK_NOFOLLOW.into());
        let calls: [Call<'_>; 2] = [
            (libc::SYS_utimensat, &[CWD, target, Bytes(times.as_flattened()), no_follow]),
            (libc::SYS_chmod, &[target, Number((self.metadata.mode() & 0o7777).into())]),
        ];
        let count = if self.metadata.is_symlink() { 1 } else { 2 };
        for result in agent.batch(&calls[..count])? {
            in_guest(self.target, result)?;
        }
        Ok(())
    }

    /// Makes a call that creates the target, and again if another file had to be deleted first.
    /// Overwriting that file would fail for a running program, and would follow a link.
    fn replace<T>(
        &self,
        agent: &Syscalls<'_>,
        create: impl Fn() -> Result<std::io::Result<T>>,
    ) -> Result<T> {
        let mut outcome = create()?;
        if outcome.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EEXIST)) {
            in_guest(self.target, agent.call(libc::SYS_unlink, &[Arg::path(self.target)])?)?;
            outcome = create()?;
        }
        in_guest(self.target, outcome)
    }

    fn copy_file(&self, agent: &Syscalls<'_>) -> Result<()> {
        let file = on_host(self.source, File::open(self.source))?;
        let flags = libc::O_WRONLY | libc::O_CREAT | libc::O_EXCL;
        let fd = self.replace(agent, || agent.open(CWD, self.target, flags))?;
        let mut piece = Vec::new();
        let mut read_piece = (&file).take(0);
        loop {
            piece.clear();
            read_piece.set_limit(MAX_OUTPUT_BYTES as u64);
            if on_host(self.source, read_piece.read_to_end(&mut piece))? == 0 {
                break;
            }
            in_guest(self.target, agent.write_all(fd, &piece)?)?;
        }
        in_guest(self.target, agent.close(fd)?)?;
        self.set_attributes(agent)
    }

    fn copy_link(&self, agent: &Syscalls<'_>) -> Result<()> {
        let destination = on_host(self.source, fs::read_link(self.source))?;
        let args = [Arg::path(&destination), Arg::path(self.target)];
        self.replace(agent, || agent.call(libc::SYS_symlink, &args))?;
        self.set_attributes(agent)
    }

    fn copy_directory(&self, agent: &Syscalls<'_>) -> Result<()> {
        check_depth(self.source, self.depth)?;
        // The names are read first, because the target may be a share of this very directory.
        let names: Result<Vec<_>, _> = on_host(self.source, fs::read_dir(self.source))?
            .map(|entry| entry.map(|entry| entry.file_name()))
            .collect();
        let created = agent.call(libc::SYS_mkdir, &[Arg::path(self.target), Number(0o700)])?;
        let is_new = created.is_ok();
        if created.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EEXIST)) {
            let as_directory = self.target.join(".");
            in_guest(self.target, agent.call(libc::SYS_access, &[Arg::path(&as_directory)])?)?;
        } else {
            in_guest(self.target, created)?;
        }
        for name in on_host(self.source, names)? {
            let source = &self.source.join(&name);
            let metadata = &on_host(source, source.symlink_metadata())?;
            let target = &self.target.join(name);
            Item { source, metadata, target, depth: self.depth + 1 }.copy(agent)?;
        }
        // A directory that was there, such as /tmp, keeps its own mode and owner.
        if is_new { self.set_attributes(agent) } else { Ok(()) }
    }

    fn copy(&self, agent: &Syscalls<'_>) -> Result<()> {
        match self.metadata.mode() & libc::S_IFMT {
            libc::S_IFREG => self.copy_file(agent),
            libc::S_IFLNK => self.copy_link(agent),
            libc::S_IFDIR => self.copy_directory(agent),
            _ => skip_special_file(self.source, self.depth),
        }
    }
}

/// Copies `source` on the host to the absolute path `target` in the guest.
pub(super) fn copy(agent: &Syscalls<'_>, source: &Path, target: &Path) -> Result<()> {
    let metadata = &on_host(source, source.metadata())?;
    for directory in agent.create_dir_all(target.parent().unwrap_or(target))? {
        set_owner(agent, directory)?;
    }
    Item { source, metadata, target, depth: 0 }.copy(agent)
}
