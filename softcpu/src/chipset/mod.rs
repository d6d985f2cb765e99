//! What the processors of a machine share: RAM, the clock and the interrupt controllers.

mod apic;
mod clock;
mod ioapic;
mod message;
mod saved;
mod timer;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use vm_memory::GuestMemoryMmap;
use vm_memory::bitmap::AtomicBitmap;

pub(crate) use self::apic::TASK_PRIORITY;
use self::apic::{Apic, Effect};
use self::clock::Clock;
pub(crate) use self::clock::TICKS_PER_SECOND;
use self::ioapic::IoApic;
use self::message::{LOWEST_PRIORITY, Message};
pub use self::saved::SavedChipset;
use crate::memory::{Claims, PAGE};

const IOAPIC: u64 = 0xfec0_0000;

/// What a processor must deal with next.
pub(crate) enum Signal {
    /// Nothing, though perhaps an interrupt that it did not want.
    None {
        masked: bool,
    },
    Kick,
    Init,
    Startup(u8),
    Nmi,
    Interrupt(u8),
}

struct Inbox {
    apic: Apic,
    kicked: bool,
}

/// A processor's place, on cache lines of its own.
#[repr(align(128))]
struct Socket {
    inbox: Mutex<Inbox>,
    changed: Condvar,
}

/// The part of a machine that any thread may use.
pub struct Chipset {
    pub(crate) memory: GuestMemoryMmap,
    /// Held during a locked access that the host cannot make in one piece.
    pub(crate) unaligned: Mutex<()>,
    pub(crate) claims: Claims,
    pub(crate) written: Mutex<Option<Arc<AtomicBitmap>>>,
    clock: Clock,
    /// Locked before any inbox.
    ioapic: Mutex<IoApic>,
    sockets: Vec<Socket>,
}

impl Chipset {
    /// For processors with these APIC IDs, of which the first boots. Its clock is stopped.
    pub fn new(memory: GuestMemoryMmap, apic_ids: impl IntoIterator<Item = u32>) -> Self {
        let socket = |(index, id)| {
            let inbox = Mutex::new(Inbox { apic: Apic::new(id, index == 0), kicked: false });
            Socket { inbox, changed: Condvar::new() }
        };
        let sockets = apic_ids.into_iter().enumerate().map(socket).collect();
        Self {
            memory,
            unaligned: Mutex::new(()),
            claims: Claims::new(),
            written: Mutex::default(),
            clock: Clock::new(),
            ioapic: Mutex::default(),
            sockets,
        }
    }

    /// Starts or stops the guest's clock, while no processor runs.
    pub fn set_clock_running(&self, running: bool) {
        self.clock.set_running(running);
    }

    /// Has each processor mark the pages that it writes, from its next run on. A page is marked once
    /// in a run, and before the write, so the marks may be taken only between runs.
    pub fn log_writes(&self, pages: Option<Arc<AtomicBitmap>>) {
        *self.written.lock() = pages;
    }

    /// Puts the interrupt controllers into their power-on state.
    pub fn reset(&self) {
        self.ioapic.lock().replace(IoApic::default());
        self.sockets.iter().for_each(|socket| socket.inbox.lock().apic.reset());
    }

    /// Ends the present or next run of the processor with this index.
    pub fn kick(&self, index: usize) {
        self.sockets[index].inbox.lock().kicked = true;
        self.sockets[index].changed.notify_one();
    }

    /// Drives an input of the IOAPIC.
    pub fn set_line(&self, pin: u32, high: bool) {
        self.ioapic.lock().set_line(pin as usize, high, |message| self.send(message));
    }

    /// Delivers a device's message-signalled interrupt.
    pub fn send_msi(&self, address: u64, data: u32) {
        if address >> 20 == apic::ADDRESS >> 20 {
            let message = Message::short(data, (address >> 12) as u8);
            self.send(Message { is_logical: address & 4 != 0, ..message });
        }
    }

    fn send(&self, message: Message) {
        self.send_to(message, |_, apic| apic.is_addressed(message));
    }

    fn send_to(&self, message: Message, is_meant: impl Fn(usize, &Apic) -> bool) {
        for (index, socket) in self.sockets.iter().enumerate() {
            let mut inbox = socket.inbox.lock();
            if is_meant(index, &inbox.apic) {
                inbox.apic.accept(message);
                drop(inbox);
                socket.changed.notify_one();
                if message.kind == LOWEST_PRIORITY {
                    return;
                }
            }
        }
    }

