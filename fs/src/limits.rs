//! Limits on the host resources that one share may take.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use quoll_base::host::fd_budget;

/// The resource limits of one share.
#[derive(Clone, Copy)]
pub struct Limits {
    /// The maximum number of 9P fids or FUSE file handles, and also of the files and directories
    /// that the guest keeps known.
    pub fids: usize,
    /// The maximum number of host descriptors that are kept between requests.
    pub descriptors: usize,
    /// The maximum number of bytes of extended attributes that are being transferred.
    pub xattr_bytes: usize,
    /// The maximum number of locked ranges, each counted for every open file that shares it. The
    /// host's kernel takes quadratic time over them, and a restore waits for that.
    pub locks: usize,
}

impl Limits {
    /// Returns the default limits, which depend on the process's `RLIMIT_NOFILE`.
    pub fn of_process() -> Self {
        // One request may hold several descriptors at once.
        let descriptors = fd_budget(16384).max(16);
        Self { fids: 1 << 21, descriptors, xattr_bytes: 16 << 20, locks: 1 << 16 }
    }
}

/// An amount of some resource, which is lent out in parts.
pub(crate) struct Quota(Arc<AtomicUsize>);

/// A part of a [`Quota`], which is given back on drop.
pub(crate) struct Permit {
    left: Arc<AtomicUsize>,
    amount: usize,
}

impl Quota {
    pub(crate) fn new(amount: usize) -> Self {
        Self(Arc::new(AtomicUsize::new(amount)))
    }

    pub(crate) fn take(&self, amount: usize) -> Option<Permit> {
        let mut permit = Permit { left: Arc::clone(&self.0), amount: 0 };
        permit.resize(amount).then_some(permit)
    }
}

impl Permit {
    /// Changes the permit's amount. Returns false, and changes nothing, if the quota has too little
    /// left.
    pub(crate) fn resize(&mut self, amount: usize) -> bool {
        let rest = |left: usize| (left + self.amount).checked_sub(amount);
        let fits = self.left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, rest).is_ok();
        if fits {
            self.amount = amount;
        }
        fits
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.left.fetch_add(self.amount, Ordering::Relaxed);
    }
}
