//! QEMU-compatible front ends for the Quoll virtual machine monitor: the command line, the QEMU
//! Machine Protocol (QMP), the human monitor (HMP) and the gdb stub.
//!
//! [`Invocation::parse`] reads a QEMU command line. A program that embeds a VM can give it a QMP
//! socket with [`QmpServer`]:
//!
//! ```
//! # let directory = tempfile::tempdir()?;
//! # std::env::set_current_dir(&directory)?;
//! # std::fs::write("vmlinuz", quoll_tiny_guest::elf(false))?;
//! use std::{io::Write, os::unix::net::UnixStream};
//! use quoll_api::QmpServer;
//! use quoll_vmm::{Cause, Chardev, SocketAddress, Vm};
//!
//! let vm = Vm::builder()
//! #   .accel(quoll_vmm::Accel::Software)
//!     .kernel("vmlinuz")
//!     .build()?;
//! let socket = Chardev::listen(&SocketAddress::Unix("qmp.sock".into()))?;
//! let _qmp = QmpServer::start(vm.handle(), socket)?;
//!
//! let mut client = UnixStream::connect("qmp.sock")?;
//! client.write_all(br#"{"execute": "qmp_capabilities"} {"execute": "quit"}"#)?;
//! assert_eq!(vm.run()?, Cause::HostQuit);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Layers
//!
//! The crate's private modules form layers. A module imports only from its own layer and from the
//! layers before it, and no two files import each other, directly or indirectly.
//!
//! 1. **Basics.** `error`; `qapi`, which reads and writes JSON and keyval lists; `notices`; and the
//!    helpers `version`, `monitor_mode`, `runas`, `server_thread` and `tap_scripts`.
//! 2. **Shared state.** `broker_client` is the link to the broker process. `inventory` holds the
//!    back ends and devices by ID. Monitor commands work on a `context`, and options on a `setup`.
//! 3. **Table types.** `tables` says how an option, a QMP command or event, an HMP command and a
//!    device model are declared.
//! 4. **Topics.** `topics` has those declarations and their handlers, by subject. On top of them,
//!    `qdev` lists the device models and builds devices, and `permits` lists the arguments that are
//!    paths or programs.
//! 5. **The catalog.** `catalog` lists all topics, and has what must see them all: help,
//!    introspection and the dispatch of HMP lines.
//! 6. **Front ends.** `connection` is the I/O loop for the sessions of `qmp` and `hmp`, which
//!    `monitor` and `qmp_server` serve. `cmdline` launches an `instance`. `broker` is the broker
//!    process, which parses commands as the monitors do.

// Public items are a stable API, so these lints keep them extensible.
#![warn(missing_debug_implementations, unnameable_types)]
#![warn(clippy::exhaustive_enums, clippy::exhaustive_structs)]

// Only the `quoll` binary uses the broker.
#[doc(hidden)]
pub mod broker;
mod broker_client;
mod catalog;
mod cmdline;
mod connection;
mod context;
mod error;
mod hmp;
mod instance;
mod inventory;
mod monitor;
mod monitor_mode;
mod notices;
mod permits;
mod qapi;
mod qdev;
mod qmp;
mod qmp_server;
mod runas;
mod server_thread;
mod setup;
mod tables;
mod tap_scripts;
mod topics;
mod version;

pub use cmdline::{Invocation, Plan};
// Only `quoll run` uses these.
#[doc(hidden)]
pub use cmdline::{PendingServers, Servers};
pub use error::Error;
pub use instance::Instance;
pub use notices::STDOUT_TARGET;
pub use qmp_server::QmpServer;
/// The VMM library, re-exported so that a program needs only one dependency.
pub use quoll_vmm;
// Only the `quoll` binary uses this function.
#[doc(hidden)]
pub use qapi::parse_size;

// A new private field could silently make a public type lose `Send` or `Sync`.
const _: () = {
    const fn assert_send_sync<T: Send + Sync>() {}
    assert_send_sync::<(Invocation, Plan, Instance, QmpServer, Error)>();
};
