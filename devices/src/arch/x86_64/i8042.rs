//! An Intel 8042 (i8042) PS/2 controller without a mouse, whose keyboard can only send
//! Ctrl-Alt-Delete. The controller can also reset the machine.
//!
//! See the IBM PC/AT Technical Reference.

use std::collections::VecDeque;
use std::io;

use parking_lot::Mutex;

use crate::bus::BusDevice;
use crate::interrupt::IrqPin;
use crate::lifecycle::Lifecycle;
use crate::power::{PowerRequest, PowerRequestHandler};
use quoll_base::snapshot::{RestoreFn, SavedState, ensure_valid};

const DATA_PORT: u64 = 0;
const COMMAND_PORT: u64 = 4;

/// The status bits which say that the self-test has passed and that the keyboard is not locked.
const STATUS_IDLE: u8 = 0x14;
const CTR_KBDINT: u8 = 0x01;
/// The initial command byte: keyboard interrupts on, the mouse off, and scan codes translated to
/// set 1.
const CTR_DEFAULT: u8 = 0x65;

const CMD_READ_CTR: u8 = 0x20;
const CMD_WRITE_CTR: u8 = 0x60;
const CMD_AUX_TEST: u8 = 0xa9;
const CMD_SELF_TEST: u8 = 0xaa;
const CMD_KBD_TEST: u8 = 0xab;
const CMD_AUX_LOOP: u8 = 0xd3;
const CMD_SYSTEM_RESET: u8 = 0xfe;
const KBD_CMD_GET_ID: u8 = 0xf2;
const KBD_CMD_RESET: u8 = 0xff;
const KBD_REPLY_ACK: u8 = 0xfa;

const BUFFER_SIZE: usize = 32;
/// The set 1 scan codes for pressing Ctrl, Alt and Delete, and then releasing them.
const CTRL_ALT_DELETE: [u8; 8] = [0x1d, 0x38, 0xe0, 0x53, 0xe0, 0xd3, 0xb8, 0x9d];

struct I8042State {
    /// The controller's command byte, which Linux calls the control register (CTR).
    ctr: u8,
    /// The command that the next data byte belongs to.
    pending_command: Option<u8>,
    output: VecDeque<u8>,
    irq: IrqPin,
}

impl I8042State {
    fn queue_output(&mut self, bytes: &[u8]) {
        if self.output.len() + bytes.len() <= BUFFER_SIZE {
            self.output.extend(bytes);
        }
        self.irq.set(self.ctr & CTR_KBDINT != 0 && !self.output.is_empty());
    }
}

/// The controller at ports 0x60 to 0x64. The accelerator handles port 0x61.
pub struct I8042 {
    state: Mutex<I8042State>,
    power_handler: PowerRequestHandler,
}

impl I8042 {
    /// Creates a controller with an edge-triggered `irq`.
    pub fn new(power_handler: PowerRequestHandler, irq: IrqPin) -> Self {
        Self {
            state: Mutex::new(I8042State {
                ctr: CTR_DEFAULT,
                pending_command: None,
                output: VecDeque::new(),
                irq,
            }),
            power_handler,
        }
    }

    /// Presses and releases Ctrl, Alt and Delete.
    pub fn press_ctrl_alt_delete(&self) {
        self.state.lock().queue_output(&CTRL_ALT_DELETE);
    }
}

impl BusDevice for I8042 {
    fn read(&self, offset: u64, data: &mut [u8]) {
        let mut state = self.state.lock();
        match (offset, data) {
            (COMMAND_PORT, [status]) => *status = STATUS_IDLE | u8::from(!state.output.is_empty()),
            (DATA_PORT, [byte]) => {
                *byte = state.output.pop_front().unwrap_or(0);
                // The next byte needs an interrupt edge of its own.
                state.irq.set(false);
                state.queue_output(&[]);
            }
            _ => {}
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        let [byte] = data else { return };
        let mut state = self.state.lock();
        let ctr = state.ctr;
        match (offset, *byte, state.pending_command.take()) {
            (COMMAND_PORT, CMD_SYSTEM_RESET, _) => (self.power_handler)(PowerRequest::Reset),
            (COMMAND_PORT, CMD_READ_CTR, _) => state.queue_output(&[ctr]),
            (COMMAND_PORT, CMD_SELF_TEST, _) => state.queue_output(&[0x55]),
            (COMMAND_PORT, CMD_KBD_TEST, _) => state.queue_output(&[0]),
            // Both mouse tests fail at once, because no reply would cost Linux thousands of polls.
            (COMMAND_PORT, CMD_AUX_TEST, _) => state.queue_output(&[1]),
            (DATA_PORT, byte, Some(CMD_AUX_LOOP)) => state.queue_output(&[!byte]),
            (COMMAND_PORT, command @ (CMD_WRITE_CTR | 0xd1..=0xd4), _) => {
                state.pending_command = Some(command)
            }
            (DATA_PORT, ctr, Some(CMD_WRITE_CTR)) => {
                state.ctr = ctr;
                state.queue_output(&[]);
            }
            // Other data bytes are commands for the keyboard itself.
            (DATA_PORT, KBD_CMD_GET_ID, None) => state.queue_output(&[KBD_REPLY_ACK, 0xab, 0x41]),
            (DATA_PORT, KBD_CMD_RESET, None) => state.queue_output(&[KBD_REPLY_ACK, 0xaa]),
            (DATA_PORT, _, None) => state.queue_output(&[KBD_REPLY_ACK]),
            _ => {}
        }
    }
}

impl Lifecycle for I8042 {
    fn pause(&self) -> io::Result<()> {
        Ok(())
    }

    fn resume(&self) {}

    fn reset(&self) {
        let mut state = self.state.lock();
        state.ctr = CTR_DEFAULT;
        state.pending_command = None;
        state.output.clear();
        state.queue_output(&[]);
    }

    fn save(&self) -> Result<SavedState, String> {
        let state = self.state.lock();
        Ok(SavedState::new(1, &(state.ctr, state.pending_command, &state.output)))
    }

    fn prepare_restore(&self, saved: &SavedState) -> Result<RestoreFn<'_>, String> {
        let (ctr, pending_command, output): (_, _, VecDeque<u8>) = saved.decode(1)?;
        ensure_valid(output.len() <= BUFFER_SIZE)?;
        Ok(Box::new(move || {
            let mut state = self.state.lock();
            state.ctr = ctr;
            state.pending_command = pending_command;
            state.output = output;
            state.irq.set(false);
            state.queue_output(&[]);
        }))
    }
}

/// Port 0x64 of a machine without an i8042, where only the controller's reset command works.
pub struct I8042Reset(pub PowerRequestHandler);

impl BusDevice for I8042Reset {
    fn read(&self, _offset: u64, data: &mut [u8]) {
        // The port reads as absent hardware, except that the input buffer is empty. Linux polls for
        // that bit before it sends the reset command.
        data.fill(!0b10);
    }

    fn write(&self, _offset: u64, data: &[u8]) {
        if data == [CMD_SYSTEM_RESET] {
            (self.0)(PowerRequest::Reset);
        }
    }
}
