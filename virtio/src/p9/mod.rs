//! virtio-9p: a directory of the host, shared over 9P2000.L.
//!
//! This module is only the transport: it takes messages from the virtqueue and finds them a thread.
//! The protocol, its fids and the confined directory are in `quoll-fs`. The virtio specification
//! reserves device ID 9 without describing the device, so the layout is that of Linux's
//! `linux/virtio_9p.h`.

use std::io;
use std::sync::Arc;

use quoll_base::event_loop::Source;
use quoll_base::snapshot::{SavedState, ensure_same};
use virtio_bindings::virtio_ids::VIRTIO_ID_9P;

use self::in_flight::InFlightTable;
use crate::share::{GuestLocks, ShareThreads};
use crate::{DeviceError, DeviceEvent, DeviceInfo, Queue, VirtioDevice};
use quoll_fs::p9::{Server, Session};
use quoll_fs::{HostDirectory, Limits, ShareError, ShareOptions};

mod in_flight;
#[cfg(test)]
mod tests;

const VIRTIO_9P_MOUNT_TAG: u64 = 1;
/// A chain may not be longer than its queue, and the largest message spans 259 pages.
const QUEUE_SIZE: u16 = 512;

/// The 9P device, for one shared directory.
pub struct Virtio9p {
    config: Vec<u8>,
    server: Arc<Server>,
    threads: ShareThreads<InFlightTable>,
}

impl Virtio9p {
    /// Returns a handle on the guest's file locks.
    pub fn locks(&self) -> GuestLocks {
        GuestLocks::P9(Arc::clone(&self.server))
    }

    /// Opens the directory. The share stays with that directory, even if it is renamed later.
    pub fn new(options: ShareOptions) -> Result<Self, ShareError> {
        Self::with_limits(options, Limits::of_process())
    }

    fn with_limits(options: ShareOptions, limits: Limits) -> Result<Self, ShareError> {
        options.check()?;
        let tag_len = u16::try_from(options.tag.len()).expect("the tag has been checked");
        Ok(Self {
            config: [&tag_len.to_le_bytes(), options.tag.as_bytes()].concat(),
            server: Arc::new(Server::new(HostDirectory::new(options, limits)?, limits)),
            threads: ShareThreads::new("quoll-9p")?,
        })
    }
}

impl VirtioDevice for Virtio9p {
    fn info(&self) -> DeviceInfo {
        DeviceInfo {
            device_type: VIRTIO_ID_9P,
            features: VIRTIO_9P_MOUNT_TAG,
            queue_sizes: vec![QUEUE_SIZE],
            config: self.config.clone().into(),
        }
    }

    fn event_sources(&self) -> Vec<Source> {
        vec![self.threads.timer_source()]
    }

    fn activate(&mut self, _features: u64) -> Result<(), DeviceError> {
        self.threads.reset();
        Ok(())
    }

    fn handle_event(&mut self, event: DeviceEvent, queues: &[Queue]) -> Result<(), DeviceError> {
        let dispatcher =
            self.threads.dispatcher(queues, || InFlightTable::new(Arc::clone(&self.server)));
        match event {
            DeviceEvent::Queue(_) => dispatcher.handle_notification(),
            DeviceEvent::Source(_) => dispatcher.handle_timer(),
            DeviceEvent::Config => {}
        }
        Ok(())
    }

    fn reset(&mut self) {
        self.threads.reset();
        self.server.end_session();
    }

    fn sync(&mut self) -> io::Result<()> {
        // The guest's writes have already reached the host's kernel, like those of any program, and
        // its fsync is passed through.
        Ok(())
    }

    fn save(&self) -> Result<SavedState, String> {
        Ok(SavedState::new(1, &(&self.config, self.server.save())))
    }

    fn check_restore(&self, saved: &SavedState) -> Result<(), String> {
        let (config, _): (Vec<u8>, Session) = saved.decode(1)?;
        let tag = |config: &[u8]| {
            String::from_utf8_lossy(config.get(2..).unwrap_or_default()).into_owned()
        };
        ensure_same("tag", tag(&config), tag(&self.config))
    }

    fn restore(&mut self, saved: &SavedState) {
        if let Ok((_, session)) = saved.decode::<(Vec<u8>, _)>(1) {
            self.server.restore(session);
        }
    }
}
