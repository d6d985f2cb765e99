//! Tests that play the guest's FUSE client through the virtqueues. Those of the protocol and of the
//! host's directory are in `quoll-fs`.

mod device;
mod fuzz;

use quoll_fs::fuse::wire::*;
use quoll_fs::testing::{FuseClient, FuseTransport, OnHost, TIGHT_LIMITS, fuse_body};
use quoll_fs::{Limits, SecurityModel, ShareOptions};
use rustix::io::Errno;
use zerocopy::IntoBytes;

use super::VirtioFs;
use crate::testing::Driver;

type Client = FuseClient<Driver>;

const HIGH_PRIORITY: usize = 0;
const REQUESTS: usize = 1;

impl FuseTransport for Driver {
    fn start_server(options: ShareOptions, limits: Limits) -> Self {
        Self::start(VirtioFs::with_limits(options, limits).unwrap(), u64::MAX)
    }

    fn exchange(&mut self, request: &[u8], room: usize) -> Vec<u8> {
        let queue = if room == 0 { HIGH_PRIORITY } else { REQUESTS };
        self.call(queue, &[request], &[room]).as_ref().to_vec()
    }
}
