//! The JIT: a dynamic binary translator from 64-bit guest code to an x86-64 host, on which most
//! instructions can run natively.
//!
//! Translation blocks belong to a page of RAM, and not to a GVA, so all guest processes share them.
//! A [`BlockKey`] names a position in translated code. Block chaining links branches within a page
//! directly. Any other branch computes its target's key from the TLB and arrives at an entry guard,
//! which lets only its own key through. So a chained jump, a jump cache entry or a return address
//! on the host's stack is only a prediction.
//!
//! Whatever is rare or goes wrong, including a TLB miss, is left to the interpreter for that one
//! instruction. So only the interpreter raises exceptions. Self-modifying code is detected by
//! `mmu::smc`, and its translations are invalidated in [`pages`].

mod access;
mod access_group;
mod assembler;
mod block;
mod chaining;
mod code_cache;
mod frame;
mod hotness;
mod inherit;
mod native;
mod pages;
mod rewrite;
mod stubs;

use std::sync::Arc;

use self::assembler::Assembler;
use self::block::BlockBuilder;
use self::code_cache::CodeCache;
pub(crate) use self::frame::Frame;
use self::frame::ReturnStack;
use self::hotness::Hotness;
pub use self::inherit::Translations;
use self::native::NativeEncoder;
use self::pages::{BlockFlags, BlockKey, TranslatedPages};
use self::stubs::{ExitReason, Stubs};
use crate::fetch::DecodeCache;
use crate::mmu::{Access, Backing, PAGE_SIZE, Tlb};
use crate::state::{CR0_EM, CR0_TS, CR4_OSFXSR};
use crate::{Cpu, Engine, Exit};

/// An upper bound on the host code of one translation block, in bytes.
const MAX_BLOCK_SIZE: usize = 64 << 10;
/// The number of calls, backward and indirect branches, and steps out of a page between two polls
/// of the LAPIC and the clock.
const SLICE_BUDGET: u64 = 4096;
/// The number of cold instructions that are interpreted between two lookups of a translation.
const MAX_COLD_INSTRUCTIONS: u32 = 64;
/// The maximum length of an x86 instruction in bytes.
const MAX_INSTRUCTION_LEN: u64 = 15;
const MXCSR_ALL_MASKED: u32 = 0x1f80;

/// The way in which control reached an instruction, which says what to chain for the next time.
#[derive(Clone, Copy)]
enum Arrival {
    Interpreter,
    /// An indirect branch or return missed the jump cache.
    JumpCacheMiss,
    /// A jump from another page, which ends at this offset in the code cache.
    Far(u32),
    /// A jump within a page, which ends at this offset and wants the code for this key.
    Near(u32, BlockKey),
    /// A jump after an access group's TLB miss, which wants the slow path for this key.
    SlowPath(u32, BlockKey),
}

/// The JIT of one vCPU, with its code cache.
pub(crate) struct Jit {
    code_cache: CodeCache,
    stubs: Stubs,
    pages: TranslatedPages,
    stack: ReturnStack,
    code: Assembler,
    native_encoder: NativeEncoder,
    hotness: Hotness,
    /// The translations that this JIT has last shared or inherited.
    last_shared: Option<Arc<Translations>>,
    bytes_since_sharing: u64,
    /// Whether the user-mode code that the TLB refers to is the variant that checks for loaded XMM
    /// registers.
    user_code_checks_xmm: bool,
}

impl Jit {
    /// Creates a JIT. Returns `None` for the interpreter engine, or if the host lacks BMI2 or
    /// forbids executable memory.
    pub(crate) fn new(engine: Engine, is_restored: bool, tlb: &mut Tlb) -> Option<Box<Self>> {
        // Every CPU with BMI2 has all of x86-64-v2.
        if !is_x86_feature_detected!("bmi2") || engine == Engine::Interpreter {
            return None;
        }
        let mut code_cache = CodeCache::new().ok()?;
        let mut code = Assembler::new(engine == Engine::JitAmd);
        let stubs = Stubs::emit(&mut code);
        code_cache.append(&code);
        let stack = ReturnStack::new(code_cache.address(stubs.bottom));

        let hotness = if is_restored { Hotness::after_restore() } else { Hotness::default() };
        let mut jit = Box::new(Self {
            code_cache,
            stubs,
            pages: TranslatedPages::default(),
            stack,
            code,
            native_encoder: NativeEncoder::default(),
            hotness,
            last_shared: None,
            bytes_since_sharing: 0,
            user_code_checks_xmm: false,
        });
        jit.flush(tlb);
        Some(jit)
    }

    /// Flushes the code cache, except for the shared stubs.
    fn flush(&mut self, tlb: &mut Tlb) {
        self.pages = TranslatedPages::default();
        self.stack.empty();
        self.code_cache.truncate(self.stubs.end);
        tlb.reset_jit_tables(self.code_cache.address(self.stubs.empty_guard));
    }

