//! How far a migration has come.

use std::fmt::Write;
use std::time::Duration;

use quoll_vmm::internal::text::tame;
use quoll_vmm::{MigrationProgress, MigrationStatus};

use crate::context::Call;
use crate::error::{Result, explain};
use crate::topics::net::address::Address;
use crate::wire::{Empty, enumeration, object};

const PAGE: u64 = 4096;

enumeration! {
    pub(super) enum Status {
        Setup = "setup", Active = "active", Completed = "completed", Failed = "failed", Cancelled = "cancelled",
    }
}

object! {
    #[derive(Default)]
    pub(super) struct Info {
        status: Option<Status>,
        total_time: Option<u64>,
        setup_time: Option<u64>,
        expected_downtime: Option<u64>,
        downtime: Option<u64>,
        ram: Option<Ram>,
        error_desc: Option<String>,
        socket_address: Option<Vec<Address>>,
    }
    pub(super) struct Ram {
        transferred: u64,
        remaining: u64,
        total: u64,
        duplicate: u64,
        skipped: u64,
        normal: u64,
        normal_bytes: u64,
        dirty_pages_rate: u64,
        mbps: f64,
        dirty_sync_count: u64,
        postcopy_requests: u64,
        page_size: u64,
        multifd_bytes: u64,
        pages_per_second: u64,
        precopy_bytes: u64,
        downtime_bytes: u64,
        postcopy_bytes: u64,
        dirty_sync_missed_zero_copy: u64,
    }
}

impl From<MigrationStatus> for Status {
    fn from(status: MigrationStatus) -> Self {
        match status {
            MigrationStatus::Setup => Self::Setup,
            MigrationStatus::Completed => Self::Completed,
            MigrationStatus::Failed => Self::Failed,
            MigrationStatus::Cancelled => Self::Cancelled,
            _ => Self::Active,
        }
    }
}

fn ram(it: &MigrationProgress) -> Ram {
    let micros = u64::try_from(it.time.as_micros()).unwrap_or(u64::MAX).max(1);
    Ram {
        transferred: it.bytes,
        remaining: it.remaining_bytes,
        total: it.total_bytes,
        duplicate: it.zero_pages,
        skipped: 0,
        normal: it.data_pages,
        normal_bytes: it.data_pages * PAGE,
        dirty_pages_rate: it.dirty_rate,
        mbps: it.bytes as f64 * 8.0 / micros as f64,
        dirty_sync_count: it.rounds,
        postcopy_requests: 0,
        page_size: PAGE,
        multifd_bytes: 0,
        pages_per_second: (it.data_pages + it.zero_pages).saturating_mul(1_000_000) / micros,
        precopy_bytes: it.bytes.saturating_sub(it.downtime_bytes),
        downtime_bytes: it.downtime_bytes,
        postcopy_bytes: 0,
        dirty_sync_missed_zero_copy: 0,
    }
}

pub(super) fn query(call: &mut Call, _: Empty) -> Result<Info> {
    let Some(it) = call.vm.migration() else { return Ok(Info::default()) };
    let (status, ms) = (Status::from(it.status), |time: Duration| time.as_millis().try_into().ok());
    let address = it.address.clone().and_then(Address::of).filter(|_| status == Status::Setup);
    let info = Info {
        status: Some(status),
        error_desc: it
            .error
            .as_ref()
            .filter(|_| status == Status::Failed)
            .map(|it| explain(it.clone().into()).to_string()),
        socket_address: address.map(|it| vec![it]),
        ..Info::default()
    };
    if it.is_incoming || !matches!(status, Status::Active | Status::Completed) {
        return Ok(info);
    }
    Ok(Info {
        total_time: ms(it.time),
        setup_time: ms(it.setup_time),
        expected_downtime: ms(it.downtime).filter(|_| status == Status::Active),
        downtime: ms(it.downtime).filter(|_| status == Status::Completed),
        ram: Some(ram(&it)),
        ..info
    })
}

pub(super) fn describe(call: &mut Call) -> Result<String> {
    let info = query(call, Empty {})?;
    let Some(status) = info.status else { return Ok(String::new()) };
    let why = info.error_desc.map(|why| format!(" ({})", tame(why))).unwrap_or_default();
    let (mut text, ram) = (format!("Migration status: {status}{why}\n"), info.ram.as_ref());
    for (name, value, unit) in [
        ("total time", info.total_time, " ms"),
        ("expected downtime", info.expected_downtime, " ms"),
        ("downtime", info.downtime, " ms"),
        ("setup", info.setup_time, " ms"),
        ("transferred ram", ram.map(|it| it.transferred >> 10), " kbytes"),
        ("remaining ram", ram.map(|it| it.remaining >> 10), " kbytes"),
        ("total ram", ram.map(|it| it.total >> 10), " kbytes"),
        ("duplicate", ram.map(|it| it.duplicate), " pages"),
        ("normal", ram.map(|it| it.normal), " pages"),
        ("dirty sync count", ram.map(|it| it.dirty_sync_count), ""),
    ] {
        value.into_iter().for_each(|value| _ = writeln!(text, "{name}: {value}{unit}"));
    }
    Ok(text)
}
