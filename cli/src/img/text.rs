//! Formats sizes and times as qemu-img does.

use quoll_base::host;
pub(super) use quoll_base::text::escape_untrusted;

pub(super) use crate::tool::write_stdout;

/// Formats a size with three significant digits and a unit, such as `1.5 GiB` or `0.977 MiB`.
pub(crate) fn human_size(bytes: u64) -> String {
    let mut value = bytes as f64;
    let mut unit = 0;
    while value >= 1000.0 {
        value /= 1024.0;
        unit += 1;
    }
    let places = [1.0, 10.0, 100.0].iter().filter(|limit| value < **limit).count();
    let digits = format!("{value:.places$}");
    let digits = if places > 0 { digits.trim_end_matches('0') } else { &digits };
    let prefix = ["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"][unit];
    format!("{} {prefix}B", digits.trim_end_matches('.'))
}

/// Formats a Unix time in the host's time zone.
pub(super) fn local_time(seconds: u64) -> String {
    host::local_time(seconds.try_into().unwrap_or_default()).map_or_else(String::new, |tm| {
        let date = format!("{}-{:02}-{:02}", tm.tm_year + 1900, tm.tm_mon + 1, tm.tm_mday);
        format!("{date} {:02}:{:02}:{:02}", tm.tm_hour, tm.tm_min, tm.tm_sec)
    })
}
