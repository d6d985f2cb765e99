//! Instructions that run as themselves, with other registers and the host's address.
//!
//! Only those listed here are ever encoded for the host, and no byte of the guest's is copied.

use iced_x86::{
    Code as Form, ConditionCode, CpuidFeature, Encoder, FlowControl, Instruction,
    InstructionInfoFactory, InstructionInfoOptions, Mnemonic, OpAccess, OpKind, Register,
};

use super::block::{Block, home};
use super::emit::{LEA, LOAD, Place, STORE};
use super::frame::{ADDRESS, COUNT, SPARE};
use crate::memory::Access;

pub(super) fn uses_vectors(instruction: &Instruction) -> bool {
    (0..instruction.op_count()).any(|index| instruction.op_register(index).is_xmm())
}

/// Each reaches no memory but its operand, and cannot trap once that is checked.
fn is_listed(instruction: &Instruction) -> bool {
    use CpuidFeature::{SSE, SSE2, SSE3, SSE4_1, SSE4_2, SSSE3};
    use Mnemonic::*;
    let has_plain_operands =
        (0..instruction.op_count()).all(|index| match instruction.op_kind(index) {
            OpKind::Register => {
                instruction.op_register(index).is_gpr() || instruction.op_register(index).is_xmm()
            }
            kind => kind == OpKind::Memory || instruction.try_immediate(index).is_ok(),
        });
    has_plain_operands
        && match instruction.mnemonic() {
            Mov | Movzx | Movsx | Xchg | Xadd | Cmpxchg | Cmpxchg8b | Cmpxchg16b | Bswap
            | Movnti => true,
            Add | Adc | Sub | Sbb | And | Or | Xor | Cmp | Test | Inc | Dec | Neg | Not | Mul
            | Imul => true,
            Shl | Sal | Shr | Sar | Shld | Shrd | Rol | Ror | Rcl | Rcr => true,
            Bt | Bts | Btr | Btc | Bsf | Bsr | Popcnt | Crc32 => true,
            Cbw | Cwde | Cdqe | Cwd | Cdq | Cqo | Clc | Stc | Cmc | Mfence | Sfence => true,
            // Makers differ on how much its other forms read.
            Movsxd => instruction.code() == Form::Movsxd_r64_rm32,
            // `setcc` and `cmovcc`.
            _ if instruction.condition_code() != ConditionCode::None => {
                instruction.flow_control() == FlowControl::Next
            }
            _ => {
                let is_sse =
                    |feature: &_| matches!(feature, SSE | SSE2 | SSE3 | SSSE3 | SSE4_1 | SSE4_2);
                // This one belongs to MMX, even with no register of its.
                let is_mmx = matches!(instruction.mnemonic(), Cvtpi2ps | Cvtpi2pd);
                uses_vectors(instruction)
                    && !is_mmx
                    && instruction.cpuid_features().iter().all(is_sse)
            }
        }
}

/// The host's register with this number, in the size of `like`.
fn resized(number: u8, like: Register) -> Register {
    match like.size() {
        1 => Register::AL + u32::from(if number < 4 { number } else { number + 4 }),
        2 => Register::AX + u32::from(number),
        4 => Register::EAX + u32::from(number),
        _ => Register::RAX + u32::from(number),
    }
}

/// Whether the guest's RCX must be in the host's.
fn needs_own_rcx(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    match instruction.mnemonic() {
        Cmpxchg8b | Cmpxchg16b | Pcmpistri | Pcmpestri | Pcmpestri64 => true,
        Shl | Sal | Shr | Sar | Shld | Shrd | Rol | Ror | Rcl | Rcr
            if instruction.op_kind(instruction.op_count() - 1) == OpKind::Register =>
        {
            true
        }
        _ => {
            (0..instruction.op_count()).any(|index| instruction.op_register(index) == Register::CH)
        }
    }
}

/// What is kept from one instruction to the next, to save allocations.
pub(super) struct Tools {
    encoder: Encoder,
    analyst: InstructionInfoFactory,
}

impl Default for Tools {
    fn default() -> Self {
        Self { encoder: Encoder::new(64), analyst: InstructionInfoFactory::new() }
    }
}

