//! Links an optimised binary with `optional-code.ld`, which keeps the code of unused features out
//! of a VM's resident memory.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=optional-code.ld");
    let cargo_env = |name| env::var(name).unwrap_or_default();
    // GNU ld and LLD, one of which is the default, understand the script. gold and mold do not.
    let flags = cargo_env("CARGO_ENCODED_RUSTFLAGS");
    let has_own_linker = !cargo_env("RUSTC_LINKER").is_empty()
        || ["fuse-ld", "ld-path", "linker"].iter().any(|option| flags.contains(option));
    if cargo_env("PROFILE") == "release" && !has_own_linker {
        println!(
            "cargo::rustc-link-arg-bins=-T{}/optional-code.ld",
            cargo_env("CARGO_MANIFEST_DIR")
        );
    }
}
