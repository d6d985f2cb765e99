//! The job `share`, which works on a share with the messages that Linux sends, one at a time.
//!
//! Over 9p, those are the messages for `cache=none`. Linux 6.1 fills each read and write up to
//! `msize`, and Linux 6.12 sends a page at a time, as `piece=4096` does. Over virtio-fs, they are the
//! messages for `cache=auto` and files that the guest has not cached.

mod buffer;
mod client;
mod file_types;
mod fuse;
mod large;
mod small;

use self::client::Client;
use self::fuse::FuseClient;
use crate::arguments::Arguments;
use crate::machine::{Clock, Console, println};

const O_LARGEFILE: u32 = 0o10_0000;
/// `O_WRONLY | O_CREAT`.
const CREATE_FLAGS: u32 = O_LARGEFILE | 0o101;

/// A client that sends the messages for a program's system calls. Names are those of files in the
/// share's root, and one file is open at a time.
trait Files {
    /// Returns the number of requests so far.
    fn requests(&self) -> u64;

    /// Returns the size of a file.
    fn stat(&mut self, name: &[u8]) -> u64;

    /// Returns the size of the open file.
    fn fstat(&mut self) -> u64;

    fn open(&mut self, name: &[u8], flags: u32);

    fn close(&mut self);

    /// Writes whole sectors, which hold the pattern with the tag `tag`.
    fn write(&mut self, offset: usize, len: usize, tag: u32);

    /// Reads whole sectors, which should hold the pattern with the tag `tag`.
    fn read(&mut self, offset: usize, len: usize, tag: u32) -> usize;
}

pub(crate) fn run(arguments: &Arguments, clock: &Clock) {
    let verify = arguments.is_on("verify");
    let piece = arguments.number("piece", usize::MAX);
    if arguments.is_on("virtiofs") {
        return perform(arguments, clock, FuseClient::mount(verify, piece), |_, work, _| {
            panic!("unknown step '{work}' for virtio-fs")
        });
    }
    perform(arguments, clock, Client::mount(verify, piece), |client, work, files| match work {
        "hold" => small::hold(client, files),
        "furnish" => file_types::create_all(client),
        "describe" => file_types::describe(client),
        _ => panic!("unknown step '{work}'"),
    });
}

/// Runs and times each step of `work`. `other` runs the steps that only this protocol has.
fn perform<C: Files>(
    arguments: &Arguments,
    clock: &Clock,
    mut client: C,
    other: fn(&mut C, &str, u32),
) {
    let files = arguments.number("files", 10_000);
    let mebibytes = arguments.number("mib", 256);
    let pause = if arguments.is_on("pause") { Console::wait_for_key } else { || () };
    for work in arguments.text("work").expect("work names what to do").split(',') {
        println!("ready");
        pause();
        let elapsed = clock.start();
        let before = client.requests();
        match work {
            "write" => large::write(&mut client, mebibytes),
            "read" => large::read(&mut client, mebibytes),
            "create" => small::create(&mut client, files),
            "stat" => small::stat(&mut client, files),
            "cat" => small::cat(&mut client, files),
            _ => other(&mut client, work, files),
        }
        let nanoseconds = elapsed();
        println!("done requests={} ns={nanoseconds}", client.requests() - before);
        pause();
    }
}
