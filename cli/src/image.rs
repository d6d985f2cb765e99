//! `quoll image`, which manages the cache of container images.

mod progress;

use std::ffi::OsString;
use std::process::ExitCode;

use lexopt::prelude::*;
use quoll_base::text::escape_untrusted;
use quoll_vmm::container::{CachedImage, ImageCache, PullPolicy};

pub(crate) use self::progress::open_with_progress;
use crate::img::human_size;
use crate::tool::{self, Result};

pub(crate) const COMMANDS: [&str; 4] = ["pull", "list", "rm", "prune"];

pub(crate) const USAGE: &str = "\
usage: quoll image COMMAND [OPTION...] [IMAGE...]

Manages the cache of container images for `quoll run --root`, in $XDG_CACHE_HOME/quoll/images.
An IMAGE is docker://NAME, oci:DIR[:TAG], oci-archive:FILE[:TAG], docker-archive:FILE[:NAME],
a tar file, or sha256:HEX for an image in the cache. For disk images, see `quoll img`.

pull IMAGE...       download or update images, unpack them, and print their digests
  --plain-http      talk to the registry without TLS
  --max-size SIZE   the limit on the unpacked size, such as 20G
  -q, --quiet       show no progress
list                list the images in the cache
  --json            as JSON, with whole digests and the paths of the disks
rm IMAGE...         remove names, and the images that are left without one
prune               remove the images without a name, and what interrupted pulls have left
  -a, --all         remove every image that no guest is using
";

const HINT: &str = "`quoll image --help` shows the usage";

/// Runs `quoll image` with the arguments that follow `image`.
pub(crate) fn run(mut parser: lexopt::Parser) -> Result<ExitCode> {
    let command = match parser.next()? {
        Some(Value(command)) => command.string()?,
        Some(Short('h') | Long("help")) => "help".into(),
        Some(other) => Err(format!("{}; {HINT}", other.unexpected()))?,
        None => Err(format!("expected pull, list, rm or prune; {HINT}"))?,
    };
    let command = match command.as_str() {
        "help" => return tool::print(USAGE),
        "ls" => "list",
        known if COMMANDS.contains(&known) => known,
        other => Err(format!("unknown command '{other}'; {HINT}"))?,
    };
    let mut cache = ImageCache::new()?.pull(PullPolicy::Always);
    let mut images = Vec::new();
    let mut is_quiet = false;
    let mut as_json = false;
    let mut prunes_all = false;
    while let Some(argument) = parser.next()? {
        match (command, argument) {
            (_, Short('h') | Long("help")) => return tool::print(USAGE),
            ("pull" | "rm", Value(image)) => images.push(image),
            ("pull", Long("plain-http")) => cache = cache.plain_http(true),
            ("pull", Long("max-size")) => {
                cache = cache.max_size(tool::size(&parser.value()?.string()?)?);
            }
            ("pull", Short('q') | Long("quiet")) => is_quiet = true,
            ("list", Long("json")) => as_json = true,
            ("prune", Short('a') | Long("all")) => prunes_all = true,
            (_, other) => Err(format!("{}; {HINT}", other.unexpected()))?,
        }
    }
    crate::signals::ignore_size_limit();
    match command {
        "list" if as_json => tool::print(&json(&cache.list()?)),
        "list" => tool::print(&table(&cache.list()?)),
        "prune" if prunes_all => tool::print(&freed(cache.prune_all()?)),
        "prune" => tool::print(&freed(cache.prune()?)),
        "rm" => for_each(&images, |image| Ok(freed(cache.remove(image)?))),
        _ => for_each(&images, |image| {
            let image =
                if is_quiet { cache.open(image) } else { open_with_progress(&cache, image) }?;
            Ok(format!("{}\n", image.digest()))
        }),
    }
}

/// Prints the result of `action` for each image. A failure does not stop the others.
fn for_each(images: &[OsString], action: impl Fn(&OsString) -> Result<String>) -> Result<ExitCode> {
    if images.is_empty() {
        return Err(format!("expected an image; {HINT}").into());
    }
    let mut status = ExitCode::SUCCESS;
    for image in images {
        if let Err(error) = action(image).and_then(|text| tool::write_stdout(&text)) {
            log::error!("{error}");
            status = ExitCode::FAILURE;
        }
    }
    Ok(status)
}

fn freed(bytes: u64) -> String {
    format!("Freed {}.\n", human_size(bytes))
}

/// Formats a row for each name. The name comes last, since it may be a long path.
fn table(images: &[CachedImage]) -> String {
    let row = |digest: &str, size: &str, in_use: &str, name: &str| {
        format!("{digest:19.19}  {size:>9}  {in_use:6}  {}\n", escape_untrusted(name))
    };
    let mut text = row("DIGEST", "SIZE", "IN USE", "NAME");
    for image in images {
        let in_use = if image.is_in_use { "yes" } else { "no" };
        let unnamed = ["<none>".to_owned()];
        for name in if image.names.is_empty() { &unnamed[..] } else { &image.names } {
            text += &row(&image.digest, &human_size(image.size), in_use, name);
        }
    }
    text
}

fn json(images: &[CachedImage]) -> String {
    let describe = |image: &CachedImage| {
        serde_json::json!({
            "digest": image.digest,
            "names": image.names,
            "disk": image.disk.to_string_lossy(),
            "size": image.size,
            "in-use": image.is_in_use,
        })
    };
    format!("{:#}\n", serde_json::Value::from_iter(images.iter().map(describe)))
}
