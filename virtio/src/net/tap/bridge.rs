//! Putting a TAP on a bridge of the host.

use std::io;

use quoll_devices::chardev::socket::unix_socket;
use rustix::net::{SocketFlags, SocketType};

use super::Tap;
use super::request::Request;

const SIOCBRADDIF: libc::Ioctl = 0x89a2;

impl Tap {
    /// Gives the interface the bridge's MTU, adds it to the bridge, and brings it up.
    pub fn join(&self, bridge: &str) -> io::Result<()> {
        self.try_join(bridge).map_err(|error| {
            let why = match error.raw_os_error() {
                Some(libc::ENODEV) => {
                    format!("there is none; make it with `ip link add {bridge} up type bridge`")
                }
                Some(libc::EOPNOTSUPP) => "that interface is no bridge".into(),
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
        // A failure here matters only if that is a bridge at all.
        let matched = ask(&self.name, libc::SIOCSIFMTU, &ask(bridge, libc::SIOCGIFMTU, &[])?.value);
        // A bridge takes the lowest address of its ports, and would lose it again with the VM.
        let mut address = ask(&self.name, libc::SIOCGIFHWADDR, &[])?.value;
        address[2] = 0xfe;
        ask(&self.name, libc::SIOCSIFHWADDR, &address)?;
        ask(bridge, SIOCBRADDIF, &ask(&self.name, libc::SIOCGIFINDEX, &[])?.value).and(matched)?;
        let flags = ask(&self.name, libc::SIOCGIFFLAGS, &[])?.flags() | libc::IFF_UP;
        ask(&self.name, libc::SIOCSIFFLAGS, &flags.to_le_bytes()[..2]).map(drop)
    }
}
