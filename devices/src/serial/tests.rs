use std::io::{Read, Write};
use std::sync::Arc;

use super::*;
use crate::chardev::{Chardev, Pump};
use crate::testing::Recorder;

struct Rig {
    serial: Arc<Serial>,
    wiring: Arc<Recorder>,
    keyboard: io::PipeWriter,
    screen: io::PipeReader,
    _pump: Pump,
}

impl Rig {
    fn new() -> Self {
        let ((input, keyboard), (screen, output)) = (io::pipe().unwrap(), io::pipe().unwrap());
        let (wiring, line) = Recorder::line(4);
        let port = Port::new().unwrap();
        let serial = Arc::new(Serial::new(port.clone(), line.pin()));
        let uart = serial.clone();
        let _pump = Pump::spawn(Chardev::pair(input, output), port, move || uart.port_changed());
        serial.resume();
        Self { serial, wiring, keyboard, screen, _pump: _pump.unwrap() }
    }

    fn read(&self, offset: u64) -> u8 {
        let mut byte = [0];
        self.serial.read(offset, &mut byte);
        byte[0]
    }

    fn write(&self, offset: u64, value: u8) {
        self.serial.write(offset, &[value]);
    }

    fn await_irq(&self) {
        self.wiring.wait(|record| record.high.contains(&4));
    }
}

#[test]
fn input_typed_before_the_driver_starts_is_kept() {
    let mut rig = Rig::new();
    rig.keyboard.write_all(b"hi").unwrap();
    rig.write(IER, IER_RECEIVED);
    rig.await_irq();
    // What Linux does when it opens the port.
    rig.write(IER, 0);
    rig.write(IIR_FCR, 7);
    assert_eq!((rig.read(LSR) & LSR_DATA_READY, rig.read(DATA)), (0, 0));
    rig.read(MSR);
    (0..2).for_each(|_| _ = rig.read(LSR));
    rig.write(IER, IER_EMPTY);
    rig.write(IER, 0);
    assert_eq!((rig.read(LSR) & LSR_DATA_READY, rig.read(DATA)), (0, 0));
    rig.write(IER, IER_RECEIVED);
    assert_eq!((rig.read(IIR_FCR), rig.read(DATA), rig.read(DATA)), (0xc4, b'h', b'i'));
    assert!(!rig.wiring.is_high(4));
}

#[test]
fn a_guest_without_interrupts_gets_input_by_polling() {
    let mut rig = Rig::new();
    rig.keyboard.write_all(b"p").unwrap();
    while rig.read(LSR) & LSR_DATA_READY == 0 {
        std::thread::yield_now();
    }
    assert_eq!(rig.read(DATA), b'p');
}

#[test]
fn a_slow_reader_holds_the_transmitter_and_loses_nothing() {
    let mut rig = Rig::new();
    rig.write(IER, IER_EMPTY);
    let mut sent = Vec::new();
    // Past the pipe's own room, the port stays congested until somebody reads.
    while sent.len() < 200_000 {
        sent.push(u8::try_from(sent.len() % 251).unwrap());
        rig.write(DATA, *sent.last().unwrap());
    }
    assert_eq!((rig.read(LSR), rig.read(IIR_FCR)), (0, IIR_NONE));
    let mut seen = vec![0; sent.len()];
    rig.screen.read_exact(&mut seen).unwrap();
    assert!(seen == sent);
    rig.await_irq();
    assert_eq!((rig.read(IIR_FCR), rig.read(IIR_FCR)), (IIR_EMPTY, IIR_NONE));
}

#[test]
fn loopback_and_the_divisor_latch_keep_off_the_line() {
    let mut rig = Rig::new();
    rig.write(MCR, MCR_LOOPBACK | 0x0a);
    rig.write(DATA, b'l');
    assert_eq!((rig.read(MSR), rig.read(LSR), rig.read(DATA)), (0x90, 0x61, b'l'));
    rig.write(MCR, 0);
    rig.write(LCR, LCR_DIVISOR_LATCH);
    rig.write(DATA, 12);
    assert_eq!(rig.read(DATA), 12);
    rig.write(LCR, 3);
    rig.write(DATA, b'o');
    let mut first = [0];
    rig.screen.read_exact(&mut first).unwrap();
    assert_eq!(&first, b"o");
}
