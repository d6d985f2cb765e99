//! NBD: each end against QEMU's tools, the two together, and each against a peer that misbehaves.

#![cfg(test)]

mod bad_client;
mod bad_server;
mod client;
mod fuzz;
#[expect(dead_code, reason = "the tests of images use the rest")]
#[path = "../images/judge.rs"]
mod judge;
mod peers;
mod server;

#[test]
fn bad_peers_are_met_with_memory_and_time_capped() {
    quoll_fuzz::rerun_capped(&["bad_client::", "bad_server::"], 1024);
}
