//! Descriptor tables, and loading segment registers from them.

use iced_x86::{Instruction, Mnemonic};

use crate::decode::{Handler, Op};
use crate::fault::{Fault, Result};
use crate::flags::{ZERO, flag, mask};
use crate::memory::little_endian;
use crate::state::{DS, ES, FS, GS, SS};
use crate::{Cpu, Segment};

const LOCAL: u16 = 4;
const ACCESSED: u16 = 1;
const LDT: u16 = 2;
const TASK: u16 = 9;
const BUSY: u16 = 2;

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    let [to, from] = [0, 1].map(|index| instruction.op_register(index).is_segment_register());
    Some(match instruction.mnemonic() {
        Mov if to => {
            |cpu, op| cpu.get(op, 1).and_then(|selector| cpu.move_to_segment(op, selector))
        }
        Mov if from => |cpu, op| cpu.set(op, 0, cpu.selector(op, 1)),
        Pop if to => {
            |cpu, op| cpu.pop(op.stack_size).and_then(|selector| cpu.move_to_segment(op, selector))
        }
        Push if to => |cpu, op| cpu.push(op.stack_size, cpu.selector(op, 0)),
        Lds => |cpu, op| cpu.load_pointer(op, DS),
        Les => |cpu, op| cpu.load_pointer(op, ES),
        Lfs => |cpu, op| cpu.load_pointer(op, FS),
        Lgs => |cpu, op| cpu.load_pointer(op, GS),
        Lss => |cpu, op| cpu.load_pointer(op, SS),
        Lgdt => |cpu, op| cpu.read_table_register(op).map(|table| cpu.state.gdt = table),
        Lidt => |cpu, op| cpu.read_table_register(op).map(|table| cpu.state.idt = table),
        Sgdt => |cpu, op| cpu.write_table_register(op, cpu.state.gdt),
        Sidt => |cpu, op| cpu.write_table_register(op, cpu.state.idt),
        Lldt => |cpu, op| cpu.system_segment(op, LDT).map(|ldt| cpu.state.ldt = ldt),
        Ltr => |cpu, op| {
            let task = cpu.system_segment(op, TASK)?;
            cpu.mark(task, BUSY).map(|task| cpu.state.task = task)
        },
        Sldt => {
            |cpu, op| cpu.protected().and_then(|()| cpu.set(op, 0, cpu.state.ldt.selector.into()))
        }
        Str => {
            |cpu, op| cpu.protected().and_then(|()| cpu.set(op, 0, cpu.state.task.selector.into()))
        }
        Verr => |cpu, op| cpu.inspect(op, 0, Segment::is_readable).map(drop),
        Verw => |cpu, op| cpu.inspect(op, 0, Segment::is_writable).map(drop),
        Lsl => |cpu, op| {
            let found = cpu.inspect(op, 1, |it| matches!(it.kind(), 2 | 9 | 11 | 16..))?;
            found.map_or(Ok(()), |segment| cpu.set(op, 0, segment.limit.into()))
        },
        Lar => |cpu, op| {
            let found = cpu.inspect(op, 1, |it| matches!(it.kind(), 2 | 9 | 11 | 12 | 16..))?;
            found.map_or(Ok(()), |segment| cpu.set(op, 0, u64::from(segment.attributes) << 8))
        },
        _ => return None,
    })
}

fn is_null(selector: u16) -> bool {
    selector & !3 == 0
}

impl Cpu {
    fn protected(&self) -> Result {
        Fault::UNDEFINED.unless(self.state.is_protected())
    }

    fn selector(&self, op: &Op, index: usize) -> u64 {
        self.state.segments[usize::from(op.operands[index].number)].selector.into()
    }

    /// Where the descriptor of `selector` is.
    fn entry(&self, selector: u16, len: u64) -> Result<u64> {
        let table = if selector & LOCAL != 0 { self.state.ldt } else { self.state.gdt };
        let offset = u64::from(selector & !7);
        let fits = !is_null(selector) && offset + len - 1 <= table.limit.into();
        Fault::PROTECTION.about(selector).unless(fits).map(|()| table.base.wrapping_add(offset))
    }

    pub(super) fn descriptor(&mut self, selector: u16) -> Result<Segment> {
        let raw = self.load_as(false, self.entry(selector, 8)?, 8)?;
        let (limit, attributes) =
            ((raw & 0xffff | raw >> 32 & 0xf_0000) as u32, (raw >> 40) as u16 & 0xf0ff);
        let limit = if attributes & 0x8000 != 0 { limit << 12 | 0xfff } else { limit };
        Ok(Segment { selector, base: raw >> 16 & 0xff_ffff | raw >> 56 << 24, limit, attributes })
    }

    /// Sets a bit of the type in the table too, unless it is there: a table may be read-only.
    fn mark(&mut self, segment: Segment, bit: u16) -> Result<Segment> {
        let attributes = segment.attributes | bit;
        if attributes != segment.attributes {
            self.store_as(
                false,
                self.entry(segment.selector, 8)?.wrapping_add(5),
                1,
                attributes.into(),
            )?;
        }
        Ok(Segment { attributes, ..segment })
    }

