//! RAM in a stream: the pages that are not zeros, then an entry for each page, then their count.

use std::io::Write;

use quoll_virtio::Memory;
use vm_memory::{Bytes, GuestAddress};

use super::{Kind, Writer, damaged};
use crate::error::{Context, ErrorKind, Result};
use crate::memory::{PAGE, PAGE_LEN, PageSet, is_zero};

/// In one record.
pub(crate) const MOST_PAGES: usize = 256;
/// In an entry, which is otherwise the page's address.
const ZEROS: u64 = 1;

/// Makes records of pages. The guest may change them meanwhile, so it sums a copy.
pub(crate) struct Batch {
    data: Vec<u8>,
    pub(crate) data_pages: u64,
    pub(crate) zero_pages: u64,
}

impl Default for Batch {
    fn default() -> Self {
        Self { data: vec![0; MOST_PAGES * PAGE_LEN], data_pages: 0, zero_pages: 0 }
    }
}

impl Batch {
    /// Writes at most [`MOST_PAGES`]. If they are the `first` of their address, zeros go unsaid.
    pub(crate) fn write(
        &mut self,
        writer: &mut Writer<impl Write>,
        memory: &Memory,
        pages: impl Iterator<Item = u64>,
        first: bool,
    ) -> Result<()> {
        let (mut entries, mut len) = (Vec::new(), 0);
        for address in pages.take(MOST_PAGES).map(|page| page * PAGE) {
            let copy = &mut self.data[len..len + PAGE_LEN];
            memory
                .read_slice(copy, GuestAddress(address))
                .context(ErrorKind::State, "cannot read RAM")?;
            if is_zero(copy) {
                self.zero_pages += 1;
                entries.extend((!first).then_some((address | ZEROS).to_le_bytes()));
            } else {
                (self.data_pages, len) = (self.data_pages + 1, len + PAGE_LEN);
                entries.push(address.to_le_bytes());
            }
        }
        match entries.len() as u64 {
            0 => Ok(()),
            count => writer.record(
                Kind::Pages,
                &[&self.data[..len], entries.as_flattened(), &count.to_le_bytes()],
            ),
        }
    }
}

/// Writes all of a RAM that stands still.
pub(crate) fn write_pages(
    writer: &mut Writer<impl Write>,
    memory: &Memory,
    used: &PageSet,
) -> Result<()> {
    let (mut batch, mut pages) = (Batch::default(), used.iter().peekable());
    while pages.peek().is_some() {
        batch.write(writer, memory, &mut pages, true)?;
    }
    Ok(())
}

/// Has `place` take each page, or `None` for zeros, by its address.
pub(super) fn put(
    record: &[u8],
    place: &mut impl FnMut(u64, Option<&[u8]>) -> Option<()>,
) -> Result<()> {
    let mut place_all = || {
        let (rest, count) = record.split_last_chunk()?;
        let len = usize::try_from(u64::from_le_bytes(*count)).ok()?.checked_mul(8)?;
        let (data, entries) = rest.split_at_checked(rest.len().checked_sub(len)?)?;
        let mut pages = data.chunks_exact(PAGE_LEN);
        for entry in entries.as_chunks().0.iter().map(|bytes| u64::from_le_bytes(*bytes)) {
            match entry % PAGE {
                0 => place(entry, Some(pages.next()?))?,
                ZEROS => place(entry & !ZEROS, None)?,
                _ => return None,
            }
        }
        pages.next().is_none().then_some(())
    };
    place_all().ok_or_else(|| damaged("a record of pages is malformed"))
}
