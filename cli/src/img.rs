//! `quoll img`, which takes qemu-img's command lines.

use std::process::ExitCode;

use crate::tool::Result;

pub(crate) fn run(_arguments: lexopt::Parser) -> Result<ExitCode> {
    Err("img: this build has no commands; use qemu-img".into())
}
