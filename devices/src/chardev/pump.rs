//! The thread that moves bytes between a [`Port`] and a [`Chardev`].

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::relay::Relay;
use super::{Chardev, Port};
use crate::confine::Role;
use crate::thread::Thread;

/// Something with output that may still be on its way when a VM ends.
pub trait Flush: Send + Sync {
    /// Waits until a reader that must get every byte has it, or until `cancelled` says so.
    fn flush(&self, cancelled: &dyn Fn() -> bool);
}

/// A running pump. Dropping it gives the reader a short while to take the last output.
#[derive(Debug)]
pub struct Pump {
    port: Port,
    thread: Thread,
}

impl Pump {
    /// Starts pumping. `changed` is called when input has come, congestion has ended, or the host's
    /// end has opened or closed.
    pub fn spawn(
        chardev: Chardev,
        port: Port,
        changed: impl Fn() + Send + 'static,
    ) -> io::Result<Self> {
        let connection = chardev.next_connection()?;
        let role = if matches!(chardev.0.source, super::Source::Dialer(_)) {
            Role::Stream
        } else {
            Role::Port
        };
        chardev.0.state.lock().user = Arc::downgrade(&port.0);
        let relay = Relay::new(chardev, connection, port.clone());
        let thread = Thread::spawn("chardev", role, move || relay.run(&changed))?;
        Ok(Self { port, thread })
    }
}

impl Flush for Pump {
    fn flush(&self, cancelled: &dyn Fn() -> bool) {
        let mut buffers = self.port.0.buffers.lock();
        while buffers.lossless && !buffers.stalled && buffers.output.len() + buffers.in_transit > 0
        {
            if cancelled() || self.thread.is_finished() {
                return;
            }
            self.port.0.progress.wait_for(&mut buffers, Duration::from_millis(50));
        }
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        self.port.0.buffers.lock().closing = true;
        self.port.0.wake();
    }
}
