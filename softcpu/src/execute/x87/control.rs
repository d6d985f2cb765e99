//! x87 control instructions: the control and status words, and the `fnstenv` and `fnsave` formats.
//!
//! See the Intel SDM, Vol. 1, chapter "Programming with the x87 FPU".

use iced_x86::{Instruction, Mnemonic};

use super::context::C1;
use crate::Cpu;
use crate::decode::{Handler, Op};
use crate::exception::{Exception, Result};
use crate::execute::fpu::X87State;
use crate::softfloat::{Class, Float, Format};
use crate::state::{CR0_MP, CR0_TS};

const TAG_EMPTY: u16 = 3;

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match instruction.mnemonic() {
        Wait => |cpu, _| {
            Exception::NM.raise_unless(!cpu.state.control[0] & (CR0_MP | CR0_TS) != 0)?;
            Exception::MF.raise_unless(!cpu.state.fpu.x87.has_exception())
        },
        Fnop => |cpu, _| cpu.wait_for_x87(),
        Fneni | Fndisi | Fnsetpm => |cpu, _| cpu.check_x87(),
        Fninit => |cpu, _| {
            cpu.check_x87()?;
            cpu.state.fpu.x87.initialise();
            Ok(())
        },
        Fnclex => |cpu, _| {
            cpu.check_x87()?;
            cpu.state.fpu.x87.status &= 0xff00;
            Ok(())
        },
        Fnstsw => |cpu, op| {
            cpu.check_x87()?;
            cpu.set(op, 0, cpu.state.fpu.x87.status_word().into())
        },
        Fnstcw => |cpu, op| {
            cpu.check_x87()?;
            cpu.set(op, 0, cpu.state.fpu.x87.control().into())
        },
        Fldcw => |cpu, op| {
            cpu.wait_for_x87()?;
            let word = cpu.get(op, 0)?;
            cpu.state.fpu.x87.set_control(word as u16);
            Ok(())
        },
        Fincstp => |cpu, _| cpu.rotate_stack(1),
        Fdecstp => |cpu, _| cpu.rotate_stack(7),
        Fnstenv => |cpu, op| {
            let x87 = cpu.save_x87(op)?;
            x87.set_control(x87.control() | 0x3f);
            Ok(())
        },
        Fnsave => |cpu, op| cpu.save_x87(op).map(X87State::initialise),
        Fldenv | Frstor => Cpu::restore_x87,
        _ => return None,
    })
}

/// Returns the size of each of the seven fields of the x87 environment. The registers may follow
/// them.
fn field_size(op: &Op) -> usize {
    if matches!(op.width(), 14 | 94) { 2 } else { 4 }
}

/// Returns a physical register's two bits of the full tag word.
fn tag(x87: &X87State, physical: usize) -> u16 {
    match Float::unpack(x87.registers[physical], Format::EXTENDED) {
        _ if x87.valid_tags >> physical & 1 == 0 => TAG_EMPTY,
        Float { class: Class::Finite, denormal: false, .. } => 0,
        Float { class: Class::Zero, .. } => 1,
        _ => 2,
    }
}

impl Cpu {
    fn rotate_stack(&mut self, steps: u8) -> Result {
        self.wait_for_x87()?;
        let x87 = &mut self.state.fpu.x87;
        x87.top = (x87.top + steps) % 8;
        x87.status &= !C1;
        Ok(())
    }

    /// Stores the x87 environment, and for `fnsave` the registers too.
    fn save_x87(&mut self, op: &Op) -> Result<&mut X87State> {
        self.check_x87()?;
        let x87 = &self.state.fpu.x87;
        let tags = (0..8).map(|physical| tag(x87, physical) << (2 * physical)).sum();
        let words =
            [x87.control(), x87.status_word(), tags].map(|word| 0xffff_0000 | u32::from(word));
        let fields = words.into_iter().chain([0, 0, 0, 0xffff_0000]);
        let mut bytes: Vec<u8> =
            fields.flat_map(|field| field.to_le_bytes().into_iter().take(field_size(op))).collect();
        bytes.extend((0..8).flat_map(|depth| {
            x87.registers[x87.physical_index(depth)].to_le_bytes().into_iter().take(10)
        }));
        self.write(self.address(op), &bytes[..op.width().into()])?;
        Ok(&mut self.state.fpu.x87)
    }

    /// Executes `fldenv` or `frstor`.
    fn restore_x87(&mut self, op: &Op) -> Result {
        self.wait_for_x87()?;
        let mut bytes = vec![0; op.width().into()];
        let size = field_size(op);
        self.read(self.address(op), &mut bytes)?;
        let word =
            |index: usize| u16::from_le_bytes([bytes[index * size], bytes[index * size + 1]]);
        let x87 = &mut self.state.fpu.x87;
        x87.set_control(word(0));
        x87.set_status_word(word(1));
        x87.valid_tags = (0..8)
            .map(|physical| u8::from(word(2) >> (2 * physical) & 3 != TAG_EMPTY) << physical)
            .sum();
        for (depth, register) in (0..).zip(bytes[7 * size..].chunks(10)) {
            x87.registers[x87.physical_index(depth)] =
                register.iter().rfold(0, |all, byte| all << 8 | u128::from(*byte));
        }
        Ok(())
    }
}
