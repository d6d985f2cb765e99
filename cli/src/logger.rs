//! Messages, as single lines on standard error.

use std::io::Write;

use log::{Level, LevelFilter, Log, Metadata, Record};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// A line is dropped after this, since a device or the handling of signals waits for it.
const PATIENCE: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

struct Stderr;

pub(crate) fn install() {
    if log::set_logger(&Stderr).is_ok() {
        log::set_max_level(LevelFilter::Info);
    }
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        // That crate panics on some damage, which is caught and told as an error.
        if !panic.location().is_some_and(|place| place.file().contains("ext4-view")) {
            report(panic);
        }
    }));
}

impl Log for Stderr {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // Other crates log what a guest causes without any limit.
        metadata.target().starts_with("quoll")
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        if record.target() == quoll_api::STDOUT_TARGET {
            let _ = writeln!(std::io::stdout(), "{}", record.args());
            return;
        }
        let mut line = String::from(match record.level() {
            Level::Error => "quoll: ",
            Level::Warn => "quoll: warning: ",
            _ => "quoll: info: ",
        });
        // Names come from guests, images and peers, and must not start a line or steer a terminal.
        line += &quoll_vmm::internal::text::tame(record.args().to_string());
        let mut stderr = std::io::stderr();
        if poll(&mut [PollFd::new(&stderr, PollFlags::OUT)], Some(&PATIENCE)) != Ok(0) {
            let _ = stderr.write_all((line + "\n").as_bytes());
        }
    }

    fn flush(&self) {}
}
