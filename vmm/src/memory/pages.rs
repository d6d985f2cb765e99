//! Sets of guest-physical pages.

use std::ops::Range;

pub(crate) const PAGE: u64 = 4096;
pub(crate) const PAGE_LEN: usize = 4096;

/// A bit for each page, by its number.
#[derive(Default)]
pub(crate) struct PageSet(Vec<u64>);

fn word(page: u64) -> usize {
    usize::try_from(page / 64).unwrap_or(usize::MAX)
}

impl PageSet {
    pub(crate) fn insert(&mut self, page: u64) {
        self.add(page - page % 64, &[1 << (page % 64)]);
    }

    /// Adds bits whose first is that of page `first`, a multiple of 64.
    pub(crate) fn add(&mut self, first: u64, bits: &[u64]) {
        self.0.resize(self.0.len().max(word(first) + bits.len()), 0);
        self.0[word(first)..].iter_mut().zip(bits).for_each(|(own, new)| *own |= new);
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.add(0, &other.0);
    }

    pub(crate) fn has(&self, page: u64) -> bool {
        self.0.get(word(page)).is_some_and(|bits| bits >> (page % 64) & 1 != 0)
    }

    pub(crate) fn remove_all(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(own, gone)| *own &= !gone);
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.0.iter().map(|bits| u64::from(bits.count_ones())).sum::<u64>() * PAGE
    }

    /// The pages' numbers, upwards.
    pub(crate) fn iter(&self) -> impl Iterator<Item = u64> {
        (0_u64..).step_by(64).zip(&self.0).flat_map(|(first, &bits)| {
            let rests = std::iter::successors(Some(bits), |bits| Some(bits & bits.wrapping_sub(1)));
            rests
                .take_while(|bits| *bits != 0)
                .map(move |it| first + u64::from(it.trailing_zeros()))
        })
    }

    /// The addresses of neighbouring pages, at most `longest` pages at a time.
    pub(crate) fn runs(&self, longest: u64) -> impl Iterator<Item = Range<u64>> {
        let mut pages = self.iter().peekable();
        std::iter::from_fn(move || {
            let first = pages.next()?;
            let mut end = first + 1;
            while end - first < longest && pages.next_if_eq(&end).is_some() {
                end += 1;
            }
            Some(first * PAGE..end * PAGE)
        })
    }
}

pub(crate) fn is_zero(page: &[u8]) -> bool {
    static ZEROS: [u8; PAGE_LEN] = [0; PAGE_LEN];
    page == ZEROS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_cross_words_and_end_at_gaps_and_at_their_limit() {
        let mut set = PageSet::default();
        [0, 62, 63, 64, 65, 66, 1000].into_iter().for_each(|page| set.insert(page));
        let runs: Vec<_> = set.runs(4).map(|run| run.start / PAGE..run.end / PAGE).collect();
        assert_eq!((runs, set.bytes()), (vec![0..1, 62..66, 66..67, 1000..1001], 7 * PAGE));
    }
}
