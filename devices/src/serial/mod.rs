//! A 16550A UART, for the PC's serial ports.
//!
//! See the PC16550D data sheet. Constants are named as in Linux's `serial_reg.h`.
//!
//! vm-superio's UART is not used because it cannot make the guest hold back its output, and drops
//! its input when the guest clears the FIFO. Both would lose bytes.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::bus::BusDevice;
use crate::chardev::CharFrontend;
use crate::interrupt::IrqPin;
use crate::lifecycle::Lifecycle;
use quoll_base::snapshot::{RestoreFn, SavedState, ensure_valid};

/// The size of the register block.
pub const SIZE: u64 = 8;

const UART_RX_TX: u64 = 0;
const UART_IER: u64 = 1;
const UART_IIR_FCR: u64 = 2;
const UART_LCR: u64 = 3;
const UART_MCR: u64 = 4;
const UART_LSR: u64 = 5;
const UART_MSR: u64 = 6;

const UART_IER_RDI: u8 = 0x01;
const UART_IER_THRI: u8 = 0x02;
const UART_IIR_NO_INT: u8 = 0x01;
const UART_IIR_THRI: u8 = 0x02;
const UART_IIR_RDI: u8 = 0x04;
const UART_IIR_FIFO_ENABLED: u8 = 0xc0;
const UART_FCR_ENABLE_FIFO: u8 = 0x01;
const UART_FCR_CLEAR_RCVR: u8 = 0x02;
const UART_LCR_DLAB: u8 = 0x80;
const UART_MCR_LOOP: u8 = 0x10;
const UART_LSR_DR: u8 = 0x01;
const UART_LSR_BI: u8 = 0x10;
const UART_LSR_THRE_TEMT: u8 = 0x60;
/// The modem status bits DCD, DSR and CTS.
const UART_MSR_CONNECTED: u8 = 0xb0;

const FIFO_SIZE: usize = 16;

#[derive(Default, Serialize, Deserialize)]
struct Registers {
    divisor: [u8; 2],
    ier: u8,
    fcr: u8,
    lcr: u8,
    mcr: u8,
    scratch: u8,
    /// True if the THRE interrupt is due as soon as the front end takes more output.
    thre_pending: bool,
    loopback_fifo: VecDeque<u8>,
    /// True if the last access was a read of the line status register.
    last_read_was_lsr: bool,
    /// True if a polling guest has been told that a byte is ready.
    data_ready_reported: bool,
}

struct UartState {
    registers: Registers,
    port: CharFrontend,
    irq: IrqPin,
    paused: bool,
}

/// A serial port.
///
/// Input stays in the [`CharFrontend`] until the guest listens, which means that it has enabled the
/// receive interrupt or polls the line status register. The reads and FIFO resets with which a
/// driver starts therefore discard nothing.
pub struct Serial(Mutex<UartState>);

impl Serial {
    /// Creates a UART on `port`, whose worker must call [`port_changed`](Self::port_changed).
    pub fn new(port: CharFrontend, irq: IrqPin) -> Self {
        Self(Mutex::new(UartState { registers: Registers::at_power_on(), port, irq, paused: true }))
    }

    /// Updates the interrupt line after input has arrived, or when there is room for output again.
    pub fn port_changed(&self) {
        self.0.lock().update_irq();
    }
}

impl Registers {
    fn at_power_on() -> Self {
        // Firmware would leave the port at 115200 baud and 8N1.
        Self { divisor: [1, 0], lcr: 3, ..Self::default() }
    }

    fn is_loopback(&self) -> bool {
        self.mcr & UART_MCR_LOOP != 0
    }
}

impl UartState {
    fn data_ready(&self) -> bool {
        let registers = &self.registers;
        let listening = registers.ier & UART_IER_RDI != 0 || registers.data_ready_reported;
        !registers.loopback_fifo.is_empty()
            || listening && !registers.is_loopback() && self.port.has_input()
    }

    fn can_transmit(&self) -> bool {
        self.registers.is_loopback() || !self.port.is_congested()
    }

    fn pending_interrupt(&self) -> u8 {
        let Registers { ier, thre_pending, .. } = self.registers;
        if ier & UART_IER_RDI != 0 && self.data_ready() {
            UART_IIR_RDI
        } else if ier & UART_IER_THRI != 0 && thre_pending && self.can_transmit() {
            UART_IIR_THRI
        } else {
            UART_IIR_NO_INT
        }
    }

