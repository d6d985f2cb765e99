//! What one share may take from the host.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use quoll_devices::host::descriptor_share;

#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// Fids, and also the files and folders that they keep known.
    pub(super) fids: usize,
    /// Host descriptors that are kept between requests.
    pub(super) descriptors: usize,
    /// Bytes of extended attributes on their way in or out.
    pub(super) xattr_bytes: usize,
    /// Locked ranges, each counted for every open file that shares it. The host's kernel takes quadratic
    /// time over them, and a restore waits for that.
    pub(super) locks: usize,
}

impl Limits {
    pub(super) fn of_process() -> Self {
        // A request may hold several at once.
        let descriptors = descriptor_share(16384).max(16);
        Self { fids: 1 << 21, descriptors, xattr_bytes: 16 << 20, locks: 1 << 16 }
    }
}

/// An amount of something, lent out in parts.
pub(super) struct Quota(Arc<AtomicUsize>);

/// A part of a [`Quota`], given back on drop.
pub(super) struct Permit {
    left: Arc<AtomicUsize>,
    amount: usize,
}

impl Quota {
    pub(super) fn new(amount: usize) -> Self {
        Self(Arc::new(AtomicUsize::new(amount)))
    }

    pub(super) fn take(&self, amount: usize) -> Option<Permit> {
        let mut permit = Permit { left: Arc::clone(&self.0), amount: 0 };
        permit.resize(amount).then_some(permit)
    }
}

impl Permit {
    /// False, with no change, if the quota has too little left.
    pub(super) fn resize(&mut self, amount: usize) -> bool {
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
