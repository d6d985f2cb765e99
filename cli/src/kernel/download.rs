//! Downloads a kernel's packages through the host's package manager, which verifies them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{find_program, output_of};
use crate::tool::Result;

/// The packages of the kernels for VMs: Debian's, and then Ubuntu's.
const APT_PACKAGES: [&str; 2] = ["linux-image-cloud-amd64", "linux-image-virtual"];

/// The other package managers, each with its kernel's packages, the command that downloads the
/// packages `{}`, and the files that it makes.
const MANUAL_STEPS: [(&str, &str, &str, &str); 4] = [
    ("dnf", "kernel-core kernel-modules-core", "dnf download {}", "*.rpm"),
    ("zypper", "kernel-default", "zypper --pkg-cache-dir \"$PWD\" download {}", "*/*/*.rpm"),
    ("pacman", "linux", "curl -LO \"$(pacman -Spdd {})\"", "*.pkg.tar.zst"),
    ("apk", "linux-virt", "apk fetch --no-cache {}", "*.apk"),
];

/// An apt with the host's sources, keys and proxy, but with its own package lists. A container
/// usually has none, and only root may update the host's.
struct Apt<'a> {
    directory: &'a Path,
}

impl<'a> Apt<'a> {
    fn new(directory: &'a Path) -> Result<Self> {
        fs::create_dir_all(directory.join("lists/partial"))?;
        // The host's hooks would act on the host's own files.
        fs::write(directory.join("apt.conf"), "#clear APT::Update;\n")?;
        Ok(Self { directory })
    }

    fn run(&self, program: &str, arguments: &[&str]) -> Result<String> {
        let mut command = Command::new(program);
        command.current_dir(self.directory).args(["-qq", "-c", "apt.conf"]);
        let directory = self.directory.display();
        for option in [
            &format!("Dir::State::Lists={directory}/lists"),
            &format!("Dir::Cache={directory}"),
            "Debug::NoLocking=true",
            "Acquire::Languages=none",
            // Under root, apt would change to a user who cannot write to this directory.
            "APT::Sandbox::User=root",
        ] {
            command.args(["-o", option]);
        }
        Ok(String::from_utf8_lossy(&output_of(command.args(arguments))?).into())
    }

    /// Returns `package`, and the packages that it leads to which hold a kernel or its modules.
    fn with_dependencies(&self, package: &str) -> Result<Vec<String>> {
        let mut packages = vec![package.to_owned()];
        let mut index = 0;
        while let Some(package) = packages.get(index) {
            let listing = self.run("apt-cache", &["depends", "--important", "--", package])?;
            for name in listing.lines().filter_map(|line| line.trim().strip_prefix("Depends: ")) {
                let is_wanted = ["linux-image-", "linux-modules-", "linux-binary-", "linux-base-"]
                    .iter()
                    .any(|prefix| name.starts_with(prefix));
                if is_wanted && !packages.iter().any(|known| known == name) {
                    packages.push(name.into());
                }
            }
            index += 1;
        }
        Ok(packages)
    }

    fn download(&self, package: Option<&str>) -> Result<Vec<PathBuf>> {
        log::info!("reading the package lists");
        self.run("apt-get", &["update"])?;
        let known = self.run("apt-cache", &["pkgnames", "linux-image-"])?;
        let default = APT_PACKAGES.into_iter().find(|name| known.lines().any(|line| line == *name));
        let package = package.or(default).ok_or_else(|| {
            format!(
                "apt's sources have neither {}; check the network and the sources, or name a \
                 kernel's package after `fetch`",
                APT_PACKAGES.join(" nor ")
            )
        })?;
        let packages = self.with_dependencies(package)?;
        log::info!("downloading {}", packages.join(", "));
        let arguments = ["download", "--"].into_iter().chain(packages.iter().map(String::as_str));
        self.run("apt-get", &Vec::from_iter(arguments))?;
        let files = self.directory.read_dir()?.flatten().map(|entry| entry.path());
        Ok(files.filter(|path| path.extension() == Some("deb".as_ref())).collect())
    }
}

/// Downloads `package`, or the distribution's kernel for VMs, into `directory`, and returns the
/// files. Without apt, fails with the steps that the user can take instead.
pub(super) fn download(package: Option<&str>, directory: &Path) -> Result<Vec<PathBuf>> {
    if find_program("apt-get").is_some() && find_program("dpkg-deb").is_some() {
        return Apt::new(directory)?.download(package);
    }
    let steps = MANUAL_STEPS.into_iter().find(|(program, ..)| find_program(program).is_some());
    let Some((program, default, command, files)) = steps else {
        return Err("no known package manager was found; download your distribution's kernel \
                    package, and run `quoll kernel unpack FILE`"
            .into());
    };
    let command = command.replace("{}", package.unwrap_or(default));
    Err(format!(
        "Quoll does not run {program} itself; run this: cd \"$(mktemp -d)\" && {command} && quoll \
         kernel unpack {files}"
    )
    .into())
}
