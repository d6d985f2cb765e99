//! The other end of a migration, as a URI or as a list of channels.

use std::path::PathBuf;
use std::process::Command;

use quoll_vmm::internal::confine::{self, Access};
use quoll_vmm::{Endpoint, SocketAddress};

use crate::context::Inventory;
use crate::error::{Result, refuse};
use crate::topics::net::address::{Address, Fd, Inet, Unix};
use crate::wire::{Size, enumeration, keyval, object, union};

object! {
    pub(super) struct Place { uri: Option<String>, channels: Option<Vec<Channel>>, }
    pub(super) struct Channel { channel_type: ChannelType, addr: Transport, }
    pub(super) struct Socket { ..address: Address, }
    pub(super) struct Exec { args: Vec<String>, }
    pub(super) struct File { filename: PathBuf, offset: Size, }
    struct Families { ipv4: Option<bool>, ipv6: Option<bool>, }
}

enumeration! {
    pub(super) enum ChannelType { Main = "main", }
}

union! {
    pub(super) enum Transport: "transport" { Socket(Socket) = "socket", Exec(Exec) = "exec", File(File) = "file", }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Source,
    Target,
    /// On the command line, where a descriptor may be an inherited one.
    TargetAtStart,
}

impl Place {
    pub(super) fn of(uri: String) -> Self {
        Self { uri: Some(uri), channels: None }
    }

    /// A target listens from now on.
    pub(super) fn open(self, inventory: &mut Inventory, role: Role) -> Result<Endpoint> {
        let transport = match (self.uri, self.channels.as_deref()) {
            (Some(uri), None) => parse(&uri)?,
            (None, Some([channel])) => channel.addr.clone(),
            (None, Some(_)) => refuse!("Channel list must have only one entry, for 'main'"),
            _ => refuse!("need either 'uri' or 'channels' argument"),
        };
        let meet = |address: SocketAddress| match role {
            Role::Source => Ok(Endpoint::connect(&address)),
            _ => Ok(Endpoint::listen(&address)?),
        };
        match transport {
            Transport::Socket(Socket { address: Address::Inet(inet) }) => meet(inet.for_stream()?),
            Transport::Socket(Socket { address: Address::Unix(unix) }) => meet(unix.for_stream()),
            Transport::Socket(Socket { address: Address::Fd(fd) }) => {
                inventory.take_fd(&fd.str, role == Role::TargetAtStart).map(Endpoint::descriptor)
            }
            Transport::File(File { filename, offset: Size(0) }) => {
                if role == Role::TargetAtStart {
                    confine::grant(confine::Role::Monitor, &filename, Access::Read);
                }
                Ok(Endpoint::file(filename))
            }
            Transport::File(_) => refuse!("a state has a file to itself; leave the offset out"),
            Transport::Exec(Exec { args }) => {
                let Some((program, args)) = args.split_first() else {
                    refuse!("'args' names no program")
                };
                let mut command = Command::new(program);
                command.args(args);
                (role == Role::TargetAtStart).then(confine::expect_programs).transpose()?;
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
            let (inet, Families { ipv4, ipv6 }) = (Inet::parse(address)?, keyval(options, "")?);
            socket(Address::Inet(Inet { ipv4, ipv6: ipv6.or(inet.ipv6.filter(|it| *it)), ..inet }))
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
            let Some(offset) = crate::wire::parse_size(offset, 1) else {
                refuse!("'{offset}' is no offset")
            };
            Transport::File(File { filename: path.into(), offset: Size(offset) })
        }
        _ => refuse!("unknown migration protocol: {uri}; use tcp:, unix:, fd:, file: or exec:"),
    })
}
