//! The servers and clients on the host's side.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::unix::net::UnixListener;
use std::path::Path;

use tempfile::TempDir;

use super::*;
use crate::fuzz::filler;

pub(super) const CANARY: &str = "not for the guest";
/// Guest forwards, which even a restricted guest reaches, and which no slip is likely to name.
pub(super) const PROOF: [SocketAddr; 2] = [
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(10, 0, 2, 201)), 27_183),
    SocketAddr::new(IpAddr::V6(Ipv6Addr::new(0xfec0, 0, 0, 0, 0, 0, 0x2718, 0x2818)), 27_183),
];

pub(super) struct Host {
    /// Of both servers, which also stand in for the name server.
    pub(super) port: u16,
    pub(super) proof: UnixListener,
    tcp: TcpListener,
    udp: UdpSocket,
    client: UdpSocket,
    /// The forwarded ports, for TCP and for UDP.
    doors: [SocketAddr; 2],
    streams: Vec<TcpStream>,
    is_restricted: bool,
    was_reached: bool,
}

/// A folder for TFTP, with a secret beside it.
pub(super) fn furnish() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name);
    std::fs::create_dir(path("tftp")).unwrap();
    std::fs::write(path("tftp/file"), noise(1500)).unwrap();
    std::fs::write(path("secret"), CANARY).unwrap();
    std::os::unix::fs::symlink("../secret", path("tftp/link")).unwrap();
    folder
}

fn servers() -> (TcpListener, UdpSocket) {
    loop {
        let tcp = TcpListener::bind("[::]:0").unwrap();
        if let Ok(udp) = UdpSocket::bind(tcp.local_addr().unwrap()) {
            tcp.set_nonblocking(true).and_then(|()| udp.set_nonblocking(true)).unwrap();
            return (tcp, udp);
        }
    }
}

impl Host {
    /// With its network, and a version of IP that this has: 0 for IPv4.
    pub(super) fn start(rng: &mut Rng, folder: &Path) -> (Self, User, usize) {
        let ((tcp, udp), path) = (servers(), folder.join("proof"));
        _ = std::fs::remove_file(&path);
        let (proof, port) = (UnixListener::bind(&path).unwrap(), tcp.local_addr().unwrap().port());
        let (version, is_restricted) = (rng.usize(..2), one_in(rng, 8));
        let has = [0, 1].map(|it| it == version || !one_in(rng, 8));
        let options = UserNetwork {
            ipv4: has[0].then(UserIpv4::default),
            ipv6: has[1].then(UserIpv6::default),
            search: vec!["lab.test".into()],
            restrict: is_restricted,
            resolver: Some((Ipv4Addr::LOCALHOST, port).into()),
            tftp: Some(folder.join("tftp")),
            guest_forwards: vec![GuestForward::new(PROOF[version], GuestTarget::Unix(path))],
            ..UserNetwork::default()
        };
        let user = User::start(options).unwrap();
        let doors = [NetProtocol::Tcp, NetProtocol::Udp].map(|protocol| {
            let (host, guest) = ((Ipv4Addr::LOCALHOST, 0).into(), (GUESTS[version], 1).into());
            user.add_forward(PortForward::new(protocol, host, guest)).unwrap().host
        });
        let (client, streams) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Vec::new());
        let was_reached = false;
        let host =
            Self { port, proof, tcp, udp, client, doors, streams, is_restricted, was_reached };
        (host, user, version)
    }

    /// Accepts the guest's calls, and answers its datagrams.
    fn serve(&mut self, answer: &[u8]) {
        while let Ok((stream, _)) = self.tcp.accept() {
            self.streams.push(stream);
            self.was_reached = true;
        }
        while let Ok((_, sender)) = self.udp.recv_from(&mut [0]) {
            _ = self.udp.send_to(answer, sender);
            self.was_reached = true;
        }
    }

    pub(super) fn stir(&mut self, rng: &mut Rng) {
        let data = filler(rng, 65_500);
        self.serve(&data);
        let count = self.streams.len();
        let roll = rng.u8(..16);
        if roll == 0 {
            return drop(self.client.send_to(&data, self.doors[1]));
        } else if roll == 1 || count == 0 {
            return self.streams.push(TcpStream::connect(self.doors[0]).unwrap());
        }
        let index = count - 1 - rng.usize(..count.min(2));
        let mut stream = &self.streams[index];
        stream.set_nonblocking(true).unwrap();
        match roll {
            2 => drop(self.streams.remove(index)),
            3 | 4 => _ = stream.shutdown(Shutdown::Write),
            5..8 => _ = stream.read(&mut vec![0; 1 << 17]),
            _ => _ = stream.write(&data),
        }
    }

    pub(super) fn check(mut self) {
        self.serve(&[]);
        assert!(!(self.is_restricted && self.was_reached), "a restricted guest has got out");
    }
}
