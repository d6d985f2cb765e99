//! Translating 64-bit code for an x86-64 host, where most instructions can run as themselves.
//!
//! Code is translated by its page of RAM, and not by its address, so all processes share it. A
//! place in it is named by a [`Key`]. Branches within a page are linked directly. Any other works
//! out its target's key from the TLB, and arrives at a gate, which lets only its own key through.
//! So a link, an entry of the jump table or a return address on the host's stack is only a guess.
//!
//! Whatever is rare or goes wrong, a miss in the TLB included, is left to the interpreter for that
//! one instruction. So only the interpreter raises faults.

mod access;
mod arena;
mod block;
mod emit;
mod flow;
mod frame;
mod heat;
mod pages;
mod plain;
mod runs;
mod special;
mod stubs;

use self::arena::Arena;
use self::block::Block;
use self::emit::Code;
pub(crate) use self::frame::Frame;
use self::frame::Stack;
use self::heat::Heat;
use self::pages::{Key, Kind, Pages};
use self::plain::Tools;
use self::stubs::{Cause, Stubs};
use crate::fetch::Decoded;
use crate::memory::{Access, PAGE, Place, Tlb};
use crate::state::{CR0_EMULATE, CR0_SWITCHED, CR4_FXSAVE};
use crate::{Cpu, Engine, Exit};

/// More than the code of any block.
const BLOCK_ROOM: usize = 64 << 10;
/// Calls, backward and indirect branches, and steps out of a page, between two looks at the interrupt
/// controller and the clock.
const SLICE: u64 = 4096;
/// Instructions of cold code between two looks for a translation.
const COLD_RUN: u32 = 64;
/// The bytes of an instruction.
const LONGEST: u64 = 15;
const ALL_MASKED: u32 = 0x1f80;

/// How control came to an instruction, and so what can be made quicker for the next time.
#[derive(Clone, Copy)]
enum Arrival {
    Interpreter,
    Table,
    /// By the jump that ends here in the arena, from another page.
    Far(u32),
    /// The same within a page, to the code for this key.
    Near(u32, Key),
    /// The same to code that checks each access of a run by itself.
    Detour(u32, Key),
}

pub(crate) struct Translator {
    arena: Arena,
    stubs: Stubs,
    pages: Pages,
    stack: Stack,
    code: Code,
    tools: Tools,
    heat: Heat,
    /// Whether the programs' code in the TLB is of the kind that checks for the vector registers.
    programs_check_vectors: bool,
}

impl Translator {
    /// `None` if the host lacks an instruction, or forbids making code.
    pub(crate) fn new(engine: Engine, is_restored: bool, tlb: &mut Tlb) -> Option<Box<Self>> {
        // Every processor with BMI2 has all of x86-64-v2.
        (is_x86_feature_detected!("bmi2") && engine != Engine::Interpreter).then_some(())?;
        let (mut arena, mut code) = (Arena::new().ok()?, Code::new(engine == Engine::ForAmd));
        let stubs = Stubs::emit(&mut code);
        arena.append(&code);
        let stack = Stack::new(arena.address(stubs.bottom));
        let (pages, tools, programs_check_vectors) = Default::default();
        let heat = if is_restored { Heat::after_restore() } else { Heat::default() };
        let mut this = Box::new(Self {
            arena,
            stubs,
            pages,
            stack,
            code,
            tools,
            heat,
            programs_check_vectors,
        });
        this.clear(tlb);
        Some(this)
    }

    fn clear(&mut self, tlb: &mut Tlb) {
        self.pages = Pages::default();
        self.stack.empty();
        self.arena.truncate(self.stubs.end);
        tlb.forget_all_code(self.arena.address(self.stubs.closed_gate));
    }

    fn is_full(&self) -> bool {
        self.arena.next() as usize + BLOCK_ROOM > arena::SIZE || self.pages.is_full()
    }

    /// Whether a page with this claim has been translated.
    pub(crate) fn knows(&self, claim: u32) -> bool {
        self.pages.claims.contains(&claim)
    }

    /// The code for `key`, and its gate if the arrival needs one, unless either has yet to be made.
    #[inline]
    fn known(&self, key: Key, arrival: Arrival) -> Option<(u32, u32)> {
        let page = self.pages.get(key)?;
        let label = page.label(key.offset())?;
        match arrival {
            Arrival::Table | Arrival::Far(_) => Some((label, page.gate(key.offset())?)),
            Arrival::Detour(_, wanted) if wanted == key => None,
            _ => Some((label, label)),
        }
    }

    fn make(&mut self, key: Key, arrival: Arrival) -> Option<(u32, u32)> {
        self.code.restart(self.arena.next());
        let (page, start) = (self.pages.get_mut(key)?, self.code.here());
        let labels = page.label_count();
        let mut block = Block::new(&mut self.code, page, &self.stubs);
        let is_detour = matches!(arrival, Arrival::Detour(_, wanted) if wanted == key);
        if matches!(arrival, Arrival::Table | Arrival::Far(_)) {
            block.open_gate(key.offset());
        }
        let label = block.code.here();
        block.translate(key.offset(), is_detour, &mut self.tools);
        self.pages.labels += page.label_count() - labels;
        self.arena.append(&self.code);
        Some((label, start))
    }
}

