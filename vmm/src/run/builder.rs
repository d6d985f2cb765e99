//! From a kernel and a root to a guest that waits for commands.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use quoll_boot::kernel::{Archive, Kernel, Modules};

use super::setup::Setup;
use super::{CONSOLE_BYTES, Guest, warm};
use crate::error::{Error, ErrorKind, Result};
use crate::machine::Contents;
use crate::{
    Accel, Action, Chardev, Disk, Drive, Duty, Network, Nic, Share, Snapshot, Trigger, UserNetwork,
    Vm, VmBuilder, Vsock, sandbox,
};
use quoll_devices::confine::Scope;

const AGENT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/agent"));
const OPTIONS: &str = "console=ttyS0 quiet panic=-1 rdinit=/init";
const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// Modules, each with the option that builds it.
type Needs = &'static [(&'static str, &'static str)];
const ALWAYS: Needs =
    &[("virtio_pci", "VIRTIO_PCI"), ("vmw_vsock_virtio_transport", "VIRTIO_VSOCKETS")];
const FOR_SHARES: Needs = &[("9pnet_virtio", "NET_9P_VIRTIO"), ("9p", "9P_FS")];
const FOR_FOLDER: Needs = &[("overlay", "OVERLAY_FS")];
const FOR_IMAGE: Needs = &[("virtio_blk", "VIRTIO_BLK"), ("ext4", "EXT4_FS")];
const FOR_NETWORK: Needs = &[("virtio_net", "VIRTIO_NET")];

#[derive(Clone, Debug)]
struct Folder {
    host: PathBuf,
    guest: PathBuf,
    read_only: bool,
}

/// Describes a [`Guest`]. Nothing is checked or opened until [`boot`](Self::boot).
#[derive(Clone, Debug)]
#[must_use]
pub struct GuestBuilder {
    kernel: Option<PathBuf>,
    options: String,
    root: Option<PathBuf>,
    shares: Vec<Folder>,
    network: bool,
    memory: u64,
    cpus: u32,
    accel: Accel,
    cache: Option<PathBuf>,
    timeout: Option<Duration>,
    enters_sandbox: bool,
}

impl Default for GuestBuilder {
    /// One vCPU and 1 GiB of RAM.
    fn default() -> Self {
        let (kernel, options, root, shares, network, accel, cache, timeout) = Default::default();
        Self {
            kernel,
            options,
            root,
            shares,
            network,
            memory: 1 << 30,
            cpus: 1,
            accel,
            cache,
            timeout,
            enters_sandbox: false,
        }
    }
}

/// What has been found of a builder's files.
struct Parts {
    kernel: Kernel,
    modules: Option<Modules>,
    /// The root is the first, unless it is an image.
    shares: Vec<Folder>,
    image: Option<PathBuf>,
}

fn unbootable(why: impl std::fmt::Display) -> Error {
    ErrorKind::Boot.error(why)
}

impl GuestBuilder {
    /// A kernel's file, a build tree or an unpacked package. Its modules are found beside it.
    pub fn kernel(self, path: impl Into<PathBuf>) -> Self {
        Self { kernel: Some(path.into()), ..self }
    }

    /// Further options for the kernel.
    pub fn kernel_options(self, options: impl Into<String>) -> Self {
        Self { options: options.into(), ..self }
    }

    /// A folder, or a disk image with an ext2/3/4 system, in place of the host's files. It is never
    /// written to. Commands then start in `/`, and without the host's variables.
    pub fn root(self, path: impl Into<PathBuf>) -> Self {
        Self { root: Some(path.into()), ..self }
    }

    /// Shows a folder of the host's at `guest`. Unless it is `read_only`, writes there are real.
    pub fn share(
        mut self,
        host: impl Into<PathBuf>,
        guest: impl Into<PathBuf>,
        read_only: bool,
    ) -> Self {
        self.shares.push(Folder { host: host.into(), guest: guest.into(), read_only });
        self
    }

    /// Whether it has a user network, on which the host is 10.0.2.2.
    pub fn network(self, network: bool) -> Self {
        Self { network, ..self }
    }

    /// The RAM, which also holds what is written to a root that is a folder.
    pub fn memory_bytes(self, memory: u64) -> Self {
        Self { memory, ..self }
    }

    /// The number of vCPUs.
    pub fn cpus(self, cpus: u32) -> Self {
        Self { cpus, ..self }
    }

    /// What runs the guest's code.
    pub fn accel(self, accel: Accel) -> Self {
        Self { accel, ..self }
    }

    /// Starts from a snapshot in this folder, which the first such guest leaves there. The snapshot
    /// holds none of the host's files. The folder keeps the newest eight.
    pub fn warm_start(self, cache: impl Into<PathBuf>) -> Self {
        Self { cache: Some(cache.into()), ..self }
    }

