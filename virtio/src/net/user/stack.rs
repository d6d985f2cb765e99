//! The gateway: sorts the guest's frames by protocol, and serves the host's sockets.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddrV4;
use std::sync::Arc;
use std::time::Duration;

use quoll_devices::log_limit::LogLimit;
use smoltcp::wire::{
    DHCP_SERVER_PORT, EthernetFrame, EthernetProtocol, Icmpv4Message, Icmpv4Packet, IpProtocol,
    Ipv4Packet, TcpPacket, UdpPacket,
};

use super::dhcp::Dhcp;
use super::ethernet::Ethernet;
use super::forward::{Forward, Listener};
use super::packet::{self, Joiner};
use super::poller::{Poller, Ready};
use super::tcp::Tcp;
use super::udp::Udp;
use super::{Ends, NetFlow, NetProtocol, PortForward, UserNetwork};

pub(super) struct Stack {
    options: UserNetwork,
    poller: Arc<Poller>,
    link: Ethernet,
    joiner: Joiner,
    dhcp: Dhcp,
    tcp: Tcp,
    udp: Udp,
    forwards: Vec<Forward>,
    log: LogLimit,
}

impl Stack {
    pub(super) fn new(options: UserNetwork, poller: Arc<Poller>) -> Self {
        let mut link = Ethernet::new(options.host);
        Self {
            tcp: Tcp::new(&options, &mut link, Arc::clone(&poller)),
            options,
            poller,
            link,
            joiner: Joiner::default(),
            dhcp: Dhcp::default(),
            udp: Udp::new(),
            forwards: Vec::new(),
            log: LogLimit::default(),
        }
    }

    pub(super) fn add_forward(&mut self, rule: PortForward) -> io::Result<PortForward> {
        let forward = Forward::open(rule, &self.options, &self.poller)?;
        let rule = forward.rule;
        self.forwards.push(forward);
        Ok(rule)
    }

    pub(super) fn remove_forward(&mut self, protocol: NetProtocol, host: SocketAddrV4) -> bool {
        let matches =
            |known: &mut Forward| (known.rule.protocol, known.rule.host) == (protocol, host);
        let removed = self.forwards.extract_if(.., matches).next();
        if let Some(Forward { listener: Listener::Udp(socket), .. }) = &removed {
            self.udp.forget(socket);
        }
        removed.is_some()
    }

    pub(super) fn flows(&self) -> Vec<NetFlow> {
        let forwards = self.forwards.iter().map(Forward::flow);
        forwards.chain(self.tcp.flows()).chain(self.udp.flows()).collect()
    }

    /// Takes the guest's frames and the host's events. Returns frames for the guest, of which TCP
    /// starts none past `room`, and how long it may rest.
    pub(super) fn turn(
        &mut self,
        input: VecDeque<Vec<u8>>,
        ready: &Ready,
        room: usize,
    ) -> (Vec<Vec<u8>>, Option<Duration>) {
        input.into_iter().for_each(|frame| _ = self.receive_frame(&frame));
        self.serve_forwards(ready);
        self.udp.serve(ready, &mut self.link);
        let delay = self.tcp.serve(ready, &mut self.link, room);
        (std::mem::take(&mut self.link.output), delay)
    }

    fn serve_forwards(&mut self, ready: &Ready) {
        for Forward { rule, listener } in &self.forwards {
            match listener {
                Listener::Tcp(socket) if ready.has(socket) => loop {
                    let accepted = socket.accept().map(|(stream, client)| {
                        self.tcp.accept(
                            stream,
                            Ends { guest: rule.guest, remote: self.options.inside(client) },
                        )
                    });
                    let stop = accepted.is_err();
                    if let Ok(Err(error)) | Err(error) = accepted
                        && error.kind() != io::ErrorKind::WouldBlock
                    {
                        self.log.warn(format_args!(
                            "user network: cannot serve {}: {error}",
                            rule.host
                        ));
                    }
                    if stop {
                        break;
                    }
                },
                Listener::Udp(socket) if ready.has(socket) => {
                    self.udp.forward(socket, rule.guest, &self.options, &mut self.link);
                }
                _ => {}
            }
        }
    }

    /// What is malformed is dropped, with `None`.
    fn receive_frame(&mut self, frame: &[u8]) -> Option<()> {
        let frame = EthernetFrame::new_checked(frame).ok()?;
        match frame.ethertype() {
            EthernetProtocol::Arp => self.link.receive_arp(frame.payload(), &self.options),
            EthernetProtocol::Ipv4 => {
                let packet = Ipv4Packet::new_checked(frame.payload()).ok();
                let packet = packet.filter(|packet| {
                    packet.version() == 4 && packet.header_len() >= 20 && packet.verify_checksum()
                })?;
                self.link.learn(packet.src_addr(), frame.src_addr());
                if !packet.more_frags() && packet.frag_offset() == 0 {
                    return self.receive_packet(frame.payload());
                }
                let whole = self.joiner.add(&packet)?;
                return self.receive_packet(&whole);
            }
            // Every guest tries IPv6, and does without it when no router answers.
            _ => {}
        }
        Some(())
    }

    fn receive_packet(&mut self, bytes: &[u8]) -> Option<()> {
        let packet = Ipv4Packet::new_unchecked(bytes);
        let (from, to) = (packet.src_addr(), packet.dst_addr());
        let ends = |source, target| Ends {
            guest: SocketAddrV4::new(from, source),
            remote: SocketAddrV4::new(to, target),
        };
        let Self { options, link, .. } = self;
        let result = match packet.next_header() {
            IpProtocol::Tcp => {
                let segment = TcpPacket::new_checked(packet.payload()).ok()?;
                let (ends, opens) =
                    (ends(segment.src_port(), segment.dst_port()), segment.syn() && !segment.ack());
                self.tcp.receive(ends, opens, bytes, options, link)
            }
            IpProtocol::Udp => {
                let datagram = UdpPacket::new_checked(packet.payload()).ok();
                let datagram = datagram
                    .filter(|datagram| datagram.verify_checksum(&from.into(), &to.into()))?;
                if datagram.dst_port() == DHCP_SERVER_PORT
                    && (to.is_broadcast() || to == options.host)
                {
                    return self.dhcp.serve(datagram.payload(), options, link);
                }
                let ends = ends(datagram.src_port(), datagram.dst_port());
                self.udp.send(ends, datagram.payload(), options, &self.poller)
            }
            IpProtocol::Icmp => {
                let message = Icmpv4Packet::new_checked(packet.payload().to_vec()).ok();
                let mut echo = message.filter(|message| {
                    message.msg_type() == Icmpv4Message::EchoRequest && message.verify_checksum()
                })?;
                if options.is_ours(to) {
                    echo.set_msg_type(Icmpv4Message::EchoReply);
                    echo.fill_checksum();
                    link.send(&packet::ipv4(to, from, IpProtocol::Icmp, &echo.into_inner()));
                    return Some(());
                }
                Err(io::Error::other("only the gateway and the name server answer a ping"))
            }
            _ if to.is_multicast() => Ok(()),
            other => Err(io::Error::other(format!("only TCP and UDP pass, not protocol {other}"))),
        };
        // A missing route or listener is a normal state of a network, and no news for the log.
        use io::ErrorKind::{ConnectionRefused, HostUnreachable, NetworkUnreachable};
        let error = result.err().filter(|e| {
            !matches!(e.kind(), ConnectionRefused | HostUnreachable | NetworkUnreachable)
        })?;
        self.log.warn(format_args!("user network: the guest cannot reach {to}: {error}"));
        Some(())
    }
}
