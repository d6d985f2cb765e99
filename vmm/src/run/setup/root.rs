//! Mounts a guest's root file system, and switches to it.
//!
//! A disk image is mounted as it is. A directory of the host is the lower layer of an overlayfs,
//! whose upper layer is on the scratch disk or a tmpfs; see Linux's
//! `Documentation/filesystems/overlayfs.rst`.

use super::{GuestSetup, Placeholders, ShareMount};
use crate::VmSpec;
use crate::error::{ErrorKind, Result};
use crate::run::ROOT_DISK_ID;
use crate::run::scratch::SCRATCH_ID;
use crate::run::syscalls::Arg::{self, Number, Output};
use crate::spec::Model;

/// The mount options that make overlayfs behave most like an ordinary file system, for new kernels
/// and then for old ones.
///
/// `redirect_dir` lets a lower directory be renamed, `index` keeps hard links together, and `xino`
/// gives all files one device number and stable inode numbers. With `volatile`, the guest does not
/// wait for a disk that will be discarded anyway.
const OVERLAY_OPTIONS: [&str; 2] = ["redirect_dir=on,index=on,xino=on,volatile", "redirect_dir=on"];
/// The mount options of ext4. Reading the bitmaps of all block groups ahead would cost time and RAM.
const EXT4_OPTIONS: [&str; 2] = ["no_prefetch_block_bitmaps", ""];

/// Where a guest's root file system comes from.
#[derive(Debug)]
pub(in crate::run) enum RootMount {
    /// The share with this mount tag, under an overlay.
    Share { tag: String, placeholders: Placeholders },
    /// A partition of the root disk, or the whole disk for 0.
    Disk { partition: u32 },
}

impl GuestSetup<'_> {
    /// Returns the device node of the disk with this ID, or `None` if the VM has no such disk.
    fn find_disk(&self, spec: &VmSpec, id: &str) -> Result<Option<String>> {
        let device = spec.devices.iter().find(|device| device.id.as_deref() == Some(id));
        let Some(slot) = device.and_then(|device| device.slot) else { return Ok(None) };
        let function = format!("/0000:00:{slot:02x}.0/");
        let disks =
            spec.devices.iter().filter(|device| matches!(device.model, Model::VirtioBlk(_)));
        for name in ('a'..='z').take(disks.count()).map(|letter| format!("vd{letter}")) {
            let link = format!("/sys/block/{name}");
            let args = [Arg::text(&link), Output, Number(libc::PATH_MAX.into())];
            let target = self.agent.query(libc::SYS_readlink, &args)?.unwrap_or_default().output;
            if String::from_utf8_lossy(&target).contains(&function) {
                return Ok(Some(format!("/dev/{name}")));
            }
        }
        Ok(None)
    }

    /// Mounts an overlayfs of `lower` on `target`, with its other two directories in `storage`.
    fn mount_overlay(&self, lower: &str, storage: &str, target: &str) -> Result<()> {
        for name in ["upper", "work"] {
            self.agent.create_dir_all(format!("{storage}/{name}").as_ref())?;
        }
        let layers = format!("lowerdir={lower},upperdir={storage}/upper,workdir={storage}/work");
        let [new, old] = OVERLAY_OPTIONS.map(|options| format!("{layers},{options}"));
        self.mount("overlay", "overlay", target, 0, &[&new, &old])
    }

    fn mount_root_from_share(
        &self,
        tag: &str,
        placeholders: &Placeholders,
        spec: &VmSpec,
    ) -> Result<()> {
        self.mount_share(&ShareMount {
            tag: tag.into(),
            target: "/lower".into(),
            read_only: true,
        })?;
        let is_on_disk = match self.find_disk(spec, SCRATCH_ID)? {
            Some(disk) => self.mount("ext4", &disk, "/scratch", 0, &EXT4_OPTIONS).is_ok(),
            None => false,
        };
        if !is_on_disk {
            // There is no scratch disk, or the kernel lacks a driver, so the RAM has to do.
            self.mount("tmpfs", "tmpfs", "/scratch", 0, &["mode=755,size=90%"])?;
        }
        self.create_placeholders(placeholders, "", "/scratch/upper")?;
        // By default, a directory can be renamed only if its path has at most 256 bytes.
        self.set_parameter("/sys/module/overlay/parameters/redirect_max", "4096")?;
        self.mount_overlay("/lower", "/scratch", "/root")?;

        // Swap files, and the upper layers of other overlays, cannot be on an overlayfs.
        self.agent.create_dir_all("/scratch/plain".as_ref())?;
        self.mount("none", "/scratch/plain", "/root/run/scratch", libc::MS_BIND, &[""])
            .or_else(ignore_boot_error)?;

        self.mount("devtmpfs", "dev", "/root/dev", 0, &[""])?;
        // The host's /dev/shm stays visible, because the working directory may be in there.
        self.mount("tmpfs", "shm", "/shm", 0, &[""])?;
        self.create_placeholders(placeholders, "dev/shm", "/shm/upper")?;
        if self.mount_overlay("/lower/dev/shm", "/shm", "/root/dev/shm").is_err() {
            self.mount("tmpfs", "shm", "/root/dev/shm", 0, &[""])?;
        }
        self.agent.call(libc::SYS_chmod, &[Arg::text("/root/dev/shm"), Number(0o1777)]).map(drop)
    }

    fn mount_root_from_disk(&self, partition: u32, spec: &VmSpec) -> Result<()> {
        let missing = std::io::Error::from_raw_os_error(libc::ENODEV);
        let disk = self.find_disk(spec, ROOT_DISK_ID)?.ok_or(missing);
        let disk = self.require("find its root disk", disk)?;
        let device = if partition == 0 { disk } else { format!("{disk}{partition}") };
        self.mount("ext4", &device, "/root", 0, &EXT4_OPTIONS)?;
        self.mount("devtmpfs", "dev", "/root/dev", 0, &[""])?;
        self.mount("tmpfs", "shm", "/root/dev/shm", 0, &[""])
    }

    /// Mounts the future root on `/root`, with its `/dev`.
    pub(super) fn mount_root(&self, root: &RootMount, spec: &VmSpec) -> Result<()> {
        self.mount("devtmpfs", "dev", "/dev", 0, &[""])?;
        self.mount("sysfs", "sys", "/sys", 0, &[""])?;
        match root {
            RootMount::Share { tag, placeholders } => {
                self.mount_root_from_share(tag, placeholders, spec)
            }
            RootMount::Disk { partition } => self.mount_root_from_disk(*partition, spec),
        }
    }

    /// Makes `/root` the root, as switch_root(8) does.
    pub(super) fn switch_root(&self) -> Result<()> {
        let [here, slash] = [".", "/"].map(Arg::text);
        let results = self.agent.batch(&[
            (libc::SYS_chdir, &[Arg::text("/root")]),
            (libc::SYS_mount, &[here, slash, Number(0), Number(libc::MS_MOVE.cast_signed())]),
            (libc::SYS_chroot, &[here]),
        ])?;
        let action = "switch to its root file system";
        results.into_iter().try_for_each(|result| self.require(action, result).map(drop))
    }
}

/// Lets the boot go on after a step that the guest's kernel or files have refused.
pub(super) fn ignore_boot_error(error: crate::Error) -> Result<()> {
    if error.kind() == ErrorKind::Boot { Ok(()) } else { Err(error) }
}
