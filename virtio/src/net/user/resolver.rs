//! Which of the host's name servers gets the guest's next query.

use std::ffi::CString;
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};
use std::time::{Duration, Instant};

use super::UserNetwork;
use super::addresses::DNS_PORT;

/// A server that answers nothing for this long has failed.
const SILENCE: Duration = Duration::from_secs(2);
/// After this long, the first server gets another chance.
const PENALTY: Duration = Duration::from_secs(300);

/// The guest knows one name server and asks it again after a failure, which then reaches the next.
#[derive(Default)]
pub(super) struct Resolver {
    servers: Vec<SocketAddr>,
    index: usize,
    /// When the present server took over from another.
    switched: Option<Instant>,
    /// When the first query since its last answer was sent.
    asked: Option<Instant>,
}

fn server(text: &str) -> Option<SocketAddr> {
    let Some((address, interface)) = text.split_once('%') else {
        return Some(SocketAddr::new(text.parse::<IpAddr>().ok()?, DNS_PORT));
    };
    let index = interface.parse().ok().or_else(|| {
        let name = CString::new(interface).ok()?;
        // SAFETY: it only reads the string.
        Some(unsafe { libc::if_nametoindex(name.as_ptr()) }).filter(|index| *index != 0)
    });
    Some(SocketAddrV6::new(address.parse().ok()?, DNS_PORT, 0, index?).into())
}

fn servers(resolv_conf: &str) -> Vec<SocketAddr> {
    let listed = resolv_conf.lines().filter_map(|line| {
        let mut words = line.split(['#', ';']).next()?.split_whitespace();
        words.next().filter(|word| *word == "nameserver").and(words.next()).and_then(server)
    });
    listed.collect()
}

impl Resolver {
    pub(super) fn new(options: &UserNetwork) -> Self {
        let text = std::fs::read(&options.resolv_conf).unwrap_or_default();
        Self { servers: servers(&String::from_utf8_lossy(&text)), ..Self::default() }
    }

    /// The server for a query. The file is read each time, since it changes as the host moves
    /// between networks.
    pub(super) fn pick(&mut self, options: &UserNetwork, now: Instant) -> SocketAddr {
        if let Some(server) = options.resolver {
            return server;
        }
        let servers = match std::fs::read(&options.resolv_conf) {
            // A sandbox does not follow a file that has been replaced.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => self.servers.clone(),
            text => servers(&String::from_utf8_lossy(&text.unwrap_or_default())),
        };
        if servers != self.servers || self.switched.is_some_and(|time| now - time > PENALTY) {
            *self = Self { servers, ..Self::default() };
        } else if self.asked.is_some_and(|time| now - time > SILENCE) {
            self.switch(now);
        }
        self.asked.get_or_insert(now);
        // The C library has the same default.
        self.servers.get(self.index).copied().unwrap_or((Ipv4Addr::LOCALHOST, DNS_PORT).into())
    }

    fn switch(&mut self, now: Instant) {
        self.index = (self.index + 1) % self.servers.len().max(1);
        (self.switched, self.asked) = (Some(now), None);
    }

    /// Notes that `server` has answered, or cannot be reached.
    pub(super) fn note(&mut self, server: SocketAddr, has_answered: bool) {
        match self.servers.get(self.index) == Some(&server) {
            true if has_answered => self.asked = None,
            true => self.switch(Instant::now()),
            false => {}
        }
    }
}