    fn update_irq(&mut self) {
        if !self.paused {
            let pending = self.pending_interrupt() != UART_IIR_NO_INT;
            self.irq.set(pending);
        }
    }

    fn receive(&mut self) -> u8 {
        let mut byte = [0];
        if let Some(looped) = self.registers.loopback_fifo.pop_front() {
            byte = [looped];
        } else if self.data_ready() {
            // A break reads as a zero.
            if !self.port.take_break() {
                self.port.read(&mut byte);
            }
            self.registers.data_ready_reported &= self.port.has_input();
        }
        byte[0]
    }

    fn transmit(&mut self, byte: u8) {
        if !self.registers.is_loopback() {
            self.port.write(&[byte]);
        } else if self.registers.loopback_fifo.len() < FIFO_SIZE {
            self.registers.loopback_fifo.push_back(byte);
        }
        self.registers.thre_pending = true;
    }

    fn read(&mut self, offset: u64) -> u8 {
        let polling = std::mem::replace(&mut self.registers.last_read_was_lsr, offset == UART_LSR);
        let dlab = self.registers.lcr & UART_LCR_DLAB != 0;
        match offset {
            UART_RX_TX | UART_IER if dlab => {
                self.registers.divisor[usize::from(offset == UART_IER)]
            }
            UART_RX_TX => self.receive(),
            UART_IER => self.registers.ier,
            UART_IIR_FCR => {
                let cause = self.pending_interrupt();
                self.registers.thre_pending &= cause != UART_IIR_THRI;
                cause
                    | if self.registers.fcr & UART_FCR_ENABLE_FIFO != 0 {
                        UART_IIR_FIFO_ENABLED
                    } else {
                        0
                    }
            }
            UART_LCR => self.registers.lcr,
            UART_MCR => self.registers.mcr,
            UART_LSR => {
                self.registers.data_ready_reported |= polling && self.port.has_input();
                let received = if !self.data_ready() {
                    0
                } else if self.registers.loopback_fifo.is_empty() && self.port.has_break() {
                    UART_LSR_DR | UART_LSR_BI
                } else {
                    UART_LSR_DR
                };
                received | if self.can_transmit() { UART_LSR_THRE_TEMT } else { 0 }
            }
            UART_MSR if self.registers.is_loopback() => {
                // In loopback mode, RTS and DTR come back as CTS and DSR, and OUT1 and OUT2 as RI
                // and DCD.
                let mcr = self.registers.mcr;
                (mcr & 2) << 3 | (mcr & 1) << 5 | (mcr & 0xc) << 4
            }
            UART_MSR => UART_MSR_CONNECTED,
            _ => self.registers.scratch,
        }
    }

    fn write(&mut self, offset: u64, value: u8) {
        let registers = &mut self.registers;
        registers.last_read_was_lsr = false;
        match offset {
            UART_RX_TX | UART_IER if registers.lcr & UART_LCR_DLAB != 0 => {
                registers.divisor[usize::from(offset == UART_IER)] = value;
            }
            UART_RX_TX => self.transmit(value),
            UART_IER => {
                registers.thre_pending |= value & !registers.ier & UART_IER_THRI != 0;
                registers.ier = value & 0x0f;
                // A driver that goes on to set up interrupts was polling only for the transmitter.
                registers.data_ready_reported = false;
            }
            UART_IIR_FCR => {
                registers.fcr = value;
                if value & UART_FCR_CLEAR_RCVR != 0 {
                    registers.loopback_fifo.clear();
                    registers.data_ready_reported = false;
                }
            }
            UART_LCR => registers.lcr = value,
            UART_MCR => registers.mcr = value & 0x1f,
            UART_LSR | UART_MSR => {}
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

    fn save(&self) -> Result<SavedState, String> {
        Ok(SavedState::new(1, &self.0.lock().registers))
    }

    fn prepare_restore(&self, saved: &SavedState) -> Result<RestoreFn<'_>, String> {
        let registers: Registers = saved.decode(1)?;
        ensure_valid(registers.loopback_fifo.len() <= FIFO_SIZE)?;
        Ok(Box::new(move || {
            let mut state = self.0.lock();
            state.registers = registers;
            // Lowering the line gives a pending interrupt an edge of its own when the VM resumes.
            state.irq.set(false);
        }))
    }
}
