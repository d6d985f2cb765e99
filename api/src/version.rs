//! What Quoll calls itself.

use crate::wire::object;

/// The QEMU release whose interface Quoll follows. Clients choose their options by it.
pub(crate) const QEMU: [u32; 3] = [8, 2, 0];

/// What stands where QEMU names its distribution's package.
pub(crate) const PACKAGE: &str = concat!("compatible; Quoll ", env!("CARGO_PKG_VERSION"));

pub(crate) fn banner() -> String {
    let [major, minor, micro] = QEMU;
    format!("QEMU emulator version {major}.{minor}.{micro} ({PACKAGE})\n")
}

object! {
    pub(crate) struct Triple { micro: u32, minor: u32, major: u32, }
    pub(crate) struct VersionInfo { qemu: Triple, package: String, }
}

pub(crate) fn info() -> VersionInfo {
    let [major, minor, micro] = QEMU;
    VersionInfo { qemu: Triple { micro, minor, major }, package: PACKAGE.into() }
}
