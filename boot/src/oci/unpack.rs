//! Applies the layers of an image in order, verifies them, and writes the result as a disk.
//!
//! See the OCI image specification's `layer.md`, and "Layer DiffID" in its `config.md`.

use std::io::{self, BufReader, Read};
use std::path::Path;

use quoll_base::error::io_context;

use super::blob::Blob;
use super::compression::{Limited, decompress};
use super::digest::{Digest, Verifier};
use super::ext4::{Attributes, Content, DeviceNumber, Inode, Writer};
use super::limits::{self, Limits};
use super::progress::Meter;
use super::tar::{self, Entry, Kind, Xattr};
use super::tree::Tree;
use crate::error_message;

/// The longest path and the longest target of a symbolic link, with their NUL.
const PATH_MAX: usize = 4096;
const BUFFER_SIZE: usize = 256 << 10;

pub(super) struct Layer {
    pub(super) blob: Blob,
    /// The digest of the blob, which Docker's archives do not have.
    pub(super) digest: Option<Digest>,
    /// The digest after decompression, which a plain tar file does not have.
    pub(super) diff_id: Option<Digest>,
}

struct Unpacker {
    writer: Writer,
    tree: Tree,
    max_size: u64,
    /// The decompressed size of the layers that have been applied.
    size: u64,
}

/// Unpacks `layers` to a new disk at `path`, which is incomplete after a failure.
pub(super) fn unpack(
    layers: Vec<Layer>,
    path: &Path,
    id: &Digest,
    limits: Limits,
    meter: &Meter<'_>,
) -> io::Result<()> {
    let writer = Writer::create(path, limits.size)?;
    let mut unpacker = Unpacker { writer, tree: Tree::new(limits), max_size: limits.size, size: 0 };
    let count = layers.len();
    for (number, layer) in (1..).zip(layers) {
        unpacker
            .apply_layer(layer, meter)
            .map_err(|error| io_context(format_args!("layer {number} of {count}"), error))?;
    }
    unpacker.writer.finish(unpacker.tree.inodes(), id.uuid())
}

/// Returns whether an attribute describes the machine that built the image, and not the file.
fn is_host_specific(xattr: &Xattr) -> bool {
    xattr.name == b"security.selinux" || xattr.name.starts_with(b"trusted.overlay.")
}

fn split_path(path: &[u8]) -> io::Result<Vec<&[u8]>> {
    if path.len() >= PATH_MAX {
        return Err(error_message("a path is longer than 4,095 bytes"));
    }
    tar::components(path).ok_or_else(|| error_message("a path leads out of the image's root"))
}

impl Unpacker {
    fn apply_layer(&mut self, layer: Layer, meter: &Meter<'_>) -> io::Result<()> {
        let mut blob = Verifier::new(meter.count(layer.blob), layer.digest);
        let result = self.apply_compressed(&mut blob, layer.diff_id);
        // If the blob is damaged, that explains any other error.
        blob.finish().and(result)
    }

    fn apply_compressed(&mut self, blob: impl Read, diff_id: Option<Digest>) -> io::Result<()> {
        let has_diff_id = diff_id.is_some();
        let mut limited = Limited::new(decompress(blob)?, self.size, self.max_size);
        let mut verifier = Verifier::new(&mut limited, diff_id);
        let mut reader = tar::Reader::new(BufReader::with_capacity(BUFFER_SIZE, &mut verifier));
        self.tree.start_layer();
        while let Some(entry) = reader.next_entry()? {
            let shown =
                String::from_utf8_lossy(&entry.path[..entry.path.len().min(300)]).into_owned();
            self.apply_entry(entry, &mut reader).map_err(|error| io_context(shown, error))?;
        }
        // Without a digest, nothing else shows that an archive was cut off between two files.
        if !has_diff_id && !reader.has_end_marker() {
            return Err(error_message("the tar archive is truncated"));
        }
        verifier.finish().map_err(|error| io_context("after decompression", error))?;
        self.size = limited.total();
        Ok(())
    }

    fn apply_entry(&mut self, entry: Entry, data: &mut tar::Reader<impl Read>) -> io::Result<()> {
        self.tree.count_entry()?;
        if data.unread() > self.max_size - self.size {
            return Err(limits::too_large(self.max_size));
        }
        let Entry { path, kind, mut mode, uid, gid, mtime, mut xattrs } = entry;
        let path = split_path(&path)?;
        let Some((name, parents)) = path.split_last() else {
            // As in Docker, the root keeps its attributes. An archive of a private directory would
            // otherwise lock out every user but root.
            return match kind {
                Kind::Directory => Ok(()),
                _ => Err(error_message("the root is not a directory")),
            };
        };
        if parents.iter().any(|parent| parent.starts_with(b".wh.")) {
            // AUFS kept its own files in such directories, and old layers still contain them.
            return Ok(());
        }
        if let Some(hidden) = name.strip_prefix(b".wh.") {
            let is_opaque = hidden == b".wh..opq";
            return self.tree.white_out(parents, if is_opaque { None } else { Some(hidden) });
        }

        let content = match kind {
            Kind::HardLink(target) => {
                return self.tree.add_hard_link(parents, name, &split_path(&target)?);
            }
            Kind::File { size, segments } => {
                Content::File(self.writer.write_file(size, &segments, data)?)
            }
            Kind::Symlink(target) => {
                if target.is_empty() || target.len() >= PATH_MAX || target.contains(&0) {
                    return Err(error_message("the target of the symbolic link is invalid"));
                }
                mode = 0o777;
                Content::Symlink(target.into())
            }
            Kind::CharacterDevice(major, minor) => {
                Content::CharacterDevice(DeviceNumber::new(major, minor)?)
            }
            Kind::BlockDevice(major, minor) => {
                Content::BlockDevice(DeviceNumber::new(major, minor)?)
            }
            Kind::Directory => Content::Directory(Default::default()),
            Kind::Fifo => Content::Fifo,
        };
        xattrs.retain(|xattr| !is_host_specific(xattr));
        let xattr_block = self.writer.write_xattrs(&xattrs)?;
        let attributes = Attributes { mode, uid, gid, mtime, xattr_block };
        self.tree.add(parents, name, Inode { attributes, content })
    }
}
