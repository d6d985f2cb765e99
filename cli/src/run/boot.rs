//! Boots the guest of `quoll run`, with its container image, console log, monitors and debugger.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::time::{Duration, Instant};

use quoll_api::{Invocation, Plan, Servers};
use quoll_base::confine::{Role, SandboxContext};
use quoll_base::thread::Thread;
use quoll_vmm::container::{ContainerImage, ImageCache};
use quoll_vmm::run::{Guest, GuestBuilder};
use quoll_vmm::{RunState, Sandbox, SeccompProfile};

use super::settings::Settings;
use crate::tool::Result;

/// The time between two checks of whether gdb has resumed the guest.
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// A guest that is ready for its command. The fields are dropped in this order, so that the others
/// see the VM end.
pub(super) struct Booted {
    pub(super) guest: Guest,
    /// Whether the VM has waited for a debugger or a monitor to start it.
    pub(super) has_waited: bool,
    _servers: Option<Servers>,
    _tee: Option<Thread>,
}

/// Sets the root. A container image is pulled here, so that its progress can be shown.
fn set_root(builder: GuestBuilder, root: &Path) -> Result<GuestBuilder> {
    let Some(reference) = ContainerImage::reference_for_root(root) else {
        return Ok(builder.root(root));
    };
    let cache = ImageCache::new()?;
    // The pull runs outside the sandbox, which would keep it from reaching the registry.
    let pull = || crate::image::open_with_progress(&cache, reference.as_os_str());
    Ok(builder.container(SandboxContext::default().in_scope(pull)?))
}

/// Starts a thread that copies what is written to the returned pipe to both a file and standard
/// error.
fn start_tee(path: &Path) -> Result<(Thread, PipeWriter)> {
    let mut file =
        File::create(path).map_err(|error| format!("--console {}: {error}", path.display()))?;
    let (mut reader, writer) = io::pipe()?;
    let copy = move || {
        let mut buffer = [0; 4096];
        let mut is_file_usable = true;
        while let Ok(len @ 1..) = reader.read(&mut buffer) {
            if is_file_usable && let Err(error) = file.write_all(&buffer[..len]) {
                log::warn!("cannot write the console's log, so logging stops: {error}");
                is_file_usable = false;
            }
            _ = io::stderr().write_all(&buffer[..len]);
        }
    };
    Ok((Thread::spawn("console", Role::Device, copy)?, writer))
}

/// Parses the options for the VM. Returns `None` if there are none.
fn vm_plan(settings: &Settings) -> Result<Option<Plan>> {
    let gdb = settings.gdb.iter().flat_map(|address| ["-gdb".into(), address.clone()]);
    let options = Vec::from_iter(settings.vm_options.iter().cloned().chain(gdb));
    if options.is_empty() {
        return Ok(None);
    }
    match Invocation::parse(options).map_err(|error| format!("--vm: {error}"))? {
        Invocation::Launch(plan) => Ok(Some(plan)),
        _ => Err("--vm: this option starts no VM; give it to quoll itself".into()),
    }
}

/// Pauses the guest until gdb resumes it. Returns false if the `timeout` expires first.
pub(super) fn wait_for_debugger(guest: &Guest, address: &OsStr, timeout: Duration) -> Result<bool> {
    let start = Instant::now();
    guest.vm().pause()?;
    let address = address.display();
    log::info!("the guest has booted; attach gdb to {address}, and `continue` to run the command");
    while guest.vm().state() == RunState::Paused {
        if start.elapsed() > timeout {
            return Ok(false);
        }
        std::thread::sleep(POLL_INTERVAL);
    }
    Ok(true)
}

/// Boots the guest. This thread enters the `sandbox` before the guest's first instruction.
pub(super) fn boot(settings: &Settings, sandbox: Option<&Sandbox>) -> Result<Booted> {
    let plan = vm_plan(settings)?;
    let mut builder = settings.guest.clone();
    if let Some(root) = &settings.root {
        builder = set_root(builder, root)?;
    }
    // The thread ends when the last copy of the pipe is closed, so it is dropped after them.
    let mut tee = None;
    let mut tee_pipe = None;
    match (&settings.console, settings.is_verbose) {
        (Some(path), true) => {
            let (thread, pipe) = start_tee(path)?;
            builder = builder.console_log(format!("/proc/self/fd/{}", pipe.as_raw_fd()));
            (tee, tee_pipe) = (Some(thread), Some(pipe));
        }
        (Some(path), false) => builder = builder.console_log(path),
        (None, true) => builder = builder.console_log("/dev/stderr"),
        (None, false) => {}
    }

    let mut pending = None;
    let booting = builder.build_with(|vm| -> Result<_> {
        let Some(plan) = &plan else { return Ok(vm) };
        // The sockets of a failed warm start must be closed before they are opened again.
        pending = None;
        let (vm, servers) = plan.extend(vm)?;
        pending = Some(servers);
        Ok(vm)
    })?;
    drop(tee_pipe);
    let starts_paused = pending.as_ref().is_some_and(|servers| servers.starts_paused());
    let servers = pending.map(|servers| servers.start(booting.vm())).transpose()?;
    if let Some(sandbox) = sandbox {
        sandbox.enter(SeccompProfile::Run)?;
    }
    if !starts_paused {
        booting.vm().resume()?;
    }
    let guest = booting.wait()?;

    for (asked, rule) in settings.forwards.iter().zip(guest.forwarded_ports()) {
        if asked.host.port() == 0 {
            log::info!("{} is forwarded to the guest's port {}", rule.host, rule.guest.port());
        }
    }
    Ok(Booted { guest, has_waited: starts_paused, _servers: servers, _tee: tee })
}
