use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{Receiver, channel};

use quoll_devices::chardev::{Chardev, Flow, Flush, Pump};

use super::*;
use crate::testing::Driver;

const RECEIVE: usize = 4;
const TRANSMIT: usize = 5;

struct Rig {
    driver: Driver,
    panel: Arc<Panel>,
    host: UnixStream,
    pump: Pump,
    opened: Receiver<bool>,
}

impl Rig {
    /// A named port with the number 1, which the driver has been told of.
    fn new() -> Self {
        let (panel, (host, ours)) = (Arc::new(Panel::new(3).unwrap()), UnixStream::pair().unwrap());
        let (port, bell) = (Port::with_flow(Flow::Stream).unwrap(), Arc::clone(&panel));
        let pump =
            Pump::spawn(Chardev::socket(ours).unwrap(), port.clone(), move || bell.changed());
        let (name, is_open) = (Some("agent".into()), AtomicBool::new(false));
        panel.set(1, Some(Arc::new(Socket { id: None, name, is_console: false, port, is_open })));
        let (sender, opened) = channel();
        let device = Console::new(Arc::clone(&panel), move |_, open| _ = sender.send(open));
        let driver = Driver::start(device, u64::MAX);
        let mut rig = Self { driver, panel, host, pump: pump.unwrap(), opened };
        rig.say(0, DEVICE_READY, 1);
        rig.hear(DEVICE_ADD, 1, b"");
        rig.say(1, PORT_READY, 1);
        rig.hear(PORT_NAME, 1, b"agent\0");
        rig.hear(PORT_OPEN, 1, b"");
        rig
    }

    fn say(&mut self, number: u32, event: u16, value: u16) {
        let parts = [&number.to_le_bytes()[..], &event.to_le_bytes(), &value.to_le_bytes()];
        self.driver.call(CONTROL_TRANSMIT, &parts, &[]);
    }

    #[track_caller]
    fn hear(&mut self, event: u16, value: u16, text: &[u8]) {
        let answer = self.driver.call(CONTROL_RECEIVE, &[], &[64]);
        let wanted = [&[1, 0, 0, 0][..], &event.to_le_bytes(), &value.to_le_bytes(), text].concat();
        assert_eq!(answer.data[..answer.written], wanted);
    }
}

#[test]
fn input_waits_for_the_guest_to_open_and_comes_before_the_hang_up() {
    let mut rig = Rig::new();
    rig.host.write_all(b"hello").unwrap();
    rig.host.shutdown(std::net::Shutdown::Both).unwrap();
    rig.driver.submit(RECEIVE, &[], &[3]);
    rig.say(7, PORT_OPEN, 1);
    rig.driver.call(CONTROL_TRANSMIT, &[b"short"], &[]);
    assert!(rig.driver.try_answer(RECEIVE).is_none());
    rig.say(1, PORT_OPEN, 1);
    assert_eq!(rig.driver.answer(RECEIVE).data, b"hel");
    assert_eq!(rig.driver.call(RECEIVE, &[], &[2]).data, b"lo");
    rig.hear(PORT_OPEN, 0, b"");
    rig.driver.restart(u64::MAX);
    assert_eq!([rig.opened.recv(), rig.opened.recv()], [Ok(true), Ok(false)]);
}

#[test]
fn a_slow_reader_holds_answers_back_but_no_pause_and_gets_every_byte() {
    let mut rig = Rig::new();
    let data: Vec<u8> = (0..=250).cycle().take(3 << 20).collect();
    rig.driver.submit(TRANSMIT, &[&data], &[]);
    let mut seen = vec![0; data.len()];
    rig.host.read_exact(&mut seen[..1]).unwrap();
    assert!(rig.driver.try_answer(TRANSMIT).is_none());
    rig.driver.common.pause().unwrap();
    let Rig { mut host, pump, .. } = rig;
    let reader = std::thread::spawn(move || host.read_exact(&mut seen[1..]).map(|()| seen));
    pump.flush(&|| false);
    assert!(reader.join().unwrap().unwrap() == data);
}

#[test]
fn a_request_larger_than_the_hosts_buffer_is_taken_in_parts() {
    let mut rig = Rig::new();
    let data = b"0123456789abcdefg".repeat(1 << 20);
    rig.driver.submit(TRANSMIT, &[&data], &[]);
    let mut seen = vec![0; data.len()];
    rig.host.read_exact(&mut seen).unwrap();
    assert!(seen == data);
    rig.driver.answer(TRANSMIT);
}

#[test]
fn a_huge_request_that_nobody_reads_leaves_other_queues_their_turn() {
    let is_overtaken = || {
        let mut rig = Rig::new();
        rig.host.shutdown(std::net::Shutdown::Both).unwrap();
        rig.hear(PORT_OPEN, 0, b"");
        let address = rig.driver.alloc(&[0]);
        let parts: Vec<_> = (1..=64).map(|n| (address, 32 << 20, u16::from(n < 64), n)).collect();
        rig.driver.submit_raw(TRANSMIT, 0, &parts);
        // The second comes after the request has begun.
        (0..2).for_each(|_| rig.say(1, PORT_OPEN, 1));
        rig.driver.try_answer(TRANSMIT).is_none()
    };
    // A busy host may hold this thread up for as long as all of it takes.
    assert!((0..10).any(|_| is_overtaken()));
}

#[test]
fn a_port_that_is_replaced_is_first_removed() {
    let mut rig = Rig::new();
    let (port, is_open) = (Port::new().unwrap(), AtomicBool::new(false));
    let socket = Socket { id: None, name: None, is_console: true, port, is_open };
    rig.panel.set(1, Some(Arc::new(socket)));
    rig.hear(DEVICE_REMOVE, 1, b"");
    rig.hear(DEVICE_ADD, 1, b"");
    rig.say(1, PORT_READY, 1);
    rig.hear(CONSOLE_PORT, 1, b"");
    rig.hear(PORT_OPEN, 1, b"");
}

#[test]
fn a_port_that_has_gone_during_a_pause_is_not_in_the_state_and_the_guest_hears_of_that() {
    let mut rig = Rig::new();
    rig.driver.common.pause().unwrap();
    rig.panel.set(1, None);
    rig.driver.reload(|_| ()).unwrap();
    rig.hear(DEVICE_REMOVE, 1, b"");
}