    fn is_full(&self) -> bool {
        self.code_cache.next() as usize + MAX_BLOCK_SIZE > code_cache::SIZE || self.pages.is_full()
    }

    /// Returns whether a page with this [key](crate::mmu::HostPtr::key) has been translated.
    pub(crate) fn has_translated(&self, page_key: u32) -> bool {
        self.pages.page_keys.contains(&page_key)
    }

    /// Returns the code cache offsets of the label for `key` and of the entry that this arrival
    /// needs, or `None` if either has yet to be generated.
    #[inline]
    fn lookup_block(&self, key: BlockKey, arrival: Arrival) -> Option<(u32, u32)> {
        let page = self.pages.get(key)?;
        let label = page.label(key.offset())?;
        match arrival {
            Arrival::JumpCacheMiss | Arrival::Far(_) => Some((label, page.guard(key.offset())?)),
            Arrival::SlowPath(_, wanted) if wanted == key => None,
            _ => Some((label, label)),
        }
    }

    /// Generates the translation block for `key`, and returns the offsets of its label and its
    /// entry.
    fn translate_block(&mut self, key: BlockKey, arrival: Arrival) -> Option<(u32, u32)> {
        self.code.restart(self.code_cache.next());
        let page = self.pages.get_mut(key)?;
        let start = self.code.position();
        let labels = page.label_count();
        let mut block = BlockBuilder::new(&mut self.code, page, &self.stubs);
        let is_slow_path = matches!(arrival, Arrival::SlowPath(_, wanted) if wanted == key);
        if matches!(arrival, Arrival::JumpCacheMiss | Arrival::Far(_)) {
            block.entry_guard(key.offset());
        }
        let label = block.code.position();
        block.translate(key.offset(), is_slow_path, &mut self.native_encoder);
        self.pages.labels += page.label_count() - labels;
        self.code_cache.append(&self.code);
        self.bytes_since_sharing += u64::from(self.code.position() - start);
        Some((label, start))
    }
}

impl Cpu {
    /// Write-protects and revalidates the next instruction's page, and puts its ID into the TLB.
    /// Returns `None` if the fetch faults or the page is being written.
    fn validate_page(&mut self, jit: &mut Jit, block_flags: BlockFlags) -> Option<BlockKey> {
        let rip = self.state.rip;
        let Ok(Backing::Ram(host)) = self.resolve(rip, Access::Execute, block_flags.user) else {
            return None;
        };
        self.chipset.code_pages.set_code_page(host.key(), true);
        self.sync_code_pages(Some(jit));
        // If a write has already cleared the mark, later writes to the page would go unreported.
        if !self.chipset.code_pages.is_code_page(host.key()) {
            return None;
        }
        // Processing the events may have flushed the TLB, which must list the slot that gets the
        // ID.
        let again = self.resolve(rip, Access::Execute, block_flags.user);
        if !matches!(again, Ok(Backing::Ram(current)) if current.address() == host.address()) {
            return None;
        }
        let gpa = host.at(0).gpa(&self.chipset.memory)?;
        let id = jit.pages.revalidate(host, gpa, block_flags, &mut jit.code_cache);
        self.tlb.tables[usize::from(block_flags.user)].set_code(rip, id);
        Some(BlockKey::new(id, (rip % PAGE_SIZE) as u16))
    }

    /// Finds or generates the next instruction's code, chains the jump that led here, and returns
    /// the code's offset. Returns `None` if the code is cold or fetching it faults.
    #[inline(always)]
    fn find_code(
        &mut self,
        jit: &mut Jit,
        block_flags: BlockFlags,
        arrival: Arrival,
    ) -> Option<u32> {
        let table = usize::from(block_flags.user);
        let mut key = BlockKey::from_sum(self.tlb.tables[table].code_sum(self.state.rip));
        // A page that is not in the TLB may have inherited code, which need not get hot first.
        if jit.pages.has_inherited() && key.and_then(|key| jit.pages.get(key)).is_none() {
            key = Some(self.validate_page(jit, block_flags)?);
        }
        let (key, (label, entry)) =
            match key.and_then(|key| Some((key, jit.lookup_block(key, arrival)?))) {
                Some(found) => found,
                None => {
                    let has_code =
                        key.and_then(|key| jit.lookup_block(key, Arrival::Interpreter)).is_some();
                    if !has_code && jit.hotness.is_cold(self.state.rip) {
                        return None;
                    }
                    // The page is revalidated before every translation too, because another vCPU
                    // may be adding code to it.
                    let key = self.validate_page(jit, block_flags)?;
                    let known = jit.lookup_block(key, arrival);
                    self.stats.translated += u64::from(known.is_none());
                    (key, known.or_else(|| jit.translate_block(key, arrival))?)
                }
            };
        match arrival {
            Arrival::JumpCacheMiss => {
                self.tlb.tables[table].jump_cache[key.slot()] = jit.code_cache.address(entry)
            }
            Arrival::Far(jump) => {
                let page = jit.pages.get_mut(key)?;
                if let Some(exit_stub) = jit.code_cache.patch_jump(jump, entry) {
                    page.chained_jumps.push((jump, exit_stub));
                }
            }
            Arrival::Near(jump, wanted) | Arrival::SlowPath(jump, wanted) if wanted == key => {
                jit.code_cache.patch_jump(jump, entry);
            }
            _ => {}
        }
        Some(label)
    }

