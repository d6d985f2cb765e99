//! QEMU's limit on the events that a guest can cause at will: one a second for each subject.
//!
//! The first goes at once. Of those that follow within the second, the newest goes at its end.

#[cfg(test)]
mod tests;

use std::time::{Duration, Instant, SystemTime};

use crate::wire::Json;

const PERIOD: Duration = Duration::from_secs(1);

/// An event on its way to a client.
pub(super) struct Announcement {
    pub(super) name: &'static str,
    pub(super) time: SystemTime,
    pub(super) data: Json,
}

/// An event's name, and the device that it is about.
type Subject = (&'static str, Option<Json>);

impl Announcement {
    /// `None` for an event without a limit.
    fn subject(&self) -> Option<Subject> {
        let device = match self.name {
            // A client must learn of each stop, and a stopped guest causes no more.
            "BLOCK_IO_ERROR" if self.data.get("action") == Some(&"stop".into()) => return None,
            "BLOCK_IO_ERROR" => self.data.get("qom-path"),
            "VSERPORT_CHANGE" => self.data.get("id"),
            "BALLOON_CHANGE" | "WATCHDOG" => None,
            _ => return None,
        };
        Some((self.name, device.cloned()))
    }
}

/// The second after an event.
struct Quiet {
    subject: Subject,
    until: Instant,
    held: Option<Announcement>,
}

#[derive(Default)]
pub(super) struct Pacer(Vec<Quiet>);

impl Pacer {
    /// Returns the event if it may go now. Call [`take_due`](Self::take_due) first.
    pub(super) fn admit(&mut self, event: Announcement, now: Instant) -> Option<Announcement> {
        let Some(subject) = event.subject() else { return Some(event) };
        if let Some(quiet) = self.0.iter_mut().find(|quiet| quiet.subject == subject) {
            quiet.held = Some(event);
            return None;
        }
        self.0.push(Quiet { subject, until: now + PERIOD, held: None });
        Some(event)
    }

    /// When the first held event may go.
    pub(super) fn next_due(&self) -> Option<Instant> {
        self.0.iter().filter(|quiet| quiet.held.is_some()).map(|quiet| quiet.until).min()
    }

    /// The held events whose time has come.
    pub(super) fn take_due(&mut self, now: Instant) -> Vec<Announcement> {
        let over: Vec<_> = self.0.extract_if(.., |quiet| quiet.until <= now).collect();
        over.into_iter().filter_map(|quiet| self.admit(quiet.held?, now)).collect()
    }
}
