//! Tests of unpacking and of the cache. The crate `tar` and GNU tar write the layers, and e2fsck and
//! the crate `ext4-view` read the disks. The tests of registries are in `cli/tests/binary/image`.

mod cache;
mod fixture;
mod formats;
mod fuzz;
mod hostile;
mod layers;
mod sources;