    /// Returns whether SSE instructions can raise neither #UD, #NM nor #XM.
    fn sse_is_safe(&self) -> bool {
        let [cr0, .., cr4] = self.state.control;
        cr0 & (CR0_EM | CR0_TS) == 0
            && cr4 & CR4_OSFXSR != 0
            && self.state.fpu.mxcsr & MXCSR_ALL_MASKED == MXCSR_ALL_MASKED
    }

    /// Runs one time slice of 64-bit code, with at most `steps` entries into translated code or the
    /// interpreter.
    pub(crate) fn run_translated(
        &mut self,
        jit: &mut Jit,
        decoded: &mut DecodeCache,
        mut steps: u32,
    ) -> Result<(), Exit> {
        let mut next = Arrival::Interpreter;
        let mut budget = SLICE_BUDGET;
        let mut kernel_wants_xmm = false;
        jit.stack.make_room();
        self.budget = 1;
        while steps > 0 && self.budget > 0 && budget > 0 && self.can_translate() {
            steps -= 1;
            let arrival = std::mem::replace(&mut next, Arrival::Interpreter);
            if jit.is_full() {
                jit.flush(&mut self.tlb);
                continue;
            }
            self.sync_code_pages(Some(jit));
            // User code nearly always has the XMM registers, and the kernel seldom needs them.
            let user = self.mode.is_user();
            let is_safe = self.sse_is_safe();
            let block_flags = BlockFlags { user, checks_xmm: !(user && is_safe) };
            if user && jit.user_code_checks_xmm != block_flags.checks_xmm {
                jit.user_code_checks_xmm = block_flags.checks_xmm;
                self.tlb.flush_all();
            }
            if let Some(code) = self.find_code(jit, block_flags, arrival) {
                let table = &mut self.tlb.tables[usize::from(user)];
                table.frame.budget = budget;
                table.frame.xmm_not_loaded = (!is_safe || !user && !kernel_wants_xmm).into();
                table.frame.interrupt_pending = self.interrupt_pending.into();
                self.stats.entries += 1;
                let code = jit.code_cache.address(code);
                let stack = &mut jit.stack;
                // SAFETY: the code, the jump cache and the stack lead only to the current contents
                // of this code cache, the budget is no more than a slice's, and the XMM registers
                // are loaded only if that is safe.
                let (reason, key, jump) =
                    unsafe { frame::enter(code, &mut self.state, table, stack) };
                budget = table.frame.budget;
                next = match reason {
                    ExitReason::JumpCacheMiss => Arrival::JumpCacheMiss,
                    ExitReason::Far => Arrival::Far(jump),
                    ExitReason::Near => Arrival::Near(jump, key),
                    ExitReason::SlowPath => Arrival::SlowPath(jump, key),
                    ExitReason::NeedsXmm | ExitReason::Instruction => Arrival::Interpreter,
                };
                kernel_wants_xmm |= reason == ExitReason::NeedsXmm;
                if !(reason == ExitReason::Instruction && budget > 0
                    || reason == ExitReason::NeedsXmm && !is_safe)
                {
                    // The last instruction may have been `sti`, so an interrupt shadow is assumed.
                    if !user && (budget == 0 || steps == 0) {
                        self.interrupt_shadow = Some(self.state.rip);
                    }
                    continue;
                }
                self.interpret(jit, decoded, 1)?;
            } else {
                self.interpret(jit, decoded, MAX_COLD_INSTRUCTIONS)?;
            }
        }
        Ok(())
    }

    /// Interprets up to the next taken branch, or at most `max_instructions`.
    #[inline]
    fn interpret(
        &mut self,
        jit: &mut Jit,
        decoded: &mut DecodeCache,
        max_instructions: u32,
    ) -> Result<(), Exit> {
        for _ in 0..max_instructions {
            // The vCPU must report its writes to code pages before it can send an IPI to another.
            self.sync_code_pages(Some(jit));
            let start = self.state.rip;
            if let Err(fault) = self.step(decoded) {
                return self.raise(fault);
            } else if self.budget == 0
                || !(1..=MAX_INSTRUCTION_LEN).contains(&self.state.rip.wrapping_sub(start))
            {
                break;
            }
        }
        Ok(())
    }
}
