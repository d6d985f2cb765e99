//! What a guest is made of: its kernel, the modules that it needs, and its shares.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};

use quoll_boot::kernel::{Archive, Kernel, Modules};

use super::{Folder, GuestBuilder, unbootable};
use crate::Drive;
use crate::error::{ErrorKind, Result};
use crate::run::warm;

const AGENT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/agent"));

/// Modules, each with the option that builds it.
type Needs = &'static [(&'static str, &'static str)];
const ALWAYS: Needs =
    &[("virtio_pci", "VIRTIO_PCI"), ("vmw_vsock_virtio_transport", "VIRTIO_VSOCKETS")];
const FOR_SHARES: Needs = &[("9pnet_virtio", "NET_9P_VIRTIO"), ("9p", "9P_FS")];
const FOR_FOLDER: Needs = &[("overlay", "OVERLAY_FS")];
const FOR_IMAGE: Needs = &[("virtio_blk", "VIRTIO_BLK"), ("ext4", "EXT4_FS")];
const FOR_NETWORK: Needs = &[("virtio_net", "VIRTIO_NET")];

/// What has been found of a builder's files.
pub(super) struct Parts {
    pub(super) kernel: Kernel,
    pub(super) modules: Option<Modules>,
    /// The root is the first, unless it is an image.
    pub(super) shares: Vec<Folder>,
    pub(super) image: Option<PathBuf>,
}

impl GuestBuilder {
    pub(super) fn parts(&self) -> Result<Parts> {
        let kernel = Kernel::find(self.kernel.as_deref()).map_err(unbootable)?;
        let (modules, root) =
            (kernel.modules().map_err(unbootable)?, self.root.clone().unwrap_or("/".into()));
        let image = Some(root.clone()).filter(|it| !it.is_dir());
        let mut shares = Vec::from_iter(image.is_none().then(|| Folder {
            host: root,
            guest: "/".into(),
            read_only: true,
        }));
        // For modprobe, unless they are there anyway.
        let installed = Path::new("/lib/modules").join(&kernel.release);
        let usable =
            modules.as_ref().filter(|it| !it.lacks("9p") && it.folder.join("modules.dep").exists());
        let wanted = usable.filter(|it| it.folder != installed || self.root.is_some());
        shares.extend(wanted.map(|it| Folder {
            host: it.folder.clone(),
            guest: installed.clone(),
            read_only: true,
        }));
        Ok(Parts { kernel, modules, shares: [shares, self.ordered_shares()?].concat(), image })
    }

    /// Where the guest will mount on `path`. By default it follows the host's links.
    fn mount_point(&self, path: &Path) -> PathBuf {
        path.components().fold(PathBuf::new(), |mut all, part| {
            if part == Component::ParentDir {
                _ = all.pop()
            } else {
                all.push(part)
            }
            self.root.is_none().then(|| all.canonicalize().ok()).flatten().unwrap_or(all)
        })
    }

    /// Each after those around it, which would hide it otherwise.
    fn ordered_shares(&self) -> Result<Vec<Folder>> {
        let mut ordered = BTreeMap::new();
        for share in &self.shares {
            let place = self.mount_point(&share.guest);
            let why = if !share.guest.is_absolute() {
                "the guest's path must start with a slash"
            } else if place.parent().is_none() {
                "the guest's root takes no real writes; share a folder below it, or give a root"
            } else if ordered.insert(place, share.clone()).is_some() {
                "another share is there already"
            } else {
                continue;
            };
            let (host, guest) = (share.host.display(), share.guest.display());
            return Err(
                ErrorKind::Config.error(format_args!("cannot share {host} at {guest}: {why}"))
            );
        }
        Ok(ordered.into_values().collect())
    }

    pub(super) fn initramfs(&self, parts: &Parts) -> Result<std::fs::File> {
        let root = if parts.image.is_some() { FOR_IMAGE } else { FOR_FOLDER };
        let wanted = [
            (true, ALWAYS),
            (!parts.shares.is_empty(), FOR_SHARES),
            (true, root),
            (self.network, FOR_NETWORK),
        ];
        // ext4 asks for this one only when it mounts.
        let mut names = Vec::from_iter(parts.image.as_ref().map(|_| "crc32c_generic"));
        for (name, option) in wanted.into_iter().filter(|it| it.0).flat_map(|it| it.1) {
            if parts.modules.as_ref().is_some_and(|it| it.lacks(name)) {
                let hint = if name.starts_with("9p") {
                    ", or give a disk image as the root and no share"
                } else {
                    ""
                };
                let kernel = parts.kernel.path.display();
                return Err(unbootable(format_args!(
                    "kernel {kernel}: it has no CONFIG_{option}; use another{hint}"
                )));
            }
            names.push(name);
        }
        let mut archive = Archive::default();
        archive.add("dev", 0o40_755, [0; 2], &[]);
        archive.add("dev/console", 0o20_600, [5, 1], &[]);
        archive.add("init", 0o100_755, [0; 2], AGENT);
        let modules = parts
            .modules
            .as_ref()
            .map_or(Ok(Vec::new()), |it| it.load(&names))
            .map_err(unbootable)?;
        (0..).zip(&modules).for_each(|(number, bytes)| {
            archive.add(&format!("{number:02}"), 0o100_600, [0; 2], bytes)
        });
        archive.finish().map_err(unbootable)
    }

    pub(super) fn warm_place(&self, parts: &Parts, drive: Option<&Drive>) -> Option<PathBuf> {
        let cache = self.cache.as_ref()?;
        let shape = (
            AGENT,
            &self.options,
            parts.shares.len(),
            self.network,
            self.memory,
            self.cpus,
            format!("{:?}", self.accel),
        );
        let names = [ALWAYS, FOR_SHARES, FOR_FOLDER, FOR_IMAGE, FOR_NETWORK].concat();
        let modules = parts.modules.iter().flat_map(|it| {
            names.iter().filter_map(|name| it.file(name.0)).chain([it.folder.join("modules.order")])
        });
        let images =
            drive.into_iter().flat_map(|it| it.chain().unwrap_or_default()).map(|it| it.path);
        let files: Vec<_> = modules.chain([parts.kernel.path.clone()]).chain(images).collect();
        Some(warm::place(cache, shape, &files))
    }
}
