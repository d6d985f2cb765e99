//! The source of a pre-copy migration.
//!
//! The source sends the RAM in rounds while the guest runs: first all used pages, and then those in
//! the dirty log. When the rest fits into the downtime limit, it pauses the guest, quiesces the
//! devices and sends the rest. Once the target has accepted all of that, the source inactivates its
//! images and sends the Go record. From then on, it resumes the guest by itself only if the target
//! refuses.

use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use quoll_base::memory::Memory;
use quoll_base::poll::{readable, wait};

use super::endpoint::Channel;
use super::{Endpoint, Migration};
use crate::RunState;
use crate::error::Result;
use crate::machine::Machine;
use crate::memory::{PAGE, PAGE_LEN, PageSet};
use crate::snapshot::{
    self, AtomicFile, Kind, Layout, MAX_PAGES_PER_RECORD, Origin, PageEncoder, Reader, Writer,
    state_error,
};
use crate::vm::control::{Control, ended};

/// The amount of dirty RAM below which another round would not shorten the downtime.
const MIN_DIRTY_BYTES: u64 = 64 * PAGE;

/// Runs an outgoing migration on the migration thread.
pub(super) fn run(control: &Control, migration: &Migration, to: Endpoint) {
    // The machine's lock is held until the migration has been registered.
    drop(control.machine.lock());
    let outcome = match to.regular_file() {
        Some(path) => to_file(control, migration, path),
        None => control
            .with_machine(|machine| control.check_can_save(machine))
            .and_then(|()| if to.is_command() { unmap_snapshot(control) } else { Ok(()) })
            .and_then(|()| to.open(migration, true))
            .and_then(|channel| to_channel(control, migration, channel)),
    };
    // This fails only if the VM has ended, and then there is no dirty tracking left to stop.
    _ = control.with_vcpus_stopped(|machine| {
        machine.ram.stop_dirty_tracking(&*machine.accelerator);
        Ok(())
    });
    migration.end(outcome);
}

/// Copies the guest's RAM and overlays out of the snapshot file that they are read from, since a
/// command such as `cat >FILE` may truncate that very file.
fn unmap_snapshot(control: &Control) -> Result<()> {
    let mut slot = control.machine.lock();
    let machine = slot.as_ref().ok_or_else(ended)?;
    for drive in machine.devices.drives().iter().filter(|drive| drive.is_temporary()) {
        drive.change(quoll_block::Image::copy_saved_overlay)?;
    }
    if !machine.ram.backing.maps_snapshot() {
        return Ok(());
    }
    control.while_frozen(&mut slot, |machine, _| machine.ram.unmap_snapshot(&*machine.accelerator))
}

/// Writes a snapshot file, with the guest paused throughout.
fn to_file(control: &Control, migration: &Migration, path: &Path) -> Result<()> {
    let mut slot = control.machine.lock();
    let machine = slot.as_ref().ok_or_else(ended)?;
    control.check_can_save(machine)?;
    machine.check_can_replace(path)?;
    let new_file = AtomicFile::create(path)?;
    // A quit has to wait for the machine's lock anyway, so cancelling would only lose the guest.
    migration.delays_quit.store(true, Ordering::SeqCst);
    migration.begin();
    migration.confirm_start();
    let [ram, rest] = control.hand_over(&mut slot, |machine, was_running| {
        new_file.fill(|file| {
            control
                .write_snapshot(machine, was_running, file)
                .and_then(|sizes| migration.commit().map(|()| sizes))
        })
    })?;
    drop(slot);
    migration.update(|progress| {
        progress.bytes = ram + rest;
        progress.downtime_bytes = ram + rest;
        progress.data_pages = ram / PAGE;
        progress.rounds = 1;
        progress.downtime = migration.start.elapsed();
    });
    Ok(())
}

