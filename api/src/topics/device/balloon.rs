//! The memory balloon.

use std::time::{Duration, SystemTime};

use quoll_vmm::{Balloon, EventKind, MemoryStatistics};

use super::{Build, Built, model};
use crate::context::{Call, Context, Inventory};
use crate::error::{Class, Result, refuse};
use crate::hmp;
use crate::qmp::{command, event};
use crate::topics::Topic;
use crate::wire::{Empty, Json, Wire, object};

pub(crate) const TOPIC: Topic = Topic {
    models: &[model!(virtio "virtio-balloon", "gives the guest's memory back to the host", build)],
    commands: &[command!("balloon", resize), command!("query-balloon", query)],
    events: &[event!("BALLOON_CHANGE", changed)],
    hmp: &[
        hmp::Command::new(
            "balloon",
            "MIB",
            "ask the guest to keep only this much RAM",
            |call, words| {
                let value = words.last::<i64>("target")?.saturating_mul(1 << 20);
                resize(call, Target { value }).map(|_| String::new())
            },
        ),
        hmp::Command::new("info balloon", "", "show how much RAM the guest keeps", |call, _| {
            Ok(format!("balloon: actual={}\n", query(call, Empty {})?.actual >> 20))
        }),
    ],
    release: |inventory, device| _ = inventory.devices.balloon.take_if(|(id, _)| id == device),
    ..Topic::EMPTY
};

pub(super) const INTERVAL: &str = "guest-stats-polling-interval";

object! {
    struct Properties {
        deflate_on_oom: Option<bool>,
        free_page_reporting: Option<bool>,
        /// in seconds
        guest_stats_polling_interval: Option<u32>,
    }
    struct Target { value: i64, }
    struct BalloonInfo { actual: u64, }
}

fn build(build: &mut Build<'_>, properties: Properties) -> Result<Built> {
    if build.inventory.devices.balloon.is_some() {
        refuse!("Only one balloon device is supported");
    }
    let balloon = Balloon::new()?
        .deflate_on_oom(properties.deflate_on_oom.unwrap_or(false))
        .free_page_reporting(properties.free_page_reporting.unwrap_or(false));
    set_interval(&balloon, properties.guest_stats_polling_interval.unwrap_or(0));
    build.inventory.devices.balloon = Some((build.id.to_owned(), balloon.clone()));
    Ok(Built::device(balloon))
}

fn balloon(call: &Call) -> Result<Balloon> {
    let balloon = call.inventory().devices.balloon.clone();
    Ok(balloon
        .ok_or_else(|| Class::DeviceNotActive.error("No balloon device has been activated"))?
        .1)
}

fn resize(call: &mut Call, target: Target) -> Result<Empty> {
    let balloon = balloon(call)?;
    let Ok(kept @ 1..) = u64::try_from(target.value) else {
        refuse!("Parameter 'value' expects a size")
    };
    balloon.resize(call.vm.memory_size()?.saturating_sub(kept));
    Ok(Empty {})
}

fn query(call: &mut Call, _: Empty) -> Result<BalloonInfo> {
    Ok(BalloonInfo { actual: call.vm.memory_size()?.saturating_sub(balloon(call)?.size()) })
}

fn changed(context: &Context, kind: &EventKind) -> Option<BalloonInfo> {
    let EventKind::BalloonResized { bytes: size, .. } = kind else { return None };
    Some(BalloonInfo { actual: context.vm.memory_size().ok()?.saturating_sub(*size) })
}

pub(super) fn set_interval(balloon: &Balloon, seconds: u32) {
    balloon.set_statistics_interval((seconds > 0).then(|| Duration::from_secs(seconds.into())));
}

/// The properties that change while the device `id` runs, if it is the balloon.
pub(super) fn live_properties(inventory: &Inventory, id: &str) -> Vec<(String, Json)> {
    let Some((_, balloon)) = inventory.devices.balloon.as_ref().filter(|(known, _)| known == id)
    else {
        return Vec::new();
    };
    let report = balloon.statistics();
    // QEMU gives all ones for what the guest has not said.
    let value = |pick: fn(MemoryStatistics) -> Option<u64>| {
        report.and_then(pick).unwrap_or(u64::MAX).encode()
    };
    let statistics = Json::object([
        ("stat-swap-in", value(|report| report.swap_in)),
        ("stat-swap-out", value(|report| report.swap_out)),
        ("stat-major-faults", value(|report| report.major_faults)),
        ("stat-minor-faults", value(|report| report.minor_faults)),
        ("stat-free-memory", value(|report| report.free)),
        ("stat-total-memory", value(|report| report.total)),
        ("stat-available-memory", value(|report| report.available)),
        ("stat-disk-caches", value(|report| report.disk_caches)),
        ("stat-htlb-pgalloc", value(|report| report.huge_page_allocations)),
        ("stat-htlb-pgfail", value(|report| report.huge_page_failures)),
    ]);
    let time = report.and_then(|report| report.time.duration_since(SystemTime::UNIX_EPOCH).ok());
    let seconds = |time: Option<Duration>| time.unwrap_or_default().as_secs().encode();
    let report = Json::object([("stats", statistics), ("last-update", seconds(time))]);
    vec![("guest-stats".into(), report), (INTERVAL.into(), seconds(balloon.statistics_interval()))]
}
