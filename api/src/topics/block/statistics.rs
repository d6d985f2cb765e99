//! `query-blockstats`.

use std::time::Duration;

use quoll_vmm::{DiskCounters, DiskStatistics, Drive};

use super::nodes::Node;
use crate::context::Call;
use crate::error::Result;
use crate::hmp::Words;
use crate::wire::{Empty, Fields, Json, Layout, Members, Wire, object, wire_object};

/// The counters under QEMU's names. They are only ever written.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Counters(DiskStatistics);

fn nanoseconds(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl Counters {
    fn numbers(&self) -> Vec<(String, u64)> {
        let DiskStatistics { read, write, flush, discard, highest_write, .. } = self.0;
        let mut numbers = vec![("wr_highest_offset".to_owned(), highest_write)];
        // The disk has no zones, and merges no requests.
        let none = DiskCounters::default();
        for (kind, counters) in [
            ("rd", read),
            ("wr", write),
            ("flush", flush),
            ("unmap", discard),
            ("zone_append", none),
        ] {
            numbers.extend([
                (format!("{kind}_operations"), counters.operations),
                (format!("{kind}_total_time_ns"), nanoseconds(counters.time)),
                (format!("failed_{kind}_operations"), counters.failed),
                (format!("invalid_{kind}_operations"), counters.invalid),
            ]);
            if kind != "flush" {
                numbers.extend([
                    (format!("{kind}_bytes"), counters.bytes),
                    (format!("{kind}_merged"), 0),
                ]);
            }
        }
        numbers
    }

    fn idle_time(&self) -> Option<u64> {
        self.0.last_request.map(|time| nanoseconds(time.elapsed()))
    }
}

object! {
    struct Accounting {
        "idle_time_ns" idle_time: Option<u64>,
        "account_invalid" invalid: bool,
        "account_failed" failed: bool,
        "timed_stats" timed: Vec<Empty>,
    }
    pub(super) struct Request { query_nodes: Option<bool>, }
    pub(super) struct BlockStats {
        device: Option<String>,
        node_name: Option<String>,
        qdev: Option<String>,
        stats: Counters,
    }
}

impl Members for Counters {
    fn layout() -> Layout {
        let mut layout = Accounting::layout();
        Self::default().numbers().into_iter().for_each(|(name, _)| layout.add::<u64>(name, ""));
        layout
    }

    fn take(_: &mut Fields) -> Result<Self> {
        crate::error::refuse!("counters cannot be set")
    }

    fn put(&self, members: &mut Vec<(String, Json)>) {
        members.extend(self.numbers().into_iter().map(|(name, value)| (name, value.encode())));
        Accounting { idle_time: self.idle_time(), invalid: false, failed: true, timed: Vec::new() }
            .put(members);
    }
}

wire_object!(Counters);

pub(super) fn query(call: &mut Call, request: Request) -> Result<Vec<BlockStats>> {
    let of_nodes = request.query_nodes == Some(true);
    let entry = |node: &Node| BlockStats {
        device: (!of_nodes).then(|| node.id.clone().unwrap_or_default()),
        node_name: node.drive.as_ref().map(|_| node.name.clone()),
        qdev: node.qdev().filter(|_| !of_nodes),
        stats: Counters(node.drive.as_ref().map(Drive::statistics).unwrap_or_default()),
    };
    let drives = &call.inventory().drives;
    Ok(match of_nodes {
        true => drives.list.iter().filter(|node| node.drive.is_some()).map(entry).collect(),
        false => drives.backends().map(entry).collect(),
    })
}

pub(super) fn describe(call: &mut Call, _: &mut Words<'_>) -> Result<String> {
    let line = |BlockStats { device, stats, .. }| {
        let DiskStatistics { read, write, flush, .. } = stats.0;
        format!(
            "{}: rd_bytes={} wr_bytes={} rd_operations={} wr_operations={} flush_operations={} \
             wr_total_time_ns={} rd_total_time_ns={} flush_total_time_ns={} rd_merged=0 \
             wr_merged=0 idle_time_ns={}\n",
            device.unwrap_or_default(),
            read.bytes,
            write.bytes,
            read.operations,
            write.operations,
            flush.operations,
            write.time.as_nanos(),
            read.time.as_nanos(),
            flush.time.as_nanos(),
            stats.idle_time().unwrap_or(0),
        )
    };
    Ok(query(call, Request { query_nodes: None })?.into_iter().map(line).collect())
}
