//! Applies a command line to a VM that somebody else builds and boots, as `quoll run --vm` does.

use std::fmt;
use std::sync::Arc;

use quoll_vmm::{VmBuilder, VmHandle};

use super::Plan;
use super::config::adopt_spec;
use crate::context::Context;
use crate::error::{Result, bail};
use crate::monitor;
use crate::server_thread::ServerThread;
use crate::setup::Setup;
use crate::setup::sandbox::Confinement;
use crate::topics::{chardev, debug};

/// The options that choose what the VM boots, take over the process or its terminal, or would have
/// to change drives that are open already.
const RESERVED_OPTIONS: [&str; 12] = [
    "append",
    "config",
    "daemonize",
    "incoming",
    "initrd",
    "kernel",
    "loadvm",
    "nographic",
    "run-with",
    "runas",
    "sandbox",
    "snapshot",
];

/// The monitors and the gdb stub that a command line asks for, until their VM exists.
pub struct PendingServers(Setup);

/// The running monitors and gdb stub of a VM. Dropping this value closes them.
pub struct Servers {
    _threads: Vec<ServerThread>,
    context: Arc<Context>,
}

impl Plan {
    /// Applies the options to `builder`, whose own settings are their defaults.
    #[doc(hidden)]
    pub fn extend(&self, builder: VmBuilder) -> Result<(VmBuilder, PendingServers)> {
        let is_reserved = |name: &&str| RESERVED_OPTIONS.contains(name);
        if let Some(given) =
            self.options.iter().find(|given| given.option.names.iter().any(is_reserved))
        {
            bail!(
                "{}: not available in --vm; see quoll run --help for its own options",
                given.word
            );
        }
        let spec = builder.spec()?;
        let mut setup = Setup::new(builder, Confinement::default());
        // A kernel that the spec does not name is supplied later, so the VM has something to boot.
        setup.machine.is_restored = spec.boot.kernel.is_none();
        adopt_spec(&mut setup, spec)?;
        setup.apply_policy(self)?;
        setup.describe_vm(self)?;
        Ok((std::mem::take(&mut setup.builder), PendingServers(setup)))
    }
}

impl PendingServers {
    /// Returns whether `-S` asks that the guest be left for a monitor or gdb to start.
    pub fn starts_paused(&self) -> bool {
        self.0.machine.start_paused
    }

    /// Starts to serve the VM that has been built.
    pub fn start(self, vm: &VmHandle) -> Result<Servers> {
        let Setup { inventory, hooks, monitors, .. } = self.0;
        let context = Arc::new(Context::new(vm.clone(), inventory));
        for hook in hooks {
            hook(&context)?;
        }
        chardev::start_muxes(&context.inventory(), vm)?;
        context.notices.publish_if(true);
        let start = |(_, monitor)| monitor::start(Arc::clone(&context), monitor);
        let threads = monitors.into_iter().map(start).collect::<Result<_>>()?;
        debug::start(&context)?;
        Ok(Servers { _threads: threads, context })
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        self.context.vm.registry().stop_multiplexers(false);
    }
}

impl fmt::Debug for PendingServers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingServers").finish_non_exhaustive()
    }
}

impl fmt::Debug for Servers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Servers").finish_non_exhaustive()
    }
}
