//! The IOAPIC, which turns interrupt lines into messages.

use serde::{Deserialize, Serialize};

use super::message::Message;

const PINS: usize = 24;
const SELECT: u64 = 0;
const WINDOW: u64 = 0x10;
const VERSION: u32 = (PINS as u32 - 1) << 16 | 0x11;

const BUSY: u64 = 1 << 12;
/// A level interrupt has been sent, and has not ended.
const IN_SERVICE: u64 = 1 << 14;
const LEVEL: u64 = 1 << 15;
const MASKED: u64 = 1 << 16;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct IoApic {
    id: u32,
    selected: u8,
    entries: [u64; PINS],
    #[serde(skip)]
    lines: [bool; PINS],
}

impl Default for IoApic {
    fn default() -> Self {
        Self { id: 0, selected: 0, entries: [MASKED; PINS], lines: [false; PINS] }
    }
}

impl IoApic {
    /// The lines are the devices' to change.
    pub(super) fn replace(&mut self, new: Self) {
        *self = Self { lines: self.lines, ..new };
    }

    /// The pin of the selected register, and the shift of its half.
    fn selected_entry(&self) -> Option<(usize, u8)> {
        let pin = usize::from(self.selected.checked_sub(0x10)? / 2);
        (pin < PINS).then_some((pin, self.selected % 2 * 32))
    }

    pub(super) fn read(&self, offset: u64) -> u32 {
        match (offset, self.selected, self.selected_entry()) {
            (SELECT, selected, _) => selected.into(),
            (WINDOW, 0 | 2, _) => self.id,
            (WINDOW, 1, _) => VERSION,
            (WINDOW, _, Some((pin, shift))) => (self.entries[pin] >> shift) as u32,
            _ => 0,
        }
    }

    pub(super) fn write(&mut self, offset: u64, value: u32, send: impl Fn(Message)) {
        match (offset, self.selected, self.selected_entry()) {
            (SELECT, ..) => self.selected = value as u8,
            (WINDOW, 0, _) => self.id = value & 0xf << 24,
            (WINDOW, _, Some((pin, shift))) => {
                let (entry, writable) =
                    (&mut self.entries[pin], 0xffff_ffff << shift & !(BUSY | IN_SERVICE));
                *entry = *entry & !writable | u64::from(value) << shift & writable;
                // This version has no register for it, so Linux ends an interrupt like this.
                if *entry & LEVEL == 0 {
                    *entry &= !IN_SERVICE;
                }
                self.serve(pin, false, send);
            }
            _ => {}
        }
    }

    pub(super) fn set_line(&mut self, pin: usize, high: bool, send: impl Fn(Message)) {
        if let Some(line) = self.lines.get_mut(pin) {
            let rises = !std::mem::replace(line, high) && high;
            self.serve(pin, rises, send);
        }
    }

    pub(super) fn end_interrupt(&mut self, vector: u8, send: impl Fn(Message)) {
        for pin in 0..PINS {
            if self.entries[pin] as u8 == vector {
                self.entries[pin] &= !IN_SERVICE;
                self.serve(pin, false, &send);
            }
        }
    }

    fn serve(&mut self, pin: usize, rises: bool, send: impl Fn(Message)) {
        let entry = &mut self.entries[pin];
        let is_level = *entry & LEVEL != 0;
        if *entry & (MASKED | IN_SERVICE) == 0 && if is_level { self.lines[pin] } else { rises } {
            *entry |= if is_level { IN_SERVICE } else { 0 };
            send(Message::short(*entry as u32, (*entry >> 56) as u8));
        }
    }
}
