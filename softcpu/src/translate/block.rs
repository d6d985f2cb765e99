//! Translating a stretch of instructions within one page. Addresses count from the page's start.

use iced_x86::{DecoderError, FlowControl, Instruction};

use super::access::Window;
use super::emit::{Code, Jump};
use super::flow::Way;
use super::frame::{COUNT, SPARE};
use super::pages::{Key, PAGE_LEN, Page};
use super::plain::Tools;
use super::runs::Run;
use super::stubs::{Cause, Stubs};
use crate::decode;
use crate::memory::PAGE;

const LONGEST: usize = 96;

/// Where a jump is to lead once the block is whole.
pub(super) enum Open {
    /// With its target, and its own offset.
    Branch(u64, u16),
    /// With the offset of an instruction.
    Exit(Cause, u16),
}

pub(super) struct Block<'a> {
    pub(super) code: &'a mut Code,
    pub(super) page: &'a mut Page,
    pub(super) stubs: &'a Stubs,
    /// That of the present instruction.
    pub(super) offset: u16,
    /// What its run has checked for it.
    pub(super) window: Option<Window>,
    pub(super) open: Vec<(Jump, Open)>,
}

fn goes_on(instruction: &Instruction) -> bool {
    use FlowControl::*;
    matches!(instruction.flow_control(), Next | ConditionalBranch)
        || instruction.is_call_near()
        || instruction.is_call_near_indirect()
}

impl<'a> Block<'a> {
    pub(super) fn new(code: &'a mut Code, page: &'a mut Page, stubs: &'a Stubs) -> Self {
        Self { code, page, stubs, offset: 0, window: None, open: Vec::new() }
    }

    /// The instructions from `start` up to one that has code, and the targets of their branches.
    /// The last may be invalid, or reach into the next page.
    fn scan(&mut self, start: u16, is_detour: bool) -> (Vec<Instruction>, Vec<u64>) {
        let (mut found, mut targets) = (Vec::with_capacity(32), Vec::new());
        let mut decoder = decode::decoder(&self.page.bytes[start.into()..], 8);
        decoder.set_ip(start.into());
        while found.len() < LONGEST
            && decoder.can_decode()
            && (is_detour && found.is_empty() || self.page.label(decoder.ip() as u16).is_none())
        {
            let instruction = decoder.decode();
            found.push(instruction);
            if instruction.is_jcc_short_or_near() || instruction.is_jmp_short_or_near() {
                targets.push(instruction.near_branch_target());
            }
            // What follows a jump is code if a branch leads there.
            if decoder.last_error() != DecoderError::None
                || !goes_on(&instruction) && !targets.contains(&instruction.next_ip())
            {
                break;
            }
        }
        let end = (usize::from(start) + decoder.position()).min(PAGE_LEN);
        self.page.cover(start.into()..end);
        (found, targets)
    }

    /// A detour replaces the run at `start`, and so has none of its own.
    pub(super) fn translate(mut self, start: u16, is_detour: bool, tools: &mut Tools) {
        let ((instructions, targets), mut run) = (self.scan(start, is_detour), None::<Run>);
        for (index, instruction) in instructions.iter().enumerate() {
            self.offset = instruction.ip() as u16;
            run = run.filter(|run| run.reaches(instruction));
            // Within a run, the code relies on what the run's start has checked.
            if run.is_none() {
                self.page.add_label(self.offset, self.code.here());
                run = Run::find(&instructions[index..], &targets).filter(|_| !is_detour);
                run.iter().for_each(|run| self.open_run(run));
            }
            self.window = run.as_ref().map(|run| run.window(instruction));
            let has_next = index + 1 < instructions.len();
            let done = self.branch(instruction).or_else(|| self.special(instruction, has_next));
            if done.or_else(|| self.plain(instruction, tools)).is_none() {
                self.leave(None);
            }
        }
        // The others have jumped, or left.
        if instructions.last().is_none_or(goes_on) {
            let next = instructions.last().map_or(start.into(), Instruction::next_ip);
            self.go_to(next, Way::Onward);
        }
        self.finish();
    }

    /// Leaves the present instruction to the interpreter, always or on a condition.
    pub(super) fn leave(&mut self, condition: Option<u8>) {
        let jump = self.code.jump(condition);
        self.leave_by(jump);
    }

    pub(super) fn leave_by(&mut self, jump: Jump) {
        jump.aim(self.code, self.stubs.instruction(self.offset));
    }

    /// Adds the exits, out of the way of the rest.
    fn finish(&mut self) {
        while let Some((jump, open)) = self.open.pop() {
            jump.aim(self.code, self.code.here());
            let (cause, offset) = match open {
                Open::Branch(target @ PAGE.., offset) => {
                    self.offset = offset;
                    self.go_to(target, Way::Jump);
                    continue;
                }
                Open::Branch(target, _) => match self.page.label(target as u16) {
                    Some(label) => {
                        jump.aim(self.code, label);
                        continue;
                    }
                    None => (Cause::Near, target as u16),
                },
                Open::Exit(cause, offset) => (cause, offset),
            };
            self.code.constant(COUNT, cause.with(Key::new(self.page.id, offset)));
            self.code.constant(SPARE, jump.end.into());
            self.code.jump(None).aim(self.code, self.stubs.exit);
        }
    }
}
