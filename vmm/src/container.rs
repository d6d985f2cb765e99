//! Container images as the root file system of a guest.
//!
//! A [`ContainerImage`] is an OCI or Docker image, or a tar file, that has been unpacked into a
//! cache as a disk with an ext4 file system. That needs no privileges. [`ImageCache`] has the
//! settings for pulling, and lists and removes images.
//!
//! | Reference | Image |
//! |---|---|
//! | `docker://NAME` | In a registry, such as `docker://debian:12` |
//! | `oci:DIR[:TAG]` | In an OCI image layout |
//! | `oci-archive:FILE[:TAG]` | In a tar file of an OCI image layout |
//! | `docker-archive:FILE[:NAME]` | In the output of `docker save` |
//! | `FILE` | A tar file of a root file system, or one of the two kinds of archive |
//! | `sha256:HEX` | In the cache, by its [digest](ContainerImage::digest) or the start of that |
//!
//! Opening an image may use the network, write to the cache and run a credential helper, so do it
//! before the thread enters a [`Sandbox`](crate::Sandbox).

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use quoll_boot::oci;
pub use quoll_boot::oci::{CachedImage, Progress, PullPolicy, Stage};

use crate::error::{Error, ErrorKind, config_error};

/// An unpacked container image.
///
/// A clone is cheap. While any clone exists, no process can remove the image from its cache.
///
/// ```
/// # let _files = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/files.rs"));
/// # std::process::Command::new("tar").args(["cf", "root.tar", "vmlinuz"]).status()?;
/// use quoll_vmm::container::ImageCache;
/// use quoll_vmm::{Disk, Drive, Vm};
///
/// let image = ImageCache::at("cache").open("root.tar")?;
/// let root = Drive::options().snapshot(true).open(image.disk())?;
/// let vm = Vm::builder()
/// #   .accel(quoll_vmm::Accel::Software)
///     .kernel("vmlinuz")
///     .cmdline("root=/dev/vda rw init=/bin/sh")
///     .device(Disk::on(&root))
///     .build()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct ContainerImage(Arc<oci::Image>);

fn image_error(subject: impl AsRef<OsStr>, error: io::Error) -> Error {
    let is_busy = error.kind() == io::ErrorKind::ResourceBusy;
    let kind = if is_busy { ErrorKind::Locked } else { ErrorKind::ContainerImage };
    kind.wrap(error).about(subject.as_ref().display())
}

impl ContainerImage {
    /// Opens an image with the defaults of [`ImageCache::new`], and pulls it if necessary.
    pub fn open(reference: impl AsRef<OsStr>) -> Result<Self, Error> {
        ImageCache::new()?.open(reference)
    }

    /// Opens the image whose [`disk`](Self::disk) is at this path, in whichever cache that is.
    pub fn from_disk(disk: impl AsRef<Path>) -> Result<Self, Error> {
        let disk = disk.as_ref();
        Ok(Self(Arc::new(oci::reopen(disk).map_err(|error| image_error(disk, error))?)))
    }

    /// Returns the reference that a guest's `root` stands for, or `None` for a directory or a disk
    /// image. A path that exists is taken as a path, even if it starts like a reference.
    #[doc(hidden)]
    pub fn reference_for_root(root: &Path) -> Option<std::path::PathBuf> {
        let reference = if root.exists() { Path::new(".").join(root) } else { root.into() };
        Self::is_reference(&reference).then_some(reference)
    }

    /// Returns whether `text` is meant as a container image, and not as a directory or a disk image.
    /// That is so if it starts with a transport or `sha256:`, or is the path of a tar file.
    pub fn is_reference(text: impl AsRef<OsStr>) -> bool {
        oci::is_reference(text.as_ref())
    }

    /// Returns the absolute path of the read-only qcow2 file that holds the image's files, in an
    /// ext4 file system with no partition table. Open it with
    /// [`DriveOptions::snapshot`](crate::DriveOptions::snapshot), and the guest has 64 GiB to write.
    pub fn disk(&self) -> &Path {
        &self.0.disk
    }

    /// Returns the digest of the image's configuration, which Docker calls the image ID, as
    /// `sha256:HEX`. For a plain tar file, it is the digest of that file.
    pub fn digest(&self) -> &str {
        &self.0.id
    }

    /// Returns the names and values in the image's `Env`.
    pub fn env(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.config.env.iter().flatten().filter_map(|variable| variable.split_once('='))
    }

    /// Returns the image's `WorkingDir`. The directory need not exist in the image.
    pub fn working_dir(&self) -> Option<&Path> {
        self.0.config.working_dir.as_deref().filter(|path| !path.is_empty()).map(Path::new)
    }

    /// Returns the image's `User`, as `USER` or `USER:GROUP`. Each is a number, or a name from the
    /// image's `/etc/passwd` or `/etc/group`.
    pub fn user(&self) -> Option<&str> {
        self.0.config.user.as_deref().filter(|user| !user.is_empty())
    }

    /// Returns the image's `Entrypoint`, with which each of its command lines starts.
    pub fn entrypoint(&self) -> &[String] {
        match self.0.config.entrypoint.as_deref() {
            // This is how Docker records that an inherited entrypoint was cleared.
            Some([only]) if only.is_empty() => &[],
            entrypoint => entrypoint.unwrap_or_default(),
        }
    }