/// Streams the guest over a channel: pre-copy first, and then stop-and-copy.
fn to_channel(control: &Control, migration: &Migration, channel: Channel<'_>) -> Result<()> {
    migration.confirm_start();
    let replies = channel.kind.is_socket().then(|| Reader::new(&channel));
    let memory = control.with_machine(|machine| Ok(machine.ram.memory.clone()))?;
    let writer = Writer::new(&channel);
    let encoder = PageEncoder::default();
    let mut sender =
        Sender { control, migration, channel: &channel, memory, writer, replies, encoder };
    let pages = sender
        .begin()
        .and_then(|()| sender.precopy())
        .map_err(|error| sender.prefer_refusal(error))?;

    let mut slot = control.machine.lock();
    let start = Instant::now();
    let sent = sender.writer.bytes;
    control.while_frozen(&mut slot, |machine, was_running| {
        sender.stop_and_copy(machine, pages, was_running)
    })?;
    drop(slot);
    let bytes = sender.writer.bytes;
    migration.update(|progress| {
        progress.downtime = start.elapsed();
        progress.bytes = bytes;
        progress.downtime_bytes = bytes - sent;
    });
    channel.finish().map_err(after_commit)
}

/// Marks an error that came after the commit, when the target may already be running the guest.
fn after_commit(error: crate::Error) -> crate::Error {
    error.with_hint("the guest may run elsewhere now, so it stays paused here")
}

struct Sender<'a> {
    control: &'a Control,
    migration: &'a Migration,
    channel: &'a Channel<'a>,
    memory: Memory,
    writer: Writer<&'a Channel<'a>>,
    /// The return path from the target, which only a socket has.
    replies: Option<Reader<&'a Channel<'a>>>,
    encoder: PageEncoder,
}

