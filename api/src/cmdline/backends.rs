//! Drives, network back ends and folders, which wait under an ID for the device that uses them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use quoll_vmm::{Cache, Disk, Nic};

use super::params::Params;
use crate::error::{Result, refuse};

/// Things of one kind, each of which one user can claim.
#[derive(Debug)]
pub(super) struct Shelf<T>(BTreeMap<String, Option<T>>);

impl<T> Default for Shelf<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> Shelf<T> {
    pub(super) fn put(&mut self, id: String, item: T) -> Result<()> {
        if self.0.contains_key(&id) {
            refuse!("Duplicate ID '{id}'");
        }
        self.0.insert(id, Some(item));
        Ok(())
    }

    /// `option` is the one that defines such things.
    pub(super) fn claim(&mut self, option: &str, id: &str) -> Result<T> {
        match self.0.get_mut(id).map(Option::take) {
            Some(Some(item)) => Ok(item),
            Some(None) => refuse!("{option} '{id}' is already in use"),
            None => refuse!("there is no -{option} with id={id}"),
        }
    }

    /// Warns of all that nobody has claimed.
    pub(super) fn report_unused(&self, option: &str) {
        for (id, _) in self.0.iter().filter(|(_, item)| item.is_some()) {
            log::warn!("-{option} '{id}' is not used by any device");
        }
    }
}

/// A share without its tag, which is the device's.
#[derive(Debug)]
pub(super) struct Folder {
    pub(super) path: PathBuf,
    pub(super) read_only: bool,
}

#[derive(Debug, Default)]
pub(super) struct Backends {
    pub(super) drives: Shelf<Disk>,
    pub(super) netdevs: Shelf<Nic>,
    pub(super) fsdevs: Shelf<Folder>,
    virtio_drives: usize,
}

const CACHE_MODES: [(&str, Cache); 3] = [
    ("writeback", Cache::WriteBack),
    ("writethrough", Cache::WriteThrough),
    ("unsafe", Cache::Unsafe),
];

impl Backends {
    /// Returns the device that `if=virtio` implies.
    pub(super) fn add_drive(&mut self, mut params: Params) -> Result<Option<Params>> {
        let mut disk = Disk::new(params.require("file")?);
        if let Some(format) = params.parsed("format")? {
            disk = disk.format(format);
        }
        let read_only = params.flag("readonly")?.or(params.flag("read-only")?);
        let cache = params.choice("cache", &CACHE_MODES)?;
        let disk = disk.read_only(read_only.unwrap_or(false)).cache(cache.unwrap_or_default());
        let interface = params.choice("if", &[("virtio", true), ("none", false)])?;
        let id = params.text("id");
        params.finish()?;
        match (interface, id) {
            (None, _) => refuse!("Quoll has no IDE controller; add if=virtio"),
            (Some(false), None) => refuse!("with if=none, a drive needs an id for its -device"),
            (Some(false), Some(id)) => self.drives.put(id, disk).map(|()| None),
            (Some(true), id) => {
                let id = id.unwrap_or_else(|| format!("virtio{}", self.virtio_drives));
                self.virtio_drives += 1;
                let mut device = Params::parse("virtio-blk-pci", "driver");
                device.set("drive", &id);
                self.drives.put(id, disk).map(|()| Some(device))
            }
        }
    }

    pub(super) fn add_netdev(&mut self, mut params: Params) -> Result<()> {
        if params.choice("type", &[("tap", ())])?.is_none() {
            refuse!("Parameter 'type' is missing; use tap");
        }
        let (id, name) = (params.require_text("id")?, params.text("ifname").unwrap_or_default());
        let no_script = [("no", ()), ("", ())];
        if params.choice("script", &no_script)?.is_none() {
            log::warn!(
                "-netdev '{id}': Quoll runs no /etc/qemu-ifup; set the interface up yourself, and add script=no"
            );
        }
        params.choice("downscript", &no_script)?;
        params.finish()?;
        self.netdevs.put(id, Nic::tap(name))
    }

    pub(super) fn add_fsdev(&mut self, mut params: Params) -> Result<()> {
        let id = params.require_text("id")?;
        self.fsdevs.put(id, folder(params)?)
    }

    /// Returns the share's device.
    pub(super) fn add_virtfs(&mut self, mut params: Params) -> Result<Params> {
        let tag = params.require_text("mount_tag")?;
        let id = params.text("id").unwrap_or_else(|| tag.clone());
        let mut device = Params::parse("virtio-9p-pci", "driver");
        device.set("fsdev", &id);
        device.set("mount_tag", tag);
        self.fsdevs.put(id, folder(params)?).map(|()| device)
    }

    pub(super) fn report_unused(&self) {
        self.drives.report_unused("drive");
        self.netdevs.report_unused("netdev");
        self.fsdevs.report_unused("fsdev");
    }
}

fn folder(mut params: Params) -> Result<Folder> {
    params.choice("fsdriver", &[("local", ())])?;
    let path = params.require("path")?.into();
    if params.choice("security_model", &[("none", ())])?.is_none() {
        refuse!("Parameter 'security_model' is missing; add security_model=none");
    }
    // Inode numbers are always kept distinct.
    params.choice("multidevs", &[("remap", ()), ("warn", ())])?;
    let read_only = params.flag("readonly")?.unwrap_or(false);
    params.finish().map(|()| Folder { path, read_only })
}
