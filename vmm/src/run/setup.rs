//! Making the guest's root, devices and network, by system calls that the agent makes for us.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::SystemTime;

use libc::c_long;
use rustix::rand::{GetRandomFlags, getrandom};

use self::Argument::{Bytes, Number};
use super::protocol::CALL;
use super::{Guest, link};
use crate::error::{Context, ErrorKind, Result};

/// The user network's.
const ADDRESS: [u8; 4] = [10, 0, 2, 15];
const GATEWAY: [u8; 4] = [10, 0, 2, 2];
const RESOLVER: &[u8] = b"nameserver 10.0.2.3\n";
const OWN_NAME: &[u8] = b"\n127.0.1.1 quoll\n";
const RNDADDENTROPY: i64 = 0x4008_5203;
const RNDRESEEDCRNG: i64 = 0x5207;

#[derive(Clone, Copy)]
enum Argument<'a> {
    Number(i64),
    Bytes(&'a [u8]),
}

fn text(text: &str) -> Argument<'_> {
    Bytes(text.as_bytes())
}

fn socket_address(address: [u8; 4]) -> Vec<u8> {
    [&[2, 0, 0, 0][..], &address, &[0; 8]].concat()
}

pub(super) struct Setup<'a> {
    pub(super) guest: &'a Guest,
    pub(super) link: UnixStream,
    pub(super) deadline: link::Deadline,
}

