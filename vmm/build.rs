//! Builds the agent of `src/run`, which needs no library in the guest or on the host.

use std::env;
use std::path::Path;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=agent");
    let variable = |name| env::var_os(name).expect("Cargo sets it");
    let options = ["panic=abort", "opt-level=s", "lto", "strip=symbols", "relocation-model=static"];
    let mut rustc = Command::new(variable("RUSTC"));
    rustc.args(["agent/main.rs", "--edition=2024", "--target"]).arg(variable("TARGET"));
    rustc.args(options.map(|it| format!("-C{it}"))).arg("-Clink-args=-nostdlib -static");
    rustc.args(env::var("RUSTC_LINKER").map(|it| format!("-Clinker={it}")));
    let status = rustc.arg("-o").arg(Path::new(&variable("OUT_DIR")).join("agent")).status();
    assert!(status.expect("rustc runs").success(), "the agent does not build");
}
