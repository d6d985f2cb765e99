//! Tests of the binary as its users run it, with the tiny guest and the polling guest.

#![expect(clippy::unwrap_used, reason = "helpers of tests")]

mod accel;
mod bad_input;
mod block;
mod broker;
mod chardev;
mod compatibility;
mod config;
mod console;
mod cpu;
mod differential;
mod host_devices;
mod hosts;
mod image;
mod img;
mod libvirt;
mod manual;
mod monitor;
mod nbd;
mod net;
mod net_frames;
mod on_kvm;
mod poller;
mod qmp;
mod sandbox;
mod share;
mod snapshots;
mod storage;
mod strict;
mod support;
mod user_net;
