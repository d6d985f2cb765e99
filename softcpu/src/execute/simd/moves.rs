//! MMX and SSE moves, lane inserts and extracts, and `fxsave`, `fxrstor`, `ldmxcsr` and `stmxcsr`.
//!
//! See the Intel SDM, Vol. 1, chapter "Programming with Intel MMX Technology" and the three
//! chapters on SSE that follow it.

use iced_x86::{Instruction, Mnemonic, OpKind};

use super::{build, lane, signed_lane, with_lane};
use crate::decode::{Handler, Op};
use crate::exception::{Exception, Result};
use crate::execute::fpu::{FXSAVE_SIZE, FXSAVE_XMM_OFFSET, MXCSR_MASK};
use crate::flags::mask;
use crate::state::RDI;
use crate::{Cpu, Fpu};

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    let [stores, loads] = [0, 1].map(|index| instruction.op_kind(index) == OpKind::Memory);
    Some(match instruction.mnemonic() {
        Movaps | Movapd | Movdqa | Movntps | Movntpd | Movntdq | Movntdqa | Movntq | Movq2dq
        | Movdq2q => |cpu, op| cpu.map(op, |value| value),
        Movups | Movupd | Movdqu | Lddqu => |cpu, op| {
            cpu.simd(op, |cpu| {
                cpu.unaligned_vector(op, 1).and_then(|value| cpu.set_vector(op, value))
            })
        },
        Movss if !stores && !loads => {
            |cpu, op| cpu.combine(op, |a, b| with_lane(a, 4, 0, b as u64))
        }
        Movsd | Movlps | Movlpd if !stores && (!loads || instruction.mnemonic() != Movsd) => {
            |cpu, op| cpu.combine(op, |a, b| with_lane(a, 8, 0, b as u64))
        }
        Movd | Movss => |cpu, op| cpu.map(op, |value| lane(value, 4, 0).into()),
        Movq | Movsd | Movlps | Movlpd => |cpu, op| cpu.map(op, |value| lane(value, 8, 0).into()),
        Movhps | Movhpd if stores => |cpu, op| cpu.map(op, |value| value >> 64),
        Movhps | Movhpd | Movlhps => |cpu, op| cpu.combine(op, |a, b| with_lane(a, 8, 1, b as u64)),
        Movhlps => |cpu, op| cpu.combine(op, |a, b| with_lane(a, 8, 0, lane(b, 8, 1))),
        Movddup => |cpu, op| cpu.map(op, |value| build(8, |_| value as u64)),
        Movsldup => |cpu, op| cpu.map(op, |value| build(4, |index| lane(value, 4, index & 2))),
        Movshdup => |cpu, op| cpu.map(op, |value| build(4, |index| lane(value, 4, index | 1))),
        Pmovmskb => |cpu, op| cpu.gather_signs(op, 1),
        Movmskps => |cpu, op| cpu.gather_signs(op, 4),
        Movmskpd => |cpu, op| cpu.gather_signs(op, 8),
        Maskmovq | Maskmovdqu => |cpu, op| cpu.simd(op, |cpu| cpu.masked_store(op)),
        Pextrb => |cpu, op| cpu.extract(op, 1),
        Pextrw => |cpu, op| cpu.extract(op, 2),
        Pextrd | Extractps => |cpu, op| cpu.extract(op, 4),
        Pextrq => |cpu, op| cpu.extract(op, 8),
        Pinsrb => |cpu, op| cpu.insert(op, 1),
        Pinsrw => |cpu, op| cpu.insert(op, 2),
        Pinsrd => |cpu, op| cpu.insert(op, 4),
        Pinsrq => |cpu, op| cpu.insert(op, 8),
        Insertps => |cpu, op| {
            let choice = op.immediate as u8;
            let from = if op.operands[1].size == 16 { choice >> 6 } else { 0 };
            cpu.combine(op, |a, b| {
                let all = with_lane(a, 4, choice >> 4 & 3, lane(b, 4, from));
                build(4, |index| if choice >> index & 1 != 0 { 0 } else { lane(all, 4, index) })
            })
        },
        Pmovsxbw => |cpu, op| cpu.widen(op, 1, 2, true),
        Pmovsxbd => |cpu, op| cpu.widen(op, 1, 4, true),
        Pmovsxbq => |cpu, op| cpu.widen(op, 1, 8, true),
        Pmovsxwd => |cpu, op| cpu.widen(op, 2, 4, true),
        Pmovsxwq => |cpu, op| cpu.widen(op, 2, 8, true),
        Pmovsxdq => |cpu, op| cpu.widen(op, 4, 8, true),
        Pmovzxbw => |cpu, op| cpu.widen(op, 1, 2, false),
        Pmovzxbd => |cpu, op| cpu.widen(op, 1, 4, false),
        Pmovzxbq => |cpu, op| cpu.widen(op, 1, 8, false),
        Pmovzxwd => |cpu, op| cpu.widen(op, 2, 4, false),
        Pmovzxwq => |cpu, op| cpu.widen(op, 2, 8, false),
        Pmovzxdq => |cpu, op| cpu.widen(op, 4, 8, false),
        Emms => |cpu, _| {
            cpu.check_units(true, false)?;
            cpu.state.fpu.x87.top = 0;
            cpu.state.fpu.x87.valid_tags = 0;
            Ok(())
        },
        Stmxcsr => |cpu, op| cpu.simd(op, |cpu| cpu.set(op, 0, cpu.state.fpu.mxcsr.into())),
        Ldmxcsr => |cpu, op| {
            let value = cpu.check_units(false, true).and_then(|()| cpu.get(op, 0))? as u32;
            Exception::GP.raise_unless(value & !MXCSR_MASK == 0)?;
            cpu.state.fpu.mxcsr = value;
            Ok(())
        },
        Fxsave | Fxsave64 => |cpu, op| {
            let (address, len) = cpu.fxsave_area(op)?;
            cpu.write(address, &cpu.state.fpu.save()[..len])
        },
        Fxrstor | Fxrstor64 => |cpu, op| {
            let (address, len) = cpu.fxsave_area(op)?;
            let mut area: [u8; FXSAVE_SIZE] = cpu.state.fpu.save();
            cpu.read(address, &mut area[..len])?;
            cpu.state.fpu = Fpu::restore(&area).ok_or(Exception::GP)?;
            Ok(())
        },
        _ => return None,
    })
}

