//! The shared directory, over virtio-9p or virtio-fs.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::PathBuf;

use quoll_base::broker::Directory;
use quoll_base::confine::{self, Access, Role};
use quoll_fs::{FuseOptions, ShareOptions};
pub use quoll_fs::{IdRange, SecurityModel, ShareCache};
use quoll_virtio::fs::VirtioFs;
use quoll_virtio::p9::Virtio9p;
use quoll_virtio::{GuestLocks, VirtioDevice};

use super::{ExclusiveResource, Hardware, Resource, VirtioHardware};
use crate::Device;
use crate::error::{Context, ErrorKind, Result, config_error};
use crate::spec::{Model, ShareSpec};

/// A host directory that the guest mounts over 9p or, with [`virtio_fs`](Self::virtio_fs), over
/// virtio-fs.
///
/// ```
/// # let _files = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/files.rs"));
/// # std::fs::create_dir("results")?;
/// use quoll_vmm::{Share, Vm};
///
/// // In the guest: mount -t 9p -o trans=virtio out /mnt
/// let vm = Vm::builder()
///     .kernel("vmlinuz")
/// #   .accel(quoll_vmm::Accel::Software).kernel("poller").cmdline("job=share work=create files=1")
///     .device(Share::new("results", "out"))
///     .build()?;
/// vm.run()?;
/// assert_eq!(std::fs::read_dir("results")?.count(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[doc(alias = "virtio-9p", alias = "virtfs", alias = "virtiofs")]
#[must_use]
pub struct Share {
    spec: ShareSpec,
    is_virtio_fs: bool,
    broker: Option<Directory>,
}

// A share only carries the broker's handle to its device, and never uses it.
impl UnwindSafe for Share {}
impl RefUnwindSafe for Share {}

impl Share {
    /// Shares `path` for reading and writing. The guest mounts it by the name `tag`.
    pub fn new(path: impl Into<PathBuf>, tag: impl Into<String>) -> Self {
        let spec = ShareSpec { path: path.into(), tag: tag.into(), ..ShareSpec::default() };
        Self { spec, is_virtio_fs: false, broker: None }
    }

    /// Serves the share over virtio-fs instead of 9p. The tag may then have at most 36 bytes.
    ///
    /// ```
    /// use quoll_vmm::{Share, ShareCache, Vm};
    ///
    /// // In the guest: mount -t virtiofs tools /mnt
    /// let tools = Share::new("/usr", "tools").virtio_fs().read_only(true).cache(ShareCache::Always);
    /// let vm = Vm::builder()
    /// #   .accel(quoll_vmm::Accel::Software)
    ///     .device(tools)
    ///     .build()?;
    /// assert!(matches!(vm.spec().devices[0].model, quoll_vmm::spec::Model::VirtioFs(_)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn virtio_fs(self) -> Self {
        Self { is_virtio_fs: true, ..self }
    }

    /// Sets how long the guest may cache names, attributes and contents, which needs virtio-fs. The
    /// default is [`ShareCache::Auto`].
    pub fn cache(mut self, cache: ShareCache) -> Self {
        self.spec.cache = Some(cache);
        self
    }

    /// Sets whether the guest gathers writes in its page cache, which needs virtio-fs. That speeds up
    /// very small writes but slows large ones, and the guest then ignores the host's changes to the size
    /// and times of a file that it has cached.
    pub fn writeback(mut self, writeback: bool) -> Self {
        self.spec.writeback = writeback;
        self
    }

    /// Sets whether file locks stay within the guest, which needs virtio-fs. They then do not exclude
    /// the host's programs or other guests, but a signal can interrupt the wait for one.
    pub fn local_locks(mut self, local_locks: bool) -> Self {
        self.spec.local_locks = local_locks;
        self
    }

    /// Sets whether the guest can set and enforce POSIX ACLs, which needs virtio-fs.
    pub fn posix_acl(mut self, posix_acl: bool) -> Self {
        self.spec.posix_acl = posix_acl;
        self
    }

    /// Adds a range of user IDs that the guest sees under other numbers than the host. With
    /// `IdRange::new(0, 1000, 1)`, the files of the host's user 1000 are those of the guest's root.
    pub fn map_uids(mut self, range: IdRange) -> Self {
        self.spec.uid_map.push(range);
        self
    }

    /// Adds a range of group IDs that the guest sees under other numbers than the host.
    pub fn map_gids(mut self, range: IdRange) -> Self {
        self.spec.gid_map.push(range);
        self
    }

    /// Sets whether the guest may only read.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.spec.read_only = read_only;
        self
    }

    /// Sets where the guest's owners and modes are stored. The default is [`SecurityModel::None`].
    pub fn security_model(mut self, model: SecurityModel) -> Self {
        self.spec.security_model = model;
        self
    }

    /// Sets the host's mode for new files, which needs [`SecurityModel::MappedXattr`]. The default
    /// is `0o600`.
    pub fn file_mode(mut self, mode: u32) -> Self {
        self.spec.file_mode = Some(mode);
        self
    }

    /// Sets the host's mode for new directories, which needs [`SecurityModel::MappedXattr`]. The
    /// default is `0o700`.
    pub fn directory_mode(mut self, mode: u32) -> Self {
        self.spec.directory_mode = Some(mode);
        self
    }

    /// The old name of [`directory_mode`](Self::directory_mode).
    #[deprecated(note = "renamed to `directory_mode`")]
    pub fn folder_mode(self, mode: u32) -> Self {
        self.directory_mode(mode)
    }

    /// Sets whether the guest gets `ENODEV` for other file systems that are mounted under the
    /// directory.
    pub fn one_file_system(mut self, one_file_system: bool) -> Self {
        self.spec.one_file_system = one_file_system;
        self
    }

    /// Sets whether the host starts to write each change to its disk at once. That does not make
    /// the change durable.
    pub fn write_out(mut self, write_out: bool) -> Self {
        self.spec.write_out = write_out;
        self
    }

    /// Has the sandbox's broker open and change the files, because no grant covers them.
    #[doc(hidden)]
    pub fn through_broker(self, broker: Option<Directory>) -> Self {
        Self { broker, ..self }
    }
}

