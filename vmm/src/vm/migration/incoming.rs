//! The target of a migration, which receives the stream and restores the guest from it.
//!
//! Over a socket, the guest runs only after the source has sent the Go record.

use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::atomic::Ordering;

use super::endpoint::Channel;
use super::{Endpoint, Migration};
use crate::error::{Context, ErrorKind, Result};
use crate::memory::put_page;
use crate::snapshot::{self, Description, Kind, Layout, Origin, Reader, Writer, state_error};
use crate::vm::control::Control;
use crate::{RunState, Snapshot};

/// Runs an incoming migration on the migration thread.
pub(super) fn run(control: &Control, migration: &Migration, from: Endpoint) {
    // The machine's lock is held until the migration has been registered.
    drop(control.machine.lock());
    let path = from.regular_file().cloned();
    let arrived = from.open(migration, false).and_then(|channel| {
        migration.begin();
        // Reading anything but a regular file means waiting for a peer.
        if !channel.kind.is_file() {
            migration.confirm_start();
        }
        let name = channel.name.clone();
        receive(control, migration, channel, path.as_deref()).map_err(|error| match name {
            Some(name) => error.about(name),
            None => error,
        })
    });
    if !migration.has_started() {
        // Nothing has changed, so the caller gets the error and may try another source.
        return migration.end(arrived.map(drop));
    }
    let slot = &mut *control.machine.lock();
    let outcome = arrived.and_then(|was_running| {
        let machine = slot.as_mut().ok_or_else(crate::vm::control::ended)?;
        machine.devices.use_normal_image_access();
        *control.state.lock() = RunState::Paused;
        if was_running && control.migrations.runs_on_arrival.load(Ordering::SeqCst) {
            control.resume(machine)?;
        }
        Ok(())
    });
    migration.end(outcome.clone());
    // If the migration was cancelled, the VM is already being ended for another reason.
    if let (Err(error), Ok(())) = (outcome, migration.check_cancelled()) {
        control.end(slot, Err(error));
    }
}

/// Restores the guest from a snapshot file or a stream. Returns whether it was running at the
/// source. `path` is that of the channel, if it is a file with a name.
fn receive(
    control: &Control,
    migration: &Migration,
    channel: Channel<'_>,
    path: Option<&Path>,
) -> Result<bool> {
    let at_start = channel.kind.is_file() && rustix::fs::tell(&channel.file) == Ok(0);
    if at_start && let Some(snapshot) = Snapshot::from_file(channel.file.clone(), path)? {
        return control.with_machine(|machine| {
            snapshot.grow_overlays(machine)?;
            snapshot.check(machine, false)?;
            machine.devices.activate()?;
            migration.confirm_start();
            snapshot.apply(machine, false).map(|()| snapshot.was_running())
        });
    }
    let mut replies = channel.kind.is_socket().then(|| Writer::new(&channel));
    let received = receive_stream(control, migration, &channel, &mut replies);
    if let (Err(error), Some(replies)) = (&received, &mut replies) {
        // The source may be gone.
        _ = replies.send(Kind::Refuse, &error.to_string());
    }
    received
}

/// Restores the guest from a stream. `replies` is the return path to the source, if there is one.
fn receive_stream<'a>(
    control: &Control,
    migration: &Migration,
    channel: &'a Channel<'a>,
    replies: &mut Option<Writer<&'a Channel<'a>>>,
) -> Result<bool> {
    let mut reader = Reader::new(channel);
    if reader.preamble()? != Layout::Stream {
        return Err(state_error(
            "the snapshot has the mapped layout, so it must be given as a file",
        ));
    }
    let description: Description = reader.expect(Kind::Description)?;
    match (&description.origin, &replies) {
        (Origin::Copy, _) => *replies = None,
        (Origin::Migration, Some(_)) => {}
        _ => {
            return Err(state_error("this kind of snapshot cannot be restored from this endpoint"));
        }
    }
    let mut send_accept =
        || replies.as_mut().map_or(Ok(()), |writer| writer.send(Kind::Accept, &()));
    let (memory, drives) = control.with_machine(|machine| {
        description.check(&machine.describe_as_target())?;
        machine.ram.backing.check_exclusive()?;
        migration.confirm_start();
        machine
            .ram
            .backing
            .clear(&machine.ram.memory)
            .context(ErrorKind::State, "cannot clear the RAM")?;
        Ok((machine.ram.memory.clone(), machine.drives_in_snapshot_order()))
    })?;
    send_accept()?;
    let state = snapshot::read_body(
        &mut reader,
        |gpa, page| put_page(&memory, gpa, page),
        |record| snapshot::restore_overlay(&description, &drives, record),
    )?;
    control.with_machine(|machine| {
        machine.check_can_restore(&description, &state)?;
        machine.restore(&description, &state)
    })?;
    if matches!(description.origin, Origin::Migration) {
        send_accept()?;
        reader
            .expect::<()>(Kind::Go)
            .map_err(|error| error.about("the source has not handed the guest over"))?;
    }
    control.with_machine(|machine| machine.devices.activate())?;
    // A source that does not receive this last Accept stays paused.
    _ = send_accept();
    Ok(state.was_running)
}
