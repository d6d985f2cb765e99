//! The fsdevs by ID: the host directories that virtio-9p and virtio-fs devices share, with their
//! options.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use quoll_base::broker::Directory;
use quoll_vmm::{IdRange, SecurityModel, Share, ShareCache};

use super::backend_table::BackendTable;
use crate::error::{Result, bail};
use crate::qapi::{Parsed, enumeration, object};

/// The fsdevs by ID. Each comes with the broker's server for its directory, if a monitor has named
/// it and no sandbox grant covers it.
pub(crate) type Fsdevs = BackendTable<(FsdevOptions, Option<Directory>)>;

enumeration! {
    pub(crate) enum FsDriver { Local = "local", }
    pub(crate) enum Security {
        None = "none", Passthrough = "passthrough", Mapped = "mapped", MappedXattr = "mapped-xattr", MappedFile = "mapped-file",
    }
    /// The `multidevs` option. Inode numbers are always remapped, so `warn` has nothing to warn of.
    pub(crate) enum Multidevs { Remap = "remap", Warn = "warn", Forbid = "forbid", }
    pub(crate) enum Writeout { Immediate = "immediate", }
    /// The `cache` option. `none` is the name that `never` had in QEMU's own virtiofsd.
    pub(crate) enum Cache { Never = "never", None = "none", Auto = "auto", Always = "always", }
}

/// The permission bits of `fmode` or `dmode`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct FileMode(u32);

impl FromStr for FileMode {
    type Err = String;

    /// Parses C's decimal, octal and hexadecimal notations, as QEMU does. A number that is too
    /// large in decimal, such as 644, is read as octal.
    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let read = |digits, radix| u32::from_str_radix(digits, radix).ok().filter(|&n| n <= 0o777);
        let mode = match text.get(..2).unwrap_or(text).as_bytes() {
            b"0x" | b"0X" => read(&text[2..], 16),
            b"0o" => read(&text[2..], 8),
            [b'0', ..] => read(text, 8),
            _ => read(text, 10).or_else(|| read(text, 8)),
        };
        mode.map(Self)
            .ok_or_else(|| format!("invalid mode '{text}': expected a number from 0 to 0777"))
    }
}

impl fmt::Display for FileMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "0{:o}", self.0)
    }
}

/// The ranges of `uid-map` or `gid-map`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct IdMap(Vec<IdRange>);

impl FromStr for IdMap {
    type Err = String;

    /// Parses ranges of the form `GUEST:HOST[:COUNT]`, which are joined by `+`.
    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let parse = |range: &str| {
            let numbers: Option<Vec<u32>> = range.split(':').map(|id| id.parse().ok()).collect();
            match numbers?[..] {
                [guest, host] => Some(IdRange::new(guest, host, 1)),
                [guest, host, count] => Some(IdRange::new(guest, host, count)),
                _ => None,
            }
        };
        text.split('+').map(parse).collect::<Option<_>>().map(Self).ok_or_else(|| {
            format!("invalid ID map '{text}': expected GUEST:HOST[:COUNT], or several joined by +")
        })
    }
}

impl fmt::Display for IdMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.0.iter().map(IdRange::to_string)).join("+"))
    }
}

object! {
pub(crate) struct FsdevOptions {
    fsdriver: Option<FsDriver>,
    path: PathBuf,
    "security_model" security: Security,
    readonly: Option<bool>,
    /// the host's mode for new files, with mapped-xattr
    fmode: Option<Parsed<FileMode>>,
    /// the host's mode for new directories, with mapped-xattr
    dmode: Option<Parsed<FileMode>>,
    multidevs: Option<Multidevs>,
    writeout: Option<Writeout>,
    /// user IDs that differ between guest and host, as GUEST:HOST[:COUNT]
    "uid-map" uid_map: Option<Parsed<IdMap>>,
    /// group IDs that differ between guest and host, as GUEST:HOST[:COUNT]
    "gid-map" gid_map: Option<Parsed<IdMap>>,
    /// how long the guest may cache, with virtio-fs
    cache: Option<Cache>,
    /// whether the guest gathers writes in its cache, with virtio-fs
    writeback: Option<bool>,
    /// whether file locks stay within the guest, with virtio-fs
    "local-locks" local_locks: Option<bool>,
    /// whether the guest can set and enforce POSIX ACLs, with virtio-fs
    "posix-acl" posix_acl: Option<bool>,
}
}

impl FsdevOptions {
    /// Validates the options, and returns the share with the mount tag `tag`.
    pub(crate) fn share(&self, tag: &str) -> Result<Share> {
        let model = match self.security {
            Security::None => SecurityModel::None,
            Security::Passthrough => SecurityModel::Passthrough,
            Security::Mapped | Security::MappedXattr => SecurityModel::MappedXattr,
            Security::MappedFile => {
                bail!("security_model=mapped-file is not available; use mapped-xattr")
            }
        };
        if self.fmode.or(self.dmode).is_some() && model != SecurityModel::MappedXattr {
            bail!("fmode and dmode need security_model=mapped-xattr");
        }
        let mut share = Share::new(&self.path, tag)
            .security_model(model)
            .read_only(self.readonly.unwrap_or(false))
            .one_file_system(matches!(self.multidevs, Some(Multidevs::Forbid)))
            .write_out(self.writeout.is_some())
            .writeback(self.writeback.unwrap_or(false))
            .local_locks(self.local_locks.unwrap_or(false))
            .posix_acl(self.posix_acl.unwrap_or(false));
        if let Some(cache) = self.cache {
            share = share.cache(match cache {
                Cache::Never | Cache::None => ShareCache::Never,
                Cache::Auto => ShareCache::Auto,
                Cache::Always => ShareCache::Always,
            });
        }
        if let Some(Parsed(IdMap(ranges))) = &self.uid_map {
            share = ranges.iter().copied().fold(share, Share::map_uids);
        }
        if let Some(Parsed(IdMap(ranges))) = &self.gid_map {
            share = ranges.iter().copied().fold(share, Share::map_gids);
        }
        if let Some(Parsed(FileMode(bits))) = self.fmode {
            share = share.file_mode(bits);
        }
        if let Some(Parsed(FileMode(bits))) = self.dmode {
            share = share.directory_mode(bits);
        }
        Ok(share)
    }
}
