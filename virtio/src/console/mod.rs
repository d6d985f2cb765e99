//! virtio-serial: consoles and named ports, which can come and go while the guest runs.

mod line;
#[cfg(test)]
mod tests;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use quoll_devices::chardev::Port;
use quoll_devices::poll::Bell;
use quoll_devices::state::{Saved, short_list};
use serde::{Deserialize, Serialize};
use virtio_bindings::virtio_ids::VIRTIO_ID_CONSOLE;

use self::line::{Line, SavedLine};
use crate::{Chain, Device, Fault, Identity, Queue, Wake};

const F_MULTIPORT: u64 = 1 << 1;
const QUEUE_SIZE: u16 = 128;
const CONTROL_RECEIVE: usize = 2;
const CONTROL_TRANSMIT: usize = 3;

const DEVICE_READY: u16 = 0;
const DEVICE_ADD: u16 = 1;
const DEVICE_REMOVE: u16 = 2;
const PORT_READY: u16 = 3;
const CONSOLE_PORT: u16 = 4;
const PORT_OPEN: u16 = 6;
const PORT_NAME: u16 = 7;

/// A port, as the host has set it up.
#[derive(Debug)]
pub struct Socket {
    /// What the host calls it.
    pub id: Option<String>,
    /// The name by which the guest finds it.
    pub name: Option<String>,
    /// Whether the guest makes a terminal of it.
    pub is_console: bool,
    /// Its bytes. The pump must call [`Panel::changed`].
    pub port: Port,
    /// Whether the guest has it open.
    pub is_open: AtomicBool,
}

/// The host's side of a controller: a place for each port number.
#[derive(Debug)]
pub struct Panel {
    sockets: Mutex<Vec<Option<Arc<Socket>>>>,
    bell: Bell,
}

impl Panel {
    /// A panel with `max_ports` empty places.
    pub fn new(max_ports: u16) -> io::Result<Self> {
        let bell = Bell::new()?;
        Ok(Self { sockets: Mutex::new(vec![None; max_ports.into()]), bell })
    }

    /// Fills or empties the place `number`, if there is one.
    pub fn set(&self, number: u16, socket: Option<Arc<Socket>>) {
        if let Some(place) = self.sockets.lock().get_mut(usize::from(number)) {
            *place = socket;
        }
        self.changed();
    }

    /// Makes the device look at its ports.
    pub fn changed(&self) {
        self.bell.ring();
    }
}

type Observer = Box<dyn Fn(&Socket, bool) + Send>;

#[derive(Serialize, Deserialize)]
struct SavedConsole {
    is_ready: bool,
    #[serde(deserialize_with = "short_list")]
    lines: Vec<SavedLine>,
}

/// The device.
pub struct Console {
    panel: Arc<Panel>,
    lines: Vec<Line>,
    opened: Observer,
    is_multiport: bool,
    /// The driver wants to hear of ports.
    is_ready: bool,
}

/// The receive queue of a port. Its transmit queue is the next.
fn receive_queue(number: usize) -> usize {
    if number == 0 { 0 } else { 2 * number + 2 }
}

impl Console {
    /// `opened` is told when the guest opens a port, and with `false` when it closes one.
    pub fn new(panel: Arc<Panel>, opened: impl Fn(&Socket, bool) + Send + 'static) -> Self {
        let lines = panel.sockets.lock().iter().map(|_| Line::default()).collect();
        Self { panel, lines, opened: Box::new(opened), is_multiport: false, is_ready: false }
    }

    /// Takes one message from the driver.
    fn obey(&mut self, chain: Chain) {
        let mut message = chain.readable();
        let fields = (message.read_obj::<u32>(), message.read_obj::<[u16; 2]>());
        chain.complete(0);
        let (Some(number), Some([event, value])) = fields else { return };
        match (event, self.lines.get_mut(number as usize)) {
            (DEVICE_READY, _) => self.is_ready = value != 0,
            (PORT_READY, Some(line)) if value != 0 => line.acknowledge(),
            (PORT_OPEN, Some(line)) => line.set_open(value != 0, &self.opened),
            _ => {}
        }
    }