impl Sender<'_> {
    /// Reads the target's Accept, or the reason in its Refuse. Without a return path, this succeeds
    /// at once.
    fn read_accept(&mut self) -> Result<Result<(), String>> {
        self.channel.start_reply_timeout();
        let reply =
            self.replies.as_mut().map_or(Ok(Ok(())), |reader| reader.read_reply(Kind::Accept));
        reply.map_err(|error| error.about("no reply from the target"))
    }

    fn await_accept(&mut self) -> Result<()> {
        self.read_accept()?.map_err(refused)
    }

    /// Returns the target's reason in place of `error`, if it has sent one. A target that fails
    /// sends a Refuse before it closes the channel.
    fn prefer_refusal(&mut self, error: crate::Error) -> crate::Error {
        let has_reply = wait(&[readable(Some(self.channel.file.as_fd()))], Some(Duration::ZERO))[0];
        if has_reply && let Ok(Err(why)) = self.read_accept() {
            return refused(why);
        }
        error
    }

    /// Sends the machine's description, and waits for the target to accept it.
    fn begin(&mut self) -> Result<()> {
        let origin = if self.replies.is_some() { Origin::Migration } else { Origin::Copy };
        let mut description = self.control.with_machine(|machine| Ok(machine.describe(origin)))?;
        // The guest is still writing to its images, so their modification times would be stale.
        for disk in &mut description.disks {
            disk.file = None;
        }
        self.writer.preamble(Layout::Stream)?;
        self.writer.send(Kind::Description, &description)?;
        self.await_accept().map(|()| self.migration.begin())
    }

    /// Sends one round of pages. With `is_paced`, it keeps to the bandwidth limit.
    fn send(&mut self, pages: &PageSet, is_first_pass: bool, is_paced: bool) -> Result<()> {
        let mut remaining = pages.bytes();
        let mut due = Instant::now();
        let mut rest = pages.iter().peekable();
        self.migration.update(|progress| {
            progress.rounds += 1;
            progress.remaining_bytes = remaining;
        });
        while rest.peek().is_some() {
            self.migration.check_cancelled()?;
            let bandwidth = self.control.migrations.limits.lock().bandwidth;
            let rate = (is_paced && bandwidth > 0).then_some(bandwidth);
            // A record holds at most a tenth of a second's worth, so that a new limit soon takes
            // effect.
            let count = rate
                .and_then(|rate| usize::try_from(rate / 10).ok())
                .map_or(MAX_PAGES_PER_RECORD, |bytes| bytes / PAGE_LEN)
                .clamp(1, MAX_PAGES_PER_RECORD);
            let before = self.writer.bytes;
            self.encoder.write(
                &mut self.writer,
                &self.memory,
                rest.by_ref().take(count),
                is_first_pass,
            )?;
            remaining = remaining.saturating_sub(count as u64 * PAGE);
            self.migration.update(|progress| {
                progress.bytes = self.writer.bytes;
                progress.remaining_bytes = remaining;
                progress.data_pages = self.encoder.data_pages;
                progress.zero_pages = self.encoder.zero_pages;
            });
            if let Some(rate) = rate {
                let budget =
                    Duration::from_secs_f64((self.writer.bytes - before) as f64 / rate as f64);
                due = Instant::now().max(due + budget.min(Duration::from_secs(1)));
                let pause = due.saturating_duration_since(Instant::now());
                wait(&[readable(Some(self.migration.cancel_event.as_fd()))], Some(pause));
            }
        }
        Ok(())
    }

    /// Sends pre-copy rounds until the dirty pages fit into the downtime limit and have stopped
    /// shrinking quickly. Returns those pages.
    fn precopy(&mut self) -> Result<PageSet> {
        self.control.with_vcpus_stopped(|machine| {
            machine.ram.start_dirty_tracking(&*machine.accelerator)
        })?;
        let ram_and_drives = |machine: &mut Machine| {
            Ok((machine.ram.backing.clone(), machine.drives_in_snapshot_order()))
        };
        let (backing, mut unflushed) = self.control.with_machine(ram_and_drives)?;
        let mut pages = backing.used_pages(&self.memory);
        let mut is_first_pass = true;
        let start = Instant::now();
        loop {
            let round_start = Instant::now();
            let previous_bytes = pages.bytes();
            self.send(&pages, std::mem::take(&mut is_first_pass), true)?;
            pages = self.control.with_vcpus_stopped(|machine| {
                machine.ram.take_dirty_pages(&*machine.accelerator)
            })?;
            let bytes = pages.bytes();
            let limit = self.control.migrations.limits.lock().downtime;
            let expected_downtime =
                start.elapsed().mul_f64(bytes as f64 / self.writer.bytes.max(bytes).max(1) as f64);
            let rate =
                u128::from(bytes / PAGE) * 1_000_000 / round_start.elapsed().as_micros().max(1);
            self.migration.update(|progress| {
                progress.downtime = expected_downtime;
                progress.dirty_rate = rate.try_into().unwrap_or(0);
            });
            if bytes <= MIN_DIRTY_BYTES
                || expected_downtime <= limit && bytes > previous_bytes / 4 * 3
            {
                if unflushed.is_empty() {
                    return Ok(pages);
                }
                // The disks are flushed once beforehand, so that the downtime has little left to
                // sync.
                unflushed.drain(..).try_for_each(|drive| drive.flush())?;
            }
        }
    }

    /// Sends the last dirty pages, the overlays and the device state of a paused machine.
    fn send_rest(
        &mut self,
        machine: &Machine,
        mut pages: PageSet,
        was_running: bool,
    ) -> Result<()> {
        let state = machine.save(was_running)?;
        pages.merge(&machine.ram.take_dirty_pages(&*machine.accelerator)?);
        self.send(&pages, false, false)?;
        snapshot::write_overlays(&mut self.writer, &machine.drives_in_snapshot_order())?;
        self.writer.send(Kind::Machine, &state)?;
        if self.replies.is_some() {
            self.writer.send(Kind::End, &())?;
        }
        self.await_accept()
    }

    /// Performs the stop-and-copy phase on a paused machine, and the switchover to the target.
    fn stop_and_copy(
        &mut self,
        machine: &Machine,
        pages: PageSet,
        was_running: bool,
    ) -> Result<()> {
        self.send_rest(machine, pages, was_running).map_err(|error| self.prefer_refusal(error))?;
        machine.devices.inactivate()?;
        self.migration.commit()?;
        // If writing this record fails, the target cannot have read all of it, so the guest may
        // resume here.
        self.writer.send(if self.replies.is_some() { Kind::Go } else { Kind::End }, &())?;
        let reply = self.read_accept().map_err(after_commit);
        if !matches!(reply, Ok(Err(_))) {
            *self.control.state.lock() = RunState::HandedOver;
        }
        reply?.map_err(refused)
    }
}

fn refused(why: String) -> crate::Error {
    state_error(format_args!("the target has refused: {why:.1000}"))
}
