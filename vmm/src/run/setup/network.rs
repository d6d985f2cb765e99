//! Configures a guest's network interfaces, with the ioctls of netdevice(7).
//!
//! Every interface is brought up, which is all that IPv6 needs. One on a user-mode network also
//! gets the IPv4 settings that DHCP would give it.

use std::net::Ipv4Addr;

use super::GuestSetup;
use super::root::ignore_boot_error;
use crate::error::Result;
use crate::run::syscalls::Arg::{self, Bytes, Number};
use crate::spec::{Model, NetworkBackend, NicSpec};
use crate::{UserNetwork, VmSpec};

// The flags of a network interface and of a route; see netdevice(7) and `<linux/route.h>`.
const IFF_UP: u16 = 0x1;
const IFF_MULTICAST: u16 = 0x1000;
const RTF_UP: u16 = 0x1;
const RTF_GATEWAY: u16 = 0x2;

const ACTION: &str = "set up its network";

/// Encodes a `struct sockaddr_in`: the family `AF_INET`, port 0, the address and padding.
fn sockaddr_in(address: Ipv4Addr) -> Vec<u8> {
    [&[2, 0, 0, 0][..], &address.octets(), &[0; 8]].concat()
}

/// Encodes the start of a `struct ifreq`: the interface's name, padded to `IFNAMSIZ`, and a value.
fn ifreq(interface: &str, value: &[u8]) -> Vec<u8> {
    [format!("{interface:\0<16}").as_bytes(), value].concat()
}

/// Encodes the start of a `struct rtentry` for the default route through `gateway`.
fn default_route(gateway: Ipv4Addr) -> Vec<u8> {
    let padding = [0; 8];
    let any = sockaddr_in(Ipv4Addr::UNSPECIFIED);
    let flags = (RTF_UP | RTF_GATEWAY).to_le_bytes();
    [&padding[..], &any, &sockaddr_in(gateway), &any, &flags].concat()
}

/// Returns the `/etc/resolv.conf` for a user-mode network.
fn resolv_conf(network: &UserNetwork) -> Option<String> {
    let ipv4 = network.ipv4.map(|ipv4| ipv4.dns.to_string());
    let server = ipv4.or_else(|| Some(network.ipv6?.dns.to_string()))?;
    let domains =
        if network.search.is_empty() { network.domain.as_slice() } else { &network.search };
    let search =
        if domains.is_empty() { String::new() } else { format!("search {}\n", domains.join(" ")) };
    Some(format!("nameserver {server}\n{search}"))
}

fn user_network<'a>(spec: &'a VmSpec, nic: &NicSpec) -> Option<&'a UserNetwork> {
    match &spec.networks.get(nic.network.as_ref()?)?.backend {
        NetworkBackend::User { options, .. } => Some(options),
        _ => None,
    }
}

impl GuestSetup<'_> {
    fn ioctl(&self, socket: Arg<'_>, request: u64, structure: Vec<u8>) -> Result<()> {
        // The remaining fields of the structure are zero.
        let padded = [structure, vec![0; 128]].concat();
        let args = [socket, Number(request.cast_signed()), Bytes(&padded)];
        self.syscall(ACTION, libc::SYS_ioctl, &args).map(drop)
    }

    fn bring_up(&self, socket: Arg<'_>, interface: &str) -> Result<()> {
        let flags = (IFF_UP | IFF_MULTICAST).to_le_bytes();
        self.ioctl(socket, libc::SIOCSIFFLAGS, ifreq(interface, &flags))
    }

    /// Returns the guest's name for each of `nics`. The kernel numbers them as it finds them.
    fn interface_names(&self, nics: &[&NicSpec]) -> Result<Vec<String>> {
        let mut unclaimed = Vec::new();
        for name in (0..nics.len()).map(|index| format!("eth{index}")) {
            let address =
                self.agent.read_file(format!("/sys/class/net/{name}/address").as_ref(), 64)?;
            let address = String::from_utf8(address.unwrap_or_default()).unwrap_or_default();
            unclaimed.push((name, address.trim().parse().ok()));
        }
        let claim = |nic: &&NicSpec| {
            let index = unclaimed.iter().position(|(_, address)| *address == nic.mac);
            unclaimed.remove(index.unwrap_or(0)).0
        };
        Ok(nics.iter().map(claim).collect())
    }

    /// Brings up the loopback interface and each NIC. The first user-mode network that reaches
    /// beyond the host provides the default route and the DNS server.
    pub(super) fn configure_network(&self, spec: &VmSpec) -> Result<()> {
        let nics = Vec::from_iter(spec.devices.iter().filter_map(|device| match &device.model {
            Model::VirtioNet(nic) => Some(nic),
            _ => None,
        }));
        let socket_type = libc::SOCK_DGRAM | libc::SOCK_CLOEXEC;
        let args = [Number(libc::AF_INET.into()), Number(socket_type.into())];
        let socket = match self.syscall(ACTION, libc::SYS_socket, &args) {
            // A guest without a NIC can do with a kernel that has no IPv4.
            Err(error) if nics.is_empty() => return ignore_boot_error(error),
            result => Number(result?),
        };
        self.bring_up(socket, "lo")?;
        // As under systemd and Docker, every user may ping.
        self.set_parameter("/proc/sys/net/ipv4/ping_group_range", "0 2147483647")?;

        for (nic, name) in nics.iter().zip(self.interface_names(&nics)?) {
            if let Some(ipv4) = user_network(spec, nic).and_then(|network| network.ipv4) {
                let netmask = !u32::MAX.checked_shr(ipv4.prefix.into()).unwrap_or(0);
                self.ioctl(socket, libc::SIOCSIFADDR, ifreq(&name, &sockaddr_in(ipv4.dhcp_start)))?;
                self.ioctl(
                    socket,
                    libc::SIOCSIFNETMASK,
                    ifreq(&name, &sockaddr_in(netmask.into())),
                )?;
            }
            self.bring_up(socket, &name)?;
        }
        let user_networks = nics.iter().filter_map(|nic| user_network(spec, nic));
        let Some(uplink) = user_networks.min_by_key(|network| network.restrict) else {
            return Ok(());
        };
        if let Some(ipv4) = uplink.ipv4 {
            self.ioctl(socket, libc::SIOCADDRT, default_route(ipv4.host))?;
        }
        resolv_conf(uplink).map_or(Ok(()), |contents| self.replace_resolv_conf(&contents))
    }

    /// Replaces `/etc/resolv.conf`, which may be a symbolic link, with a new file.
    fn replace_resolv_conf(&self, contents: &str) -> Result<()> {
        let path = "/etc/resolv.conf";
        _ = self.agent.call(libc::SYS_unlink, &[Arg::text(path)])?;
        let written = self.agent.write_file(path.as_ref(), libc::O_CREAT, contents.as_bytes())?;
        self.require(&format!("write {path}"), written)
    }
}
