//! virtio-serial: consoles, and ports that the guest finds by name.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use quoll_devices::chardev::{Chardev, Flow, Flush, Port, Pump};
use quoll_devices::confine::Scope;
use quoll_virtio::console::{Console, Panel, Socket};

use super::{Hardware, Model, Site};
use crate::error::{Context, ErrorKind, Result};
use crate::report::Reporter;
use crate::{Error, EventKind};

/// Two queues for each, and two more, are the 1,024 that a device can have.
const MAX_PORTS: u16 = 511;

/// A port of a [`VirtioSerial`].
#[derive(Debug)]
#[must_use]
pub struct VirtioPort {
    chardev: Chardev,
    is_console: bool,
    id: Option<String>,
    name: Option<String>,
    number: Option<u16>,
}

impl VirtioPort {
    /// A stream of bytes, of which none is lost: each side waits for the other. The guest sees
    /// whether anybody is at the host's end.
    pub fn new(chardev: Chardev) -> Self {
        Self { chardev, is_console: false, id: None, name: None, number: None }
    }

    /// A terminal, `hvcN` to Linux. The guest does not wait for a client that has stopped reading.
    ///
    /// ```
    /// use quoll_vmm::{Chardev, VirtioPort, VirtioSerial};
    ///
    /// let controller = VirtioSerial::new(2)?;
    /// // With `console=hvc0`, Linux logs to this port.
    /// assert_eq!(controller.add(VirtioPort::console(Chardev::null()))?, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn console(chardev: Chardev) -> Self {
        Self { is_console: true, ..Self::new(chardev) }
    }

    /// The name by which the guest finds it, in `/dev/virtio-ports` on Linux.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Its number. The default is the lowest free one; 0 is for a console.
    pub fn number(self, number: u16) -> Self {
        Self { number: Some(number), ..self }
    }

    /// The name by which events know it. A port without one causes none.
    pub fn id(self, id: impl Into<String>) -> Self {
        Self { id: Some(id.into()), ..self }
    }
}

/// A controller for [`VirtioPort`]s.
///
/// Give the VM a clone, and keep one to add and remove ports while the guest runs.
///
/// ```
/// use quoll_vmm::{Chardev, EventKind, VirtioPort, VirtioSerial, Vm};
///
/// let controller = VirtioSerial::new(8)?;
/// let vm = Vm::builder()
/// #   .accel(quoll_vmm::Accel::Software)
///     .device(controller.clone())
///     .build()?;
/// let mut events = vm.events()?;
/// let number = controller.add(VirtioPort::new(Chardev::null()).name("org.example.log").id("log"))?;
/// controller.remove(number);
/// assert_eq!(events.next().unwrap().kind, EventKind::DeviceRemoved("log".into()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct VirtioSerial(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    panel: Arc<Panel>,
    max_ports: u16,
    scope: Scope,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    ports: BTreeMap<u16, (Arc<Socket>, Arc<Pump>)>,
    /// Set while the controller is in a VM.
    reporter: Option<Reporter>,
}

impl std::fmt::Debug for State {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_set().entries(self.ports.keys()).finish()
    }
}

impl VirtioSerial {
    /// A controller with room for the port numbers below `max_ports`, which is from 1 to 511.
    pub fn new(max_ports: u16) -> std::result::Result<Self, Error> {
        if !(1..=MAX_PORTS).contains(&max_ports) {
            let why = format_args!("a virtio-serial controller has from 1 to {MAX_PORTS} ports");
            return Err(ErrorKind::Config.error(why));
        }
        let panel = Panel::new(max_ports).context(ErrorKind::Host, "cannot make a controller")?;
        Ok(Self(Arc::new(Shared {
            panel: Arc::new(panel),
            max_ports,
            scope: Scope::current(),
            state: Mutex::default(),
        })))
    }

