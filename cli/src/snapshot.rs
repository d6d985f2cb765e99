//! `quoll snapshot`: lists, verifies and flattens the chain of a snapshot file.

use std::ffi::OsString;
use std::iter::successors;
use std::os::unix::fs::MetadataExt;
use std::process::ExitCode;

use lexopt::prelude::*;
use quoll_base::text::escape_untrusted;
use quoll_vmm::Snapshot;

use crate::tool::{Result, print};

pub(crate) const HELP: &str = "\
usage: quoll snapshot COMMAND FILE...

chain FILE          list FILE and the ancestors that it needs, with the KiB that each takes
verify FILE         verify the checksums of FILE and its ancestors
flatten FILE [OUTPUT]
                    merge FILE and its ancestors into one file, by default in place of FILE
";
pub(crate) const COMMANDS: [&str; 3] = ["chain", "verify", "flatten"];

pub(crate) fn run(mut parser: lexopt::Parser) -> Result<ExitCode> {
    let mut operands: Vec<OsString> = Vec::new();
    while let Some(argument) = parser.next()? {
        match argument {
            Value(operand) => operands.push(operand),
            Short('h') | Long("help") => return print(HELP),
            other => Err(format!("{}; see quoll snapshot --help", other.unexpected()))?,
        }
    }
    match &operands[..] {
        [command, file] if command == "chain" => return print(&chain(Snapshot::open(file)?)?),
        [command, file] if command == "verify" => {
            let verified = Snapshot::open(file)?.verify();
            verified.map_err(|error| format!("{}: {error}", file.display()))?;
        }
        [command, file] if command == "flatten" => _ = Snapshot::open(file)?.save(file)?,
        [command, file, output] if command == "flatten" => {
            _ = Snapshot::open(file)?.save(output)?
        }
        _ => Err(
            "expected chain FILE, verify FILE or flatten FILE [OUTPUT]; see quoll snapshot --help",
        )?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Formats a snapshot's chain as `du` would, the newest file first.
fn chain(newest: Snapshot) -> Result<String> {
    let mut text = String::new();
    for snapshot in successors(Some(newest), Snapshot::parent) {
        let Some(path) = snapshot.path() else { continue };
        let kib = path.metadata()?.blocks().div_ceil(2);
        text += &format!("{kib}\t{}\n", escape_untrusted(path));
    }
    Ok(text)
}
