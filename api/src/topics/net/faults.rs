//! Faults of a link, and the counters that show their effect.

use std::fmt::Write;
use std::num::NonZeroU64;
use std::time::Duration;

use quoll_vmm::{NetDirection, NetFaults, Network};

use crate::context::Call;
use crate::error::Result;
use crate::wire::{Empty, Size, enumeration, object};

enumeration! {
    pub(crate) enum Direction { Receive = "rx", Transmit = "tx", Both = "all", }
}

object! {
    pub(super) struct Request {
        name: String,
        direction: Option<Direction>,
        loss: Option<f64>,
        duplication: Option<f64>,
        delay_ms: Option<u32>,
        rate: Option<Size>,
        seed: Option<u64>,
    }
    pub(super) struct LinkInfo { name: String, up: bool, rx: Lane, tx: Lane, }
    pub(super) struct Lane {
        frames: u64, bytes: u64, dropped: u64,
        loss: f64, duplication: f64, delay_ms: u64, rate: u64, seed: u64,
    }
}

pub(super) fn set(call: &mut Call, request: Request) -> Result<Empty> {
    let network = call.inventory().networks.find(&request.name)?;
    let mut faults = NetFaults::default();
    faults.loss = request.loss.unwrap_or(0.0);
    faults.duplication = request.duplication.unwrap_or(0.0);
    faults.delay = Duration::from_millis(request.delay_ms.unwrap_or(0).into());
    faults.rate = request.rate.and_then(|rate| NonZeroU64::new(rate.0));
    faults.seed = request.seed.unwrap_or(0);
    for (direction, other) in
        [(NetDirection::Receive, Direction::Transmit), (NetDirection::Transmit, Direction::Receive)]
    {
        if request.direction != Some(other) {
            network.set_faults(direction, faults.clone())?;
        }
    }
    Ok(Empty {})
}

fn lane(network: &Network, direction: NetDirection) -> Lane {
    let (counters, faults) = (network.counters(direction), network.faults(direction));
    Lane {
        frames: counters.frames,
        bytes: counters.bytes,
        dropped: counters.dropped,
        loss: faults.loss,
        duplication: faults.duplication,
        delay_ms: faults.delay.as_millis().try_into().unwrap_or(u64::MAX),
        rate: faults.rate.map_or(0, NonZeroU64::get),
        seed: faults.seed,
    }
}

/// Each card's link, then those of the back ends that have no card.
pub(super) fn query(call: &mut Call, _: Empty) -> Result<Vec<LinkInfo>> {
    let networks = &call.inventory().networks;
    let cards = networks.cards.iter().map(|card| (&card.name, &card.network));
    let has_card = |user: &String| networks.cards.iter().any(|card| card.device == *user);
    let free = networks.backends.iter();
    let free = free.filter(|entry| entry.item.port.is_none() && !entry.user.iter().any(has_card));
    let info = |(name, network): (&String, &Network)| LinkInfo {
        name: name.clone(),
        up: network.link_is_up(),
        rx: lane(network, NetDirection::Receive),
        tx: lane(network, NetDirection::Transmit),
    };
    Ok(cards.chain(free.map(|entry| (&entry.id, &entry.item.network))).map(info).collect())
}

pub(super) fn describe(call: &mut Call) -> Result<String> {
    let mut text = String::new();
    for LinkInfo { name, up, rx, tx } in query(call, Empty {})? {
        let _ = writeln!(text, "{name}: link {}", if up { "up" } else { "down" });
        for (way, Lane { frames, bytes, dropped, loss, duplication, delay_ms, rate, seed }) in
            [("rx", rx), ("tx", tx)]
        {
            let _ = writeln!(
                text,
                "  {way}: frames={frames} bytes={bytes} dropped={dropped} loss={loss} \
                 duplication={duplication} delay-ms={delay_ms} rate={rate} seed={seed}"
            );
        }
    }
    Ok(text)
}
