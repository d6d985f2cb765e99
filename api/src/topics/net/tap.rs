//! `-netdev tap`.

use std::os::fd::{FromRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use quoll_vmm::Network;

use super::backend::{Backend, Opening};
use crate::context::Inventory;
use crate::error::{Error, Result, refuse};
use crate::wire::object;

object! {
    pub(super) struct TapOptions {
        /// the interface, which is created if there is none
        ifname: Option<String>,
        /// an open TAP: its number, or a name from getfd
        fd: Option<String>,
        /// the same as fd
        fds: Option<String>,
        /// a program that gets the interface's name once it is open, or no
        script: Option<PathBuf>,
        /// a program that gets the interface's name before it is closed, or no
        downscript: Option<PathBuf>,
        /// no effect
        vhost: Option<bool>,
        /// no effect
        vhostforce: Option<bool>,
        /// no effect
        vhostfd: Option<String>,
        /// no effect
        vhostfds: Option<String>,
        /// always 1
        queues: Option<u32>,
    }
}

fn run(script: &Path, interface: &str) -> Result<()> {
    // As in QEMU, a bare name is a file of this folder, and is not searched for.
    let status =
        Command::new(Path::new(".").join(script)).arg(interface).stdin(Stdio::null()).status();
    match status {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => refuse!("network script {} failed with {status}", script.display()),
        Err(error) => refuse!("cannot run network script {}: {error}", script.display()),
    }
}

/// Runs when it is dropped.
pub(super) struct DownScript {
    script: PathBuf,
    interface: String,
}

impl Drop for DownScript {
    fn drop(&mut self) {
        let _ = run(&self.script, &self.interface).inspect_err(|error| log::warn!("{error}"));
    }
}

/// A number names an inherited descriptor, but only on the command line: by the time that a monitor
/// runs, it could be one of our own.
fn descriptor(inventory: &mut Inventory, name: &str, at_start: bool) -> Result<OwnedFd> {
    let Some(number) = name.parse().ok().filter(|_| at_start) else {
        let missing =
            || Error::new(format_args!("File descriptor named '{name}' has not been found"));
        return inventory.fds.remove(name).ok_or_else(missing);
    };
    // SAFETY: the call takes no pointer, and fails on a number that is not open.
    let copy = unsafe { libc::fcntl(number, libc::F_DUPFD_CLOEXEC, 3) };
    if copy < 0 {
        refuse!("descriptor {number}: {}", std::io::Error::last_os_error());
    }
    // SAFETY: the copy is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(copy) })
}

pub(super) fn prepare(
    inventory: &mut Inventory,
    options: TapOptions,
    at_start: bool,
) -> Result<Opening> {
    let TapOptions {
        ifname,
        fd,
        fds,
        script,
        downscript,
        vhost,
        vhostforce,
        vhostfd,
        vhostfds,
        queues,
    } = options;
    if queues.is_some_and(|count| count != 1) || fds.as_ref().is_some_and(|fds| fds.contains(':')) {
        refuse!("a TAP has one queue in Quoll; give one descriptor, and leave queues out");
    }
    if [&ifname, &fd, &fds].into_iter().flatten().count() > 1 {
        refuse!("give only one of ifname, fd and fds");
    }
    let vhost_fds: Vec<_> = vhostfd.into_iter().chain(vhostfds).collect();
    if vhost.or(vhostforce) == Some(true) || !vhost_fds.is_empty() {
        inventory.notice("tap: vhost has no effect: Quoll moves the frames itself");
        vhost_fds.iter().for_each(|name| _ = inventory.fds.remove(name));
    }
    let named = |script: &Option<PathBuf>| {
        script.clone().filter(|path| !matches!(path.to_str(), Some("" | "no")))
    };
    let (up, down) = (named(&script), named(&downscript));

    if let Some(name) = fd.or(fds) {
        if up.or(down).is_some() {
            refuse!("scripts are not run for a descriptor; set the interface up beforehand");
        }
        let network = Network::tap_fd(descriptor(inventory, &name, at_start)?)?;
        let summary = format!("type=tap,fd={name}");
        return Ok(Box::new(|| Ok(Backend { down_script: None, network, summary })));
    }
    if script.is_none() {
        inventory.notice("tap: Quoll runs no /etc/qemu-ifup; name a script, or set the interface up yourself and add script=no");
    }
    Ok(Box::new(move || {
        let network = Network::tap(&ifname.unwrap_or_default())?;
        let interface = network.interface().unwrap_or_default().to_owned();
        up.iter().try_for_each(|script| run(script, &interface))?;
        let [up_name, down_name] =
            [&up, &down].map(|script| script.as_deref().unwrap_or(Path::new("no")).display());
        let summary =
            format!("type=tap,ifname={interface},script={up_name},downscript={down_name}");
        Ok(Backend {
            down_script: down.map(|script| DownScript { script, interface }),
            network,
            summary,
        })
    }))
}
