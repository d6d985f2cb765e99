//! Translating 64-bit code for an x86-64 host, where most instructions can run as themselves.
//!
//! Whatever is rare or goes wrong, a miss in the TLB included, is left to the interpreter for that
//! one instruction. Translated code then goes on after it. So only the interpreter raises faults.

mod arena;
mod block;
mod emit;
mod frame;
mod pages;
mod plain;
mod special;

use std::mem::offset_of;

use iced_x86::{DecoderError, FlowControl, Instruction};

use self::arena::Arena;
use self::block::Block;
use self::emit::{Code, LOAD, RETURN, field};
use self::frame::{COUNT, Frame};
use self::pages::{PAGE_LEN, Page, Pages};
use self::plain::{Tools, uses_vectors};
use crate::fetch::Decoded;
use crate::memory::{Access, PAGE, Place, SLOTS, slot};
use crate::state::{CR0_EMULATE, CR0_SWITCHED, CR4_FXSAVE};
use crate::{Cpu, Exit, decode};

const LONGEST_BLOCK: usize = 64;
/// More than the code of any block.
const BLOCK_ROOM: usize = 32 << 10;
/// Past either, the cache starts afresh.
const MOST_PAGES: usize = 8192;
const MOST_SITES: usize = 2 << 20;
/// Branches between two looks at the interrupt controller and the clock.
const SLICE: u64 = 4096;
/// `mov ecx, 0; ret`, at the start of the arena, for targets that are not known.
const UNKNOWN: [u8; 6] = [0xb9, 0, 0, 0, 0, RETURN];
const ALL_MASKED: u32 = 0x1f80;

/// A place at which a block may hand over to the interpreter. Their numbers start at 1.
#[derive(Clone, Copy)]
struct Site {
    rip: u64,
    /// That of the block's page.
    id: u64,
    /// Where the block goes on in the arena, or zero.
    resume: u32,
    /// Zero for the site at which a block asks for the vector registers.
    len: u8,
    uses_vectors: bool,
}

fn jump_slot(rip: u64) -> usize {
    rip.wrapping_add(rip >> 16) as usize % SLOTS
}

pub(crate) struct Translator {
    arena: Arena,
    pages: Pages,
    sites: Vec<Site>,
    /// The code that last ran for each hash of an address. It checks for itself that the address is
    /// its own, but not the privilege, so each has a table.
    jumps: [Vec<u64>; 2],
    frame: Frame,
    tools: Tools,
}

impl Translator {
    /// `None` if the host lacks an instruction, or forbids making code.
    pub(crate) fn new() -> Option<Box<Self>> {
        // Every processor with BMI2 has all of x86-64-v2.
        is_x86_feature_detected!("bmi2").then_some(())?;
        let (arena, (pages, sites, jumps, frame, tools)) = (Arena::new().ok()?, Default::default());
        let mut this = Box::new(Self { arena, pages, sites, jumps, frame, tools });
        this.clear();
        Some(this)
    }

    fn clear(&mut self) {
        self.pages.clear();
        self.sites.clear();
        self.arena.used = 0;
        let unknown = self.arena.append(&UNKNOWN);
        self.jumps.fill_with(|| vec![self.arena.address(unknown); SLOTS]);
    }

    fn is_full(&self) -> bool {
        self.arena.used + BLOCK_ROOM > arena::SIZE
            || self.pages.all.len() >= MOST_PAGES
            || self.sites.len() >= MOST_SITES
    }

    /// The linear pages, each with its privilege in the low bit, whose code may have been written.
    pub(crate) fn take_users(&mut self, key: u32) -> Vec<u64> {
        self.pages.in_use.remove(&key).unwrap_or_default()
    }
}

/// The instructions of the block at `rip`. The last may be invalid, or reach into the next page.
fn scan(page: &mut Page, rip: u64) -> Vec<Instruction> {
    let (start, mut found) = ((rip % PAGE) as usize, Vec::<Instruction>::new());
    let (mut decoder, mut reach) = (decode::decoder(&page.bytes[start..], 8), 0);
    decoder.set_ip(rip);
    while found.len() < LONGEST_BLOCK && decoder.can_decode() {
        let instruction = decoder.decode();
        found.push(instruction);
        let distance = |target: u64| target.wrapping_sub(rip);
        match instruction.flow_control() {
            _ if decoder.last_error() != DecoderError::None => break,
            FlowControl::Next => {}
            FlowControl::ConditionalBranch => {
                reach = Some(distance(instruction.near_branch_target()))
                    .filter(|it| *it < 128)
                    .unwrap_or(0)
                    .max(reach);
            }
            // What follows is code if a branch leads there.
            FlowControl::UnconditionalBranch | FlowControl::Return
                if reach == distance(instruction.next_ip()) => {}
            _ => break,
        }
    }
    let end = (start + decoder.position()).min(PAGE_LEN);
    let old = if page.covered.is_empty() { start..end } else { page.covered.clone() };
    page.covered = old.start.min(start)..old.end.max(end);
    found
}

