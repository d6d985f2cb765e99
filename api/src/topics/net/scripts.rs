//! The scripts that bring a TAP up and down.

use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use quoll_vmm::internal::confine;

use crate::error::{Error, Result, refuse};

/// As in QEMU, a bare name is a file of this folder, and is not searched for.
fn locate(script: &Path) -> PathBuf {
    Path::new(".").join(script)
}

fn unrunnable(script: &Path, why: io::Error) -> Error {
    Error::new(format_args!("cannot run network script {}: {why}", script.display()))
}

fn judge(script: &Path, status: io::Result<ExitStatus>) -> Result<()> {
    match status.map_err(|why| unrunnable(script, why))? {
        status if status.success() => Ok(()),
        status => refuse!("network script {} failed with {status}", script.display()),
    }
}

pub(super) fn run(script: &Path, interface: &str) -> Result<()> {
    let mut command = Command::new(locate(script));
    command.arg(interface).stdin(Stdio::null());
    judge(script, confine::outside(move || command.status()))
}

/// Runs when it is dropped. By then the sandbox forbids starting it, so a shell waits for the word.
pub(super) struct DownScript {
    script: PathBuf,
    shell: Option<Child>,
}

impl DownScript {
    pub(super) fn new(script: PathBuf, interface: &str) -> Result<Self> {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", r#"read -r _ && exec "$0" "$1""#]).arg(locate(&script)).arg(interface);
        // It must outlive a Ctrl-C, and hold no stream of a daemon's caller open.
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
        let shell = confine::outside(move || command.spawn());
        Ok(Self { shell: Some(shell.map_err(|why| unrunnable(&script, why))?), script })
    }
}

impl Drop for DownScript {
    fn drop(&mut self) {
        let Some(mut shell) = self.shell.take() else { return };
        // If the shell is gone, its status tells.
        shell.stdin.take().map(|mut word| word.write_all(b"\n"));
        let output = shell.wait_with_output();
        for output in output.iter() {
            String::from_utf8_lossy(&output.stderr).lines().for_each(|it| log::warn!("{it}"));
        }
        _ = judge(&self.script, output.map(|it| it.status)).inspect_err(|it| log::warn!("{it}"));
    }
}
