//! Raw and qcow2 disk images, with backing chains, internal snapshots, io_uring and NBD.
//!
//! An [`Image`] is a number of bytes that any number of threads read and write at once. It comes
//! from [`OpenOptions`] or [`CreateOptions`]. [`CopyOptions`] converts it, a [`Queue`] keeps many
//! requests to it in flight from one thread, and an [`NbdServer`] serves it.
//! [`OpenOptions::open_backend`] opens one on a program's own [`DiskBackend`].
//!
//! ```
//! # let directory = tempfile::tempdir()?;
//! # std::env::set_current_dir(&directory)?;
//! use quoll_block::{CreateOptions, Format, Image};
//!
//! let image = CreateOptions::new(Format::Qcow2).size(1 << 30).create("disk.qcow2")?;
//! image.write_at(b"hello", 4096)?;
//! image.close()?;
//!
//! let mut bytes = [0; 5];
//! Image::open("disk.qcow2")?.read_at(&mut bytes, 4096)?;
//! assert_eq!(&bytes, b"hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// Everything that is public here is a stable API.
#![warn(missing_debug_implementations, unnameable_types)]
#![warn(clippy::exhaustive_enums, clippy::exhaustive_structs)]

mod backing;
mod buffer;
mod compare;
mod copy;
mod create;
mod error;
mod extent_map;
mod faults;
mod format;
mod image;
mod info;
mod iovec;
mod layer;
mod nbd;
mod options;
mod qcow2;
mod queue;
mod raw;
mod rebase;
mod statistics;
mod step;
mod storage;
mod throttle;
mod write_log;

pub use buffer::Buffer;
pub use copy::CopyOptions;
pub use create::{CreateOptions, Preallocation};
pub use error::{Error, ErrorKind};
#[doc(hidden)]
pub use extent_map::{ExtentMap, MappedExtent};
pub use faults::DiskFault;
#[doc(hidden)]
pub use faults::FaultInjector;
pub use format::{Compression, Format, ParseFormatError};
pub use image::Image;
pub use info::{BackingFile, BitmapInfo, Extent, ImageInfo, Qcow2Info, SnapshotInfo};
pub use iovec::{IoVec, IoVecMut};
pub use nbd::NbdServer;
#[doc(hidden)]
pub use nbd::is_address as is_nbd_address;
pub use options::{DetectZeros, OpenOptions};
pub use qcow2::{CheckReport, Repair};
#[doc(hidden)]
pub use qcow2::{DiskVersion, Revert};
pub use queue::{Aio, Operation, Queue, Request};
pub use statistics::{DiskCounters, DiskOperation, DiskStatistics};
pub use storage::DiskBackend;
#[doc(hidden)]
pub use throttle::Throttle;
pub use throttle::{DiskLimit, DiskLimits};
#[doc(hidden)]
pub use write_log::WriteLog;

// These checks keep a new private field from silently removing `Send` or `Sync` from a public type.
const _: () = {
    const fn assert_send_sync<T: Send + Sync>() {}
    assert_send_sync::<(Image, OpenOptions, CreateOptions, CopyOptions, NbdServer, Buffer, Error)>(
    );
    fn _assert_queue_is_send<R: Request>(queue: Queue<R>) -> impl Send {
        queue
    }
};