    /// `wanted` says whether an NMI and an interrupt can be taken. With `sleeps`, waits for something.
    pub(crate) fn next_signal(&self, index: usize, wanted: [bool; 2], sleeps: bool) -> Signal {
        let socket = &self.sockets[index];
        let mut inbox = socket.inbox.lock();
        loop {
            let Inbox { apic, kicked } = &mut *inbox;
            let (due, pending) = (apic.run_timer(|| self.now()), apic.pending());
            if std::mem::take(kicked) {
                return Signal::Kick;
            } else if std::mem::take(&mut apic.init) {
                return Signal::Init;
            } else if let Some(page) = apic.startup.take() {
                return Signal::Startup(page);
            } else if wanted[0] && std::mem::take(&mut apic.nmi) {
                return Signal::Nmi;
            } else if let Some(vector) = pending.filter(|_| wanted[1]) {
                apic.acknowledge(vector);
                return Signal::Interrupt(vector);
            } else if !sleeps {
                return Signal::None { masked: pending.is_some() };
            }
            match due.filter(|_| wanted[1]).map(|due| due.saturating_sub(self.now())) {
                Some(left) => _ = socket.changed.wait_for(&mut inbox, Duration::from_nanos(left)),
                None => socket.changed.wait(&mut inbox),
            }
        }
    }

    pub(crate) fn read_apic(&self, index: usize, register: usize) -> u64 {
        self.sockets[index].inbox.lock().apic.read(register, self.now())
    }

    pub(crate) fn write_apic(&self, index: usize, register: usize, value: u64) {
        let effect = self.sockets[index].inbox.lock().apic.write(register, value, self.now());
        match effect {
            Some(Effect::Send(message, 0)) => self.send(message),
            // One bit of the shorthand stands for the sender, and one for the others.
            Some(Effect::Send(message, shorthand)) => {
                self.send_to(
                    message,
                    |to, _| if to == index { shorthand != 3 } else { shorthand != 1 },
                );
            }
            Some(Effect::EndLevel(vector)) => {
                self.ioapic.lock().end_interrupt(vector, |it| self.send(it))
            }
            None => {}
        }
    }

    /// `None` unless an interrupt controller is at the physical `address`.
    pub(crate) fn read_register(&self, index: usize, address: u64) -> Option<u32> {
        match address & !(PAGE - 1) {
            apic::ADDRESS => Some(self.read_apic(index, (address % PAGE / 16) as usize) as u32),
            IOAPIC => Some(self.ioapic.lock().read(address % PAGE)),
            _ => None,
        }
    }

    /// `None` unless it is the port that tells the cause of an NMI, where Linux would take an empty
    /// port's ones for a PCI error.
    pub(crate) fn read_port(port: u16, size: u8) -> Option<u64> {
        ((port, size) == (0x61, 1)).then_some(0)
    }

    /// Returns whether an interrupt controller is there.
    pub(crate) fn write_register(&self, index: usize, address: u64, value: u32) -> bool {
        match address & !(PAGE - 1) {
            apic::ADDRESS => self.write_apic(index, (address % PAGE / 16) as usize, value.into()),
            IOAPIC => self.ioapic.lock().write(address % PAGE, value, |message| self.send(message)),
            _ => return false,
        }
        true
    }

    /// `None` unless the APIC has that register now.
    pub(crate) fn read_msr(&self, index: usize, number: u32) -> Option<u64> {
        let mut inbox = self.sockets[index].inbox.lock();
        inbox.apic.run_timer(|| self.now());
        match number {
            0x1b => Some(inbox.apic.base),
            0x6e0 => Some(inbox.apic.deadline()),
            0x800..0x840 if inbox.apic.is_extended() => {
                Some(inbox.apic.read(number as usize - 0x800, self.now()))
            }
            _ => None,
        }
    }

    pub(crate) fn write_msr(&self, index: usize, number: u32, value: u64) -> Option<()> {
        let mut inbox = self.sockets[index].inbox.lock();
        match number {
            0x1b => inbox.apic.set_base(value)?,
            0x6e0 => inbox.apic.set_deadline(value),
            0x800..0x840 if inbox.apic.is_extended() => {
                drop(inbox);
                self.write_apic(index, number as usize - 0x800, value);
            }
            _ => return None,
        }
        Some(())
    }
}
