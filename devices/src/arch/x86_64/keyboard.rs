//! An 8042 with a keyboard that has three keys, and with no mouse.

use std::collections::VecDeque;
use std::io;

use parking_lot::Mutex;

use crate::bus::BusDevice;
use crate::interrupt::IrqPin;
use crate::lifecycle::Lifecycle;
use crate::power::{PowerRequest, PowerSwitch};
use crate::state::{Restore, Saved, ensure};

const DATA: u64 = 0;
const COMMAND: u64 = 4;

/// The self-test has passed, and the keyboard is not locked.
const STATUS_IDLE: u8 = 0x14;
const MODE_INTERRUPT: u8 = 0x01;
/// Keyboard interrupts on, the mouse off, and scan codes translated to set 1.
const MODE_AT_START: u8 = 0x65;

const READ_MODE: u8 = 0x20;
const WRITE_MODE: u8 = 0x60;
const TEST_MOUSE_PORT: u8 = 0xa9;
const SELF_TEST: u8 = 0xaa;
const TEST_KEYBOARD_PORT: u8 = 0xab;
const ECHO_AS_MOUSE: u8 = 0xd3;
pub(super) const PULSE_RESET: u8 = 0xfe;
const ACK: u8 = 0xfa;

const BUFFER_SIZE: usize = 32;
/// Pressed, then let go.
const CTRL_ALT_DELETE: [u8; 8] = [0x1d, 0x38, 0xe0, 0x53, 0xe0, 0xd3, 0xb8, 0x9d];

struct State {
    mode: u8,
    /// The command that the next data byte belongs to.
    waiting: Option<u8>,
    output: VecDeque<u8>,
    irq: IrqPin,
}

impl State {
    fn answer(&mut self, bytes: &[u8]) {
        if self.output.len() + bytes.len() <= BUFFER_SIZE {
            self.output.extend(bytes);
        }
        self.irq.set(self.mode & MODE_INTERRUPT != 0 && !self.output.is_empty());
    }
}

/// Ports 0x60 to 0x64, of which 0x61 is the accelerator's.
pub struct Keyboard {
    state: Mutex<State>,
    switch: PowerSwitch,
}

impl Keyboard {
    /// A controller with an edge-triggered `irq`.
    pub fn new(switch: PowerSwitch, irq: IrqPin) -> Self {
        Self {
            state: Mutex::new(State {
                mode: MODE_AT_START,
                waiting: None,
                output: VecDeque::new(),
                irq,
            }),
            switch,
        }
    }

    /// Presses the keys and lets them go.
    pub fn press_ctrl_alt_delete(&self) {
        self.state.lock().answer(&CTRL_ALT_DELETE);
    }
}

impl BusDevice for Keyboard {
    fn read(&self, offset: u64, data: &mut [u8]) {
        let mut state = self.state.lock();
        match (offset, data) {
            (COMMAND, [status]) => *status = STATUS_IDLE | u8::from(!state.output.is_empty()),
            (DATA, [byte]) => {
                *byte = state.output.pop_front().unwrap_or(0);
                // The next byte needs an edge of its own.
                state.irq.set(false);
                state.answer(&[]);
            }
            _ => {}
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        let ([byte], mut state) = (data, self.state.lock()) else { return };
        let mode = state.mode;
        match (offset, *byte, state.waiting.take()) {
            (COMMAND, PULSE_RESET, _) => (self.switch)(PowerRequest::Reset),
            (COMMAND, READ_MODE, _) => state.answer(&[mode]),
            (COMMAND, SELF_TEST, _) => state.answer(&[0x55]),
            (COMMAND, TEST_KEYBOARD_PORT, _) => state.answer(&[0]),
            // Both mouse tests fail at once; silence would cost Linux thousands of polls.
            (COMMAND, TEST_MOUSE_PORT, _) => state.answer(&[1]),
            (DATA, byte, Some(ECHO_AS_MOUSE)) => state.answer(&[!byte]),
            (COMMAND, command @ (WRITE_MODE | 0xd1..=0xd4), _) => state.waiting = Some(command),
            (DATA, mode, Some(WRITE_MODE)) => {
                state.mode = mode;
                state.answer(&[]);
            }
            // The keyboard's own commands: identify, reset, and all others.
            (DATA, 0xf2, None) => state.answer(&[ACK, 0xab, 0x41]),
            (DATA, 0xff, None) => state.answer(&[ACK, 0xaa]),
            (DATA, _, None) => state.answer(&[ACK]),
            _ => {}
        }
    }
}

impl Lifecycle for Keyboard {
    fn pause(&self) -> io::Result<()> {
        Ok(())
    }

    fn resume(&self) {}

    fn reset(&self) {
        let mut state = self.state.lock();
        (state.mode, state.waiting) = (MODE_AT_START, None);
        state.output.clear();
        state.answer(&[]);
    }

    fn save(&self) -> Result<Saved, String> {
        let state = self.state.lock();
        Ok(Saved::new(1, &(state.mode, state.waiting, &state.output)))
    }

    fn prepare(&self, saved: &Saved) -> Result<Restore<'_>, String> {
        let (mode, waiting, output): (_, _, VecDeque<u8>) = saved.read(1)?;
        ensure(output.len() <= BUFFER_SIZE)?;
        Ok(Box::new(move || {
            let mut state = self.state.lock();
            (state.mode, state.waiting, state.output) = (mode, waiting, output);
            state.irq.set(false);
            state.answer(&[]);
        }))
    }
}
