//! The host files that a guest boots from: its kernel, the modules that it needs, its root and its
//! shares.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Component, Path, PathBuf};
use std::rc::Rc;

use quoll_boot::kernel::{Kernel, Modules};

use super::drivers::{self, AGENT, BASE_DRIVERS, DISK_DRIVERS, P9_DRIVERS, VIRTIO_FS_DRIVERS};
use super::{ContainerRoot, GuestBuilder, SharedDirectory, boot_error};
use crate::error::{ErrorKind, Result};
use crate::machine::DriveMedium;
use crate::run::setup::{Mounts, Placeholders, RootMount, ShareMount, ShareProtocol};
use crate::run::warm_start;
use crate::{Drive, Share, ShareCache, VmBuilder, VmSpec};

/// The mount tag of a root that is a directory.
const ROOT_TAG: &str = "quoll-root";
/// The most shares that get a device for each protocol, since a VM has only 31 PCI slots.
const MAX_DOUBLED_SHARES: usize = 8;

/// What a guest's root file system is on the host.
pub(super) enum Root {
    Directory(PathBuf),
    /// A disk under a temporary overlay, and the number of its partition, or 0 for the whole disk.
    Disk {
        drive: Drive,
        partition: u32,
    },
}

impl Root {
    fn open(path: &Path) -> Result<Self> {
        if path.is_dir() {
            return Ok(Self::Directory(path.into()));
        }
        let drive = Drive::options().snapshot(true).open(path)?;
        let partition = quoll_boot::disk::root_partition(DriveMedium(drive.clone()))
            .map_err(|error| boot_error(error).about(path.display()))?;
        Ok(Self::Disk { drive, partition })
    }
}

/// The files that the settings of a [`GuestBuilder`] resolve to.
pub(super) struct BootFiles {
    pub(super) kernel: Kernel,
    /// Whether the kernel and its modules are inside the root disk.
    has_own_kernel: bool,
    /// A copy of such a kernel, until the VM takes it.
    pub(super) kernel_copy: Option<File>,
    pub(super) modules: Option<Modules>,
    pub(super) root: Root,
    pub(super) container: Option<ContainerRoot>,
    /// The shares other than the root, in the order in which they are mounted.
    shares: Vec<SharedDirectory>,
    /// The protocols by which each share is offered, in the order in which the guest tries them.
    protocols: &'static [ShareProtocol],
}

/// Chooses the faster of the protocols that the kernel has. If that is not known, both are offered.
fn share_protocols(modules: Option<&Modules>, share_count: usize) -> &'static [ShareProtocol] {
    let has = |drivers: &[_]| drivers::first_missing(modules, drivers).is_none();
    match modules {
        Some(modules) if modules.has("virtiofs") => &[ShareProtocol::VirtioFs],
        _ if !has(&P9_DRIVERS) => &[ShareProtocol::VirtioFs],
        _ if has(&VIRTIO_FS_DRIVERS) && share_count < MAX_DOUBLED_SHARES => {
            &[ShareProtocol::VirtioFs, ShareProtocol::P9]
        }
        _ => &[ShareProtocol::P9],
    }
}

/// Returns the mount tag of the share at `index` in [`BootFiles::shares`].
fn mount_tag(index: usize) -> String {
    format!("quoll{index}")
}

/// Returns where a guest's tools look for the modules of `kernel`.
fn modules_directory(kernel: &Kernel) -> PathBuf {
    Path::new("/lib/modules").join(&kernel.release)
}

impl BootFiles {
    /// Returns the kernel's path, unless the kernel is inside the root disk.
    pub(super) fn kernel_path(&self) -> Option<PathBuf> {
        Some(self.kernel.path.clone()).filter(|_| !self.has_own_kernel)
    }

    /// Returns the devices of the shares, and of the root if that is a directory.
    pub(super) fn share_devices(&self) -> Vec<Share> {
        let mut devices = Vec::new();
        let mut add = |path: &Path, tag: &str, read_only: bool| {
            for protocol in self.protocols {
                let share = Share::new(path, tag).read_only(read_only);
                devices.push(match protocol {
                    ShareProtocol::VirtioFs if read_only => {
                        share.virtio_fs().cache(ShareCache::Always)
                    }
                    ShareProtocol::VirtioFs => share.virtio_fs(),
                    ShareProtocol::P9 => share,
                });
            }
        };
        if let Root::Directory(path) = &self.root {
            add(path, ROOT_TAG, true);
        }
        for (index, share) in self.shares.iter().enumerate() {
            add(&share.host, &mount_tag(index), share.read_only);
        }
        devices
    }

    pub(super) fn mounts(&self) -> Mounts {
        let shares =
            Vec::from_iter(self.shares.iter().enumerate().map(|(index, share)| ShareMount {
                tag: mount_tag(index),
                target: share.guest.clone(),
                read_only: share.read_only,
            }));
        let root = match &self.root {
            Root::Directory(path) => {
                let mount_points = Vec::from_iter(shares.iter().map(|share| &*share.target));
                let placeholders = Placeholders::find(path, &mount_points);
                RootMount::Share { tag: ROOT_TAG.into(), placeholders }
            }
            Root::Disk { partition, .. } => RootMount::Disk { partition: *partition },
        };
        let working_directory =
            self.container.as_ref().map(|image| image.settings.working_directory.clone().into());
        Mounts {
            root,
            shares,
            protocols: self.protocols,
            modules: modules_directory(&self.kernel),
            working_directory,
        }
    }
}

