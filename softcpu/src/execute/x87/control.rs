//! The x87's control and status words, and saving its state in the old formats.

use iced_x86::{Instruction, Mnemonic};

use super::work::C1;
use crate::Cpu;
use crate::decode::{Handler, Op};
use crate::execute::fpu::Stack;
use crate::fault::{Fault, Result};
use crate::float::{Class, Float, Format};
use crate::state::{CR0_MONITOR, CR0_SWITCHED};

const EMPTY: u16 = 3;

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match instruction.mnemonic() {
        Wait => |cpu, _| {
            Fault::NO_FPU.unless(!cpu.state.control[0] & (CR0_MONITOR | CR0_SWITCHED) != 0)?;
            Fault::X87.unless(!cpu.state.fpu.x87.has_exception())
        },
        Fnop => |cpu, _| cpu.wait_for_x87(),
        Fneni | Fndisi | Fnsetpm => |cpu, _| cpu.check_x87(),
        Fninit => |cpu, _| cpu.check_x87().map(|()| cpu.state.fpu.x87.initialise()),
        Fnclex => |cpu, _| cpu.check_x87().map(|()| cpu.state.fpu.x87.status &= 0xff00),
        Fnstsw => |cpu, op| {
            cpu.check_x87().and_then(|()| cpu.set(op, 0, cpu.state.fpu.x87.status_word().into()))
        },
        Fnstcw => |cpu, op| {
            cpu.check_x87().and_then(|()| cpu.set(op, 0, cpu.state.fpu.x87.control().into()))
        },
        Fldcw => |cpu, op| {
            cpu.wait_for_x87()?;
            cpu.get(op, 0).map(|word| cpu.state.fpu.x87.set_control(word as u16))
        },
        Fincstp => |cpu, _| cpu.turn_stack(1),
        Fdecstp => |cpu, _| cpu.turn_stack(7),
        Fnstenv => |cpu, op| cpu.save_x87(op).map(|x87| x87.set_control(x87.control() | 0x3f)),
        Fnsave => |cpu, op| cpu.save_x87(op).map(Stack::initialise),
        Fldenv | Frstor => Cpu::restore_x87,
        _ => return None,
    })
}

/// The size of each of the environment's seven fields, which the registers may follow.
fn field_size(op: &Op) -> usize {
    if matches!(op.width(), 14 | 94) { 2 } else { 4 }
}

fn tag(x87: &Stack, place: usize) -> u16 {
    match Float::unpack(x87.registers[place], Format::EXTENDED) {
        _ if x87.used >> place & 1 == 0 => EMPTY,
        Float { class: Class::Finite, denormal: false, .. } => 0,
        Float { class: Class::Zero, .. } => 1,
        _ => 2,
    }
}

impl Cpu {
    fn turn_stack(&mut self, steps: u8) -> Result {
        self.wait_for_x87()?;
        let x87 = &mut self.state.fpu.x87;
        (x87.top, x87.status) = ((x87.top + steps) % 8, x87.status & !C1);
        Ok(())
    }

    fn save_x87(&mut self, op: &Op) -> Result<&mut Stack> {
        self.check_x87()?;
        let x87 = &self.state.fpu.x87;
        let tags = (0..8).map(|place| tag(x87, place) << (2 * place)).sum();
        let words =
            [x87.control(), x87.status_word(), tags].map(|word| 0xffff_0000 | u32::from(word));
        let fields = words.into_iter().chain([0, 0, 0, 0xffff_0000]);
        let mut bytes: Vec<u8> =
            fields.flat_map(|field| field.to_le_bytes().into_iter().take(field_size(op))).collect();
        bytes.extend(
            (0..8).flat_map(|depth| {
                x87.registers[x87.place(depth)].to_le_bytes().into_iter().take(10)
            }),
        );
        self.write(self.address(op), &bytes[..op.width().into()])?;
        Ok(&mut self.state.fpu.x87)
    }

    fn restore_x87(&mut self, op: &Op) -> Result {
        self.wait_for_x87()?;
        let (mut bytes, size) = (vec![0; op.width().into()], field_size(op));
        self.read(self.address(op), &mut bytes)?;
        let word =
            |index: usize| u16::from_le_bytes([bytes[index * size], bytes[index * size + 1]]);
        let x87 = &mut self.state.fpu.x87;
        x87.set_control(word(0));
        x87.set_status_word(word(1));
        x87.used = (0..8).map(|place| u8::from(word(2) >> (2 * place) & 3 != EMPTY) << place).sum();
        for (depth, register) in (0..).zip(bytes[7 * size..].chunks(10)) {
            x87.registers[x87.place(depth)] =
                register.iter().rfold(0, |all, byte| all << 8 | u128::from(*byte));
        }
        Ok(())
    }
}