    /// Tells the driver the next thing that it does not know. Messages are made from the state
    /// when there is a buffer for them, so a driver that gives none piles nothing up.
    fn inform(&mut self, chain: Chain) -> Option<Chain> {
        let news = (0_u32..).zip(&mut self.lines).find_map(|(n, line)| Some((n, line.news()?)));
        let Some((number, (event, value, text))) = news else { return Some(chain) };
        let message =
            [&number.to_le_bytes()[..], &event.to_le_bytes(), &value.to_le_bytes(), &text].concat();
        let written = chain.writable().copy_from(&message);
        chain.complete(written);
        None
    }

    fn follow_panel(&mut self) {
        let sockets = self.panel.sockets.lock().clone();
        self.lines.iter_mut().zip(sockets).for_each(|(line, socket)| line.connect(socket));
        if !self.is_multiport {
            // Such a driver knows only the first port, and cannot say that it has opened it.
            self.lines.iter_mut().take(1).for_each(|line| line.open_unasked(&self.opened));
        }
    }
}

impl Device for Console {
    fn identity(&self) -> Identity {
        let max_ports = u32::try_from(self.lines.len()).unwrap_or(u32::MAX);
        Identity {
            device_type: VIRTIO_ID_CONSOLE,
            features: F_MULTIPORT,
            queue_sizes: vec![QUEUE_SIZE; 2 * self.lines.len() + 2],
            config: [0, max_ports, 0].map(u32::to_le_bytes).concat().into(),
        }
    }

    fn sources(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.panel.bell.as_fd()]
    }

    fn activate(&mut self, features: u64) -> Result<(), Fault> {
        self.is_multiport = features & F_MULTIPORT != 0;
        Ok(())
    }

    fn process(&mut self, wake: Wake, queues: &[Queue]) -> Result<(), Fault> {
        let numbers = match wake {
            Wake::Queue(0 | 1) if self.is_multiport => 0..1,
            Wake::Queue(index @ 4..) => index / 2 - 1..index / 2,
            _ => {
                self.follow_panel();
                queues[CONTROL_TRANSMIT].drain(|chain| self.obey(chain));
                0..self.lines.len()
            }
        };
        for number in numbers {
            let (line, index) = (&mut self.lines[number], receive_queue(number));
            if line.is_connected() || wake == Wake::Queue(index + 1) {
                line.transmit(&queues[index + 1]);
                line.receive(&queues[index]);
            }
        }
        if self.is_ready && !matches!(wake, Wake::Queue(0 | 1 | 4..)) {
            queues[CONTROL_RECEIVE].drain_while(|chain| self.inform(chain));
        }
        Ok(())
    }

    fn hurry(&mut self) {
        self.lines.iter_mut().for_each(Line::release);
    }

    fn reset(&mut self) {
        self.is_ready = false;
        for line in &mut self.lines {
            line.set_open(false, &self.opened);
            *line = Line::default();
        }
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn save(&self) -> Result<Saved, String> {
        let sockets = self.panel.sockets.lock();
        let lines = self.lines.iter().zip(&*sockets).map(|(line, socket)| line.save(socket));
        Ok(Saved::new(1, &SavedConsole { is_ready: self.is_ready, lines: lines.collect() }))
    }

    fn check(&self, saved: &Saved) -> Result<(), String> {
        let SavedConsole { lines, .. } = saved.read(1)?;
        let sockets = self.panel.sockets.lock();
        let lacks =
            |(line, socket): (&SavedLine, &Option<Arc<Socket>>)| !line.fits(socket.as_deref());
        match lines.iter().zip(&*sockets).position(lacks) {
            Some(number) => {
                Err(format!("its port {number} is missing here, or has another name or kind"))
            }
            None => Ok(()),
        }
    }

    fn restore(&mut self, saved: &Saved) {
        let Ok(SavedConsole { is_ready, lines }) = saved.read(1) else { return };
        self.follow_panel();
        self.is_ready = is_ready;
        self.lines
            .iter_mut()
            .zip(&lines)
            .for_each(|(line, saved)| line.restore(saved, &self.opened));
    }
}