    /// The last step for a descriptor that `fits` its use. `absent` is for one that is not present.
    pub(super) fn accept(
        &mut self,
        segment: Segment,
        fits: bool,
        absent: Fault,
    ) -> Result<Segment> {
        Fault::PROTECTION.about(segment.selector).unless(fits)?;
        absent.about(segment.selector).unless(segment.is_present())?;
        self.mark(segment, ACCESSED)
    }

    pub(super) fn real_segment(&self, index: usize, selector: u16) -> Segment {
        Segment { selector, base: u64::from(selector) << 4, ..self.state.segments[index] }
    }

    /// A stack for code of this privilege level, which may be 64-bit code.
    pub(super) fn stack_segment(
        &mut self,
        selector: u16,
        level: u8,
        is_64: bool,
    ) -> Result<Segment> {
        let asks_right = selector & 3 == u16::from(level);
        if is_null(selector) && is_64 && level < 3 && asks_right {
            return Ok(Segment::flat(selector, 0, level));
        }
        let found = self.descriptor(selector)?;
        self.accept(
            found,
            asks_right && found.is_writable() && found.level() == level,
            Fault::STACK,
        )
    }

    fn is_visible(&self, segment: Segment) -> bool {
        segment.is_conforming()
            || segment.level() >= self.mode.level.max(segment.selector as u8 & 3)
    }

    fn load_segment(&mut self, index: usize, selector: u16) -> Result {
        self.state.segments[index] = match index {
            _ if !self.state.is_protected() => self.real_segment(index, selector),
            SS => self.stack_segment(selector, self.mode.level, self.mode.is_64())?,
            _ if is_null(selector) => Segment { selector, ..Segment::default() },
            _ => {
                let found = self.descriptor(selector)?;
                self.accept(found, found.is_readable() && self.is_visible(found), Fault::ABSENT)?
            }
        };
        self.change_mode();
        Ok(())
    }

    fn move_to_segment(&mut self, op: &Op, selector: u64) -> Result {
        let index = usize::from(op.operands[0].number);
        self.load_segment(index, selector as u16)?;
        if index == SS {
            self.shadow = Some(self.state.rip);
        }
        Ok(())
    }

    /// The selector and the offset that the memory operand holds.
    pub(super) fn far_pointer(&mut self, op: &Op) -> Result<(u16, u64)> {
        let address = self.address(op);
        let offset = self.load(address, op.size)?;
        Ok((self.load(address.wrapping_add(op.size.into()), 2)? as u16, offset))
    }

    fn load_pointer(&mut self, op: &Op, index: usize) -> Result {
        let (selector, offset) = self.far_pointer(op)?;
        self.load_segment(index, selector)?;
        self.set(op, 0, offset)
    }

    fn read_table_register(&mut self, op: &Op) -> Result<Segment> {
        self.privileged()?;
        let mut bytes = [0; 10];
        self.read(self.address(op), &mut bytes[..op.width().into()])?;
        let kept = if op.size == 2 && !self.mode.is_64() { mask(3) } else { u64::MAX };
        let (base, limit) = (little_endian(&bytes[2..]) & kept, little_endian(&bytes[..2]) as u32);
        Ok(Segment { base, limit, ..Segment::default() })
    }

    fn write_table_register(&mut self, op: &Op, table: Segment) -> Result {
        let bytes = (u128::from(table.base) << 16 | u128::from(table.limit as u16)).to_le_bytes();
        self.write(self.address(op), &bytes[..op.width().into()])
    }

    /// The LDT or the task state segment that the operand selects.
    fn system_segment(&mut self, op: &Op, kind: u16) -> Result<Segment> {
        self.protected().and(self.privileged())?;
        let selector = self.get(op, 0)? as u16;
        if is_null(selector) && kind == LDT {
            return Ok(Segment { selector, ..Segment::default() });
        }
        let mut found = self.descriptor(selector)?;
        Fault::PROTECTION.about(selector).unless(selector & LOCAL == 0 && found.kind() == kind)?;
        Fault::ABSENT.about(selector).unless(found.is_present())?;
        if self.state.is_long() {
            found.base |= self.load_as(false, self.entry(selector, 16)?.wrapping_add(8), 4)? << 32;
        }
        Ok(found)
    }

    /// Reads from the task state segment. `beyond` is for an offset past its end.
    pub(super) fn read_task(&mut self, offset: u64, size: u8, beyond: Fault) -> Result<u64> {
        beyond.unless(offset + u64::from(size) - 1 <= self.state.task.limit.into())?;
        self.load_as(false, self.state.task.base.wrapping_add(offset), size)
    }

    /// The descriptor that an operand selects, if it may be seen and `fits`. The zero flag tells.
    fn inspect(
        &mut self,
        op: &Op,
        index: usize,
        fits: fn(Segment) -> bool,
    ) -> Result<Option<Segment>> {
        self.protected()?;
        let selector = self.get(op, index)? as u16;
        let found =
            self.entry(selector, 8).is_ok().then(|| self.descriptor(selector)).transpose()?;
        let found = found.filter(|found| fits(*found) && self.is_visible(*found));
        self.set_flags(ZERO, flag(ZERO, found.is_some()));
        Ok(found)
    }
}