/// Returns the kernel that a root disk boots by itself, with its modules and a copy of its image.
/// Returns `None` if the disk has no kernel that can run the agent.
fn own_kernel(drive: &Drive) -> Option<(Kernel, Option<Modules>, File)> {
    let (kernel, modules, copy) = Kernel::find_on_disk(Rc::new(DriveMedium(drive.clone()))).ok()?;
    let needed = [BASE_DRIVERS, DISK_DRIVERS].concat();
    let reason = match drivers::first_missing(modules.as_ref(), &needed) {
        Some((_, option)) => format!("was built without CONFIG_{option}"),
        // Such a kernel may have all its drivers built in, but the host's is the safer choice.
        None if modules.is_none() && Kernel::find(None).is_ok() => "has no modules there".into(),
        None => return Some((kernel, modules, copy)),
    };
    log::warn!("{}: its kernel {reason}, so the host's is used", drive.path().display());
    None
}

impl GuestBuilder {
    /// Opens the root, finds the kernel and its modules, and works out the list of shares.
    pub(super) fn find_boot_files(&self) -> Result<BootFiles> {
        let root = self.root.as_deref().unwrap_or("/".as_ref());
        let container = match &self.container {
            Some(container) => Some(container.clone()),
            None => ContainerRoot::open(root)?,
        };
        let root = match &container {
            Some(container) => Root::Disk {
                drive: Drive::options().snapshot(true).open(&container.disk)?,
                partition: 0,
            },
            None => Root::open(root)?,
        };
        let own_kernel = match (&self.kernel, &root) {
            (None, Root::Disk { drive, .. }) if container.is_none() => own_kernel(drive),
            _ => None,
        };
        let (kernel, modules, kernel_copy) = match own_kernel {
            Some((kernel, modules, copy)) => (kernel, modules, Some(copy)),
            None => {
                let kernel = Kernel::find(self.kernel.as_deref()).map_err(boot_error)?;
                let modules = kernel.modules().map_err(boot_error)?;
                (kernel, modules, None)
            }
        };
        let mut shares = Vec::from_iter(
            modules.as_ref().and_then(|modules| self.modules_share(&kernel, modules)),
        );
        shares.extend(self.shares_in_mount_order()?);
        let has_own_kernel = kernel_copy.is_some();
        let protocols = share_protocols(modules.as_ref(), shares.len());
        Ok(BootFiles {
            kernel,
            has_own_kernel,
            kernel_copy,
            modules,
            root,
            container,
            shares,
            protocols,
        })
    }

    /// Returns a share that puts the kernel's modules where `modprobe` looks for them. Returns
    /// `None` if the guest could not use the share, or sees the modules there anyway.
    fn modules_share(&self, kernel: &Kernel, modules: &Modules) -> Option<SharedDirectory> {
        let host = modules.directory()?;
        let guest = modules_directory(kernel);
        let can_mount = !modules.lacks("virtiofs") || !modules.lacks("9p");
        let is_visible = self.root.is_none() && host == guest;
        if !can_mount || is_visible || !host.join("modules.dep").exists() {
            return None;
        }
        Some(SharedDirectory { host: host.into(), guest, read_only: true })
    }

    /// Returns the directory that a mount on `path` will cover in the guest. If the guest's root is
    /// the host's, the path is resolved through the host's symbolic links.
    fn resolve_mount_point(&self, path: &Path) -> PathBuf {
        let mut resolved = PathBuf::new();
        for component in path.components() {
            if component == Component::ParentDir {
                resolved.pop();
            } else {
                resolved.push(component);
            }
            if self.root.is_none()
                && let Ok(canonical) = resolved.canonicalize()
            {
                resolved = canonical;
            }
        }
        resolved
    }

    /// Validates the user's shares, and sorts them so that a nested share is mounted after the
    /// share that contains it, which would otherwise hide it.
    fn shares_in_mount_order(&self) -> Result<Vec<SharedDirectory>> {
        let mut by_mount_point = BTreeMap::new();
        for share in &self.shares {
            let error = |reason: &str| {
                let host = share.host.display();
                let guest = share.guest.display();
                ErrorKind::Config.error(format_args!("cannot share {host} at {guest}: {reason}"))
            };
            if !share.guest.is_absolute() {
                return Err(error("the guest's path must start with a slash"));
            }
            let mount_point = self.resolve_mount_point(&share.guest);
            if mount_point.parent().is_none() {
                return Err(error(
                    "a share cannot replace the guest's root; share a directory below it, or set \
                     a root",
                ));
            }
            if by_mount_point.insert(mount_point, share.clone()).is_some() {
                return Err(error("another share is already mounted there"));
            }
        }
        Ok(by_mount_point.into_values().collect())
    }

    /// Returns the path of this guest's snapshot in the warm-start cache, if there is a cache and
    /// the VM can start from one. The path depends on all that the snapshot depends on.
    pub(super) fn warm_start_path(
        &self,
        files: &BootFiles,
        builder: &VmBuilder,
        spec: VmSpec,
        module_names: &[&str],
    ) -> Option<PathBuf> {
        let cache = self.warm_start_cache.as_ref()?;
        let (configuration, mut inputs) = warm_start::describe(spec, builder.registry())?;
        inputs.extend(files.kernel_path());
        if let Some(modules) = &files.modules
            && let Some(directory) = modules.directory()
        {
            inputs.extend(module_names.iter().filter_map(|name| modules.file(name)));
            inputs.push(directory.join("modules.order"));
        }
        Some(warm_start::snapshot_path(cache, (AGENT, configuration), &inputs))
    }
}