/// Returns the block's place in the arena.
fn translate(
    page: &mut Page,
    rip: u64,
    user: bool,
    arena: &mut Arena,
    sites: &mut Vec<Site>,
    tools: &mut Tools,
) -> u32 {
    let (instructions, first_site, id) = (scan(page, rip), sites.len(), page.id);
    let uses_vectors = instructions.iter().any(uses_vectors);
    let (code, labels, to_sites, to_addresses) =
        (Code(Vec::with_capacity(2048)), vec![], vec![], vec![]);
    let mut block = Block { code, user, sites, labels, to_sites, to_addresses };
    block.check_entry(rip, id);
    let close =
        |block: &mut Block<'_>, is_used: bool| match block.sites.last_mut().filter(|_| is_used) {
            Some(site) => site.resume = block.code.here() as u32,
            None => _ = block.sites.pop(),
        };
    if uses_vectors {
        block.sites.push(Site { rip, id, resume: 0, len: 0, uses_vectors });
        block.code.wide(LOAD, COUNT, field(offset_of!(Frame, lacks_vectors)));
        block.leave_unless_zero();
        close(&mut block, true);
    }
    for (index, instruction) in instructions.iter().enumerate() {
        let exits = block.to_sites.len();
        block.labels.push((instruction.ip(), block.code.here()));
        block.sites.push(Site {
            rip: instruction.ip(),
            id,
            resume: 0,
            len: instruction.len().max(1) as u8,
            uses_vectors,
        });
        let has_next = index + 1 < instructions.len();
        if block
            .special(instruction, has_next)
            .or_else(|| block.plain(instruction, tools))
            .is_none()
        {
            block.leave(None);
        }
        let is_used = block.to_sites.len() > exits;
        close(&mut block, is_used);
    }
    // Also where an interpreted branch is not taken, or leads to the next instruction.
    block.go_to(instructions.last().map_or(rip, Instruction::next_ip), false);
    let start = arena.append(&block.finish());
    sites[first_site..].iter_mut().for_each(|site| site.resume += start);
    page.blocks.insert((rip % PAGE) as u16, start);
    start
}

impl Cpu {
    /// The code for the next instruction, unless fetching that faults.
    fn find_block(&mut self, translator: &mut Translator) -> Option<u64> {
        let (rip, user) = (self.state.rip, self.mode.is_user());
        if translator.is_full() {
            translator.clear();
            self.tlb.clear();
        }
        let Ok(Place::Ram(host)) = self.locate(rip, Access::Execute, user) else { return None };
        let (name, offset) =
            ((host.at(0).address(), rip & !(PAGE - 1) | u64::from(user)), (rip % PAGE) as u16);
        let good = translator
            .pages
            .all
            .get(&name)
            .filter(|page| page.id == self.tlb.tables[usize::from(user)].code[slot(rip)]);
        let start = match good.and_then(|page| page.blocks.get(&offset)) {
            Some(start) => *start,
            None => {
                self.chipset.claims.set(host.key(), true);
                self.hear_of_code(Some(translator));
                // The news may have emptied the TLB, which must list the slot that gets the ID.
                self.locate(rip, Access::Execute, user).ok().filter(
                    |it| matches!(it, Place::Ram(again) if again.address() == host.address()),
                )?;
                let Translator { arena, pages, sites, tools, .. } = translator;
                let page = pages.refresh(name, host);
                self.tlb.tables[usize::from(user)].code[slot(rip)] = page.id;
                page.blocks.get(&offset).copied().unwrap_or_else(|| {
                    self.counts.translated += 1;
                    translate(page, rip, user, arena, sites, tools)
                })
            }
        };
        translator.jumps[usize::from(user)][jump_slot(rip)] = translator.arena.address(start);
        Some(translator.arena.address(start))
    }

    /// Whether SSE instructions can neither fault nor trap.
    fn vectors_are_safe(&self) -> bool {
        let [cr0, .., cr4] = self.state.control;
        cr0 & (CR0_EMULATE | CR0_SWITCHED) == 0
            && cr4 & CR4_FXSAVE != 0
            && self.state.fpu.mxcsr & ALL_MASKED == ALL_MASKED
    }

    /// Whether the block of `site` can go on from the present state.
    fn can_resume(&self, site: &Site) -> bool {
        self.state.rip == site.rip.wrapping_add(site.len.into())
            && self.tlb.tables[usize::from(self.mode.is_user())].code[slot(site.rip)] == site.id
            && (!site.uses_vectors || self.vectors_are_safe())
    }

    /// Runs a slice of 64-bit code.
    pub(crate) fn run_translated(
        &mut self,
        translator: &mut Translator,
        decoded: &mut Decoded,
        mut steps: u32,
    ) -> Result<(), Exit> {
        let mut resume = None::<Site>;
        (translator.frame.budget, self.budget) = (SLICE, 1);
        while steps > 0 && self.budget > 0 && translator.frame.budget > 0 && self.can_translate() {
            steps -= 1;
            self.hear_of_code(Some(translator));
            let site = resume.take().filter(|site| self.can_resume(site));
            let wants_vectors = self.mode.is_user() || site.is_some_and(|site| site.uses_vectors);
            let code = site
                .map(|site| translator.arena.address(site.resume))
                .or_else(|| self.find_block(translator));
            if let Some(code) = code {
                let frame = &mut translator.frame;
                frame.lacks_vectors = (!(wants_vectors && self.vectors_are_safe())).into();
                (frame.interrupt_waits, frame.jumps) = (
                    self.interrupt_waits.into(),
                    translator.jumps[usize::from(self.mode.is_user())].as_ptr().expose_provenance()
                        as u64,
                );
                self.counts.entries += 1;
                // SAFETY: the code and all in `jumps` are blocks of this arena, for these tables.
                let stop = unsafe { frame::enter(code, &mut self.state, &self.tlb.tables, frame) };
                let Some(site) =
                    (stop as usize).checked_sub(1).map(|index| translator.sites[index])
                else {
                    continue;
                };
                (self.state.rip, resume) = (site.rip, Some(site));
                if site.len == 0 && self.vectors_are_safe() {
                    continue;
                }
                // Its writes must be known before it can interrupt another processor.
                self.hear_of_code(Some(translator));
            }
            if let Err(fault) = self.step(decoded) {
                self.raise(fault)?;
            }
            resume = resume.filter(|site| site.len > 0);
        }
        Ok(())
    }
}
