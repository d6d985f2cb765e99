//! String instructions. A repeated one does a part of its work and then comes again, so that
//! interrupts and faults find it between two elements.

use iced_x86::{Instruction, Mnemonic};

use crate::Cpu;
use crate::decode::{Handler, Kind, Op, Prefix};
use crate::fault::Result;
use crate::flags::{DIRECTION, STATUS, TRAP, ZERO, subtract};
use crate::memory::{Access, Host, PAGE};
use crate::state::{ES, RAX, RCX, RDI, RDX, RSI};

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match Some(instruction.mnemonic()).filter(|_| instruction.is_string_instruction())? {
        Movsb | Movsw | Movsd | Movsq => |cpu, op| cpu.repeat(op, &[RSI, RDI], false, Cpu::copy),
        Stosb | Stosw | Stosd | Stosq => |cpu, op| cpu.repeat(op, &[RDI], false, Cpu::fill),
        Lodsb | Lodsw | Lodsd | Lodsq => |cpu, op| {
            cpu.repeat(op, &[RSI], false, |cpu, it| {
                cpu.load(it.source, it.size)
                    .map(|value| cpu.set_register(RAX, it.size, value))
                    .and(Ok(1))
            })
        },
        Cmpsb | Cmpsw | Cmpsd | Cmpsq => |cpu, op| {
            cpu.repeat(op, &[RSI, RDI], true, |cpu, it| {
                cpu.load(it.source, it.size).and_then(|value| cpu.compare_to(value, it))
            })
        },
        Scasb | Scasw | Scasd | Scasq => |cpu, op| {
            cpu.repeat(op, &[RDI], true, |cpu, it| cpu.compare_to(cpu.state.general[RAX], it))
        },
        Insb | Insw | Insd => |cpu, op| {
            cpu.repeat(op, &[RDI], false, |cpu, it| {
                let port = cpu.state.general[RDX] as u16;
                cpu.check_port(port, it.size)?;
                cpu.check_writable(it.target, it.size)?;
                let value = cpu.read_port(port, it.size);
                cpu.store(it.target, it.size, value).and(Ok(1))
            })
        },
        Outsb | Outsw | Outsd => |cpu, op| {
            cpu.repeat(op, &[RSI], false, |cpu, it| {
                let port = cpu.state.general[RDX] as u16;
                cpu.check_port(port, it.size)?;
                cpu.load(it.source, it.size)
                    .map(|value| cpu.write_port(port, it.size, value))
                    .and(Ok(1))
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
    /// How many may be done at once, upwards.
    most: u64,
}

impl Cpu {
    /// `work` returns how many elements it has done.
    #[inline(always)]
    fn repeat(
        &mut self,
        op: &Op,
        moved: &[usize],
        compares: bool,
        work: impl Fn(&mut Self, Element) -> Result<u64>,
    ) -> Result {
        let (width, repeats) = (op.address_size, op.prefix != Prefix::None);
        let count = if repeats { self.register(RCX, width) } else { 1 };
        if count == 0 {
            return Ok(());
        }
        let size = op.operands[usize::from(op.kind(0) != Kind::Memory)].size;
        // A 16-bit offset may wrap inside a page.
        let one_by_one = self.state.rflags & (DIRECTION | TRAP) != 0 || width == 2;
        let source = self.linear(op.segment.into(), self.register(RSI, width));
        let target = self.linear(ES, self.register(RDI, width));
        let done = work(
            self,
            Element { source, target, size, most: if one_by_one { 1 } else { count.min(PAGE) } },
        )?;

        let distance = done * u64::from(size);
        let distance =
            if self.state.rflags & DIRECTION != 0 { distance.wrapping_neg() } else { distance };
        for &pointer in moved {
            self.set_register(pointer, width, self.state.general[pointer].wrapping_add(distance));
        }
        if repeats {
            self.set_register(RCX, width, count - done);
            let ends = compares && (self.state.rflags & ZERO != 0) != (op.prefix == Prefix::Repeat);
            if count > done && !ends {
                self.state.rip = self.state.rip.wrapping_sub(op.len.into());
            }
        }
        Ok(())
    }

    /// The RAM at `address`, and how many bytes of the elements lie in its page.
    fn span(&self, address: u64, it: Element, access: Access) -> Option<(Host, usize)> {
        let size = u64::from(it.size);
        let host =
            self.tlb.find(address, size, access, self.mode.is_user()).filter(|_| it.most > 1)?;
        Some((host, (it.most.min((PAGE - address % PAGE) / size) * size) as usize))
    }

    fn copy(&mut self, it: Element) -> Result<u64> {
        if let Some((source, available)) = self.span(it.source, it, Access::Read)
            && let Some((target, room)) = self.span(it.target, it, Access::Write)
            && let len @ 1.. = target.copy_from(source, available.min(room), it.size.into())
        {
            return Ok(len as u64 / u64::from(it.size));
        }
        let value = self.load(it.source, it.size)?;
        self.store(it.target, it.size, value).and(Ok(1))
    }

    fn fill(&mut self, it: Element) -> Result<u64> {
        let value = self.register(RAX, it.size);
        let Some((target, len)) = self.span(it.target, it, Access::Write) else {
            return self.store(it.target, it.size, value).and(Ok(1));
        };
        let pattern = [(value * (u64::MAX / crate::flags::mask(it.size))).to_le_bytes(); 32];
        let pattern = pattern.as_flattened();
        for done in (0..len).step_by(pattern.len()) {
            target.at(it.target + done as u64).write(&pattern[..pattern.len().min(len - done)]);
        }
        Ok(len as u64 / u64::from(it.size))
    }

    fn compare_to(&mut self, value: u64, it: Element) -> Result<u64> {
        let (_, flags) = subtract(value, self.load(it.target, it.size)?, 0, it.size);
        self.set_status(STATUS, flags).and(Ok(1))
    }
}
