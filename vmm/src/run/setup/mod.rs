//! Sets up a booted guest: its root file system, `/dev`, shares, clock, hostname and network.
//!
//! This is the work that an init system would do. The root may have no shell or tools, so the host
//! does it instead, through system calls that the agent makes on its behalf.

mod network;
mod root;
mod system;
mod unreadable;

use std::io;
use std::path::{Path, PathBuf};

use libc::c_long;

pub(super) use self::root::RootMount;
pub(super) use self::unreadable::Placeholders;
use super::syscalls::Arg::{self, Number};
use super::syscalls::Syscalls;
use crate::error::{ErrorKind, Result};

/// A protocol by which a guest can mount a share.
#[derive(Clone, Copy, Debug)]
pub(super) enum ShareProtocol {
    VirtioFs,
    P9,
}

/// A share that the guest mounts.
#[derive(Clone, Debug)]
pub(super) struct ShareMount {
    pub(super) tag: String,
    pub(super) target: PathBuf,
    pub(super) read_only: bool,
}

/// The file systems that a guest mounts.
#[derive(Debug)]
pub(super) struct Mounts {
    pub(super) root: RootMount,
    /// The shares, in the order in which they are mounted.
    pub(super) shares: Vec<ShareMount>,
    /// Where the guest's own tools look for the kernel's modules.
    pub(super) modules: PathBuf,
    /// The protocols to try for each share.
    pub(super) protocols: &'static [ShareProtocol],
    /// A container image's `WorkingDir`, which is created if the image lacks it.
    pub(super) working_directory: Option<PathBuf>,
}

/// A connection to the agent of a guest that is being set up.
struct GuestSetup<'a> {
    agent: &'a Syscalls<'a>,
    protocols: &'a [ShareProtocol],
}

impl GuestSetup<'_> {
    /// Fails the boot if `result` is an error. `action` completes the message "the guest cannot".
    fn require<T>(&self, action: &str, result: io::Result<T>) -> Result<T> {
        result.map_err(|error| {
            let hint = match error.raw_os_error() {
                Some(libc::ENODEV) => "; its kernel lacks the driver",
                _ => "",
            };
            let message = format!("the guest cannot {action}: {error}{hint}");
            self.agent.guest.diagnostics.error(ErrorKind::Boot, &message)
        })
    }

    /// Makes a system call that must succeed.
    fn syscall(&self, action: &str, number: c_long, args: &[Arg<'_>]) -> Result<i64> {
        self.require(action, self.agent.call(number, args)?)
    }

    /// Makes system calls that may fail, in one round trip.
    fn optional_syscalls<'a>(
        &self,
        calls: impl IntoIterator<Item = (c_long, Vec<Arg<'a>>)>,
    ) -> Result<()> {
        let calls = Vec::from_iter(calls);
        let calls = Vec::from_iter(calls.iter().map(|(number, args)| (*number, &args[..])));
        // The replies to one batch must fit into the connection's buffers.
        calls.chunks(128).try_for_each(|calls| self.agent.batch(calls).map(drop))
    }

    /// Writes to a file in `/proc` or `/sys` that the kernel may lack.
    fn set_parameter(&self, path: &str, value: &str) -> Result<()> {
        self.agent.write_file(path.as_ref(), 0, value.as_bytes()).map(drop)
    }

    /// Creates the directory `target`, and mounts a file system on it. A kernel refuses options that
    /// it does not know, so each of the `alternatives` is tried until one works.
    fn mount(
        &self,
        fs_type: &str,
        source: &str,
        target: impl AsRef<Path>,
        flags: u64,
        alternatives: &[&str],
    ) -> Result<()> {
        let target = target.as_ref();
        self.agent.create_dir_all(target)?;
        let mut outcome = Ok(0);
        for options in alternatives {
            let [source, fs_type, options] = [source, fs_type, options].map(Arg::text);
            let args = [source, Arg::path(target), fs_type, Number(flags.cast_signed()), options];
            outcome = self.agent.call(libc::SYS_mount, &args)?;
            if outcome.is_ok() {
                break;
            }
        }
        self.require(&format!("mount {fs_type} on {}", target.display()), outcome).map(drop)
    }

    fn mount_9p(&self, ShareMount { tag, target, read_only }: &ShareMount) -> Result<()> {
        // Writes are synchronous, because any that were still cached would be lost with the VM.
        let flags = if *read_only { libc::MS_RDONLY } else { libc::MS_SYNCHRONOUS };
        let cache = if *read_only { "loose" } else { "mmap" };
        let options =
            format!("trans=virtio,version=9p2000.L,msize=512000,access=any,cache={cache}");
        self.mount("9p", tag, target, flags, &[&options])
    }

    fn mount_share(&self, share: &ShareMount) -> Result<()> {
        let flags = if share.read_only { libc::MS_RDONLY } else { 0 };
        let mut outcome = Ok(());
        for protocol in self.protocols {
            outcome = match protocol {
                ShareProtocol::VirtioFs => {
                    self.mount("virtiofs", &share.tag, &share.target, flags, &[""])
                }
                ShareProtocol::P9 => self.mount_9p(share),
            };
            if !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Boot) {
                break;
            }
        }
        outcome
    }
}

/// Sets up the guest whose agent has just started to listen.
pub(super) fn set_up(agent: &Syscalls<'_>, mounts: &Mounts) -> Result<()> {
    let setup = GuestSetup { agent, protocols: mounts.protocols };
    let spec = agent.guest.vm.spec();
    agent.guest.refresh_on(&agent.connection, agent.deadline)?;
    setup.mount_root(&mounts.root, &spec)?;
    setup.switch_root()?;
    setup.mount_pseudo_file_systems()?;
    // These two write to /etc, so they come before the shares, one of which may be /etc.
    setup.set_hostname()?;
    setup.configure_network(&spec)?;
    if let Some(directory) = &mounts.working_directory {
        agent.create_dir_all(directory)?;
    }
    for share in &mounts.shares {
        setup.mount_share(share)?;
    }
    setup.enable_module_autoloading(&mounts.modules)
}
