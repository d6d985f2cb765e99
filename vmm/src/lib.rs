//! A virtual machine monitor to embed in Rust programs.
//!
//! Describe a machine with a [`VmBuilder`], build it, and run it:
//!
//! ```no_run
//! use quoll_vmm::{Chardev, Disk, Vm};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let vm = Vm::builder()
//!     .memory_mib(512)
//!     .kernel("vmlinuz")
//!     .cmdline("console=ttyS0 root=/dev/vda")
//!     .serial(Chardev::stdio(true)?)
//!     .device(Disk::new("root.qcow2"))
//!     .build()?;
//! let cause = vm.run()?;
//! println!("the guest has ended: {cause:?}");
//! # Ok(())
//! # }
//! ```
//!
//! The library is a guest of its process. It never exits or prints, installs no signal handler and
//! has no global state; it reports through [`Error`], [`Events`] and the `log` facade. A process may
//! run many VMs, and dropping a [`Vm`] frees its threads, descriptors and memory.

// What is public stays for ever.
#![warn(missing_debug_implementations, unnameable_types)]
#![warn(clippy::exhaustive_enums, clippy::exhaustive_structs)]

mod accel;
mod arch;
mod config;
pub mod custom;
mod debug;
mod devices;
mod error;
mod machine;
mod memory;
pub mod run;
mod sandbox;
mod state;
mod vm;

pub use accel::{Accel, check_kvm};
pub use arch::{Processor, Registers, SegmentRegister};
pub use config::{Identity, Topology, VmBuilder};
pub use debug::{Address, Counter, CounterKind, CounterUnit, CounterValue, Motion, Trap};
pub use devices::{
    Balloon, Cache, Capture, Device, Disk, Drive, DriveOptions, Entropy, GuestForward, GuestTarget,
    Hub, HubLink, MacAddress, MemoryStatistics, NetCounters, NetDirection, NetFaults, NetFlow,
    NetProtocol, Network, Nic, PanicNotifier, PortForward, SecurityModel, Share, SharedMemory,
    UserIpv4, UserIpv6, UserNetwork, VirtioPort, VirtioSerial, Vsock, Watchdog,
};
pub use error::{Error, ErrorKind};
pub use quoll_block::{
    Aio, BackingFile, BitmapInfo, Compression, DetectZeros, DiskBackend, Format, ImageInfo,
    ParseFormatError, Qcow2Info, SnapshotInfo,
};
pub use quoll_devices::chardev::{Chardev, Hotkey, Multiplexer, Ring, SocketAddress};
pub use quoll_devices::trace::{TracePoint, Tracer};
// For `quoll-api` and the binary alone.
#[doc(hidden)]
pub use quoll_devices::{chardev::Connection, chardev::socket, confine, poll, thread};
pub use quoll_virtio::blk::{
    DiskAction, DiskCounters, DiskError, DiskErrorPolicy, DiskFault, DiskLimit, DiskLimits,
    DiskOperation, DiskStatistics,
};
pub use sandbox::{Duty, Sandbox};
pub use vm::{
    Action, Cause, Endpoint, Event, EventKind, Events, InternalSnapshot, InternalSnapshots,
    MigrationLimits, MigrationProgress, MigrationStatus, PciFunction, Region, RunState, Snapshot,
    Trigger, VcpuInfo, Vm, VmHandle,
};

// A private field could take these away unseen.
const _: () = {
    const fn shared<T: Send + Sync>() {}
    const fn sent<T: Send>() {}
    shared::<(Vm, VmHandle, Events, Event, Error, Sandbox, Tracer)>();
    shared::<(Snapshot, InternalSnapshots, Endpoint)>();
    shared::<(Drive, DriveOptions, Network, Hub, HubLink, Capture)>();
    shared::<(Chardev, Ring, Multiplexer, Balloon, VirtioSerial, Vsock, custom::PciPort)>();
    shared::<(run::Guest, run::GuestBuilder, run::Command<'_>, run::Remote)>();
    sent::<(VmBuilder, Device, run::Child<'_>)>();
};
