//! Instructions that run as themselves, with other registers and the host's address.
//!
//! Only those listed here are ever encoded for the host, and of the guest's bytes only constants are
//! copied.

use std::mem::offset_of;

use iced_x86::{
    Code as Form, ConditionCode, CpuidFeature, Encoder, FlowControl, Instruction,
    InstructionInfoFactory, InstructionInfoOptions, Mnemonic, OpAccess, OpKind, Register,
};

use super::access::home;
use super::block::{Block, Open};
use super::emit::{LEA, LOAD, Place, STORE, at, field};
use super::frame::{ADDRESS, COUNT, Frame, HOMES, SPARE};
use super::stubs::Cause;
use crate::memory::Access;
use crate::state::RSI;

fn is_high_byte(register: Register) -> bool {
    matches!(register, Register::AH | Register::CH | Register::DH | Register::BH)
}

fn has_high_byte(instruction: &Instruction) -> bool {
    (0..instruction.op_count()).any(|index| is_high_byte(instruction.op_register(index)))
}

fn uses_vectors(instruction: &Instruction) -> bool {
    (0..instruction.op_count()).any(|index| instruction.op_register(index).is_xmm())
}

/// Each reaches no memory but its operand, and cannot trap once that is checked.
pub(super) fn is_listed(instruction: &Instruction) -> bool {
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

/// A register of the guest's that one of the host's stands in for.
struct Loan {
    guest: Register,
    host: u8,
    is_read: bool,
    is_written: bool,
}

/// Gives `host` the host's registers, and returns those that are borrowed for it.
fn lend(host: &mut Instruction, is_written: [bool; 5]) -> Option<Vec<Loan>> {
    use Mnemonic::*;
    let (guest, mut loans) = (*host, Vec::new());
    if needs_own_rcx(&guest) {
        loans.push(Loan { guest: Register::RCX, host: COUNT, is_read: true, is_written: true });
    }
    for index in (0..guest.op_count()).filter(|index| guest.op_register(*index).is_gpr()) {
        let (register, is_written) = (guest.op_register(index), is_written[index as usize]);
        let is_move = matches!(guest.mnemonic(), Mov | Movzx | Movsx | Movsxd);
        let is_read = !(is_move && index == 0 && register.size() >= 4);
        let whole = register.full_register();
        let number = match (loans.iter_mut().find(|loan| loan.guest == whole), home(register)) {
            (Some(loan), _) => {
                loan.is_read |= is_read;
                loan.is_written |= is_written;
                loan.host
            }
            (None, Place::Register(own)) if own < 8 || !has_high_byte(&guest) => own,
            (None, _) => {
                let is_free = |it: &u8| loans.iter().all(|loan| loan.host != *it);
                let host = [COUNT, ADDRESS].into_iter().find(is_free)?;
                loans.push(Loan { guest: whole, host, is_read, is_written });
                host
            }
        };
        if !is_high_byte(register) {
            host.set_op_register(index, resized(number, register));
        }
    }
    Some(loans)
}

impl Block<'_> {
    /// `None` unless it can run as itself.
    pub(super) fn plain(&mut self, guest: &Instruction, tools: &mut Tools) -> Option<()> {
        is_listed(guest).then_some(())?;
        if self.page.kind.checks_vectors && uses_vectors(guest) {
            self.code.wide(LOAD, COUNT, field(offset_of!(Frame, lacks_vectors)));
            self.open.push((self.code.jump_unless_zero(), Open::Exit(Cause::Vectors, self.offset)));
        }
        let start = self.code.here();
        self.try_plain(guest, tools).or_else(|| {
            self.code.go_back(start);
            None
        })
    }

    fn try_plain(&mut self, guest: &Instruction, tools: &mut Tools) -> Option<()> {
        use Mnemonic::{Bt, Btc, Btr, Bts};
        let options =
            InstructionInfoOptions::NO_MEMORY_USAGE | InstructionInfoOptions::NO_REGISTER_USAGE;
        let info = tools.analyst.info_options(guest, options);
        let is_written: [bool; 5] = std::array::from_fn(|index| {
            !matches!(info.op_access(index as u32), OpAccess::Read | OpAccess::CondRead)
        });
        let memory = guest.op_kinds().position(|kind| kind == OpKind::Memory);
        let access = memory.map(|it| if is_written[it] { Access::Write } else { Access::Read });
        let (mut host, mut loans, bit) = (*guest, Vec::new(), guest.op1_register());
        let mut place = match access {
            Some(access) if matches!(guest.mnemonic(), Bt | Bts | Btr | Btc) && bit.is_gpr() => {
                host.set_op1_register(resized(COUNT, bit));
                Some(self.far_bit(guest, access)?)
            }
            _ => {
                loans = lend(&mut host, is_written)?;
                access.map(|it| self.operand(guest, it, |block| block.address(guest)))
            }
        };
        // AH and its kin go only with the first eight registers, so RSI stands in for the address.
        let (kept, rsi) = (field(offset_of!(Frame, kept)), HOMES[RSI]);
        let borrows_rsi = place.is_some() && has_high_byte(guest);
        if borrows_rsi {
            self.code.wide(STORE, rsi, kept);
            self.code.wide(LEA, rsi, place.replace(at(rsi, 0))?);
        } else if self.window.is_none() && loans.iter().any(|loan| loan.host == ADDRESS) {
            place = place.map(|place| self.gather(place));
        }
        for loan in loans.iter().filter(|loan| loan.is_read) {
            self.code.wide(LOAD, loan.host, home(loan.guest));
        }
        let bytes = encode(host, place, &mut tools.encoder)?;
        self.code.bytes(&bytes);
        tools.encoder.set_buffer(bytes);
        for loan in loans.iter().filter(|loan| loan.is_written) {
            self.code.wide(STORE, loan.host, home(loan.guest));
        }
        borrows_rsi.then(|| self.code.wide(LOAD, rsi, kept));
        Some(())
    }

    /// The same place by `SPARE` alone.
    fn gather(&mut self, place: Place) -> Place {
        self.code.wide(LEA, SPARE, place);
        at(SPARE, 0)
    }

    /// Where the host has the memory operand.
    fn operand(
        &mut self,
        guest: &Instruction,
        access: Access,
        address: impl FnOnce(&mut Self) -> u8,
    ) -> Place {
        use Mnemonic::*;
        let (size, name) = (guest.memory_size().size(), guest.mnemonic());
        let place = self.reach(size, access, address);
        let is_loose = matches!(name, Movups | Movupd | Movdqu | Lddqu | Pcmpistri | Pcmpistrm)
            || matches!(name, Pcmpestri | Pcmpestrm | Pcmpestri64 | Pcmpestrm64);
        // A host may punish a lock that spans two cache lines.
        if size == 16 && !is_loose || size > 1 && (guest.has_lock_prefix() || name == Xchg) {
            self.check_alignment(place, size);
        }
        place
    }

    /// A register that numbers a bit can reach far beyond the operand. So its word is found here,
    /// and `COUNT` gets the rest.
    fn far_bit(&mut self, guest: &Instruction, access: Access) -> Option<Place> {
        let bit =
            Some(guest.op1_register()).filter(|it| it.size() >= 4 && self.window.is_none())?;
        let bits = (8 * bit.size()).ilog2() as u8;
        let place = self.operand(guest, access, |block| {
            let address = block.address(guest);
            block.code.wide(if bit.is_gpr64() { LOAD } else { 0x63 }, COUNT, home(bit));
            block.code.shift_right(COUNT, bits, SPARE, true);
            block.code.wide(LEA, ADDRESS, Place::Memory(Some(address), Some((COUNT, bits - 3)), 0));
            ADDRESS
        });
        let (place, value) = (self.gather(place), self.value(bit, COUNT));
        self.code.rotate_right(COUNT, value, bits);
        self.code.shift_right(COUNT, 64 - bits, ADDRESS, false);
        Some(place)
    }
}

/// `None` for what has no encoding with these registers.
fn encode(mut host: Instruction, place: Option<Place>, encoder: &mut Encoder) -> Option<Vec<u8>> {
    // A stray prefix could make it another instruction on the host.
    host.set_has_rep_prefix(false);
    host.set_has_repne_prefix(false);
    host.set_segment_prefix(Register::None);
    if let Some(Place::Memory(base, index, displacement)) = place {
        host.set_memory_base(resized(base?, Register::RAX));
        host.set_memory_index(index.map_or(Register::None, |it| resized(it.0, Register::RAX)));
        host.set_memory_index_scale(1);
        host.set_memory_displacement64(i64::from(displacement) as u64);
        host.set_memory_displ_size(u32::from(displacement != 0));
    }
    let mut bytes = encoder.take_buffer();
    bytes.clear();
    encoder.set_buffer(bytes);
    encoder.encode(&host, 0).ok().map(|_| encoder.take_buffer())
}