impl Setup<'_> {
    /// The inner result is the call's own.
    fn attempt(&self, number: c_long, arguments: &[Argument<'_>]) -> Result<io::Result<i64>> {
        let (mut words, mut pointers) = ([0; 7], [None; 6]);
        words[0] = number;
        for (index, argument) in arguments.iter().enumerate() {
            match *argument {
                Number(value) => words[1 + index] = value,
                Bytes(bytes) => pointers[index] = Some(bytes),
            }
        }
        let request = link::encode(CALL, &words.map(|it| it.try_into().unwrap_or(0)), &pointers);
        let request = request.ok_or_else(|| ErrorKind::Config.error("a path is too long"))?;
        match link::ask(&self.link, &request, self.deadline) {
            Ok(error @ -4095..0) => {
                Ok(Err(io::Error::from_raw_os_error(-i32::try_from(error).unwrap_or(0))))
            }
            Ok(value) => Ok(Ok(value as i64)),
            Err(error) if error.kind() == io::ErrorKind::TimedOut => Err(self.guest.late()),
            Err(_) => Err(self.guest.witness.lost()),
        }
    }

    fn call(&self, what: &str, number: c_long, arguments: &[Argument<'_>]) -> Result<i64> {
        self.attempt(number, arguments)?.map_err(|error| {
            let hint = if error.raw_os_error() == Some(libc::ENODEV) {
                "; its kernel lacks the driver"
            } else {
                ""
            };
            self.guest
                .witness
                .failure(ErrorKind::Boot, &format!("the guest cannot {what}: {error}{hint}"))
        })
    }

    /// A failure shows when the folder is used.
    fn make_folders(&self, path: &Path) -> Result<()> {
        let make = |path: &Path| {
            self.attempt(libc::SYS_mkdir, &[Bytes(path.as_os_str().as_bytes()), Number(0o755)])
        };
        match (make(path)?, path.parent()) {
            (Err(error), Some(parent)) if error.kind() == io::ErrorKind::NotFound => {
                self.make_folders(parent).and_then(|()| make(path)).map(drop)
            }
            _ => Ok(()),
        }
    }

    fn mount(
        &self,
        kind: &str,
        source: &str,
        place: impl AsRef<Path>,
        flags: u64,
        options: &str,
    ) -> Result<()> {
        let (place, flags) = (place.as_ref(), Number(flags.cast_signed()));
        self.make_folders(place)?;
        let arguments =
            [text(source), Bytes(place.as_os_str().as_bytes()), text(kind), flags, text(options)];
        self.call(&format!("mount {kind} on {}", place.display()), libc::SYS_mount, &arguments)
            .map(drop)
    }

    pub(super) fn mount_share(&self, tag: &str, place: &Path, read_only: bool) -> Result<()> {
        // Writes go through at once, or they would end with the guest.
        let (flags, cache) =
            if read_only { (libc::MS_RDONLY, "loose") } else { (libc::MS_SYNCHRONOUS, "mmap") };
        self.mount(
            "9p",
            tag,
            place,
            flags,
            &format!("trans=virtio,version=9p2000.L,msize=512000,access=any,cache={cache}"),
        )
    }

    fn overlay(&self, lower: &str, name: &str, place: &str) -> Result<()> {
        let [upper, work] = ["upper", "work"].map(|it| format!("/scratch/{name}-{it}"));
        [&upper, &work].iter().try_for_each(|it| self.make_folders(it.as_ref()))?;
        self.mount(
            "overlay",
            "overlay",
            place,
            0,
            &format!("lowerdir={lower},upperdir={upper},workdir={work}"),
        )
    }

    /// The root is the share with this tag, under an overlay.
    pub(super) fn root_from_share(&self, tag: &str) -> Result<()> {
        self.mount_share(tag, "/lower".as_ref(), true)?;
        self.mount("tmpfs", "tmpfs", "/scratch", 0, "mode=755,size=90%")?;
        self.overlay("/lower", "root", "/root")?;
        self.mount("devtmpfs", "dev", "/root/dev", 0, "")?;
        // The working folder may be in there.
        self.overlay("/lower/dev/shm", "shm", "/root/dev/shm")
            .or_else(|_| self.mount("tmpfs", "shm", "/root/dev/shm", 0, ""))?;
        self.attempt(libc::SYS_chmod, &[text("/root/dev/shm"), Number(0o1777)]).map(drop)
    }

    /// The root is a partition of the disk, or all of it for 0.
    pub(super) fn root_from_disk(&self, partition: u32) -> Result<()> {
        let device =
            if partition == 0 { "/dev/vda".into() } else { format!("/dev/vda{partition}") };
        self.mount("devtmpfs", "dev", "/dev", 0, "")?;
        self.mount("ext4", &device, "/root", 0, "")?;
        self.mount("devtmpfs", "dev", "/root/dev", 0, "")?;
        self.mount("tmpfs", "shm", "/root/dev/shm", 0, "")
    }

    pub(super) fn enter_root(&self) -> Result<()> {
        let what = "enter its root";
        self.call(what, libc::SYS_chdir, &[text("/root")])?;
        self.call(
            what,
            libc::SYS_mount,
            &[text("."), text("/"), Number(0), Number(libc::MS_MOVE.cast_signed())],
        )?;
        self.call(what, libc::SYS_chroot, &[text(".")])?;
        self.mount("proc", "proc", "/proc", 0, "")?;
        self.mount("sysfs", "sys", "/sys", 0, "")?;
        self.mount("devpts", "pts", "/dev/pts", 0, "ptmxmode=666")?;
        for (kind, place) in [
            ("cgroup2", "fs/cgroup"),
            ("bpf", "fs/bpf"),
            ("debugfs", "kernel/debug"),
            ("tracefs", "kernel/tracing"),
        ] {
            // A kernel may well lack these.
            _ = self.attempt(
                libc::SYS_mount,
                &[text(kind), text(&format!("/sys/{place}")), text(kind)],
            )?;
        }
        for (name, end) in [("fd", ""), ("stdin", "/0"), ("stdout", "/1"), ("stderr", "/2")] {
            let (link, target) = (format!("/dev/{name}"), format!("/proc/self/fd{end}"));
            self.call("fill /dev", libc::SYS_symlink, &[text(&target), text(&link)])?;
        }
        Ok(())
    }

    pub(super) fn take_name(&self) -> Result<()> {
        self.call("name itself", libc::SYS_sethostname, &[text("quoll"), Number(5)])?;
        // Many programs look it up. A root may well have no such file.
        let flags = Number((libc::O_WRONLY | libc::O_APPEND | libc::O_NONBLOCK).into());
        if let Ok(file) = self.attempt(libc::SYS_open, &[text("/etc/hosts"), flags])?.map(Number) {
            let len = Number(OWN_NAME.len().cast_signed() as i64);
            _ = self.attempt(libc::SYS_write, &[file, Bytes(OWN_NAME), len])?;
            _ = self.attempt(libc::SYS_close, &[file])?;
        }
        Ok(())
    }

    fn with_file(
        &self,
        path: &str,
        flags: i32,
        work: impl FnOnce(i64) -> Result<i64>,
    ) -> Result<()> {
        let arguments = [text(path), Number((flags | libc::O_CLOEXEC).into()), Number(0o644)];
        let file = self.call(&format!("open {path}"), libc::SYS_open, &arguments)?;
        work(file).and_then(|_| self.attempt(libc::SYS_close, &[Number(file)])).map(drop)
    }

    /// Gives it the time and a seed, of which a warm guest has old ones.
    pub(super) fn freshen(&self) -> Result<()> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let time = [now.as_secs(), now.subsec_nanos().into()].map(u64::to_le_bytes);
        self.call(
            "set its clock",
            libc::SYS_clock_settime,
            &[Number(0), Bytes(time.as_flattened())],
        )?;
        // Its count of bits and of bytes, and those.
        let mut seed = [&256_u32.to_le_bytes()[..], &32_u32.to_le_bytes(), &[0; 32]].concat();
        getrandom(&mut seed[8..], GetRandomFlags::empty())
            .context(ErrorKind::Host, "cannot make a seed")?;
        self.with_file("/dev/urandom", libc::O_RDONLY, |file| {
            self.call(
                "take a seed",
                libc::SYS_ioctl,
                &[Number(file), Number(RNDADDENTROPY), Bytes(&seed)],
            )?;
            self.call("take a seed", libc::SYS_ioctl, &[Number(file), Number(RNDRESEEDCRNG)])
        })
    }

    pub(super) fn start_network(&self, has_card: bool) -> Result<()> {
        let arguments =
            [Number(libc::AF_INET.into()), Number((libc::SOCK_DGRAM | libc::SOCK_CLOEXEC).into())];
        let what = "set up its network";
        let socket = match self.call(what, libc::SYS_socket, &arguments) {
            Err(error) if !has_card && error.kind() == ErrorKind::Boot => return Ok(()),
            socket => Number(socket?),
        };
        let control = |request: u64, parts: &[&[u8]]| {
            let bytes = [parts.concat(), vec![0; 128]].concat();
            self.call(
                what,
                libc::SYS_ioctl,
                &[socket, Number(request.cast_signed()), Bytes(&bytes)],
            )
        };
        let ([lo, card], up) = (["lo", "eth0"].map(|name| format!("{name:\0<16}")), [1, 0x10]);
        control(libc::SIOCSIFFLAGS, &[lo.as_bytes(), &up])?;
        if has_card {
            control(libc::SIOCSIFADDR, &[card.as_bytes(), &socket_address(ADDRESS)])?;
            control(libc::SIOCSIFNETMASK, &[card.as_bytes(), &socket_address([255, 255, 255, 0])])?;
            control(libc::SIOCSIFFLAGS, &[card.as_bytes(), &up])?;
            let any = socket_address([0; 4]);
            control(libc::SIOCADDRT, &[&[0; 8], &any, &socket_address(GATEWAY), &any, &[3, 0]])?;
            self.make_folders("/etc".as_ref())?;
            _ = self.attempt(libc::SYS_unlink, &[text("/etc/resolv.conf")])?;
            self.with_file("/etc/resolv.conf", libc::O_WRONLY | libc::O_CREAT, |file| {
                self.call(
                    what,
                    libc::SYS_write,
                    &[Number(file), Bytes(RESOLVER), Number(RESOLVER.len().cast_signed() as i64)],
                )
            })?;
        }
        self.attempt(libc::SYS_close, &[socket]).map(drop)
    }
}