impl From<Share> for Device {
    fn from(Share { spec, is_virtio_fs, broker }: Share) -> Self {
        let model = if is_virtio_fs { Model::VirtioFs(spec) } else { Model::Virtio9p(spec) };
        Self::new(model, broker.map_or(Resource::None, Resource::BrokeredDirectory))
    }
}

pub(super) fn open_9p(spec: &ShareSpec, resource: Resource) -> Result<Hardware> {
    let only_for_virtio_fs = [
        (spec.cache.is_some(), "cache", "mount it with cache=MODE"),
        (spec.writeback, "writeback", "mount it with cache=mmap"),
        (spec.posix_acl, "POSIX ACLs", "mount it with posixacl"),
        (spec.local_locks, "local locks", "leave the setting out"),
    ];
    if let Some((_, setting, way_out)) = only_for_virtio_fs.iter().find(|(is_set, ..)| *is_set) {
        return Err(config_error(format_args!(
            "share '{}': 9p has no setting for {setting}; use virtio-fs, or {way_out}",
            spec.tag
        )));
    }
    let device = Virtio9p::new(options(spec, resource)?);
    let device = device.map_err(|error| ErrorKind::Share.wrap(error))?;
    Ok(hardware("virtio-9p", device.locks(), device))
}

pub(super) fn open_fs(spec: &ShareSpec, resource: Resource) -> Result<Hardware> {
    let device = VirtioFs::new(options(spec, resource)?);
    let device = device.map_err(|error| ErrorKind::Share.wrap(error))?;
    Ok(hardware("virtio-fs", device.locks(), device))
}

fn hardware(kind: &'static str, locks: GuestLocks, device: impl VirtioDevice) -> Hardware {
    Hardware::Virtio(VirtioHardware {
        exclusive: Some(ExclusiveResource::FileLocks(locks)),
        ..VirtioHardware::new(kind, Role::Share, device)
    })
}

/// Grants the directory to the share's threads, unless the broker serves it, and returns the
/// device's options.
fn options(spec: &ShareSpec, resource: Resource) -> Result<ShareOptions> {
    let broker = match resource {
        Resource::BrokeredDirectory(directory) => Some(directory),
        _ => None,
    };
    if broker.is_none() {
        let access = if spec.read_only { Access::Read } else { Access::Write };
        confine::check_access(&spec.path, access).context(ErrorKind::Share, spec.path.display())?;
        confine::grant(Role::Share, &spec.path, access);
    }
    Ok(ShareOptions {
        path: spec.path.clone(),
        tag: spec.tag.clone(),
        read_only: spec.read_only,
        model: spec.security_model,
        file_mode: spec.file_mode,
        dir_mode: spec.directory_mode,
        one_file_system: spec.one_file_system,
        write_out: spec.write_out,
        uid_map: spec.uid_map.clone(),
        gid_map: spec.gid_map.clone(),
        fuse: FuseOptions {
            cache: spec.cache.unwrap_or_default(),
            writeback: spec.writeback,
            local_locks: spec.local_locks,
            posix_acl: spec.posix_acl,
        },
        broker,
    })
}