    /// How long [`boot`](Self::boot) waits for the guest. By default it does for ever.
    pub fn boot_timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// Whether the thread that boots it within a [`Sandbox::scope`](crate::Sandbox::scope) enters that
    /// sandbox too, before the guest starts. It can run commands then, but boot no further guest.
    pub fn enter_sandbox(self, enters_sandbox: bool) -> Self {
        Self { enters_sandbox, ..self }
    }

    fn parts(&self) -> Result<Parts> {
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
        if let Some(Folder { guest, .. }) = self.shares.iter().find(|it| !it.guest.is_absolute()) {
            return Err(ErrorKind::Config.error(format_args!(
                "the guest's path {} must start with a slash",
                guest.display()
            )));
        }
        Ok(Parts { kernel, modules, shares: [shares, self.shares.clone()].concat(), image })
    }

    fn initramfs(&self, parts: &Parts) -> Result<std::fs::File> {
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

    /// A running guest, whose VM `build` makes of its description.
    fn start(
        &self,
        parts: &Parts,
        drive: Option<&Drive>,
        build: impl FnOnce(VmBuilder) -> Result<Vm>,
    ) -> Result<Guest> {
        let (vsock, (serial, console)) = (Vsock::new(3)?, Chardev::ring(CONSOLE_BYTES));
        let mut machine = Vm::builder()
            .accel(self.accel)
            .memory_bytes(self.memory)
            .cpus(self.cpus)
            .serial(serial);
        machine = machine.on(Trigger::Reboot, Action::Shutdown).device(vsock.clone());
        for (number, it) in parts.shares.iter().enumerate() {
            machine = machine
                .device(Share::new(&it.host, format!("quoll{number}")).read_only(it.read_only));
        }
        machine = drive.into_iter().map(Disk::on).fold(machine, VmBuilder::device);
        if self.network {
            machine = machine.device(Nic::new(Network::user(UserNetwork::default())?));
        }
        let (folder, mut variables) = match self.root {
            None => (std::env::current_dir().unwrap_or("/".into()), std::env::vars_os().collect()),
            Some(_) => {
                ("/".into(), std::collections::BTreeMap::from([("HOME".into(), "/root".into())]))
            }
        };
        variables.entry("PATH".into()).or_insert(PATH.into());
        let vm = build(
            machine.kernel(&parts.kernel.path).cmdline(format!("{OPTIONS} {}", self.options)),
        )?;
        if self.enters_sandbox {
            sandbox::enter(&Scope::current(), Duty::Run)?;
        }
        vm.resume().map(|()| Guest { vm, vsock, console, folder, variables })
    }

    fn warm_place(&self, parts: &Parts, drive: Option<&Drive>) -> Option<PathBuf> {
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

    /// Boots it, and waits until it takes commands.
    pub fn boot(&self) -> std::result::Result<Guest, Error> {
        let (deadline, parts) =
            (self.timeout.and_then(|it| Instant::now().checked_add(it)), self.parts()?);
        let drive = parts
            .image
            .as_ref()
            .map(|path| Drive::options().snapshot(true).open(path))
            .transpose()?;
        let partition = drive.as_ref().map(|it| {
            quoll_boot::disk::root_partition(Contents(it.clone()))
                .map_err(|why| unbootable(why).about(it.path().display()))
        });
        let (partition, place) = (partition.transpose()?, self.warm_place(&parts, drive.as_ref()));
        // One that does not fit is made anew.
        let snapshot = place.as_ref().and_then(|it| Snapshot::open(it).ok());
        let warm = snapshot.and_then(|it| {
            self.start(&parts, drive.as_ref(), |machine| machine.build_clone(&it)).ok()
        });
        let guest = warm.map(Ok).unwrap_or_else(|| {
            let place = place.filter(|it| warm::make_room(it));
            let guest = self.start(&parts, drive.as_ref(), |mut machine| {
                machine.boot.initramfs = Some(self.initramfs(&parts)?);
                machine.build()
            })?;
            place.iter().try_for_each(|it| {
                guest.await_agent(deadline).map(drop).and_then(|()| warm::keep(&guest.vm, it))
            })?;
            Ok::<_, Error>(guest)
        })?;

        let setup = Setup { guest: &guest, link: guest.await_agent(deadline)? };
        let left =
            deadline.map(|it| it.saturating_duration_since(Instant::now()).max(super::RETRY));
        setup.link.set_read_timeout(left).map_err(unbootable)?;
        partition.map_or_else(|| setup.root_from_share("quoll0"), |it| setup.root_from_disk(it))?;
        setup.enter_root()?;
        // Before the shares, one of which may be /etc.
        setup.freshen().and_then(|()| setup.start_network(self.network))?;
        for (number, it) in parts.shares.iter().enumerate().skip(partition.is_none().into()) {
            setup.mount_share(&format!("quoll{number}"), &it.guest, it.read_only)?;
        }
        Ok(guest)
    }
}
