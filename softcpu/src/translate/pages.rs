//! The translated code of each page, and keeping it true to that page's bytes.

use std::collections::HashMap;
use std::ops::Range;

use crate::memory::{Host, PAGE};

pub(super) const PAGE_LEN: usize = PAGE as usize;

/// A page of RAM, as one privilege sees it at one address.
pub(super) struct Page {
    /// What its blocks expect in the TLB. A page that has changed gets a new one.
    pub(super) id: u64,
    /// As it was when last compared, and the part that blocks were made from.
    pub(super) bytes: Box<[u8; PAGE_LEN]>,
    pub(super) covered: Range<usize>,
    /// Their places in the arena, by their offsets.
    pub(super) blocks: HashMap<u16, u32, foldhash::fast::RandomState>,
}

/// The host's page, and the linear one with the privilege in its low bit.
pub(super) type Name = (u64, u64);

#[derive(Default)]
pub(super) struct Pages {
    pub(super) all: HashMap<Name, Page, foldhash::fast::RandomState>,
    /// By a claim's key, the linear pages with their privilege that may be in the TLB.
    pub(super) in_use: HashMap<u32, Vec<u64>, foldhash::fast::RandomState>,
    count: u64,
}

impl Pages {
    /// Compares a page with its RAM, and drops its blocks if their bytes have changed.
    pub(super) fn refresh(&mut self, name: Name, host: Host) -> &mut Page {
        let now: [u8; PAGE_LEN] = host.at(0).window();
        // A block checks the sum of its address and the ID, so IDs must lie far apart.
        self.count += 1;
        let id = self.count.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let page = self.all.entry(name).or_insert_with(|| Page {
            id,
            bytes: Box::new(now),
            covered: 0..0,
            blocks: HashMap::default(),
        });
        if page.bytes[page.covered.clone()] != now[page.covered.clone()] {
            (page.id, page.covered) = (id, 0..0);
            page.blocks.clear();
        }
        *page.bytes = now;
        let users = self.in_use.entry(host.key()).or_default();
        if !users.contains(&name.1) {
            users.push(name.1);
        }
        page
    }

    pub(super) fn clear(&mut self) {
        self.all.clear();
        self.in_use.clear();
    }
}
