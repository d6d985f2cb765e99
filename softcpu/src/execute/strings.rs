//! String instructions: `movs`, `stos`, `lods`, `cmps`, `scas`, `ins` and `outs`.
//!
//! With a `rep` prefix, an instruction does part of its work and then restarts itself, so that
//! interrupts and faults arrive between two elements. See the Intel SDM, Vol. 1, "String
//! Instructions".

use iced_x86::{Instruction, Mnemonic};

use crate::Cpu;
use crate::decode::{Handler, Op, OperandKind, Prefix};
use crate::exception::Result;
use crate::flags::{RFLAGS_DF, RFLAGS_TF, RFLAGS_ZF, STATUS_FLAGS, subtract};
use crate::mmu::{Access, HostPtr, PAGE_SIZE};
use crate::state::{ES, RAX, RCX, RDI, RDX, RSI};

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match Some(instruction.mnemonic()).filter(|_| instruction.is_string_instruction())? {
        Movsb | Movsw | Movsd | Movsq => {
            |cpu, op| cpu.string_op(op, &[RSI, RDI], false, Cpu::copy_string)
        }
        Stosb | Stosw | Stosd | Stosq => {
            |cpu, op| cpu.string_op(op, &[RDI], false, Cpu::fill_string)
        }
        Lodsb | Lodsw | Lodsd | Lodsq => |cpu, op| {
            cpu.string_op(op, &[RSI], false, |cpu, element| {
                let value = cpu.load(element.source, element.size)?;
                cpu.set_register(RAX, element.size, value);
                Ok(1)
            })
        },
        Cmpsb | Cmpsw | Cmpsd | Cmpsq => |cpu, op| {
            cpu.string_op(op, &[RSI, RDI], true, |cpu, element| {
                let value = cpu.load(element.source, element.size)?;
                cpu.compare_to(value, element)
            })
        },
        Scasb | Scasw | Scasd | Scasq => |cpu, op| {
            cpu.string_op(op, &[RDI], true, |cpu, element| {
                cpu.compare_to(cpu.state.gprs[RAX], element)
            })
        },
        Insb | Insw | Insd => |cpu, op| {
            cpu.string_op(op, &[RDI], false, |cpu, element| {
                let port = cpu.state.gprs[RDX] as u16;
                cpu.check_port(port, element.size)?;
                cpu.check_writable(element.target, element.size)?;
                let value = cpu.read_port(port, element.size);
                cpu.store(element.target, element.size, value)?;
                Ok(1)
            })
        },
        Outsb | Outsw | Outsd => |cpu, op| {
            cpu.string_op(op, &[RSI], false, |cpu, element| {
                let port = cpu.state.gprs[RDX] as u16;
                cpu.check_port(port, element.size)?;
                let value = cpu.load(element.source, element.size)?;
                cpu.write_port(port, element.size, value);
                Ok(1)
            })
        },
        _ => return None,
    })
}

/// The linear addresses and the size of the next element.
#[derive(Clone, Copy)]
struct Element {
    source: u64,
    target: u64,
    size: u8,
    /// The number of elements that may be processed at once, at ascending addresses.
    max_count: u64,
}

impl Cpu {
    /// Executes one round of a string instruction, and advances the registers in `pointers`.
    /// `operation` returns the number of elements that it has processed.
    #[inline(always)]
    fn string_op(
        &mut self,
        op: &Op,
        pointers: &[usize],
        compares: bool,
        operation: impl Fn(&mut Self, Element) -> Result<u64>,
    ) -> Result {
        let width = op.address_size;
        let repeats = op.prefix != Prefix::None;
        let count = if repeats { self.register(RCX, width) } else { 1 };
        if count == 0 {
            return Ok(());
        }
        let size = op.operands[usize::from(op.kind(0) != OperandKind::Memory)].size;
        // A 16-bit offset may wrap inside a page.
        let one_by_one = self.state.rflags & (RFLAGS_DF | RFLAGS_TF) != 0 || width == 2;
        let source = self.linear(op.segment.into(), self.register(RSI, width));
        let target = self.linear(ES, self.register(RDI, width));
        let done = operation(
            self,
            Element {
                source,
                target,
                size,
                max_count: if one_by_one { 1 } else { count.min(PAGE_SIZE) },
            },
        )?;

        let distance = done * u64::from(size);
        let distance =
            if self.state.rflags & RFLAGS_DF != 0 { distance.wrapping_neg() } else { distance };
        for &pointer in pointers {
            self.set_register(pointer, width, self.state.gprs[pointer].wrapping_add(distance));
        }
        if repeats {
            self.set_register(RCX, width, count - done);
            let ends =
                compares && (self.state.rflags & RFLAGS_ZF != 0) != (op.prefix == Prefix::Rep);
            if count > done && !ends {
                self.state.rip = self.state.rip.wrapping_sub(op.len.into());
            }
        }
        Ok(())
    }

    /// Returns the host pointer for `address` and the number of bytes of whole elements in its
    /// page, if the TLB has the page and more than one element may be processed.
    fn span(&self, address: u64, element: Element, access: Access) -> Option<(HostPtr, usize)> {
        let size = u64::from(element.size);
        let host = self
            .tlb
            .lookup(address, size, access, self.mode.is_user())
            .filter(|_| element.max_count > 1)?;
        Some((
            host,
            (element.max_count.min((PAGE_SIZE - address % PAGE_SIZE) / size) * size) as usize,
        ))
    }

    /// Executes a round of `movs`, in bulk if the TLB has both pages. Returns the number of
    /// elements.
    fn copy_string(&mut self, element: Element) -> Result<u64> {
        if let Some((source, available)) = self.span(element.source, element, Access::Read)
            && let Some((target, room)) = self.span(element.target, element, Access::Write)
            && let len @ 1.. = target.copy_from(source, available.min(room), element.size.into())
        {
            return Ok(len as u64 / u64::from(element.size));
        }
        let value = self.load(element.source, element.size)?;
        self.store(element.target, element.size, value)?;
        Ok(1)
    }

    /// Executes a round of `stos`, in bulk if the TLB has the page. Returns the number of elements.
    fn fill_string(&mut self, element: Element) -> Result<u64> {
        let value = self.register(RAX, element.size);
        let Some((target, len)) = self.span(element.target, element, Access::Write) else {
            return self.store(element.target, element.size, value).and(Ok(1));
        };
        let pattern = [(value * (u64::MAX / crate::flags::mask(element.size))).to_le_bytes(); 32];
        let pattern = pattern.as_flattened();
        for done in (0..len).step_by(pattern.len()) {
            target
                .at(element.target + done as u64)
                .write(&pattern[..pattern.len().min(len - done)]);
        }
        Ok(len as u64 / u64::from(element.size))
    }

    fn compare_to(&mut self, value: u64, element: Element) -> Result<u64> {
        let (_, flags) = subtract(value, self.load(element.target, element.size)?, 0, element.size);
        self.set_status(STATUS_FLAGS, flags)?;
        Ok(1)
    }
}
