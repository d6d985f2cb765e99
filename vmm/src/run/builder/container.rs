//! A container image as a guest's root, and the settings that its configuration gives to commands.
//!
//! See "Image Configuration" in the OCI image specification.

use std::fmt::Debug;
use std::panic::RefUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::Result;
use crate::run::settings::GuestSettings;

/// What a guest uses of a container image.
#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "container-images"), allow(dead_code))]
pub(in crate::run) struct ContainerRoot {
    pub(super) disk: PathBuf,
    pub(super) user: String,
    pub(super) settings: GuestSettings,
    /// The open image, which cannot be pruned from its cache meanwhile.
    _image: Arc<dyn Debug + Send + Sync + RefUnwindSafe>,
}

#[cfg(feature = "container-images")]
impl ContainerRoot {
    pub(super) fn new(image: crate::container::ContainerImage) -> Self {
        let working_directory = Path::new("/").join(image.working_dir().unwrap_or("".as_ref()));
        let settings = GuestSettings {
            working_directory: working_directory.components().collect::<PathBuf>().into(),
            environment: image.env().map(|(name, value)| (name.into(), value.into())).collect(),
            has_fixed_home: image.env().any(|(name, _)| name == "HOME"),
            user: None,
            entrypoint: image.entrypoint().to_vec(),
            default_arguments: image.cmd().to_vec(),
        };
        let user = image.user().unwrap_or("0").into();
        Self { disk: image.disk().into(), user, settings, _image: Arc::new(image) }
    }

    /// Opens an image again by the path of its disk.
    pub(in crate::run) fn from_disk(disk: &Path) -> Result<Option<Self>> {
        Ok(Some(Self::new(crate::container::ContainerImage::from_disk(disk)?)))
    }

    /// Opens the image that `root` refers to. Returns `None` for a directory or a disk image.
    pub(super) fn open(root: &Path) -> Result<Option<Self>> {
        use quoll_base::confine::SandboxContext;

        use crate::container::ContainerImage;

        let Some(reference) = ContainerImage::reference_for_root(root) else { return Ok(None) };
        // The pull runs outside the sandbox, which would keep it from reaching the registry.
        let image = SandboxContext::default().in_scope(|| ContainerImage::open(reference))?;
        Ok(Some(Self::new(image)))
    }
}

#[cfg(not(feature = "container-images"))]
impl ContainerRoot {
    /// Without the cache, the disk is used like any other.
    pub(in crate::run) fn from_disk(_: &Path) -> Result<Option<Self>> {
        Ok(None)
    }

    /// Returns `None`, because every root is a path without the Cargo feature `container-images`.
    pub(super) fn open(_: &Path) -> Result<Option<Self>> {
        Ok(None)
    }
}