    /// Returns the image's `Cmd`, which follows the entrypoint unless the user gives arguments.
    pub fn cmd(&self) -> &[String] {
        self.0.config.cmd.as_deref().unwrap_or_default()
    }

    /// Returns the command line that `docker run` would use: the entrypoint, and then `arguments`,
    /// or `Cmd` if there are none. It is empty if all three are.
    pub fn command_line(
        &self,
        arguments: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> Vec<OsString> {
        let mut line = Vec::from_iter(self.entrypoint().iter().map(OsString::from));
        line.extend(arguments.into_iter().map(Into::into));
        if line.len() == self.entrypoint().len() {
            line.extend(self.cmd().iter().map(OsString::from));
        }
        line
    }
}

/// A directory of unpacked images, and the settings with which images are added to it.
///
/// Any number of threads and processes may use one directory at once.
///
/// ```
/// # let _files = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/files.rs"));
/// # std::process::Command::new("tar").args(["cf", "root.tar", "vmlinuz"]).status()?;
/// use quoll_vmm::container::ImageCache;
///
/// let cache = ImageCache::at("cache")
///     .progress(|now| println!("{:?}: {} of {} bytes", now.stage, now.done, now.total));
/// let image = cache.open("root.tar")?;
/// cache.prune_all()?;
/// assert_eq!(cache.list()?[0].digest, image.digest());
///
/// drop(image);
/// cache.prune_all()?;
/// assert!(cache.list()?.is_empty());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct ImageCache {
    directory: PathBuf,
    pull: PullPolicy,
    plain_http: bool,
    max_size: Option<u64>,
    progress: Option<Arc<oci::Reporter>>,
}

impl ImageCache {
    /// Returns the user's cache, which is `quoll/images` in `$XDG_CACHE_HOME` or `~/.cache`.
    pub fn new() -> Result<Self, Error> {
        let missing = || config_error("the cache of container images needs HOME or XDG_CACHE_HOME");
        Ok(Self::at(quoll_base::host::cache_directory().ok_or_else(missing)?.join("images")))
    }

    /// Returns the cache in `directory`, which is created when it is first needed.
    pub fn at(directory: impl Into<PathBuf>) -> Self {
        let pull = PullPolicy::default();
        Self {
            directory: directory.into(),
            pull,
            plain_http: false,
            max_size: None,
            progress: None,
        }
    }

    /// Sets when a registry is asked. By default, that is only for an image that the cache lacks.
    pub fn pull(self, pull: PullPolicy) -> Self {
        Self { pull, ..self }
    }

    /// Sets whether registries are reached without TLS, which exposes any credentials to the
    /// network. A registry on a loopback address may do without TLS in any case.
    pub fn plain_http(self, plain_http: bool) -> Self {
        Self { plain_http, ..self }
    }

    /// Refuses to unpack an image to more than `bytes`. The default limit is 4 GiB plus 100 times
    /// the size of the compressed layers, and no limit is above 1 TiB.
    pub fn max_size(self, bytes: u64) -> Self {
        Self { max_size: Some(bytes), ..self }
    }

    /// Calls `report` as an image is downloaded and unpacked: often, from any thread, and one call
    /// at a time. It is not called for an image that the cache has.
    pub fn progress(self, report: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { progress: Some(Arc::new(report)), ..self }
    }

    /// Opens the image that a [reference](self) names, and blocks while it is pulled and unpacked.
    pub fn open(&self, reference: impl AsRef<OsStr>) -> Result<ContainerImage, Error> {
        let options = oci::Options {
            cache: &self.directory,
            pull: self.pull,
            plain_http: self.plain_http,
            max_size: self.max_size,
            progress: self.progress.as_deref(),
        };
        let image = oci::open(reference.as_ref(), options);
        Ok(ContainerImage(Arc::new(image.map_err(|error| image_error(reference, error))?)))
    }

    /// Lists the images in the cache.
    pub fn list(&self) -> Result<Vec<CachedImage>, Error> {
        oci::list(&self.directory).map_err(|error| image_error("cannot list the images", error))
    }

    /// Removes a name, and its image if that has no other name. A digest removes the image with all
    /// of its names. Returns the number of bytes that were freed.
    ///
    /// Fails with [`ErrorKind::Locked`] if the image is in use. Like pruning, this first waits for
    /// the pulls that are under way.
    pub fn remove(&self, reference: impl AsRef<OsStr>) -> Result<u64, Error> {
        oci::remove(&self.directory, reference.as_ref())
            .map_err(|error| image_error(reference, error))
    }

    /// Removes the images that have no name and are not in use, and what interrupted pulls have
    /// left. Returns the number of bytes that were freed.
    pub fn prune(&self) -> Result<u64, Error> {
        oci::prune(&self.directory, false).map_err(|error| image_error("cannot prune", error))
    }

    /// Like [`prune`](Self::prune), but removes every image that is not in use.
    pub fn prune_all(&self) -> Result<u64, Error> {
        oci::prune(&self.directory, true).map_err(|error| image_error("cannot prune", error))
    }
}

impl fmt::Debug for ImageCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ImageCache")
            .field("directory", &self.directory)
            .field("pull", &self.pull)
            .field("plain_http", &self.plain_http)
            .field("max_size", &self.max_size)
            .finish_non_exhaustive()
    }
}
