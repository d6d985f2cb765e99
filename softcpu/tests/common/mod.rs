//! A machine in long mode, whose handlers report their vector on a port and so end the run.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use quoll_softcpu::{Bus, Chipset, Cpu, Engine, Segment, State, features};
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

pub(crate) const ENGINES: [Engine; 3] = [Engine::Interpreter, Engine::ForAmd, Engine::ForIntel];
const RAM: usize = 4 << 20;
pub(crate) const GDT: u64 = 0x1000;
pub(crate) const TASK: u64 = 0x2000;
pub(crate) const IDT: u64 = 0x3000;
pub(crate) const HANDLERS: u64 = 0x4000;
/// Handlers run on a stack of their own, which ends here.
const FRAME_END: u64 = 0x6000;
pub(crate) const TABLES: u64 = 0x1_0000;
/// Programs see the 2 MiB of RAM from `WINDOW_RAM` on at `WINDOW`, page by page. The kernel also
/// sees the first 2 MiB as they are.
pub(crate) const WINDOW: u64 = 0x2000_0000;
pub(crate) const WINDOW_RAM: u64 = 2 << 20;

struct Reporter {
    chipset: Arc<Chipset>,
    index: usize,
    port: AtomicU16,
}

impl Bus for Reporter {
    fn read_port(&self, _: u16, data: &mut [u8]) {
        data.fill(0xff);
    }

    fn write_port(&self, port: u16, _: &[u8]) {
        self.port.store(port, Ordering::Relaxed);
        self.chipset.kick(self.index);
    }

    fn read_memory(&self, _: u64, data: &mut [u8]) {
        data.fill(0xff);
    }

    fn write_memory(&self, _: u64, _: &[u8]) {}
}

pub(crate) struct Machine {
    pub(crate) memory: GuestMemoryMmap,
    pub(crate) chipset: Arc<Chipset>,
}

pub(crate) struct Processor {
    pub(crate) cpu: Cpu,
    reporter: Arc<Reporter>,
}

impl Processor {
    /// Runs until a port is written, and returns that port.
    pub(crate) fn run(&mut self) -> u16 {
        assert_eq!(self.cpu.run(), quoll_softcpu::Exit::Kicked);
        self.reporter.port.load(Ordering::Relaxed)
    }
}

impl Machine {
    pub(crate) fn new(processors: u32) -> Self {
        Self::on(GuestMemoryMmap::from_ranges(&[(GuestAddress(0), RAM)]).unwrap(), processors)
    }

    /// `memory` is zeros.
    pub(crate) fn on(memory: GuestMemoryMmap, processors: u32) -> Self {
        let this = Self { chipset: Arc::new(Chipset::new(memory.clone(), 0..processors)), memory };
        this.chipset.set_clock_running(true);
        // The kernel's code and data, and a program's 32-bit code, data and 64-bit code.
        for (index, attributes) in (2..).zip([0xa09b_u64, 0xc093, 0xc0fb, 0xc0f3, 0xa0fb]) {
            this.write(GDT + 8 * index, attributes << 40 | 0xf << 48 | 0xffff);
        }
        this.write(TASK + 0x24, FRAME_END);
        // The bitmap of ports lies past the end, so none is open to programs.
        this.write(TASK + 0x66, 0x68);
        for vector in 0..256 {
            let handler = HANDLERS + 2 * vector;
            this.write(IDT + 16 * vector, 0xee01 << 32 | 0x10 << 16 | handler);
            this.write(handler, vector << 8 | 0xe6);
        }
        for level in 0..2 {
            this.write(TABLES + level * 0x1000, (TABLES + (level + 1) * 0x1000) | 7);
        }
        this.write(TABLES + 0x2000, 0x83);
        this.write(TABLES + 0x2000 + 8 * (WINDOW >> 21), (TABLES + 0x3000) | 7);
        this
    }

    /// Maps a page of the window with these bits added to its entry.
    pub(crate) fn map(&self, page: u64, bits: u64) {
        self.write(TABLES + 0x3000 + 8 * page, (WINDOW_RAM + page * 0x1000).wrapping_add(bits));
    }

    pub(crate) fn write(&self, address: u64, value: u64) {
        self.memory.write_obj(value, GuestAddress(address)).unwrap();
    }

    pub(crate) fn read(&self, address: u64) -> u64 {
        self.memory.read_obj(GuestAddress(address)).unwrap()
    }

    /// What the last handler was given: the error code if any, RIP, CS, the flags and RSP.
    pub(crate) fn frame(&self) -> [u64; 5] {
        [6, 5, 4, 3, 2].map(|slot| self.read(FRAME_END - 8 * slot))
    }

    pub(crate) fn processor(&self, index: usize) -> Processor {
        let reporter = Arc::new(Reporter { chipset: self.chipset.clone(), index, port: 0.into() });
        Processor {
            cpu: Cpu::new(self.chipset.clone(), index, features(), reporter.clone()),
            reporter,
        }
    }

    /// For 64-bit code at `rip`, of a program or of the kernel.
    pub(crate) fn state(rip: u64, is_program: bool) -> State {
        let flat =
            |selector, attributes| Segment { selector, base: 0, limit: u32::MAX, attributes };
        let table = |base, limit| Segment { base, limit, ..Segment::default() };
        let (code, data) = if is_program {
            (flat(0x33, 0xa0fb), flat(0x2b, 0xc0f3))
        } else {
            (flat(0x10, 0xa09b), flat(0x18, 0xc093))
        };
        State {
            rip,
            segments: [data, code, data, data, data, data],
            task: table(TASK, 0x67),
            gdt: table(GDT, 0xff),
            idt: table(IDT, 0xfff),
            control: [0x8001_0033, 0, 0, TABLES, 0x620],
            efer: 0xd01,
            ..State::default()
        }
    }
}
