//! The guest's RAM and registers as an ELF core file.

use std::fs::File;
use std::io::{self, Write};

use linux_loader::elf::{Elf64_Ehdr, Elf64_Phdr, PT_LOAD, PT_NOTE};
use vm_memory::{ByteValued, Bytes, GuestAddress};
use zerocopy::IntoBytes;

use crate::arch::{ELF_MACHINE, Mapping, PageTables};
use crate::error::{Context, Result};
use crate::machine::Machine;
use crate::{Error, ErrorKind, EventKind, Registers, RunState, VmHandle};

/// What fits the header's count of segments.
const MAX_SEGMENTS: usize = 65_000;
/// The offsets of the thread's ID and its registers in `elf_prstatus`, and its size.
const STATUS: (usize, usize, usize) = (32, 112, 336);

/// The `NT_PRSTATUS` note that makes a vCPU a thread.
fn note(thread: u32, registers: &Registers) -> Vec<u8> {
    let (mut status, words) = (vec![0; STATUS.2], registers.for_core_file());
    status[STATUS.0..][..4].copy_from_slice(&thread.to_le_bytes());
    status[STATUS.1..][..size_of_val(&words)].copy_from_slice(words.as_bytes());
    let sizes = [5, u32::try_from(STATUS.2).unwrap_or(0), 1];
    [sizes.as_bytes(), b"CORE\0\0\0\0", &status].concat()
}

impl Machine {
    /// The virtual mappings that lie in RAM, the largest first, and among equals the kernel's. Those of the first vCPU that pages
    /// stand for all: a kernel's are the same on each.
    fn mappings(&self, registers: &[Registers]) -> Vec<Mapping> {
        let tables = registers.iter().map(|registers| PageTables::new(&self.memory, registers));
        let mut mappings = tables
            .into_iter()
            .find_map(|tables| tables.mappings(16 * MAX_SEGMENTS))
            .unwrap_or_default();
        mappings.retain_mut(|mapping| {
            let ram = self.ram.iter().find(|ram| ram.contains(&mapping.physical_address));
            ram.inspect(|ram| mapping.len = mapping.len.min(ram.end - mapping.physical_address))
                .is_some()
        });
        mappings.sort_by_key(|mapping| std::cmp::Reverse((mapping.len, mapping.virtual_address)));
        mappings.truncate(MAX_SEGMENTS);
        mappings
    }

    fn write_core(&self, mut file: &File, paging: bool) -> Result<u64> {
        let registers = (0..self.topology.count()).map(|index| self.vcpus.get(index)?.registers());
        let registers = registers.collect::<Result<Vec<_>>>()?;
        let notes: Vec<u8> =
            (1..).zip(&registers).flat_map(|(thread, registers)| note(thread, registers)).collect();
        let whole = |ram: &std::ops::Range<u64>| Mapping {
            virtual_address: ram.start,
            physical_address: ram.start,
            len: ram.end - ram.start,
        };
        let mut mappings = if paging { self.mappings(&registers) } else { Vec::new() };
        if mappings.is_empty() {
            mappings = self.ram.iter().map(whole).collect();
        }

        // The headers, the notes, and then all RAM, into which the segments point.
        let sizes = [size_of::<Elf64_Ehdr>(), size_of::<Elf64_Phdr>(), mappings.len() + 1];
        let [e_ehsize, e_phentsize, e_phnum] =
            sizes.map(|size| u16::try_from(size).unwrap_or(u16::MAX));
        let notes_at = (sizes[0] + sizes[1] * sizes[2]) as u64;
        let ram_at = notes_at + notes.len() as u64;
        let e_ident = *b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0";
        let header = Elf64_Ehdr {
            e_ident,
            e_type: libc::ET_CORE,
            e_machine: ELF_MACHINE,
            e_version: 1,
            e_phoff: e_ehsize.into(),
            e_ehsize,
            e_phentsize,
            e_phnum,
            ..Default::default()
        };
        let mut head = header.as_slice().to_vec();
        let size = notes.len() as u64;
        head.extend(
            Elf64_Phdr {
                p_type: PT_NOTE,
                p_offset: notes_at,
                p_filesz: size,
                p_memsz: size,
                ..Default::default()
            }
            .as_slice(),
        );
        for Mapping { virtual_address: p_vaddr, physical_address: p_paddr, len } in mappings {
            let below: u64 =
                self.ram.iter().map(|ram| ram.end.min(p_paddr).saturating_sub(ram.start)).sum();
            let segment = Elf64_Phdr {
                p_type: PT_LOAD,
                p_flags: 7,
                p_offset: ram_at + below,
                p_vaddr,
                p_paddr,
                p_filesz: len,
                p_memsz: len,
                p_align: 0,
            };
            head.extend(segment.as_slice());
        }
        let mut write = || -> io::Result<()> {
            file.write_all(&[&head[..], &notes].concat())?;
            self.ram.iter().try_for_each(|ram| {
                let len = usize::try_from(ram.end - ram.start).map_err(io::Error::other)?;
                self.memory
                    .write_all_volatile_to(GuestAddress(ram.start), &mut file, len)
                    .map_err(io::Error::other)
            })
        };
        write().context(ErrorKind::Host, "cannot write the dump")?;
        Ok(self.ram.iter().map(|ram| ram.end - ram.start).sum())
    }
}

impl VmHandle {
    /// Writes the guest's RAM and registers to `file`, which may be a pipe, as an ELF core, and
    /// returns the size of the RAM. A running guest is paused meanwhile.
    ///
    /// ```
    /// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
    /// # let vm = quoll_vmm::Vm::builder().accel(quoll_vmm::Accel::Software).memory_mib(16).kernel("vmlinuz").build()?;
    /// let file = std::fs::File::create("guest.core")?;
    /// let ram = vm.dump_core(&file)?;
    /// assert!(ram == vm.memory_size()? && file.metadata()?.len() > ram);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn dump_core(&self, file: &File) -> std::result::Result<u64, Error> {
        self.dump(file, false)
    }

    /// The same with the guest's virtual addresses, as gdb needs them.
    pub fn dump_virtual_core(&self, file: &File) -> std::result::Result<u64, Error> {
        self.dump(file, true)
    }

    fn dump(&self, file: &File, paging: bool) -> std::result::Result<u64, Error> {
        self.0.with_machine(|machine| {
            let was_running = self.0.is_running();
            // A disk that cannot be synced is no reason to lose the dump.
            let _ = self.0.stop(machine, RunState::Paused);
            let result = machine.write_core(file, paging);
            let resumed = if was_running { self.0.resume(machine) } else { Ok(()) };
            self.0.reporter.emit(EventKind::Dumped { outcome: result.clone() });
            resumed.and(result)
        })
    }
}
