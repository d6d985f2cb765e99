//! A TAP interface of the host.

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;

use quoll_devices::event_loop::event_fd;
use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use virtio_bindings::virtio_net::{
    VIRTIO_NET_F_CSUM, VIRTIO_NET_F_GUEST_CSUM, VIRTIO_NET_F_GUEST_ECN, VIRTIO_NET_F_GUEST_TSO4,
    VIRTIO_NET_F_GUEST_TSO6, VIRTIO_NET_F_HOST_ECN, VIRTIO_NET_F_HOST_TSO4, VIRTIO_NET_F_HOST_TSO6,
};

use super::{Backend, HEADER_SIZE};
use crate::{Buffers, MAX_SEGMENTS};

const DEVICE: &str = "/dev/net/tun";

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

/// `struct ifreq`, as plain bytes.
#[derive(Default)]
#[repr(C, align(8))]
struct Request {
    name: [u8; libc::IFNAMSIZ],
    value: [u8; 24],
}

const _: () = assert!(size_of::<Request>() == size_of::<libc::ifreq>());

/// An open TAP interface.
#[derive(Debug)]
pub struct Tap {
    file: File,
    name: String,
    /// Whether the kernel's frames have the virtio-net header, without which nothing is offloaded.
    has_header: bool,
}

impl Tap {
    /// Opens the interface `name`, and creates it if there is none. With an empty name the kernel
    /// picks one. An error says what to do about it.
    pub fn open(name: &str) -> io::Result<Self> {
        let explain = |error: io::Error, why: &str| {
            io::Error::new(error.kind(), format!("TAP interface {name}: {why}"))
        };
        let mut request = Request::default();
        if name.len() >= libc::IFNAMSIZ || name.contains(['\0', '/', ':', ' ']) {
            let why = "a name has at most 15 bytes, and no slash, colon or space";
            return Err(explain(io::ErrorKind::InvalidInput.into(), why));
        }
        request.name[..name.len()].copy_from_slice(name.as_bytes());
        let flags = libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR;
        request.value[..2].copy_from_slice(&flags.to_le_bytes()[..2]);

        let file =
            File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(DEVICE);
        let file = file.map_err(|error| {
            let why =
                format!("cannot open {DEVICE}: {error}; load the tun module, and allow access");
            explain(error, &why)
        })?;
        // SAFETY: TUNSETIFF reads and writes one `ifreq`.
        let attached =
            check(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) });
        attached.and_then(|()| Self::adopt(file.into())).map_err(|error| {
            let why = likely_cause(name, &error);
            explain(error, &why)
        })
    }

    /// Takes over a TAP or macvtap that someone else has opened.
    pub fn adopt(fd: OwnedFd) -> io::Result<Self> {
        let mut request = Request::default();
        // SAFETY: TUNGETIFF writes one `ifreq`.
        let known =
            check(unsafe { libc::ioctl(fd.as_raw_fd(), libc::TUNGETIFF, &raw mut request) });
        let flags = i32::from(u16::from_le_bytes([request.value[0], request.value[1]]));
        if known.is_err() || flags & libc::IFF_TAP == 0 {
            return Err(io::Error::other("the descriptor is not that of a TAP interface"));
        }
        fcntl_setfl(&fd, fcntl_getfl(&fd)? | OFlags::NONBLOCK)?;
        let name = CStr::from_bytes_until_nul(&request.name).unwrap_or_default();
        let name = name.to_string_lossy().into_owned();
        let tap = Self { file: fd.into(), name, has_header: flags & libc::IFF_VNET_HDR != 0 };
        // SAFETY: TUNSETVNETHDRSZ reads one `int`, the low half of this little-endian value.
        check(unsafe { libc::ioctl(tap.file.as_raw_fd(), libc::TUNSETVNETHDRSZ, &HEADER_SIZE) })?;
        // A persistent interface remembers its last user's.
        tap.set_offloads(0).map(|()| tap)
    }

    /// The bytes at the start of a frame that the kernel neither takes nor gives.
    fn skipped(&self) -> usize {
        if self.has_header { 0 } else { HEADER_SIZE }
    }

    /// The interface's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// An address for the guest behind this interface. It comes from the interface's own, so it
    /// lasts as long as that does, and differs from that of any other guest.
    pub fn guest_mac(&self) -> io::Result<[u8; 6]> {
        let mut request = Request::default();
        // SAFETY: on a TAP's descriptor, SIOCGIFHWADDR reads and writes one `ifreq`.
        check(unsafe {
            libc::ioctl(self.file.as_raw_fd(), libc::SIOCGIFHWADDR, &raw mut request)
        })?;
        let [_, _, _, _, a, b, c, d, ..] = request.value;
        Ok([0x52, 0x54, !a, b, c, d])
    }
}

fn likely_cause(name: &str, error: &io::Error) -> String {
    match error.raw_os_error() {
        Some(libc::EBUSY) => {
            "Device or resource busy: another process has it open; end that, or use another name"
                .into()
        }
        Some(libc::EPERM) => format!(
            "not permitted; have root run `ip tuntap add dev {name} mode tap user $USER` first"
        ),
        Some(libc::EINVAL) => "it exists, but is no single-queue TAP; use another name".into(),
        _ => error.to_string(),
    }
}

fn check(status: libc::c_int) -> io::Result<()> {
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

impl AsFd for Tap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Backend for Tap {
    fn offloads(&self) -> u64 {
        let bits = FROM_GUEST.into_iter().chain(TO_GUEST.map(|(feature, _)| feature));
        bits.filter(|_| self.has_header).fold(0, |all, bit| all | 1 << bit)
    }

    fn set_offloads(&self, features: u64) -> io::Result<()> {
        let accepted = TO_GUEST.iter().filter(|(feature, _)| features & 1 << feature != 0);
        let mut flags = accepted.fold(0, |all, (_, flag)| all | flag);
        // The kernel refuses a flag without the one that it builds on.
        if flags & (libc::TUN_F_TSO4 | libc::TUN_F_TSO6) == 0 {
            flags &= !libc::TUN_F_TSO_ECN;
        }
        let flags = libc::c_ulong::from(if flags & libc::TUN_F_CSUM == 0 { 0 } else { flags });
        // SAFETY: TUNSETOFFLOAD takes its argument by value.
        check(unsafe { libc::ioctl(self.file.as_raw_fd(), libc::TUNSETOFFLOAD, flags) })
    }

    fn send(&self, mut frame: Buffers<'_>) -> io::Result<()> {
        frame.advance(self.skipped());
        frame.write_to(&self.file, None).map(drop)
    }

    fn receive(&self, mut room: Buffers<'_>) -> io::Result<usize> {
        let skipped = room.copy_from(&[0; HEADER_SIZE][..self.skipped()]);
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
