//! A TCP peer.

use crate::arguments::Arguments;
use crate::machine::{Clock, say};

pub(crate) fn run(_: &Arguments, _: &Clock) {
    say!("failed: this job is not written yet");
}
