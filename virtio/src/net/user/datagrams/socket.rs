//! A socket of the host for UDP or pings, which also hears the ICMP errors that these cause.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use rustix::net::{AddressFamily, SocketFlags, SocketType, ipproto, sockopt};
use zerocopy::{FromBytes, IntoBytes};

use crate::net::user::icmp::Problem;
use crate::net::user::ip::USUAL_HOPS;

pub(in crate::net::user) struct Socket {
    pub(in crate::net::user) inner: UdpSocket,
    is_ipv4: bool,
    hops: u8,
}

/// An ICMP error, as the kernel has kept it.
pub(in crate::net::user) struct Complaint {
    pub(in crate::net::user) problem: Problem,
    pub(in crate::net::user) reporter: IpAddr,
    /// Where the datagram was going.
    pub(in crate::net::user) target: SocketAddr,
    /// How much of it is quoted.
    pub(in crate::net::user) len: usize,
}

/// Room for `sockaddr_in` or `sockaddr_in6`.
type RawAddress = [u8; 28];

/// `cmsghdr`, `sock_extended_err`, and the address of the error's sender.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
struct Control {
    header: [usize; 2],
    errno: u32,
    origin: u8,
    kind: [u8; 2],
    padding: u8,
    info: u32,
    data: u32,
    reporter: RawAddress,
    end: [u8; 4],
}

fn address(raw: RawAddress) -> Option<SocketAddr> {
    let (family, port) =
        (u16::from_ne_bytes([raw[0], raw[1]]), u16::from_be_bytes([raw[2], raw[3]]));
    match family.into() {
        libc::AF_INET => Some((*raw[4..].first_chunk::<4>()?, port).into()),
        libc::AF_INET6 => Some((*raw[8..].first_chunk::<16>()?, port).into()),
        _ => None,
    }
}

impl Socket {
    /// A socket of the family of `like`.
    pub(in crate::net::user) fn open(like: IpAddr, for_pings: bool) -> io::Result<Self> {
        let (family, icmp, level, errors) = match like.is_ipv4() {
            true => (AddressFamily::INET, ipproto::ICMP, libc::SOL_IP, libc::IP_RECVERR),
            false => (AddressFamily::INET6, ipproto::ICMPV6, libc::SOL_IPV6, libc::IPV6_RECVERR),
        };
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let fd =
            rustix::net::socket_with(family, SocketType::DGRAM, flags, for_pings.then_some(icmp));
        let fd = fd.map_err(|error| match error {
            rustix::io::Errno::ACCESS if for_pings => io::Error::other(
                "this process may not ping; add its group to the sysctl net.ipv4.ping_group_range",
            ),
            _ => error.into(),
        })?;
        if like.is_ipv6() {
            sockopt::set_ipv6_v6only(&fd, true)?;
        }
        let on = 1_i32;
        // SAFETY: it reads one `int`.
        if unsafe { libc::setsockopt(fd.as_raw_fd(), level, errors, (&raw const on).cast(), 4) } < 0
        {
            return Err(io::Error::last_os_error());
        }
        Ok(Self { inner: fd.into(), is_ipv4: like.is_ipv4(), hops: USUAL_HOPS })
    }

    /// A datagram that finds no room is lost, as on any network.
    pub(in crate::net::user) fn send(
        &mut self,
        data: &[u8],
        to: SocketAddr,
        hops: u8,
    ) -> io::Result<()> {
        match std::mem::replace(&mut self.hops, hops) == hops {
            true => {}
            false if self.is_ipv4 => sockopt::set_ip_ttl(&self.inner, hops.into())?,
            false => sockopt::set_ipv6_unicast_hops(&self.inner, Some(hops))?,
        }
        // The first failure may be that of an earlier datagram.
        match self.inner.send_to(data, to).or_else(|_| self.inner.send_to(data, to)) {
            Err(error) if !matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS)) => {
                Err(error)
            }
            _ => Ok(()),
        }
    }

    /// Takes the oldest error, and puts what it quotes into `room`. One that the host has made
    /// itself gives `None`, since `send` has told of it.
    pub(in crate::net::user) fn complaint(&self, room: &mut [u8]) -> io::Result<Option<Complaint>> {
        let (mut target, mut control) = (RawAddress::default(), Control::default());
        let mut vector = libc::iovec { iov_base: room.as_mut_ptr().cast(), iov_len: room.len() };
        // SAFETY: zeros are a valid `msghdr`. It then names three buffers with their true lengths,
        // for which any bytes are valid.
        let len = unsafe {
            let mut message: libc::msghdr = std::mem::zeroed();
            (message.msg_name, message.msg_namelen) = (target.as_mut_ptr().cast(), 28);
            (message.msg_iov, message.msg_iovlen) = (&raw mut vector, 1);
            message.msg_control = control.as_mut_bytes().as_mut_ptr().cast();
            message.msg_controllen = size_of::<Control>() as _;
            libc::recvmsg(self.inner.as_raw_fd(), &raw mut message, libc::MSG_ERRQUEUE)
        };
        let len = usize::try_from(len).map_err(|_| io::Error::last_os_error())?;
        let is_icmp = matches!(control.origin, libc::SO_EE_ORIGIN_ICMP | libc::SO_EE_ORIGIN_ICMP6);
        let problem = Problem([control.kind; 2], control.info);
        let addresses = address(control.reporter).zip(address(target)).filter(|_| is_icmp);
        Ok(addresses.map(|(from, target)| Complaint { problem, reporter: from.ip(), target, len }))
    }
}
