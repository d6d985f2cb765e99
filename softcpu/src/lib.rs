//! The software CPU: an x86-64-v2 emulator with a JIT, for hosts without usable KVM. It fills the
//! role that TCG has in QEMU.
//!
//! A [`Chipset`] holds what the vCPUs of a machine share. Each [`Cpu`] runs on a thread of its own,
//! and reaches devices through a [`Bus`]. This crate is internal to Quoll, and promises no
//! stability.
//!
//! | Module | Contents |
//! |---|---|
//! | `cpu` | The run loop |
//! | `fetch`, `decode`, `execute` | The interpreter |
//! | `jit` | The JIT: translation blocks, block chaining and the code cache |
//! | `mmu` | The software MMU: page-table walks, the TLB and detection of self-modifying code |
//! | `system` | Segments, descriptors, interrupt delivery, control registers and MSRs |
//! | `chipset` | The LAPICs, the IOAPIC and the clock |
//! | `softfloat` | Floating-point arithmetic for the x87 and SSE |
//!
//! A guest virtual address (GVA) is what the SDM calls a linear address. Paging maps it to a guest
//! physical address (GPA), which is either MMIO or RAM at a host virtual address (HVA).
//!
//! "SDM" is the Intel 64 and IA-32 Architectures Software Developer's Manual. Its chapters and
//! sections are cited by title, because their numbers change between editions.

#![expect(
    clippy::cast_possible_truncation,
    clippy::cast_possible_wrap,
    clippy::cast_sign_loss,
    reason = "emulating a CPU truncates and reinterprets integers all the time"
)]

mod chipset;
mod cpu;
mod cpuid;
mod debug;
mod decode;
mod exception;
mod execute;
mod fetch;
mod flags;
mod jit;
mod mmu;
mod operand;
mod snapshot;
mod softfloat;
mod state;
mod system;

pub use chipset::{Chipset, SavedChipset};
pub use cpu::{Bus, Cpu, Engine, Exit, Stats};
pub use cpuid::{ARCH_CAPABILITIES_LEAF, Leaf, features};
pub use debug::{DebugStop, GuestDebug, Watchpoint};
pub use execute::Fpu;
pub use jit::Translations;
pub use snapshot::SavedCpu;
pub use state::{CpuState, Segment};
