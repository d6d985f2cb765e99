//! How vCPUs are grouped.

/// The sockets of a VM, the cores of each socket, and the threads of each core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Topology {
    pub(crate) sockets: u32,
    pub(crate) cores: u32,
    pub(crate) threads: u32,
}

impl Topology {
    /// `sockets × cores × threads` vCPUs.
    pub fn new(sockets: u32, cores: u32, threads: u32) -> Self {
        Self { sockets, cores, threads }
    }

    /// The number of vCPUs.
    pub fn count(&self) -> u32 {
        self.sockets.saturating_mul(self.cores).saturating_mul(self.threads)
    }

    /// The socket, core and thread of the vCPU with this index.
    pub(crate) fn place(&self, index: u32) -> (u32, u32, u32) {
        (index / self.threads / self.cores, index / self.threads % self.cores, index % self.threads)
    }
}
