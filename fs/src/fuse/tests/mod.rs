//! Tests that play the guest's FUSE client on temporary directories, and call the server directly.

mod confinement;
mod files;
mod locks;
mod owners;
mod restoring;

use quoll_base::memory::Buffers;
use rustix::fs::OFlags;
use rustix::io::Errno;
use zerocopy::{FromBytes, IntoBytes};

use super::wire::*;
use super::{Outcome, Server};
use crate::testing::{
    FuseClient, FuseTransport, MODELS, OnHost, TIGHT_LIMITS, c_string, describe_tree, fuse_body,
};
use crate::{FuseOptions, HostDirectory, Limits, SecurityModel, ShareCache, ShareOptions};

type Client = FuseClient<Server>;

const ROOT: u64 = FUSE_ROOT_ID;

/// Serves one request, and returns its reply unless it is blocked.
fn serve(server: &Server, request: &[u8], room: usize) -> Option<Vec<u8>> {
    let (header, _) = InHeader::read_from_prefix(request).unwrap();
    let mut reply = vec![0xa5; room];
    let outcome = Buffers::with_slice(&mut request.to_vec(), |request| {
        Buffers::with_slice(&mut reply, |reply| server.serve(header, request, reply))
    });
    let Outcome::Done(len) = outcome else { return None };
    reply.truncate(len);
    Some(reply)
}

impl FuseTransport for Server {
    fn start_server(options: ShareOptions, limits: Limits) -> Self {
        Self::new(HostDirectory::new(options, limits).unwrap(), limits)
    }

    fn exchange(&mut self, request: &[u8], room: usize) -> Vec<u8> {
        serve(self, request, room).expect("the request is blocked")
    }
}

fn with_options(fuse: FuseOptions, read_only: bool) -> Client {
    Client::custom(ShareOptions { fuse, read_only, ..ShareOptions::default() })
}

/// Moves the session to a new server, as a migration does. `between` runs while neither serves.
fn migrate(client: &mut Client, between: impl FnOnce(&mut Client)) {
    let saved = quoll_base::snapshot::SavedState::new(1, &client.driver.save());
    client.driver.end_session();
    between(client);
    client.driver = Server::start_server(client.options.clone(), TIGHT_LIMITS);
    client.driver.restore(saved.decode(1).unwrap());
    client.driver.take_locks();
}
