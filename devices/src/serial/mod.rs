//! A 16550A UART.
//!
//! vm-superio's UART cannot tell the guest to wait with its output, and drops its input when the
//! guest clears the FIFO. Both would lose bytes.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::bus::BusDevice;
use crate::chardev::Port;
use crate::interrupt::IrqPin;
use crate::lifecycle::Lifecycle;
use crate::state::{Restore, Saved, ensure};

/// The size of the register block.
pub const SIZE: u64 = 8;

const DATA: u64 = 0;
const IER: u64 = 1;
const IIR_FCR: u64 = 2;
const LCR: u64 = 3;
const MCR: u64 = 4;
const LSR: u64 = 5;
const MSR: u64 = 6;

const IER_RECEIVED: u8 = 0x01;
const IER_EMPTY: u8 = 0x02;
const IIR_NONE: u8 = 0x01;
const IIR_EMPTY: u8 = 0x02;
const IIR_RECEIVED: u8 = 0x04;
const IIR_FIFO: u8 = 0xc0;
const FCR_ENABLE: u8 = 0x01;
const FCR_CLEAR_RECEIVER: u8 = 0x02;
const LCR_DIVISOR_LATCH: u8 = 0x80;
const MCR_LOOPBACK: u8 = 0x10;
const LSR_DATA_READY: u8 = 0x01;
const LSR_BREAK: u8 = 0x10;
const LSR_TRANSMITTER_EMPTY: u8 = 0x60;
/// Carrier, data set ready and clear to send.
const MSR_CONNECTED: u8 = 0xb0;

const FIFO_SIZE: usize = 16;

#[derive(Default, Serialize, Deserialize)]
struct Registers {
    divisor: [u8; 2],
    ier: u8,
    fcr: u8,
    lcr: u8,
    mcr: u8,
    scratch: u8,
    /// The transmitter-empty interrupt is due, as soon as the port takes more.
    empty_due: bool,
    looped_back: VecDeque<u8>,
    /// The last access was a read of the line status.
    polled: bool,
    /// A polling guest has been told that a byte is there.
    announced: bool,
}

struct State {
    registers: Registers,
    port: Port,
    irq: IrqPin,
    paused: bool,
}

/// A serial port.
///
/// Input stays in the [`Port`] until the guest listens: it has enabled the receive interrupt, or
/// polls the line status. So the reads and FIFO resets with which a driver starts discard nothing.
pub struct Serial(Mutex<State>);

impl Serial {
    /// A UART on `port`, whose pump must call [`port_changed`](Self::port_changed).
    pub fn new(port: Port, irq: IrqPin) -> Self {
        Self(Mutex::new(State { registers: Registers::at_power_on(), port, irq, paused: true }))
    }

    /// Input has come, or there is room for output again.
    pub fn port_changed(&self) {
        self.0.lock().update_irq();
    }
}

impl Registers {
    fn at_power_on() -> Self {
        // 115200 baud, 8N1: what firmware would leave.
        Self { divisor: [1, 0], lcr: 3, ..Self::default() }
    }

    fn is_looped(&self) -> bool {
        self.mcr & MCR_LOOPBACK != 0
    }
}

impl State {
    fn data_ready(&self) -> bool {
        let registers = &self.registers;
        let listening = registers.ier & IER_RECEIVED != 0 || registers.announced;
        !registers.looped_back.is_empty()
            || listening && !registers.is_looped() && self.port.has_input()
    }

    fn can_transmit(&self) -> bool {
        self.registers.is_looped() || !self.port.is_congested()
    }

    fn pending_interrupt(&self) -> u8 {
        let Registers { ier, empty_due, .. } = self.registers;
        if ier & IER_RECEIVED != 0 && self.data_ready() {
            IIR_RECEIVED
        } else if ier & IER_EMPTY != 0 && empty_due && self.can_transmit() {
            IIR_EMPTY
        } else {
            IIR_NONE
        }
    }

    fn update_irq(&mut self) {
        if !self.paused {
            let pending = self.pending_interrupt() != IIR_NONE;
            self.irq.set(pending);
        }
    }

