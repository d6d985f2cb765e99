//! A TAP interface of the host.

mod bridge;
mod request;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::sync::atomic::{AtomicBool, Ordering};

use quoll_devices::event_loop::event_fd;
use virtio_bindings::virtio_net::*;

use self::request::{Request, check};
use super::{Backend, HEADER_SIZE, MAX_FRAME};
use crate::{Buffers, MAX_SEGMENTS};

/// The most queues of one interface.
pub const MAX_QUEUE_PAIRS: usize = 64;

const DEVICE: &str = "/dev/net/tun";
const DEVICE_NUMBER: u64 = libc::makedev(10, 200);

/// What a guest may send, which a TAP always takes.
const FROM_GUEST: [u32; 4] =
    [VIRTIO_NET_F_CSUM, VIRTIO_NET_F_HOST_TSO4, VIRTIO_NET_F_HOST_TSO6, VIRTIO_NET_F_HOST_ECN];

/// What a guest may accept, and the flag that lets the TAP send it.
const TO_GUEST: [(u32, u32); 4] = [
    (VIRTIO_NET_F_GUEST_CSUM, libc::TUN_F_CSUM),
    (VIRTIO_NET_F_GUEST_TSO4, libc::TUN_F_TSO4),
    (VIRTIO_NET_F_GUEST_TSO6, libc::TUN_F_TSO6),
    (VIRTIO_NET_F_GUEST_ECN, libc::TUN_F_TSO_ECN),
];

/// UDP segmentation came with Linux 6.2, and only for both versions of IP at once.
const USO_TO_GUEST: u64 = 1 << VIRTIO_NET_F_GUEST_USO4 | 1 << VIRTIO_NET_F_GUEST_USO6;
const USO_FLAGS: u32 = libc::TUN_F_USO4 | libc::TUN_F_USO6;

/// One queue of an open TAP interface.
#[derive(Debug)]
pub struct Tap {
    file: File,
    name: String,
    /// Whether the kernel's frames have the virtio-net header, without which nothing is offloaded.
    has_header: bool,
    has_uso: bool,
    /// Whether the kernel gives this queue frames. `None` for the first, which always gets them.
    attached: Option<AtomicBool>,
}

impl Tap {
    /// Opens the interface `name`, and creates it if there is none. With an empty name the kernel
    /// picks one. An error says what to do about it.
    pub fn open(name: &str) -> io::Result<Self> {
        Self::adopt(attach(name, 0)?)
    }

    /// Opens `count` queues of it.
    pub fn open_queues(name: &str, count: usize) -> io::Result<Vec<Self>> {
        check_count(count)?;
        if count == 1 {
            return Ok(vec![Self::open(name)?]);
        }
        let first = Self::adopt(attach(name, libc::IFF_MULTI_QUEUE)?)?;
        let others = (1..count).map(|_| attach(&first.name, libc::IFF_MULTI_QUEUE));
        let others = others.collect::<io::Result<Vec<_>>>()?;
        first.with_queues(others)
    }

    /// Takes over the queues of a TAP or macvtap that someone else has opened.
    pub fn adopt_queues(fds: Vec<OwnedFd>) -> io::Result<Vec<Self>> {
        check_count(fds.len())?;
        let mut fds = fds.into_iter();
        Self::adopt(fds.next().ok_or(io::ErrorKind::InvalidInput)?)?.with_queues(fds)
    }

    fn with_queues(self, others: impl IntoIterator<Item = OwnedFd>) -> io::Result<Vec<Self>> {
        let mut all = vec![self];
        for fd in others {
            let tap = Self { attached: Some(true.into()), ..Self::adopt(fd)? };
            if tap.name != all[0].name {
                let why = format!("{} and {} are not one interface", all[0].name, tap.name);
                return Err(io::Error::other(why));
            }
            tap.set_in_use(false)?;
            all.push(tap);
        }
        Ok(all)
    }

    pub(super) fn adopt(fd: OwnedFd) -> io::Result<Self> {
        // SAFETY: TUNGETIFF writes one `ifreq`.
        let known = unsafe { Request::default().make(&fd, libc::TUNGETIFF) };
        let Some(known) = known.ok().filter(|known| known.flags() & libc::IFF_TAP != 0) else {
            return Err(io::Error::other("the descriptor is not that of a TAP interface"));
        };
        rustix::io::ioctl_fionbio(&fd, true)?;
        let (name, has_header) = (known.name(), known.flags() & libc::IFF_VNET_HDR != 0);
        let mut tap = Self { file: fd.into(), name, has_header, has_uso: false, attached: None };
        let size = libc::c_int::try_from(HEADER_SIZE).map_err(io::Error::other)?;
        // SAFETY: TUNSETVNETHDRSZ reads one `int`.
        check(unsafe {
            libc::ioctl(tap.file.as_raw_fd(), libc::TUNSETVNETHDRSZ, &raw const size)
        })?;
        tap.has_uso = tap.set_flags(libc::TUN_F_CSUM | USO_FLAGS).is_ok();
        // A persistent interface remembers its last user's.
        tap.set_flags(0).map(|()| tap)
    }

    fn set_flags(&self, flags: u32) -> io::Result<()> {
        let flags = libc::c_ulong::from(flags);
        // SAFETY: TUNSETOFFLOAD takes its argument by value.
        check(unsafe { libc::ioctl(self.file.as_raw_fd(), libc::TUNSETOFFLOAD, flags) })
    }

    /// The bytes at the start of a frame that the kernel neither takes nor gives.
    fn skipped(&self) -> usize {
        if self.has_header { 0 } else { HEADER_SIZE }
    }

