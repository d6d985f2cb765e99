//! Putting a TAP on a bridge of the host.

use std::io;

use quoll_devices::chardev::socket::unix_socket;
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, socket_with};
use zerocopy::IntoBytes;

use super::Tap;
use super::request::Request;

const SIOCBRADDIF: libc::Ioctl = 0x89a2;
/// The size of `nlmsghdr` and `ifinfomsg` together.
const LINK_HEADER: u32 = 32;

/// The index of the interface of which `port` is a port. `/sys` may be of another namespace.
fn master_of(port: u32) -> io::Result<Option<u32>> {
    let socket = socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
    let kind = u32::from(libc::RTM_GETLINK) | libc::NLM_F_REQUEST.cast_unsigned() << 16;
    let request = [LINK_HEADER, kind, 0, 0, 0, port, 0, 0];
    rustix::net::send(&socket, request.as_bytes(), SendFlags::empty())?;
    let mut reply = [0_u32; 1024];
    let (len, _) = rustix::net::recv(&socket, reply.as_mut_bytes(), RecvFlags::DONTWAIT)?;
    let is_link = reply[1] & 0xffff == u32::from(libc::RTM_NEWLINK);
    // Each attribute starts with a word of its length in bytes and its type.
    let mut rest = reply.get(request.len()..len / 4).filter(|_| is_link).unwrap_or_default();
    while let [head, value, ..] = *rest {
        if head >> 16 == u32::from(libc::IFLA_MASTER) {
            return Ok(Some(value));
        }
        rest = rest.get((head as usize & 0xffff).div_ceil(4).max(1)..).unwrap_or_default();
    }
    Ok(None)
}

impl Tap {
    /// Gives the interface the bridge's MTU, adds it to the bridge, and brings it up. For one that
    /// is there and up already, that takes no privilege.
    pub fn join(&self, bridge: &str) -> io::Result<()> {
        self.try_join(bridge).map_err(|error| {
            let why = match error.raw_os_error() {
                Some(libc::ENODEV) => {
                    format!("there is none; make it with `ip link add {bridge} up type bridge`")
                }
                Some(libc::EOPNOTSUPP) => "that interface is no bridge".into(),
                Some(libc::EBUSY) => format!("{} is a port of another interface", self.name),
                Some(libc::EPERM) => format!(
                    "not permitted; have root run `ip link set {} up master {bridge}` first",
                    self.name
                ),
                _ => error.to_string(),
            };
            io::Error::new(error.kind(), format!("bridge {bridge}: {why}"))
        })
    }

    fn try_join(&self, bridge: &str) -> io::Result<()> {
        let socket = unix_socket(SocketType::DGRAM, SocketFlags::empty())?;
        let ask = |name: &str, code, value: &[u8]| {
            // SAFETY: each of the codes below reads or writes one `ifreq` of plain values.
            unsafe { Request::new(name, value)?.make(&socket, code) }
        };
        let index = |name| ask(name, libc::SIOCGIFINDEX, &[]).map(|answer| answer.index());
        let (own, wanted) = (index(&self.name)?, index(bridge)?);
        // A sandbox may forbid the question.
        match master_of(own).unwrap_or_default() {
            Some(master) if master == wanted => {}
            Some(_) => return Err(io::Error::from_raw_os_error(libc::EBUSY)),
            None => {
                // A failure here matters only if that is a bridge at all.
                let matched =
                    ask(&self.name, libc::SIOCSIFMTU, &ask(bridge, libc::SIOCGIFMTU, &[])?.value);
                // A bridge takes the lowest address of its ports, and would lose it again with the VM.
                let mut address = ask(&self.name, libc::SIOCGIFHWADDR, &[])?.value;
                address[2] = 0xfe;
                ask(&self.name, libc::SIOCSIFHWADDR, &address)?;
                ask(bridge, SIOCBRADDIF, &own.to_le_bytes()).and(matched)?;
            }
        }
        let flags = ask(&self.name, libc::SIOCGIFFLAGS, &[])?.flags();
        if flags & libc::IFF_UP == 0 {
            ask(&self.name, libc::SIOCSIFFLAGS, &(flags | libc::IFF_UP).to_le_bytes()[..2])?;
        }
        Ok(())
    }
}