    /// Adds a port, and returns its number.
    pub fn add(&self, port: VirtioPort) -> std::result::Result<u16, Error> {
        let VirtioPort { chardev, is_console, id, name, number } = port;
        let (mut state, max_ports) = (self.0.state.lock(), self.0.max_ports);
        let mut free = (u16::from(!is_console)..max_ports).filter(|n| !state.ports.contains_key(n));
        let number = match number {
            None => free.next().ok_or("Maximum port limit for this device reached".into()),
            Some(number) if free.any(|free| free == number) => Ok(number),
            Some(0) if !is_console => Err("Port number 0 is reserved for a console".into()),
            Some(number) if number < max_ports => {
                Err(format!("A port already exists at id {number}"))
            }
            Some(_) => {
                Err(format!("Out-of-range port id specified, max. allowed: {}", max_ports - 1))
            }
        };
        let number = number.map_err(|why: String| ErrorKind::Config.error(why))?;
        let what = "cannot start a port";
        let flow = if is_console { Flow::Console } else { Flow::Stream };
        let port = Port::with_flow(flow).context(ErrorKind::Host, what)?;
        let panel = Arc::clone(&self.0.panel);
        let pump =
            self.0.scope.around(|| Pump::spawn(chardev, port.clone(), move || panel.changed()));
        let pump = Arc::new(pump.context(ErrorKind::Host, what)?);
        let is_open = AtomicBool::new(false);
        let socket = Arc::new(Socket { id, name, is_console, port, is_open });
        self.0.panel.set(number, Some(Arc::clone(&socket)));
        state.ports.insert(number, (socket, pump));
        Ok(number)
    }

    /// Takes a port away, if it is there, and lets go of its character device.
    /// [`EventKind::DeviceRemoved`] tells of it.
    pub fn remove(&self, number: u16) {
        let mut state = self.0.state.lock();
        let Some((socket, pump)) = state.ports.remove(&number) else { return };
        self.0.panel.set(number, None);
        let reporter = state.reporter.clone();
        drop(state);
        drop(pump);
        if let (Some(reporter), Some(id)) = (reporter, &socket.id) {
            reporter.emit(EventKind::DeviceRemoved(id.clone()));
        }
    }

    /// Whether the guest has this port open.
    pub fn is_open(&self, number: u16) -> bool {
        let state = self.0.state.lock();
        state.ports.get(&number).is_some_and(|(socket, _)| socket.is_open.load(Ordering::Relaxed))
    }
}

/// The machine's hold on a controller. The ports go with it.
struct Installed(VirtioSerial);

impl Flush for Installed {
    fn flush(&self, cancelled: &dyn Fn() -> bool) {
        let pumps: Vec<Weak<Pump>> =
            self.0.0.state.lock().ports.values().map(|(_, pump)| Arc::downgrade(pump)).collect();
        pumps.iter().filter_map(Weak::upgrade).for_each(|pump| pump.flush(cancelled));
    }
}

impl Drop for Installed {
    fn drop(&mut self) {
        (0..self.0.0.max_ports).for_each(|number| self.0.remove(number));
        self.0.0.state.lock().reporter = None;
    }
}

impl Model for VirtioSerial {
    fn open(self: Box<Self>, site: &Site) -> Result<Hardware> {
        let mut state = self.0.state.lock();
        if state.reporter.is_some() {
            let why = format_args!("{}: this controller is already in a VM", site.id);
            return Err(ErrorKind::Config.error(why));
        }
        let reporter = state.reporter.insert(site.reporter.clone()).clone();
        drop(state);
        let device = Console::new(Arc::clone(&self.0.panel), move |socket, open| {
            let event = if open { EventKind::PortOpened } else { EventKind::PortClosed };
            socket.id.iter().for_each(|id| reporter.emit(event(id.clone())));
        });
        let pumps: Vec<Box<dyn Flush>> = vec![Box::new(Installed(*self))];
        Ok(Hardware::Virtio {
            role: super::Role::Device,
            kind: "virtio-serial",
            device: Box::new(device),
            pumps,
            holding: None,
        })
    }
}

into_device!(VirtioSerial);