impl Cpu {
    fn gather_signs(&mut self, op: &Op, size: u8) -> Result {
        self.map(op, |value| {
            (0..16 / size)
                .map(|index| u128::from(signed_lane(value, size, index) < 0) << index)
                .sum()
        })
    }

    fn extract(&mut self, op: &Op, size: u8) -> Result {
        self.map(op, |value| {
            lane(value, size, op.immediate as u8 % (op.operands[1].size / size)).into()
        })
    }

    fn insert(&mut self, op: &Op, size: u8) -> Result {
        self.combine(op, |a, b| {
            with_lane(a, size, op.immediate as u8 % (op.width() / size), b as u64)
        })
    }

    fn widen(&mut self, op: &Op, from: u8, to: u8, is_signed: bool) -> Result {
        let kept = if is_signed { u64::MAX } else { mask(from) };
        self.map(op, |value| build(to, |index| signed_lane(value, from, index) as u64 & kept))
    }

    /// Executes `maskmovq` or `maskmovdqu`.
    fn masked_store(&mut self, op: &Op) -> Result {
        let value = self.vector(op, 1)?;
        let byte_mask = self.vector(op, 2)?;
        let size = op.operands[1].size;
        let address = self.linear(op.segment.into(), self.register(RDI, op.address_size));
        self.check_writable(address, size)?;
        let bytes = (0..size).filter(|index| signed_lane(byte_mask, 1, *index) < 0);
        for index in bytes {
            self.store(address.wrapping_add(index.into()), 1, lane(value, 1, index))?;
        }
        Ok(())
    }

    /// Returns the linear address of the FXSAVE area, and the number of its bytes that this mode
    /// uses.
    fn fxsave_area(&self, op: &Op) -> Result<(u64, usize)> {
        self.check_x87()?;
        Exception::GP.raise_unless(self.address(op).is_multiple_of(16))?;
        Ok((self.address(op), FXSAVE_XMM_OFFSET + if self.mode.is_64() { 256 } else { 128 }))
    }
}