    fn receive(&mut self) -> u8 {
        let mut byte = [0];
        if let Some(looped) = self.registers.looped_back.pop_front() {
            byte = [looped];
        } else if self.data_ready() {
            // A break reads as a zero.
            if !self.port.take_break() {
                self.port.read(&mut byte);
            }
            self.registers.announced &= self.port.has_input();
        }
        byte[0]
    }

    fn transmit(&mut self, byte: u8) {
        if !self.registers.is_looped() {
            self.port.write(&[byte]);
        } else if self.registers.looped_back.len() < FIFO_SIZE {
            self.registers.looped_back.push_back(byte);
        }
        self.registers.empty_due = true;
    }

    fn read(&mut self, offset: u64) -> u8 {
        let polling = std::mem::replace(&mut self.registers.polled, offset == LSR);
        let latched = self.registers.lcr & LCR_DIVISOR_LATCH != 0;
        match offset {
            DATA | IER if latched => self.registers.divisor[usize::from(offset == IER)],
            DATA => self.receive(),
            IER => self.registers.ier,
            IIR_FCR => {
                let cause = self.pending_interrupt();
                self.registers.empty_due &= cause != IIR_EMPTY;
                cause | if self.registers.fcr & FCR_ENABLE != 0 { IIR_FIFO } else { 0 }
            }
            LCR => self.registers.lcr,
            MCR => self.registers.mcr,
            LSR => {
                self.registers.announced |= polling && self.port.has_input();
                let received = match self.data_ready() {
                    true if self.registers.looped_back.is_empty() && self.port.has_break() => {
                        LSR_DATA_READY | LSR_BREAK
                    }
                    true => LSR_DATA_READY,
                    false => 0,
                };
                received | if self.can_transmit() { LSR_TRANSMITTER_EMPTY } else { 0 }
            }
            MSR if self.registers.is_looped() => {
                // RTS and DTR come back as CTS and DSR; OUT1 and OUT2 as ring and carrier.
                let mcr = self.registers.mcr;
                (mcr & 2) << 3 | (mcr & 1) << 5 | (mcr & 0xc) << 4
            }
            MSR => MSR_CONNECTED,
            _ => self.registers.scratch,
        }
    }

    fn write(&mut self, offset: u64, value: u8) {
        let registers = &mut self.registers;
        registers.polled = false;
        match offset {
            DATA | IER if registers.lcr & LCR_DIVISOR_LATCH != 0 => {
                registers.divisor[usize::from(offset == IER)] = value;
            }
            DATA => self.transmit(value),
            IER => {
                registers.empty_due |= value & !registers.ier & IER_EMPTY != 0;
                registers.ier = value & 0x0f;
                // A driver that sets up interrupts was only waiting for the transmitter.
                registers.announced = false;
            }
            IIR_FCR => {
                registers.fcr = value;
                if value & FCR_CLEAR_RECEIVER != 0 {
                    registers.looped_back.clear();
                    registers.announced = false;
                }
            }
            LCR => registers.lcr = value,
            MCR => registers.mcr = value & 0x1f,
            LSR | MSR => {}
            _ => registers.scratch = value,
        }
    }
}

impl BusDevice for Serial {
    fn read(&self, offset: u64, data: &mut [u8]) {
        if let [byte] = data {
            let mut state = self.0.lock();
            *byte = state.read(offset);
            state.update_irq();
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        if let [byte] = data {
            let mut state = self.0.lock();
            state.write(offset, *byte);
            state.update_irq();
        }
    }
}

impl Lifecycle for Serial {
    fn pause(&self) -> io::Result<()> {
        self.0.lock().paused = true;
        Ok(())
    }

    fn resume(&self) {
        let mut state = self.0.lock();
        state.paused = false;
        state.update_irq();
    }

    fn reset(&self) {
        let mut state = self.0.lock();
        state.registers = Registers::at_power_on();
        state.irq.set(false);
    }

    fn save(&self) -> Result<Saved, String> {
        Ok(Saved::new(1, &self.0.lock().registers))
    }

    fn prepare(&self, saved: &Saved) -> Result<Restore<'_>, String> {
        let registers: Registers = saved.read(1)?;
        ensure(registers.looped_back.len() <= FIFO_SIZE)?;
        Ok(Box::new(move || {
            let mut state = self.0.lock();
            state.registers = registers;
            // So that an interrupt that is due gets an edge of its own at the resume.
            state.irq.set(false);
        }))
    }
}