    /// The interface's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The interface's own address.
    pub fn address(&self) -> io::Result<[u8; 6]> {
        // SAFETY: on a TAP's descriptor, SIOCGIFHWADDR reads and writes one `ifreq`.
        let [_, _, a, b, c, d, e, f, ..] =
            unsafe { Request::default().make(&self.file, libc::SIOCGIFHWADDR) }?.value;
        Ok([a, b, c, d, e, f])
    }

    /// A macvtap gets only the frames for its own address, so the guest must use that.
    pub fn is_macvtap(&self) -> bool {
        self.file.metadata().is_ok_and(|file| file.rdev() != DEVICE_NUMBER)
    }
}

fn check_count(count: usize) -> io::Result<()> {
    let why = || io::Error::other(format!("a TAP has 1 to {MAX_QUEUE_PAIRS} queues, not {count}"));
    (1..=MAX_QUEUE_PAIRS).contains(&count).then_some(()).ok_or_else(why)
}

/// Opens one queue of the interface `name`.
fn attach(name: &str, flags: i32) -> io::Result<OwnedFd> {
    let (shown, example) = if name.is_empty() { ("without a name", "NAME") } else { (name, name) };
    let explain = |error: io::Error, why: &str| {
        io::Error::new(error.kind(), format!("TAP interface {shown}: {why}"))
    };
    let file = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(DEVICE);
    let file = file.map_err(|error| {
        let why = format!("cannot open {DEVICE}: {error}; load the tun module, and allow access");
        explain(error, &why)
    })?;
    let request =
        Request::with_flags(name, libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR | flags);
    // SAFETY: TUNSETIFF reads and writes one `ifreq`.
    let attached = request.and_then(|request| unsafe { request.make(&file, libc::TUNSETIFF) });
    attached.map(|_| file.into()).map_err(|error| {
        let why = likely_cause(example, flags != 0, &error);
        explain(error, &why)
    })
}

fn likely_cause(name: &str, several: bool, error: &io::Error) -> String {
    let (kind, flag) = if several { ("multi", " multi_queue") } else { ("single", "") };
    match error.raw_os_error() {
        Some(libc::EBUSY) => {
            "Device or resource busy: another process has it open; end that, or use another name"
                .into()
        }
        Some(libc::EPERM) => format!(
            "not permitted; have root run `ip tuntap add dev {name} mode tap{flag} user $USER` first"
        ),
        Some(libc::EINVAL) => {
            format!("it exists, but is no {kind}-queue TAP; use another name or number of queues")
        }
        _ => error.to_string(),
    }
}

impl AsFd for Tap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Backend for Tap {
    fn offloads(&self) -> u64 {
        let bits = FROM_GUEST.into_iter().chain(TO_GUEST.map(|(feature, _)| feature));
        let uso = if self.has_uso { USO_TO_GUEST | 1 << VIRTIO_NET_F_HOST_USO } else { 0 };
        if self.has_header { bits.fold(uso, |all, bit| all | 1 << bit) } else { 0 }
    }

    fn set_offloads(&self, features: u64) -> io::Result<()> {
        let accepted = TO_GUEST.iter().filter(|(feature, _)| features & 1 << feature != 0);
        let uso = if features & USO_TO_GUEST == USO_TO_GUEST { USO_FLAGS } else { 0 };
        let mut flags = accepted.fold(uso, |all, (_, flag)| all | flag);
        // The kernel refuses a flag without the one that it builds on.
        if flags & (libc::TUN_F_TSO4 | libc::TUN_F_TSO6) == 0 {
            flags &= !libc::TUN_F_TSO_ECN;
        }
        self.set_flags(if flags & libc::TUN_F_CSUM == 0 { 0 } else { flags })
    }

    fn set_in_use(&self, in_use: bool) -> io::Result<()> {
        let changes = |attached: &&AtomicBool| attached.load(Ordering::Relaxed) != in_use;
        let Some(attached) = self.attached.as_ref().filter(changes) else { return Ok(()) };
        let flags = if in_use { libc::IFF_ATTACH_QUEUE } else { libc::IFF_DETACH_QUEUE };
        // SAFETY: TUNSETQUEUE reads one `ifreq`.
        unsafe { Request::with_flags("", flags)?.make(&self.file, libc::TUNSETQUEUE) }?;
        attached.store(in_use, Ordering::Relaxed);
        Ok(())
    }

    fn send(&self, mut frame: Buffers<'_>) -> io::Result<()> {
        frame.advance(self.skipped());
        frame.write_to(&self.file, None).map(drop)
    }

    fn receive(&self, mut room: Buffers<'_>) -> io::Result<usize> {
        let may_overflow = room.len() < MAX_FRAME;
        let skipped = room.copy_from(&[0; HEADER_SIZE][..self.skipped()]);
        if !may_overflow {
            return room.read_from(&self.file, None).map(|len| skipped + len);
        }
        // The kernel cuts a long frame short without a word. One spare byte gives that away.
        let mut spare = 0_u8;
        let mut iovecs = room.iovecs();
        iovecs.truncate(MAX_SEGMENTS - 1);
        iovecs.push(libc::iovec { iov_base: (&raw mut spare).cast(), iov_len: 1 });
        let count = i32::try_from(iovecs.len()).map_err(io::Error::other)?;
        // SAFETY: the vectors name guest memory that `room` keeps mapped, and `spare`.
        let len = unsafe { libc::readv(self.file.as_raw_fd(), iovecs.as_ptr(), count) };
        usize::try_from(len).map(|len| skipped + len).map_err(|_| io::Error::last_os_error())
    }

    fn close(&self) {
        // A card may still name the descriptor, so another file takes the number.
        if let Ok(inert) = event_fd() {
            // SAFETY: both descriptors are ours, and stay open.
            unsafe { libc::dup3(inert.as_raw_fd(), self.file.as_raw_fd(), libc::O_CLOEXEC) };
        }
    }
}
