//! `quoll kernel`, which puts a distribution's kernel into the cache for `quoll run`, on a host that
//! has none in `/boot`. It needs no privileges.

mod download;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use lexopt::prelude::*;
use quoll_boot::kernel::{Kernel, cache_directory};

use crate::tool::{self, Result};

pub(crate) const COMMANDS: [&str; 2] = ["fetch", "unpack"];

pub(crate) const USAGE: &str = "\
usage: quoll kernel fetch [PACKAGE]
       quoll kernel unpack FILE...

Puts a kernel and its modules into $XDG_CACHE_HOME/quoll/kernel, in place of any that is there.
`quoll run` uses that kernel if it can read none in /boot. Nothing is installed, so this needs no root.

fetch [PACKAGE]     download the distribution's kernel for VMs, or this package, with apt;
                    with another package manager, print the steps
unpack FILE...      unpack the .deb, .rpm, .apk or .pkg.tar files of one kernel
";

const HINT: &str = "`quoll kernel --help` shows the usage";

/// Runs a program to its end, and returns its standard output. Its messages go to standard error.
fn output_of(command: &mut Command) -> Result<Vec<u8>> {
    let name = command.get_program().display().to_string();
    let output = command.env("LC_ALL", "C").stderr(Stdio::inherit()).output();
    let output = output.map_err(|error| format!("cannot run {name}: {error}"))?;
    if !output.status.success() {
        return Err(format!("{name} has failed ({})", output.status).into());
    }
    Ok(output.stdout)
}

/// Returns the path of a program in `PATH`, or in the directories for root's programs.
fn find_program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories = std::env::split_paths(&path).chain(["/usr/sbin", "/sbin"].map(PathBuf::from));
    directories.map(|directory| directory.join(name)).find(|path| path.is_file())
}

/// Extracts the files of a package into `tree`, with the tools of the package's own distribution.
fn extract(package: &Path, tree: &Path) -> Result<()> {
    let file = File::open(package)?;
    let mut tar = Command::new("tar");
    tar.args(["-x", "--no-same-owner", "-C"]).arg(tree);
    match package.extension().and_then(OsStr::to_str) {
        Some("deb") => output_of(Command::new("dpkg-deb").arg("-x").args([package, tree]))?,
        Some("rpm") => {
            let converter =
                Command::new("rpm2archive").arg("-").stdin(file).stdout(Stdio::piped()).spawn();
            let mut converter =
                converter.map_err(|error| format!("cannot run rpm2archive: {error}"))?;
            let extracted =
                output_of(tar.arg("-z").stdin(converter.stdout.take().ok_or("no pipe")?));
            // The command holds the pipe, on which the converter would otherwise block.
            drop(tar);
            converter.wait()?;
            extracted?
        }
        _ => output_of(tar.arg("-f").arg(package))?,
    };
    Ok(())
}

/// Writes the indexes that loading a module on demand needs, which no package contains.
fn index_modules(tree: &Path, kernel: &Kernel) -> Result<()> {
    let is_own = |modules: &quoll_boot::kernel::Modules| {
        modules.directory().is_some_and(|path| path.starts_with(tree))
    };
    let Some(modules) = kernel.modules()?.filter(is_own) else {
        return Err(
            "the packages have a kernel, but not its modules; add the one that has them".into()
        );
    };
    let Some(depmod) = find_program("depmod") else { return Ok(modules.write_indexes()?) };
    // depmod looks in one of these two, depending on its version.
    for (link, target) in
        [("lib/modules", "../usr/lib/modules"), ("usr/lib/modules", "../../lib/modules")]
    {
        let link = tree.join(link);
        if !link.exists() {
            fs::create_dir_all(link.parent().unwrap_or(tree))?;
            std::os::unix::fs::symlink(target, link)?;
        }
    }
    output_of(Command::new(depmod).arg("-b").arg(tree).arg(&kernel.release)).map(drop)
}

fn remove_tree(path: &Path) -> io::Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

/// Unpacks `packages` in the directory `work`, and then moves the result to `target`.
fn unpack(packages: &[PathBuf], work: &Path, target: &Path) -> Result<String> {
    let tree = work.join("tree");
    fs::create_dir(&tree)?;
    for package in packages {
        extract(&std::path::absolute(package)?, &tree)
            .map_err(|error| format!("{}: {error}", package.display()))?;
    }
    let kernel =
        Kernel::find(Some(&tree)).map_err(|_| "the packages contain no x86-64 Linux kernel")?;
    index_modules(&tree, &kernel)?;
    if target.exists() {
        fs::rename(target, work.join("old"))?;
    }
    fs::rename(tree, target)?;
    Ok(kernel.release)
}

/// Replaces the cache's kernel with the one in the packages that `get_packages` returns, given a
/// directory for its own files. A failure leaves the old kernel in place.
fn replace_kernel(get_packages: impl FnOnce(&Path) -> Result<Vec<PathBuf>>) -> Result<ExitCode> {
    let target =
        std::path::absolute(cache_directory().ok_or("the cache needs HOME or XDG_CACHE_HOME")?)?;
    let work = target.with_extension("partial");
    let prepare = || {
        fs::create_dir_all(target.parent().unwrap_or(&target))?;
        let lock = File::create(target.with_extension("lock"))?;
        lock.lock()?;
        // An interrupted run may have left this.
        remove_tree(&work)?;
        fs::create_dir(&work).map(|()| lock)
    };
    let _lock = prepare().map_err(|error| format!("{}: {error}", target.display()))?;
    let release = get_packages(&work).and_then(|packages| unpack(&packages, &work, &target));
    _ = remove_tree(&work);
    tool::print(&format!("Linux {} is in {}\n", release?, target.display()))
}

/// Runs `quoll kernel` with the arguments that follow `kernel`.
pub(crate) fn run(mut parser: lexopt::Parser) -> Result<ExitCode> {
    let mut words = Vec::new();
    while let Some(argument) = parser.next()? {
        match argument {
            Value(word) => words.push(word),
            Short('h') | Long("help") => return tool::print(USAGE),
            other => Err(format!("{}; {HINT}", other.unexpected()))?,
        }
    }
    match words.split_first().map(|(command, rest)| (command.to_str(), rest)) {
        Some((Some("fetch"), package @ ([] | [_]))) => {
            let package = package.first().map(|name| name.to_string_lossy());
            replace_kernel(|work| download::download(package.as_deref(), work))
        }
        Some((Some("unpack"), files @ [_, ..])) => {
            replace_kernel(|_| Ok(files.iter().map(PathBuf::from).collect()))
        }
        _ => Err(format!("expected fetch [PACKAGE] or unpack FILE...; {HINT}").into()),
    }
}
