//! A console whose ports come and go.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use quoll_devices::chardev::{Chardev, Flow, Port, Pump};
use quoll_fuzz::Rng;

use super::{Subject, expect_ping, stir_stream};
use crate::console::{Console, Panel, Socket};
use crate::fuzz::{filler, mostly, one_in, pick};
use crate::testing::Driver;

const PORTS: u16 = 2;

pub(in crate::fuzz) struct Ports {
    panel: Arc<Panel>,
    hosts: [Option<(UnixStream, Pump)>; PORTS as usize],
}

impl Ports {
    fn plug(&mut self, number: u16, flow: Flow) {
        let (host, ours) = UnixStream::pair().unwrap();
        let (port, panel) = (Port::with_flow(flow).unwrap(), Arc::clone(&self.panel));
        let pump =
            Pump::spawn(Chardev::socket(ours).unwrap(), port.clone(), move || panel.changed());
        let (name, is_console) = (Some("port".into()), flow == Flow::Console);
        let socket = Socket { id: None, name, is_console, port, is_open: false.into() };
        self.panel.set(number, Some(Arc::new(socket)));
        self.hosts[usize::from(number)] = Some((host, pump.unwrap()));
    }
}

impl Subject for Ports {
    type Device = Console;

    fn new(rng: &mut Rng) -> (Self, Console) {
        let panel = Arc::new(Panel::new(PORTS).unwrap());
        let mut ports = Self { panel: Arc::clone(&panel), hosts: Default::default() };
        (0..PORTS).for_each(|number| ports.plug(number, pick(rng, &[Flow::Console, Flow::Stream])));
        (ports, Console::new(panel, |_, _| ()))
    }

    fn request(&mut self, rng: &mut Rng, queue: usize) -> (Vec<u8>, usize) {
        match queue {
            3 => {
                let (number, event) = (rng.u16(..PORTS), pick(rng, &[0, 3, 6]));
                let fields = [number, 0, event, 1].map(|it| mostly(rng, 12, it).to_le_bytes());
                (fields.concat(), 0)
            }
            1 | 5 => (filler(rng, 100_000), 0),
            _ => (Vec::new(), pick(rng, &[0, 1, 64, 4096, 40_000])),
        }
    }

    fn stir(&mut self, rng: &mut Rng) {
        let number = rng.u16(..PORTS);
        match &self.hosts[usize::from(number)] {
            None => self.plug(number, Flow::Stream),
            Some((host, _)) if !one_in(rng, 10) => stir_stream(rng, host),
            Some(_) => {
                self.panel.set(number, None);
                self.hosts[usize::from(number)] = None;
            }
        }
    }

    fn prove(mut self, mut driver: Driver) {
        driver.restart(0);
        driver.common.catch_up();
        self.plug(0, Flow::Console);
        let (host, _) = self.hosts[0].as_mut().unwrap();
        driver.call(1, &[b"ping"], &[]);
        expect_ping(host);
        host.write_all(b"!").unwrap();
        assert_eq!(driver.call(0, &[], &[1]).data, b"!");

        driver.restart(u64::MAX);
        driver.call(3, &[&[0, 0, 0, 0, 0, 0, 1, 0]], &[]);
        assert_eq!(driver.call(2, &[], &[8]).data, [0, 0, 0, 0, 1, 0, 1, 0], "port 0 is added");
    }
}
