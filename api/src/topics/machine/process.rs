//! The options about the process around the machine.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use quoll_vmm::internal::confine::{self, Role};

use crate::cmdline::Phase::{Backend, Machine};
use crate::cmdline::{Opt, Setup};
use crate::error::{Result, refuse};
use crate::topics::Topic;

pub(crate) const TOPIC: Topic = Topic {
    options: &[
        Opt::new(&["S"], "", "wait for cont before booting", Machine, |setup, _| {
            set(&mut setup.machine.start_paused)
        }),
        Opt::new(
            &["nodefaults"],
            "",
            "no serial port, monitor or network card unless one is given",
            Machine,
            |setup, _| set(&mut setup.machine.no_defaults),
        ),
        Opt::new(
            &["nographic"],
            "",
            "the serial port and the monitor on this terminal; Ctrl-a h helps",
            Machine,
            |setup, _| set(&mut setup.machine.no_graphic),
        ),
        Opt::new(&["display"], "none", "no display", Machine, |setup, value| {
            if value != "none" {
                refuse!("Quoll has no display; use -display none or -nographic");
            }
            set(&mut setup.machine.no_display)
        }),
        Opt::new(
            &["daemonize"],
            "",
            "go into the background once the VM is ready",
            Machine,
            |setup, _| set(&mut setup.machine.is_daemon),
        ),
        Opt::new(&["pidfile"], "FILE", "write the process's ID", Backend, pid_file),
    ],
    ..Topic::EMPTY
};

fn set(flag: &mut bool) -> Result<()> {
    *flag = true;
    Ok(())
}

/// Locked while the VM lives, and removed at its end.
pub(super) struct PidFile {
    path: PathBuf,
    _lock: File,
}

fn pid_file(setup: &mut Setup, path: &OsStr) -> Result<()> {
    let mut file = File::options().write(true).create(true).truncate(false).open(path)?;
    if rustix::fs::fcntl_lock(&file, rustix::fs::FlockOperation::NonBlockingLockExclusive).is_err()
    {
        refuse!("cannot lock the file: another VM is running with it");
    }
    // It may be a device or a pipe.
    let is_regular = file.metadata()?.is_file();
    if is_regular {
        file.set_len(0)?;
    }
    file.write_all(format!("{}\n", std::process::id()).as_bytes())?;
    let path = std::path::absolute(path)?;
    is_regular.then(|| confine::grant_removal(Role::Control, &path));
    setup.inventory.machine.pid_file =
        is_regular.then_some(()).map(|()| PidFile { path, _lock: file });
    Ok(())
}

impl Drop for PidFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.path);
    }
}