impl Cpu {
    /// Gives the next instruction's page its ID in the TLB, unless fetching from it faults.
    fn admit_page(&mut self, translator: &mut Translator, kind: Kind) -> Option<Key> {
        let rip = self.state.rip;
        let Ok(Place::Ram(host)) = self.locate(rip, Access::Execute, kind.user) else {
            return None;
        };
        self.chipset.claims.set(host.key(), true);
        self.hear_of_code(Some(translator));
        // A write that has ended the claim already would be the last that anybody hears of.
        self.chipset.claims.is_claimed(host.key()).then_some(())?;
        // The news may have emptied the TLB, which must list the slot that gets the ID.
        let again = self.locate(rip, Access::Execute, kind.user);
        matches!(again, Ok(Place::Ram(it)) if it.address() == host.address()).then_some(())?;
        let id = translator.pages.refresh(host, kind, &mut translator.arena);
        self.tlb.tables[usize::from(kind.user)].set_code(rip, id);
        Some(Key::new(id, (rip % PAGE) as u16))
    }

    /// The place in the arena of the next instruction's code, unless that is cold or fetching it faults.
    #[inline(always)]
    fn find_code(&mut self, this: &mut Translator, kind: Kind, arrival: Arrival) -> Option<u32> {
        let table = usize::from(kind.user);
        let key = Key::from_sum(self.tlb.tables[table].code_sum(self.state.rip));
        let (key, (label, entry)) = match key.and_then(|it| Some((it, this.known(it, arrival)?))) {
            Some(found) => found,
            None => {
                let has_code = key.and_then(|it| this.known(it, Arrival::Interpreter)).is_some();
                if !has_code && this.heat.is_cold(self.state.rip) {
                    return None;
                }
                // Before any translation too: another processor may be adding code to the page.
                let key = self.admit_page(this, kind)?;
                let known = this.known(key, arrival);
                self.counts.translated += u64::from(known.is_none());
                (key, known.or_else(|| this.make(key, arrival))?)
            }
        };
        match arrival {
            Arrival::Table => self.tlb.tables[table].jumps[key.slot()] = this.arena.address(entry),
            Arrival::Far(jump) => {
                this.pages.get_mut(key)?.callers.push((jump, this.arena.aim(jump, entry)))
            }
            Arrival::Near(jump, wanted) | Arrival::Detour(jump, wanted) if wanted == key => {
                this.arena.aim(jump, entry);
            }
            _ => {}
        }
        Some(label)
    }

    /// Whether SSE instructions can neither fault nor trap.
    fn vectors_are_safe(&self) -> bool {
        let [cr0, .., cr4] = self.state.control;
        cr0 & (CR0_EMULATE | CR0_SWITCHED) == 0
            && cr4 & CR4_FXSAVE != 0
            && self.state.fpu.mxcsr & ALL_MASKED == ALL_MASKED
    }

    /// Runs a slice of 64-bit code.
    pub(crate) fn run_translated(
        &mut self,
        translator: &mut Translator,
        decoded: &mut Decoded,
        mut steps: u32,
    ) -> Result<(), Exit> {
        let (mut next, mut budget, mut kernel_wants_vectors) = (Arrival::Interpreter, SLICE, false);
        translator.stack.make_room();
        self.budget = 1;
        while steps > 0 && self.budget > 0 && budget > 0 && self.can_translate() {
            steps -= 1;
            let arrival = std::mem::replace(&mut next, Arrival::Interpreter);
            if translator.is_full() {
                translator.clear(&mut self.tlb);
                continue;
            }
            self.hear_of_code(Some(translator));
            // Programs nearly always have the vector registers, and the kernel seldom needs them.
            let (user, is_safe) = (self.mode.is_user(), self.vectors_are_safe());
            let kind = Kind { user, checks_vectors: !(user && is_safe) };
            if user && translator.programs_check_vectors != kind.checks_vectors {
                translator.programs_check_vectors = kind.checks_vectors;
                self.tlb.clear();
            }
            if let Some(code) = self.find_code(translator, kind, arrival) {
                let table = &mut self.tlb.tables[usize::from(user)];
                table.frame.budget = budget;
                table.frame.lacks_vectors = (!is_safe || !user && !kernel_wants_vectors).into();
                table.frame.interrupt_waits = self.interrupt_waits.into();
                self.counts.entries += 1;
                let (code, stack) = (translator.arena.address(code), &mut translator.stack);
                // SAFETY: the code, the jump table and the stack lead only to this arena's present
                // code, the budget is no more than a slice's, and vectors are loaded only if safe.
                let (cause, key, jump) =
                    unsafe { frame::enter(code, &mut self.state, table, stack) };
                budget = table.frame.budget;
                next = match cause {
                    Cause::Unknown => Arrival::Table,
                    Cause::Far => Arrival::Far(jump),
                    Cause::Near => Arrival::Near(jump, key),
                    Cause::Detour => Arrival::Detour(jump, key),
                    Cause::Vectors | Cause::Instruction => Arrival::Interpreter,
                };
                kernel_wants_vectors |= cause == Cause::Vectors;
                if !(cause == Cause::Instruction && budget > 0
                    || cause == Cause::Vectors && !is_safe)
                {
                    // The last instruction may have been `sti`.
                    if !user && (budget == 0 || steps == 0) {
                        self.shadow = Some(self.state.rip);
                    }
                    continue;
                }
                self.interpret(translator, decoded, 1)?;
            } else {
                self.interpret(translator, decoded, COLD_RUN)?;
            }
        }
        Ok(())
    }

    /// Interprets up to the next jump, or `most` instructions.
    #[inline]
    fn interpret(
        &mut self,
        translator: &mut Translator,
        decoded: &mut Decoded,
        most: u32,
    ) -> Result<(), Exit> {
        for _ in 0..most {
            // Its writes must be known before it can interrupt another processor.
            self.hear_of_code(Some(translator));
            let start = self.state.rip;
            if let Err(fault) = self.step(decoded) {
                return self.raise(fault);
            } else if self.budget == 0
                || !(1..=LONGEST).contains(&self.state.rip.wrapping_sub(start))
            {
                break;
            }
        }
        Ok(())
    }
}
