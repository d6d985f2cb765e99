//! Gives a guest what programs expect of an ordinary Linux system: the kernel's pseudo file systems,
//! the usual files in `/dev`, a hostname, and kernel modules that load on demand.

use std::path::Path;

use super::GuestSetup;
use crate::error::Result;
use crate::run::syscalls::Arg::{self, Number};

const HOSTNAME: &str = "quoll";
const MAX_HOSTS_BYTES: usize = 64 << 10;
const MAX_DEVNAME_BYTES: usize = 16 << 10;

/// The file systems that a kernel may be built without, each with its mount point.
const OPTIONAL_MOUNTS: [(&str, &str); 7] = [
    ("cgroup2", "/sys/fs/cgroup"),
    ("bpf", "/sys/fs/bpf"),
    ("debugfs", "/sys/kernel/debug"),
    ("tracefs", "/sys/kernel/tracing"),
    ("securityfs", "/sys/kernel/security"),
    ("mqueue", "/dev/mqueue"),
    ("hugetlbfs", "/dev/hugepages"),
];

/// Symbolic links, each with its target.
const LINKS: [(&str, &str); 6] = [
    ("/dev/fd", "/proc/self/fd"),
    ("/dev/stdin", "/proc/self/fd/0"),
    ("/dev/stdout", "/proc/self/fd/1"),
    ("/dev/stderr", "/proc/self/fd/2"),
    ("/dev/core", "/proc/kcore"),
    ("/etc/mtab", "/proc/self/mounts"),
];

/// The device nodes that udev opens to every user.
const PUBLIC_NODES: [&str; 3] = ["/dev/fuse", "/dev/net/tun", "/dev/vsock"];

/// Parses a line of `modules.devname`, such as `tun net/tun c10:200`, into the node's path, its mode
/// and its device number.
fn parse_static_node(line: &str) -> Option<(String, u32, u64)> {
    let mut fields = line.split_whitespace();
    let name = fields.nth(1).filter(|_| !line.starts_with('#'))?;
    let (file_type, numbers) = match fields.next()?.split_at_checked(1)? {
        ("c", numbers) => (libc::S_IFCHR, numbers),
        ("b", numbers) => (libc::S_IFBLK, numbers),
        _ => return None,
    };
    let (major, minor) = numbers.split_once(':')?;
    let device = libc::makedev(major.parse().ok()?, minor.parse().ok()?);
    Some((format!("/dev/{name}"), file_type | 0o600, device))
}

impl GuestSetup<'_> {
    pub(super) fn mount_pseudo_file_systems(&self) -> Result<()> {
        self.mount("proc", "proc", "/proc", 0, &[""])?;
        self.mount("sysfs", "sys", "/sys", 0, &[""])?;
        self.mount("devpts", "pts", "/dev/pts", 0, &["ptmxmode=666,gid=5,mode=620"])?;
        let mut calls = Vec::new();
        for (fs_type, target) in OPTIONAL_MOUNTS {
            if target.starts_with("/dev/") {
                calls.push((libc::SYS_mkdir, vec![Arg::text(target), Number(0o755)]));
            }
            calls.push((libc::SYS_mount, [fs_type, target, fs_type].map(Arg::text).to_vec()));
        }
        for (link, target) in LINKS {
            calls.push((libc::SYS_symlink, [target, link].map(Arg::text).to_vec()));
        }
        self.optional_syscalls(calls)
    }

    /// Sets the hostname, and adds it to `/etc/hosts`, because many programs resolve it.
    pub(super) fn set_hostname(&self) -> Result<()> {
        let args = [Arg::text(HOSTNAME), Arg::len(HOSTNAME.len())];
        self.syscall("set its hostname", libc::SYS_sethostname, &args)?;
        let path = Path::new("/etc/hosts");
        let mut entries = format!("\n127.0.1.1 {HOSTNAME}\n");
        // A container image leaves this file to the container engine.
        let hosts = self.agent.read_file(path, MAX_HOSTS_BYTES)?.unwrap_or_default();
        if !String::from_utf8_lossy(&hosts).contains("localhost") {
            entries += "127.0.0.1 localhost\n::1 localhost\n";
        }
        self.agent.create_dir_all("/etc".as_ref())?;
        self.agent.write_file(path, libc::O_CREAT | libc::O_APPEND, entries.as_bytes()).map(drop)
    }

    /// Creates the device nodes that load a module when they are opened, as `kmod static-nodes` has
    /// systemd do. If the guest's own `modprobe` cannot load the modules in the directory
    /// `modules`, the kernel runs the agent instead.
    pub(super) fn enable_module_autoloading(&self, modules: &Path) -> Result<()> {
        let list = self.agent.read_file(&modules.join("modules.devname"), MAX_DEVNAME_BYTES)?;
        let list = String::from_utf8(list.unwrap_or_default()).unwrap_or_default();
        let nodes = Vec::from_iter(list.lines().filter_map(parse_static_node));
        let mut calls = Vec::new();
        for (path, mode, device) in &nodes {
            if let Some((directory, _)) =
                path.rsplit_once('/').filter(|(parent, _)| *parent != "/dev")
            {
                calls.push((libc::SYS_mkdir, vec![Arg::text(directory), Number(0o755)]));
            }
            let args = vec![Arg::text(path), Number((*mode).into()), Number(device.cast_signed())];
            calls.push((libc::SYS_mknod, args));
        }
        calls.extend(
            PUBLIC_NODES.map(|path| (libc::SYS_chmod, vec![Arg::text(path), Number(0o666)])),
        );
        self.optional_syscalls(calls)?;

        let index = modules.join("modules.dep.bin");
        let found = self.agent.batch(&[
            (libc::SYS_access, &[Arg::text("/sbin/modprobe")]),
            (libc::SYS_access, &[Arg::path(&index)]),
        ])?;
        if found.iter().any(Result::is_err) {
            self.set_parameter("/proc/sys/kernel/modprobe", "/proc/1/exe")?;
        }
        Ok(())
    }
}
