//! A TAP interface of the host.

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;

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
        let mut tap = Self { file, name: String::new() };
        tap.attach(&mut request).map_err(|error| {
            let why = likely_cause(name, &error);
            explain(error, &why)
        })?;
        Ok(tap)
    }

    fn attach(&mut self, request: &mut Request) -> io::Result<()> {
        // SAFETY: TUNSETIFF reads and writes one `ifreq`.
        check(unsafe { libc::ioctl(self.file.as_raw_fd(), libc::TUNSETIFF, &raw mut *request) })?;
        let name = CStr::from_bytes_until_nul(&request.name).unwrap_or_default();
        self.name = name.to_string_lossy().into_owned();
        // SAFETY: TUNSETVNETHDRSZ reads one `int`, the low half of this little-endian value.
        check(unsafe { libc::ioctl(self.file.as_raw_fd(), libc::TUNSETVNETHDRSZ, &HEADER_SIZE) })?;
        // A persistent interface remembers its last user's.
        self.set_offloads(0)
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
        bits.fold(0, |all, bit| all | 1 << bit)
    }

    fn set_offloads(&mut self, features: u64) -> io::Result<()> {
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

    fn send(&mut self, mut frame: Buffers<'_>) -> io::Result<()> {
        frame.write_to(&self.file, None).map(drop)
    }

    fn receive(&mut self, room: Buffers<'_>) -> io::Result<usize> {
        // The kernel cuts a long frame short without a word. One spare byte gives that away.
        let mut spare = 0_u8;
        let mut iovecs = room.iovecs();
        iovecs.truncate(MAX_SEGMENTS - 1);
        iovecs.push(libc::iovec { iov_base: (&raw mut spare).cast(), iov_len: 1 });
        let count = i32::try_from(iovecs.len()).map_err(io::Error::other)?;
        // SAFETY: the vectors name guest memory that `room` keeps mapped, and `spare`.
        let len = unsafe { libc::readv(self.file.as_raw_fd(), iovecs.as_ptr(), count) };
        usize::try_from(len).map_err(|_| io::Error::last_os_error())
    }
}
