//! The command line of `quoll run`.

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use lexopt::prelude::*;
use quoll_vmm::Accel;
use quoll_vmm::run::{Guest, GuestBuilder};

use crate::tool::{self, Result};

pub(crate) const USAGE: &str = "\
usage: quoll run [OPTION...] [--] COMMAND [ARG...]

--kernel K          a kernel, a build tree or an unpacked package; by default the host's
--append TEXT       further options for the kernel
--root DIR|IMAGE    the guest's files, which stay as they are; by default the host's
--share HOST:GUEST[:ro]
                    a folder that the guest really writes to, unless it is ro
--net               a user network
-m, --memory SIZE   the RAM, in MiB or with a suffix such as G; 1G by default
--cpus N            the vCPUs; 1 by default
--accel kvm|tcg     by default KVM where it works
--timeout SECONDS   give up after this long, with status 124
-e, --env NAME[=VALUE]
                    set a variable, or pass the host's on
-C, --cwd DIR       the folder to start in
--warm              start from a cached snapshot, which the first such run makes
--sandbox on|off    whether this process confines itself; on by default
";

pub(super) struct Settings {
    pub(super) guest: GuestBuilder,
    pub(super) is_confined: bool,
    pub(super) timeout: Option<Duration>,
    pub(super) variables: Vec<(OsString, OsString)>,
    pub(super) folder: PathBuf,
    pub(super) program: OsString,
    pub(super) arguments: Vec<OsString>,
}

fn share(guest: GuestBuilder, text: &OsStr) -> GuestBuilder {
    let bytes = text.as_bytes();
    let paths = bytes.strip_suffix(b":ro").or(bytes.strip_suffix(b":rw")).unwrap_or(bytes);
    // The host's path may hold a colon too. One path alone is the same on both sides.
    let (host, inside) = match paths.iter().rposition(|it| *it == b':') {
        Some(at) => {
            (OsStr::from_bytes(&paths[..at]), PathBuf::from(OsStr::from_bytes(&paths[at + 1..])))
        }
        None => (
            OsStr::from_bytes(paths),
            std::path::absolute(OsStr::from_bytes(paths)).unwrap_or_default(),
        ),
    };
    if bytes.ends_with(b":ro") {
        guest.share_read_only(host, inside)
    } else {
        guest.share(host, inside)
    }
}

fn variable(text: OsString) -> Option<(OsString, OsString)> {
    let bytes = text.as_bytes();
    match bytes.iter().position(|it| *it == b'=') {
        Some(at) => Some((
            OsStr::from_bytes(&bytes[..at]).into(),
            OsStr::from_bytes(&bytes[at + 1..]).into(),
        )),
        None => env::var_os(&text).map(|value| (text, value)),
    }
}

fn cache() -> Result<PathBuf> {
    let own = env::var_os("XDG_CACHE_HOME").filter(|it| !it.is_empty()).map(PathBuf::from);
    let folder = own.or_else(|| Some(env::home_dir()?.join(".cache")));
    Ok(folder.ok_or("--warm needs HOME or XDG_CACHE_HOME")?.join("quoll/warm"))
}

impl Settings {
    /// `None` asks for the help.
    pub(super) fn parse(mut parser: lexopt::Parser) -> Result<Option<Self>> {
        let (mut guest, mut timeout, mut variables, mut folder) =
            (Guest::builder().enter_sandbox(true), None, Vec::new(), PathBuf::from("."));
        let mut is_confined = true;
        let program = loop {
            guest = match parser.next()?.ok_or("no command is given; see quoll run --help")? {
                Value(program) => break program,
                Long("kernel") => guest.kernel(parser.value()?),
                Long("append") => guest.kernel_options(parser.value()?.string()?),
                Long("root") => guest.root(parser.value()?),
                Long("share") => share(guest, &parser.value()?),
                Long("net") => guest.network(true),
                Short('m') | Long("memory") => {
                    let text = parser.value()?.string()?;
                    let unit =
                        if text.ends_with(|it: char| it.is_ascii_digit()) { "M" } else { "" };
                    guest.memory_bytes(tool::size(&(text + unit))?)
                }
                Long("cpus") => guest.cpus(parser.value()?.parse()?),
                Long("accel") => guest.accel(match &*parser.value()?.string()? {
                    "kvm" => Accel::Kvm,
                    "tcg" | "soft" => Accel::Software,
                    other => Err(format!("--accel {other}: use kvm or tcg"))?,
                }),
                Long("timeout") => {
                    let seconds = Duration::try_from_secs_f64(parser.value()?.parse()?);
                    guest.boot_timeout(
                        *timeout.insert(seconds.map_err(|why| format!("--timeout: {why}"))?),
                    )
                }
                Short('e') | Long("env") => {
                    variables.extend(variable(parser.value()?));
                    guest
                }
                Short('C') | Long("cwd") => {
                    folder = parser.value()?.into();
                    guest
                }
                Long("sandbox") => {
                    is_confined = match &*parser.value()?.string()? {
                        "on" => true,
                        "off" => false,
                        other => Err(format!("--sandbox {other}: use on or off"))?,
                    };
                    guest
                }
                Long("warm") => guest.warm_start(cache()?),
                Short('h') | Long("help") => return Ok(None),
                other => Err(format!("{}; see quoll run --help", other.unexpected()))?,
            };
        };
        Ok(Some(Self {
            guest,
            is_confined,
            timeout,
            variables,
            folder,
            program,
            arguments: parser.raw_args()?.collect(),
        }))
    }
}
