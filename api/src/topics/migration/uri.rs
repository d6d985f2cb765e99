//! The other end of a migration, given as a URI or as a list of `MigrationChannel`s.

use std::path::PathBuf;
use std::process::Command;

use quoll_base::confine::{self, Access};
use quoll_vmm::{Endpoint, Snapshot, SocketAddress};

use crate::error::{Result, bail};
use crate::inventory::Inventory;
use crate::qapi::{Size, enumeration, keyval, object, union};
use crate::topics::net::address::{Address, Fd, Inet, Unix};

object! {
    pub(super) struct MigrationAddress { uri: Option<String>, channels: Option<Vec<Channel>>, }
    pub(super) struct Channel { channel_type: ChannelType, addr: Transport, }
    pub(super) struct Socket { ..address: Address, }
    pub(super) struct Exec { args: Vec<String>, }
    pub(super) struct File { filename: PathBuf, offset: Size, }
    struct AddressFamilies { ipv4: Option<bool>, ipv6: Option<bool>, }
}

enumeration! {
    pub(super) enum ChannelType { Main = "main", }
}

union! {
    pub(super) enum Transport: "transport" { Socket(Socket) = "socket", Exec(Exec) = "exec", File(File) = "file", }
}

/// Which side of a migration this VM is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Source,
    Target,
    /// The destination, on the command line, where a file descriptor may be an inherited one.
    TargetAtStart,
}

impl MigrationAddress {
    pub(super) fn of(uri: String) -> Self {
        Self { uri: Some(uri), channels: None }
    }

    /// Opens the endpoint. A destination's socket listens from now on.
    pub(super) fn open(self, inventory: &mut Inventory, role: Role) -> Result<Endpoint> {
        let transport = match (self.uri, self.channels.as_deref()) {
            (Some(uri), None) => parse(&uri)?,
            (None, Some([channel])) => channel.addr.clone(),
            (None, Some(_)) => bail!("Channel list must have only one entry, for 'main'"),
            _ => bail!("need either 'uri' or 'channels' argument"),
        };
        let connect_or_listen = |address: SocketAddress| match role {
            Role::Source => Ok(Endpoint::connect(&address)),
            _ => Ok(Endpoint::listen(&address)?),
        };
        match transport {
            Transport::Socket(Socket { address: Address::Inet(inet) }) => {
                connect_or_listen(inet.for_stream()?)
            }
            Transport::Socket(Socket { address: Address::Unix(unix) }) => {
                connect_or_listen(unix.for_stream())
            }
            Transport::Socket(Socket { address: Address::Fd(fd) }) => {
                inventory.take_fd(&fd.str, role == Role::TargetAtStart).map(Endpoint::descriptor)
            }
            Transport::File(File { filename, offset: Size(0) }) => {
                if role == Role::TargetAtStart {
                    confine::grant(confine::Role::Monitor, &filename, Access::Read);
                    for ancestor in Snapshot::ancestor_paths(&filename) {
                        confine::grant(confine::Role::Monitor, &ancestor, Access::Read);
                    }
                }
                Ok(Endpoint::file(filename))
            }
            Transport::File(_) => bail!("a snapshot needs a file of its own; leave the offset out"),
            Transport::Exec(Exec { args }) => {
                let Some((program, args)) = args.split_first() else {
                    bail!("'args' names no program")
                };
                let mut command = Command::new(program);
                command.args(args);
                if role == Role::TargetAtStart {
                    confine::require_spawn()?;
                }
                Ok(Endpoint::command(command))
            }
        }
    }
}

fn parse(uri: &str) -> Result<Transport> {
    let socket = |address| Transport::Socket(Socket { address });
    Ok(match uri.split_once(':') {
        Some(("tcp", rest)) => {
            let (address, options) = rest.split_once(',').unwrap_or((rest, ""));
            let inet = Inet::parse(address)?;
            let AddressFamilies { ipv4, ipv6 } = keyval(options, "")?;
            socket(Address::Inet(Inet {
                ipv4,
                ipv6: ipv6.or(inet.ipv6.filter(|is_on| *is_on)),
                ..inet
            }))
        }
        Some(("unix", path)) => {
            socket(Address::Unix(Unix { path: path.into(), r#abstract: None, tight: None }))
        }
        Some(("fd", name)) => socket(Address::Fd(Fd { str: name.into() })),
        Some(("exec", line)) => {
            Transport::Exec(Exec { args: ["/bin/sh", "-c", line].map(String::from).into() })
        }
        Some(("file", rest)) => {
            let (path, offset) = rest.split_once(",offset=").unwrap_or((rest, "0"));
            let Some(offset) = crate::qapi::parse_size(offset, 1) else {
                bail!("invalid offset '{offset}': expected a size")
            };
            Transport::File(File { filename: path.into(), offset: Size(offset) })
        }
        _ => bail!("unknown migration protocol: {uri}; use tcp:, unix:, fd:, file: or exec:"),
    })
}
