//! Passing a vCPU's translations on to the clones of its VM.
//!
//! A clone runs the same guest code as its original, and would otherwise spend most of its first
//! tenth of a second translating it again. Translated code holds no host address, and each page is
//! compared with the guest's RAM before it runs, so inherited code is correct in any guest.

use std::sync::Arc;

use super::Jit;
use super::code_cache::SharedCode;
use super::pages::SharedPages;

/// The original shares its code anew once it has generated this fraction of what it last shared.
/// Until then, its clones translate the rest themselves. This keeps the cost of sharing
/// proportional to what has changed.
const REFRESH_FRACTION: u64 = 32;

/// A read-only copy of a vCPU's translations, which any number of other vCPUs can start from.
pub struct Translations {
    code: SharedCode,
    pages: Arc<SharedPages>,
    has_fast_loop: bool,
}

impl Jit {
    /// Returns this JIT's translations, or `None` if they cannot be shared.
    pub(crate) fn share(&mut self) -> Option<Arc<Translations>> {
        let is_recent = |shared: &Arc<Translations>| {
            self.bytes_since_sharing < u64::from(shared.code.len()) / REFRESH_FRACTION
        };
        if !self.last_shared.as_ref().is_some_and(is_recent) {
            let code = self.code_cache.share()?;
            let pages = Arc::new(self.pages.share());
            let has_fast_loop = self.code.has_fast_loop;
            self.last_shared = Some(Arc::new(Translations { code, pages, has_fast_loop }));
            self.bytes_since_sharing = 0;
        }
        self.last_shared.clone()
    }

    /// Starts from another JIT's translations, unless this one has seen any guest code already.
    pub(crate) fn inherit(&mut self, translations: Arc<Translations>) {
        if self.pages.is_empty()
            && translations.has_fast_loop == self.code.has_fast_loop
            && self.code_cache.inherit(&translations.code).is_ok()
        {
            self.pages.inherit(Arc::clone(&translations.pages));
            self.last_shared = Some(translations);
        }
    }
}
