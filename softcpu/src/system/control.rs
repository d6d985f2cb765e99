//! The control and debug registers, and the bases of FS and GS.

use iced_x86::{Instruction, Mnemonic};

use crate::Cpu;
use crate::chipset::TASK_PRIORITY;
use crate::cpuid::ADDRESS_BITS;
use crate::decode::{Handler, Kind, Op};
use crate::fault::{Fault, Result};
use crate::memory::is_canonical;
use crate::state::*;

const CR0_KNOWN: u64 = 0xe005_003f;
const CR0_FIXED: u64 = 0x10;
const CR4_KNOWN: u64 = 0x7fc | CR4_BASES;

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    let [to, from] = [0, 1].map(|index| instruction.op_register(index));
    Some(match instruction.mnemonic() {
        Mov if to.is_cr() || to.is_dr() => Cpu::write_special,
        Mov if from.is_cr() || from.is_dr() => Cpu::read_special,
        Clts => |cpu, _| cpu.privileged().map(|()| cpu.state.control[0] &= !CR0_SWITCHED),
        Smsw => |cpu, op| cpu.set(op, 0, cpu.state.control[0]),
        Lmsw => |cpu, op| {
            cpu.privileged()?;
            let value = cpu.get(op, 0)? & 0xf;
            cpu.set_cr0(cpu.state.control[0] & !0xe | value)
        },
        Invlpg => |cpu, op| cpu.privileged().map(|()| cpu.tlb.forget(cpu.address(op))),
        Wbinvd | Wbnoinvd | Invd => |cpu, _| cpu.privileged(),
        Swapgs => |cpu, _| {
            cpu.privileged()?;
            std::mem::swap(&mut cpu.state.segments[GS].base, &mut cpu.msrs.other_gs);
            Ok(())
        },
        Rdfsbase => |cpu, op| cpu.read_base(op, FS),
        Rdgsbase => |cpu, op| cpu.read_base(op, GS),
        Wrfsbase => |cpu, op| cpu.write_base(op, FS),
        Wrgsbase => |cpu, op| cpu.write_base(op, GS),
        _ => return None,
    })
}

/// DR4 and DR5 are old names of DR6 and DR7.
fn debug_register(number: u8) -> Result<usize> {
    [0, 1, 2, 3, 6, 7, 6, 7].get(usize::from(number)).copied().ok_or(Fault::UNDEFINED)
}

impl Cpu {
    fn read_base(&mut self, op: &Op, segment: usize) -> Result {
        Fault::UNDEFINED.unless(self.state.control[4] & CR4_BASES != 0)?;
        self.set(op, 0, self.state.segments[segment].base)
    }

    fn write_base(&mut self, op: &Op, segment: usize) -> Result {
        Fault::UNDEFINED.unless(self.state.control[4] & CR4_BASES != 0)?;
        let base = self.get(op, 0)?;
        Fault::PROTECTION
            .unless(is_canonical(base))
            .map(|()| self.state.segments[segment].base = base)
    }

    fn read_special(&mut self, op: &Op) -> Result {
        self.privileged()?;
        let value = match (op.kind(1), op.operands[1].number) {
            (Kind::Debug, number) => self.state.debug[debug_register(number)?],
            (_, 8) => self.chipset.read_apic(self.index, TASK_PRIORITY) >> 4,
            (_, number @ (0 | 2..=4)) => self.state.control[usize::from(number)],
            _ => return Err(Fault::UNDEFINED),
        };
        self.set(op, 0, value)
    }

    fn write_special(&mut self, op: &Op) -> Result {
        self.privileged()?;
        let (value, check) = (self.get(op, 1)?, |holds| Fault::PROTECTION.unless(holds));
        match (op.kind(0), op.operands[0].number) {
            (Kind::Debug, number) => {
                let number = debug_register(number)?;
                check(number < 6 || value >> 32 == 0)?;
                self.state.debug[number] = value | [0, 0, 0, 0, 0, 0, DR6_FIXED, DR7_FIXED][number];
            }
            (_, 0) => self.set_cr0(value)?,
            (_, 2) => self.state.control[2] = value,
            (_, 3) => check(value >> ADDRESS_BITS == 0).map(|()| self.state.control[3] = value)?,
            (_, 4) => {
                check(value & !CR4_KNOWN == 0 && (value & CR4_PAE != 0 || !self.state.is_long()))?;
                self.state.control[4] = value;
            }
            (_, 8) => check(value < 16)
                .map(|()| self.chipset.write_apic(self.index, TASK_PRIORITY, value << 4))?,
            _ => return Err(Fault::UNDEFINED),
        }
        match (op.kind(0), op.operands[0].number) {
            (Kind::Control, 2 | 8) => {}
            (Kind::Control, 3) => self.tlb.clear_kind(false),
            _ => self.tlb.clear(),
        }
        self.end_slice();
        Ok(())
    }

    fn set_cr0(&mut self, value: u64) -> Result {
        let pages = value & CR0_PAGING != 0;
        let is_long = pages && self.state.efer & EFER_LONG_ENABLED != 0;
        let is_sound = value >> 32 == 0
            && (!pages && !self.mode.is_64() || pages && value & CR0_PROTECTED != 0)
            && (!is_long || self.state.control[4] & CR4_PAE != 0);
        Fault::PROTECTION.unless(is_sound)?;
        self.state.control[0] = value & CR0_KNOWN | CR0_FIXED;
        self.state.efer = self.state.efer & !EFER_LONG | if is_long { EFER_LONG } else { 0 };
        self.change_mode();
        Ok(())
    }
}
