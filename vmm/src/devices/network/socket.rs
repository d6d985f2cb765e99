//! Networks on sockets, in the formats of QEMU: to other VMs, passt and virtual switches.

use std::fmt::Display;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::os::fd::OwnedFd;
use std::path::{self, Path};
use std::sync::Arc;
use std::time::Duration;

use quoll_virtio::net::{Datagram, Stream};
use rustix::net::{SocketType, sockopt};

use super::{Kind, Network, address};
use crate::error::{Context, Error, ErrorKind};
use crate::{MacAddress, SocketAddress};

/// The address for the VM that has the socket at `path`.
fn for_path(path: &Path) -> MacAddress {
    address::for_holder_of(&path::absolute(path).unwrap_or_default().to_string_lossy())
}

impl Network {
    fn on_stream(
        stream: io::Result<Stream>,
        what: impl Display,
        mac: MacAddress,
    ) -> Result<Self, Error> {
        let stream = Arc::new(stream.context(ErrorKind::Network, what)?);
        Self::with(Kind::Stream(stream.clone()), vec![stream], mac)
    }

    fn on_datagram(
        socket: io::Result<Datagram>,
        what: impl Display,
        mac: MacAddress,
    ) -> Result<Self, Error> {
        Self::with(Kind::Other, vec![Arc::new(socket.context(ErrorKind::Network, what)?)], mac)
    }

