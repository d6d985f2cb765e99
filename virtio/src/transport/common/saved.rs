//! Saving and restoring what every transport has, with the device behind it.

use std::sync::atomic::Ordering;

use quoll_devices::state::{Packed, Saved, ensure, same, short_list};
use serde::{Deserialize, Serialize};
use virtio_queue::QueueState;

use super::Common;
use crate::chain::{Layout, SavedRequest};
use crate::queue::Mode;

#[derive(Serialize, Deserialize)]
struct SavedQueue {
    max_size: u16,
    size: u16,
    ready: bool,
    /// The descriptor table, the available ring and the used ring.
    addresses: [u64; 3],
    next_available: u16,
    next_used: u16,
    /// Requests that have left the ring and have no answer, in the order in which they go out.
    waiting: Packed<SavedRequest>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SavedCommon {
    status: u8,
    is_active: bool,
    is_broken: bool,
    driver_features: u64,
    #[serde(deserialize_with = "short_list")]
    queues: Vec<SavedQueue>,
    config: Vec<u8>,
    generation: u8,
    pub(crate) device: Saved,
}

/// A state that has been checked.
pub(crate) struct Plan {
    saved: SavedCommon,
    setup: Vec<QueueState>,
    waiting: Vec<Vec<Layout>>,
}

impl Common {
    /// The device is paused.
    pub(crate) fn save(&mut self) -> Result<SavedCommon, String> {
        // With nothing in flight, this ends a reset that was under way.
        self.status();
        let describe = |(index, setup): (usize, &QueueState)| {
            let running = self.queues.get(index).map(crate::Queue::save);
            let ([next_available, next_used], waiting) = running.unwrap_or_default();
            SavedQueue {
                max_size: setup.max_size,
                size: setup.size,
                ready: setup.ready,
                addresses: [setup.desc_table, setup.avail_ring, setup.used_ring],
                next_available,
                next_used,
                waiting: waiting.into_iter().collect(),
            }
        };
        Ok(SavedCommon {
            status: self.status,
            is_active: self.is_active(),
            is_broken: self.link.broken.load(Ordering::SeqCst),
            driver_features: self.driver_features,
            queues: self.setup.iter().enumerate().map(describe).collect(),
            config: self.identity.config.bytes(),
            generation: self.identity.config.generation(),
            device: self.worker.call(|device| device.save()).map_err(|it| it.to_string())??,
        })
    }

    pub(crate) fn prepare(&self, saved: SavedCommon) -> Result<Plan, String> {
        let device = saved.device.clone();
        self.worker.call(move |it| it.check(&device)).map_err(|it| it.to_string())??;
        let sizes: Vec<u16> = saved.queues.iter().map(|queue| queue.max_size).collect();
        same("number of queues", sizes.len(), self.identity.queue_sizes.len())?;
        same("list of queue sizes", &sizes, &self.identity.queue_sizes)?;
        let lacking = saved.driver_features & !self.identity.features;
        if lacking != 0 && saved.status & super::FEATURES_OK != 0 {
            let bit = lacking.trailing_zeros();
            return Err(format!(
                "the guest uses virtio feature {bit}, which it does not offer here"
            ));
        }
        // Or the driver could start it again, beside queues that nothing would stop any more.
        ensure(!saved.is_active || saved.status & super::DRIVER_OK != 0)?;
        ensure(saved.config.len() == self.identity.config.bytes().len())?;
        let (mut setup, mut waiting, memory) = (Vec::new(), Vec::new(), &self.link.memory);
        for (index, queue) in saved.queues.iter().enumerate() {
            let [desc_table, avail_ring, used_ring] = queue.addresses;
            setup.push(QueueState {
                max_size: queue.max_size,
                next_avail: queue.next_available,
                next_used: queue.next_used,
                size: queue.size,
                ready: queue.ready,
                desc_table,
                avail_ring,
                used_ring,
                ..QueueState::default()
            });
            ensure(!saved.is_active || self.ring(index, &setup[index]).is_ok())?;
            // One more batch than the queue holds may have been read, which then broke it.
            ensure(queue.waiting.len() <= usize::from(queue.max_size) + 64)?;
            let layouts = queue.waiting.iter().map(|request| Layout::restore(&request, memory));
            waiting.push(layouts.collect::<Result<_, _>>()?);
        }
        Ok(Plan { saved, setup, waiting })
    }

    /// The device is paused, and stays so.
    pub(crate) fn restore(&mut self, Plan { saved, setup, waiting }: Plan) {
        self.reset(None);
        (self.status, self.driver_features, self.setup) =
            (saved.status, saved.driver_features, setup);
        if saved.is_active && self.activate(Mode::Paused).is_ok() {
            self.queues.iter().zip(waiting).for_each(|(queue, waiting)| queue.restore(waiting));
        }
        self.link.broken.fetch_or(saved.is_broken, Ordering::SeqCst);
        let (config, bytes) = (self.identity.config.clone(), saved.config.clone());
        // It fails only if the device's thread has panicked, which has been reported.
        _ = self.worker.call(move |device| {
            // Only now has the device done its reset, which may write there.
            config.restore(&bytes, saved.generation);
            device.restore(&saved.device);
        });
        // The host may have changed a link or a size since, or the device may have failed to start.
        let has_failed = self.link.broken.load(Ordering::SeqCst) && !saved.is_broken;
        self.owed = Some(has_failed || self.identity.config.bytes() != saved.config);
    }
}