impl Block<'_> {
    /// `None`, with nothing emitted, unless it can run as itself.
    pub(super) fn plain(&mut self, guest: &Instruction, tools: &mut Tools) -> Option<()> {
        is_listed(guest).then_some(())?;
        let options =
            InstructionInfoOptions::NO_MEMORY_USAGE | InstructionInfoOptions::NO_REGISTER_USAGE;
        let info = tools.analyst.info_options(guest, options);
        let is_written =
            |index| !matches!(info.op_access(index), OpAccess::Read | OpAccess::CondRead);
        let memory = (0..guest.op_count()).find(|index| guest.op_kind(*index) == OpKind::Memory);
        let is_bit = matches!(
            guest.mnemonic(),
            Mnemonic::Bt | Mnemonic::Bts | Mnemonic::Btr | Mnemonic::Btc
        );
        let far_bit =
            Some(guest.op1_register()).filter(|it| is_bit && memory.is_some() && it.is_gpr());
        far_bit.is_none_or(|bit| bit.size() >= 4).then_some(())?;

        // Each register that is borrowed: the guest's, the host's, and whether it goes back.
        let mut loans = Vec::new();
        if needs_own_rcx(guest) {
            loans.push((Register::RCX, COUNT, true));
        }
        let mut host = *guest;
        for index in (0..guest.op_count()).filter(|index| guest.op_register(*index).is_gpr()) {
            let (register, whole) =
                (guest.op_register(index), guest.op_register(index).full_register());
            let number = match (loans.iter_mut().find(|loan| loan.0 == whole), home(register)) {
                _ if far_bit.is_some() => COUNT,
                (Some(loan), _) => {
                    loan.2 |= is_written(index);
                    loan.1
                }
                (None, Place::Register(own)) => own,
                (None, _) => {
                    let is_free = |it: &u8| {
                        loans.iter().all(|loan| loan.1 != *it)
                            && (*it != ADDRESS || memory.is_none())
                    };
                    let number = [SPARE, ADDRESS].into_iter().find(is_free)?;
                    loans.push((whole, number, is_written(index)));
                    number
                }
            };
            if !matches!(register, Register::AH | Register::CH | Register::DH | Register::BH) {
                host.set_op_register(index, resized(number, register));
            }
        }
        let bytes = encode(host, memory.is_some(), &mut tools.encoder)?;

        if let Some(index) = memory {
            self.reach(
                guest,
                far_bit,
                if is_written(index) { Access::Write } else { Access::Read },
            );
        }
        loans
            .iter()
            .for_each(|(register, number, _)| self.code.wide(LOAD, *number, home(*register)));
        self.code.bytes(&bytes);
        for (register, number, _) in loans.into_iter().filter(|loan| loan.2) {
            self.code.wide(STORE, number, home(register));
        }
        tools.encoder.set_buffer(bytes);
        Some(())
    }

    /// Puts the host's address of the memory operand into `ADDRESS`. A register that numbers a bit
    /// can reach far beyond the operand, so its word is found here, and `COUNT` gets the rest.
    fn reach(&mut self, guest: &Instruction, far_bit: Option<Register>, access: Access) {
        use Mnemonic::*;
        let size = guest.memory_size().size();
        let bits = (8 * size).ilog2() as u8;
        self.address(guest);
        if let Some(bit) = far_bit {
            self.code.wide(if size == 8 { LOAD } else { 0x63 }, COUNT, home(bit));
            self.code.shift_right(COUNT, bits, SPARE, true);
            self.code.wide(LEA, ADDRESS, Place::Memory(Some(ADDRESS), Some((COUNT, bits - 3)), 0));
        }
        let is_loose = matches!(
            guest.mnemonic(),
            Movups
                | Movupd
                | Movdqu
                | Lddqu
                | Pcmpistri
                | Pcmpistrm
                | Pcmpestri
                | Pcmpestrm
                | Pcmpestri64
                | Pcmpestrm64
        );
        // A host may punish a lock that spans two cache lines.
        if size == 16 && !is_loose
            || size > 1 && (guest.has_lock_prefix() || guest.mnemonic() == Xchg)
        {
            self.check_alignment(size);
        }
        self.look_up(size, access);
        if let Some(bit) = far_bit {
            let value = self.value(bit, COUNT);
            self.code.rotate_right(COUNT, value, bits);
            self.code.shift_right(COUNT, 64 - bits, SPARE, false);
        }
    }
}

/// `None` for what has no encoding with these registers, such as AH beside R9B.
fn encode(mut host: Instruction, has_memory: bool, encoder: &mut Encoder) -> Option<Vec<u8>> {
    // A stray prefix could make it another instruction on the host.
    host.set_has_rep_prefix(false);
    host.set_has_repne_prefix(false);
    host.set_segment_prefix(Register::None);
    if has_memory {
        host.set_memory_base(resized(ADDRESS, Register::RAX));
        host.set_memory_index(Register::None);
        host.set_memory_index_scale(1);
        host.set_memory_displacement64(0);
        host.set_memory_displ_size(0);
    }
    let mut bytes = encoder.take_buffer();
    bytes.clear();
    encoder.set_buffer(bytes);
    encoder.encode(&host, 0).ok().map(|_| encoder.take_buffer())
}