    /// Serves the clients of a stream socket, one after another. Each frame follows its length in
    /// four big-endian bytes. Frames are dropped while there is no client.
    ///
    /// ```
    /// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
    /// # let (mut console, output) = std::io::pipe()?;
    /// use std::io::{Read, Write};
    /// use std::os::unix::net::UnixStream;
    /// use quoll_vmm::{Network, Nic, SocketAddress, Vm};
    ///
    /// let network = Network::listen(&SocketAddress::Unix("wire.sock".into()))?;
    /// let mut peer = UnixStream::connect("wire.sock")?;
    /// let vm = Vm::builder()
    ///     .kernel("vmlinuz")
    /// #   .accel(quoll_vmm::Accel::Software).kernel("poller").cmdline("job=echo")
    /// #   .serial(quoll_vmm::Chardev::pair(std::fs::File::open("/dev/null")?, output))
    ///     .device(Nic::new(network.clone()))
    ///     .build()?;
    /// vm.resume()?;
    /// # std::io::Read::read_exact(&mut console, &mut [0; "ready".len()])?;
    /// // This guest answers each frame.
    /// let mut frame = [0; 60];
    /// frame[..6].copy_from_slice(&network.default_mac().0);
    /// peer.write_all(&[&60_u32.to_be_bytes()[..], &frame].concat())?;
    /// let mut answer = [0; 4 + 60];
    /// peer.read_exact(&mut answer)?;
    /// assert_eq!(answer[4 + 6..][..6], network.default_mac().0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn listen(at: &SocketAddress) -> Result<Self, Error> {
        let mac = match at {
            SocketAddress::Unix(path) => for_path(path),
            SocketAddress::Tcp(_, 0) => address::random(),
            other => address::for_holder_of(&other.to_string()),
        };
        Self::on_stream(Stream::listen(at), format_args!("cannot listen at {at}"), mac)
    }

    /// Connects to such a socket, and gives up after two seconds. With `retry` it does not fail, but
    /// tries again at that interval whenever it has no peer.
    ///
    /// ```
    /// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
    /// use quoll_vmm::{Network, Nic, SocketAddress, Vm};
    ///
    /// // A cable between two VMs.
    /// let address = SocketAddress::Unix("wire.sock".into());
    /// let (near, far) = (Network::listen(&address)?, Network::connect(&address, None)?);
    /// let builder = || Vm::builder().accel(quoll_vmm::Accel::Software);
    /// let first = builder().device(Nic::new(near)).build()?;
    /// let second = builder().device(Nic::new(far)).build()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn connect(to: &SocketAddress, retry: Option<Duration>) -> Result<Self, Error> {
        let stream = Stream::connect(to, retry.map(|time| time.max(Duration::from_millis(1))));
        Self::on_stream(stream, format_args!("cannot connect to {to}"), address::random())
    }

    /// Sends each frame as a datagram to `remote`, and takes those that anybody sends to `local`.
    ///
    /// ```
    /// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
    /// # let (mut console, output) = std::io::pipe()?;
    /// use std::net::UdpSocket;
    /// use quoll_vmm::{Network, Nic, Vm};
    ///
    /// let peer = UdpSocket::bind("127.0.0.1:0")?;
    /// // Any free port.
    /// let local = UdpSocket::bind("127.0.0.1:0")?.local_addr()?;
    /// let network = Network::udp(local, peer.local_addr()?)?;
    /// let vm = Vm::builder()
    ///     .kernel("vmlinuz")
    /// #   .accel(quoll_vmm::Accel::Software).kernel("poller").cmdline("job=echo")
    /// #   .serial(quoll_vmm::Chardev::pair(std::fs::File::open("/dev/null")?, output))
    ///     .device(Nic::new(network.clone()))
    ///     .build()?;
    /// vm.resume()?;
    /// # std::io::Read::read_exact(&mut console, &mut [0; "ready".len()])?;
    /// // This guest answers each frame.
    /// let mut frame = [0; 60];
    /// frame[..6].copy_from_slice(&network.default_mac().0);
    /// peer.send_to(&frame, local)?;
    /// assert_eq!(peer.recv_from(&mut frame)?, (60, local));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn udp(local: SocketAddr, remote: SocketAddr) -> Result<Self, Error> {
        let mac = match local.port() {
            0 => address::random(),
            _ => address::for_holder_of(&format!("udp:{local}")),
        };
        Self::on_datagram(Datagram::udp(local, remote), format_args!("udp:{local}"), mac)
    }

    /// Shares frames with all members of a multicast group, on the interface that has the address
    /// `interface`, or by default where the group's route leads.
    ///
    /// ```
    /// # // SAFETY: the call takes no pointer.
    /// # assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0, "scripts/test gives the right");
    /// # assert!(std::process::Command::new("ip").args(["link", "set", "lo", "up"]).status()?.success());
    /// use std::net::Ipv4Addr;
    /// use quoll_vmm::{Network, Nic, Vm};
    ///
    /// // Every VM of this host that does the same is on one segment.
    /// let network = Network::multicast("230.0.0.1:1234".parse()?, Some(Ipv4Addr::LOCALHOST))?;
    /// let vm = Vm::builder()
    /// #   .accel(quoll_vmm::Accel::Software)
    ///     .device(Nic::new(network))
    ///     .build()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn multicast(group: SocketAddrV4, interface: Option<Ipv4Addr>) -> Result<Self, Error> {
        let socket = Datagram::multicast(group, interface.unwrap_or(Ipv4Addr::UNSPECIFIED));
        Self::on_datagram(socket, format_args!("multicast group {group}"), address::random())
    }

    /// Makes a Unix datagram socket at `local`, and sends to the one at `remote`.
    pub fn unix_datagram(local: impl AsRef<Path>, remote: impl AsRef<Path>) -> Result<Self, Error> {
        let local = local.as_ref();
        Self::on_datagram(Datagram::unix(local, remote.as_ref()), local.display(), for_path(local))
    }

    /// Takes over a stream socket that listens or is connected, or a datagram socket that is
    /// connected or in a multicast group.
    ///
    /// ```
    /// use std::os::unix::net::UnixDatagram;
    /// use quoll_vmm::{Network, Nic, Vm};
    ///
    /// // Each datagram on `wire` is a frame.
    /// let (wire, far) = UnixDatagram::pair()?;
    /// let vm = Vm::builder()
    /// #   .accel(quoll_vmm::Accel::Software)
    ///     .device(Nic::new(Network::socket(far.into())?))
    ///     .build()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn socket(fd: OwnedFd) -> Result<Self, Error> {
        let (what, mac) = ("a network's descriptor", address::random());
        match sockopt::socket_type(&fd).context(ErrorKind::Network, what)? {
            SocketType::STREAM => Self::on_stream(Stream::adopt(fd), what, mac),
            SocketType::DGRAM => Self::on_datagram(Datagram::adopt(fd), what, mac),
            _ => Err(ErrorKind::Network.error(format!("{what} is no stream or datagram socket"))),
        }
    }

    /// Who is at the other end of a stream socket.
    pub fn peer(&self) -> Option<SocketAddress> {
        if let Kind::Stream(stream) = &self.kind { stream.peer() } else { None }
    }
}
