//! Filling a receive queue's buffers.
//!
//! A frame's length is known only once it is read. With mergeable buffers, a run of long frames is
//! read straight into enough buffers for the longest; short ones are cheaper to read aside and copy.

use std::collections::VecDeque;

use super::filter::Filter;
use crate::buffers::Segment;
use crate::net::pass::Pass;
use crate::net::{HEADER_SIZE, MAX_FRAME, NetDirection, lend};
use crate::queue::BUDGET;
use crate::{Buffers, Chain, Fault, MAX_SEGMENTS, Queue};

const LONG_FRAME: usize = 8 << 10;
/// This many short frames end a run of long ones.
const RUN_ENDS: u8 = 4;

#[derive(Default)]
pub(super) struct Receiver {
    /// Buffers in hand during a batch, in the queue's order, and their total size.
    held: VecDeque<Chain>,
    room: usize,
    segments: Vec<Segment>,
    /// Where a frame is read aside, and the length of the one that waits there for buffers.
    aside: Vec<u8>,
    waiting: usize,
    run: u8,
}

/// What a batch works with.
pub(super) struct Batch<'a, 'p> {
    pub(super) pass: &'a mut Pass<'p>,
    pub(super) queue: &'a Queue,
    pub(super) pair: usize,
    pub(super) filter: &'a Filter,
    pub(super) mergeable: bool,
}

impl Receiver {
    pub(super) fn waiting_frame(&self) -> &[u8] {
        &self.aside[..self.waiting]
    }

    pub(super) fn keep(&mut self, frame: Vec<u8>) {
        (self.waiting, self.aside) = (frame.len(), frame);
    }

    pub(super) fn fill(&mut self, batch: &mut Batch<'_, '_>) {
        let queue = batch.queue;
        let over_budget = queue.batch(|| {
            let over_budget = (0..BUDGET).all(|_| self.next(batch).is_some());
            self.held.drain(..).rev().for_each(Chain::put_back);
            self.room = 0;
            over_budget
        });
        if over_budget {
            queue.kick();
        }
    }

    /// Takes buffers until they hold `len` bytes. If they run out, the driver's next one kicks.
    fn gather(&mut self, queue: &Queue, len: usize, ask_for_kicks: bool) -> Option<()> {
        while self.room < len {
            let chain = queue.pop(ask_for_kicks)?;
            if chain.writable().len() < HEADER_SIZE {
                chain.fail(&Fault::new("a receive buffer is smaller than the header"));
                return None;
            }
            self.room += chain.writable().len();
            self.held.push_back(chain);
        }
        Some(())
    }

    /// The first buffers in hand that hold `len` bytes, as one.
    fn joined(&mut self, len: usize) -> Buffers<'_> {
        self.segments.clear();
        let mut room = 0;
        for chain in &self.held {
            self.segments.extend(chain.writable_segments());
            room += chain.writable().len();
            if room >= len {
                break;
            }
        }
        // SAFETY: the chains keep the segments mapped, and stay in hand while `self` is borrowed.
        unsafe { Buffers::new(&self.segments) }
    }

    /// Deals with one frame; `None` if there is none, or no room for it.
    fn next(&mut self, batch: &mut Batch<'_, '_>) -> Option<()> {
        let Batch { pass, queue, pair, filter, mergeable } = batch;
        self.gather(queue, 1, true)?;
        let mut read = |room: Buffers<'_>| {
            let len = pass.receive(*pair, room)?;
            Some(if filter.passes(room.take(len)) { len } else { 0 })
        };
        let len = if !*mergeable {
            read(self.held.front()?.writable())?
        } else if self.waiting == 0
            && self.run > 0
            && self.gather(queue, MAX_FRAME, false).is_some()
            && self.joined(MAX_FRAME).slices().count() < MAX_SEGMENTS
        {
            // SAFETY: as in `joined`, which has just listed them.
            read(unsafe { Buffers::new(&self.segments) })?
        } else {
            if self.waiting == 0 {
                self.aside.resize(MAX_FRAME, 0);
                self.waiting = lend(&mut self.aside, read)?;
            }
            if self.gather(queue, self.waiting, true).is_none() {
                // With every buffer in hand, no more can come.
                (self.held.len() == queue.size()).then_some(())?;
                pass.dropped(NetDirection::Receive, std::mem::take(&mut self.waiting), "too-long");
            }
            let len = std::mem::take(&mut self.waiting);
            let mut rest = &self.aside[..len];
            for chain in self.held.iter().take_while(|_| len > 0) {
                rest = &rest[chain.writable().copy_from(rest)..];
                if rest.is_empty() {
                    break;
                }
            }
            len
        };
        if len > 0 {
            self.complete(queue, len);
        }
        Some(())
    }

    /// Hands the driver the first buffers, which hold a frame of `len` bytes.
    fn complete(&mut self, queue: &Queue, len: usize) {
        self.run = if len >= LONG_FRAME { RUN_ENDS } else { self.run.saturating_sub(1) };
        let (mut count, mut room) = (0_u16, 0);
        while room < len {
            room += self.held[usize::from(count)].writable().len();
            count += 1;
        }
        let mut header = self.held[0].writable();
        header.advance(HEADER_SIZE - 2);
        header.copy_from(&count.to_le_bytes());
        self.room -= room;
        Chain::complete_all(queue, self.held.drain(..usize::from(count)), len);
    }
}
