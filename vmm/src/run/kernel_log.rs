//! Finds trouble in the log of a guest's kernel: warnings, bugs, and kills for lack of memory.
//!
//! See Linux's `Documentation/ABI/testing/dev-kmsg` and
//! `Documentation/admin-guide/tainted-kernels.rst`.

use std::time::Duration;

use super::Guest;
use super::deadline::Deadline;
use super::syscalls::Arg::{self, Output};
use super::syscalls::{CWD, Call, Syscalls};
use crate::error::{Context, Error, ErrorKind, Result};

/// How the first line of a report starts. The sanitizers, apart from UBSAN, use `BUG:`.
const REPORT_STARTS: [&str; 11] = [
    "BUG:",
    "BUG ",
    "WARNING:",
    "Oops:",
    "UBSAN:",
    "kernel BUG at",
    "general protection fault",
    "INFO: task ",
    "INFO: trying to register non-static key",
    "rcu: INFO:",
    "watchdog: BUG:",
];
/// The most lines that are kept of one report, and the most reports.
const MAX_REPORT_LINES: usize = 60;
const MAX_REPORTS: usize = 100;
/// A pause in the log that ends a report which has no end marker.
const REPORT_GAP_MICROSECONDS: u64 = 500_000;
/// The most records that are read, since a kernel may add them as fast as they are read.
const MAX_RECORDS: usize = 1 << 20;
/// The size of a buffer that holds any record of `/dev/kmsg`.
const RECORD_BYTES: usize = 8192;

/// The taint flags that a fault sets: `M` for a machine check, `B` for a bad page, `D` for an oops,
/// `W` for a warning and `L` for a soft lockup.
const FAULT_TAINTS: u64 = 1 << 4 | 1 << 5 | 1 << 7 | 1 << 9 | 1 << 14;

/// The text by which the kernel reports a process that it has killed. A cgroup's limit has its own.
const OOM_KILL_MARKER: &str = "Out of memory: Killed process ";
/// The text with which the kernel panics if it finds no process to kill.
pub(super) const OOM_PANIC_MARKER: &str = "Out of memory and no killable processes";

/// Returns the time in microseconds and the text of a record of `/dev/kmsg`, which has the form
/// `PRIORITY,SEQUENCE,MICROSECONDS,FLAGS;TEXT`.
fn parse_record(record: &str) -> Option<(u64, &str)> {
    let (header, text) = record.lines().next()?.split_once(';')?;
    Some((header.split(',').nth(2)?.parse().ok()?, text))
}

/// Groups the records of `/dev/kmsg` into reports.
#[derive(Default)]
struct Reports {
    list: Vec<String>,
    /// The time of the last report's latest line, and its number of lines, until it has ended.
    open: Option<(u64, usize)>,
}

impl Reports {
    fn add(&mut self, record: &[u8]) {
        // A hostile guest can send more than it was asked for.
        let record = String::from_utf8_lossy(&record[..record.len().min(RECORD_BYTES)]);
        let Some((time, text)) = parse_record(&record) else { return };
        if REPORT_STARTS.iter().any(|start| text.starts_with(start))
            && self.list.len() < MAX_REPORTS
        {
            self.list.push(text.into());
            self.open = Some((time, 1));
        } else if let Some((last_time, lines)) = self.open.take()
            && let Some(report) = self.list.last_mut()
            && time.saturating_sub(last_time) < REPORT_GAP_MICROSECONDS
            && lines < MAX_REPORT_LINES
        {
            report.push('\n');
            report.push_str(text);
            if !text.starts_with("---[ end") {
                self.open = Some((time, lines + 1));
            }
        }
    }
}

/// Returns the names of the processes that the `console` says were killed for lack of memory.
pub(super) fn oom_victims(console: &str) -> Vec<String> {
    let victim = |line: &str| {
        let (_, name) = line.split_once(OOM_KILL_MARKER)?.1.split_once('(')?;
        Some(name.split_once(") ")?.0.into())
    };
    console.lines().filter_map(victim).collect()
}

fn read_reports(agent: &Syscalls<'_>) -> Result<Vec<String>> {
    let what = "cannot read the kernel's log from /dev/kmsg";
    let kmsg =
        agent.open(CWD, "/dev/kmsg".as_ref(), libc::O_RDONLY)?.context(ErrorKind::File, what)?;
    // Each read returns one record.
    let read: Call<'_> = (libc::SYS_read, &[kmsg, Output, Arg::len(RECORD_BYTES)]);
    let reads = [read; 128];
    let mut reports = Reports::default();
    for _ in 0..MAX_RECORDS / reads.len() {
        let mut is_at_end = false;
        for reply in agent.batch(&reads)? {
            match reply.as_ref().map_err(std::io::Error::raw_os_error) {
                Err(Some(libc::EAGAIN)) => is_at_end = true,
                // The kernel has overwritten some records meanwhile.
                Err(Some(libc::EPIPE)) => {}
                _ => reports.add(&reply.context(ErrorKind::File, what)?.output),
            }
        }
        if is_at_end {
            break;
        }
    }
    Ok(reports.list)
}

impl Guest {
    /// Returns the warnings and bugs that the guest's kernel has reported since it booted, each with
    /// its call trace. They include oopses, hung tasks, stalls, and the reports of lockdep and the
    /// sanitizers. The guest controls this text, so it may contain anything.
    ///
    /// ```
    /// # let kernel = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/linux.rs"));
    /// # let guest = quoll_vmm::run::Guest::builder().accel(quoll_vmm::Accel::Software).kernel(kernel).boot()?;
    /// let timeout = std::time::Duration::from_secs(60);
    /// assert!(guest.kernel_warnings(timeout)?.is_empty());
    /// guest.write("/dev/kmsg", "BUG: only a drill\n")?;
    /// assert_eq!(guest.kernel_warnings(timeout)?, ["BUG: only a drill"]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn kernel_warnings(&self, timeout: Duration) -> Result<Vec<String>, Error> {
        let agent = Syscalls::connect(self, Deadline::after(timeout))?;
        let mut reports = read_reports(&agent)?;
        let taints = agent.read_file("/proc/sys/kernel/tainted".as_ref(), 64)?.unwrap_or_default();
        let taints: u64 = String::from_utf8_lossy(&taints).trim().parse().unwrap_or(0);
        if reports.is_empty() && taints & FAULT_TAINTS != 0 {
            reports.push(format!(
                "the kernel is tainted by a fault ({taints:#x}), whose report is not in its log"
            ));
        }
        Ok(reports)
    }

    /// Returns the names of the processes that the kernel has recently killed because the guest ran
    /// out of memory. This reads the console, so it works after the VM has ended too.
    #[doc(alias = "oom")]
    pub fn out_of_memory_kills(&self) -> Vec<String> {
        oom_victims(&self.diagnostics.console_text())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_starts_at_the_start_of_a_line_and_has_an_end() {
        let mut reports = Reports::default();
        for record in [
            "4,1,10,-;RETBleed: WARNING: Spectre v2 mitigation leaves CPU vulnerable\n",
            "4,2,20,-;WARNING: CPU: 0 PID: 1\n SUBSYSTEM=pci\n",
            "4,3,30,-;Call Trace:\n",
            "4,4,40,-;---[ end trace 0 ]---\n",
            "6,5,50,-;eth0: up\n",
            "3,6,60,-;BUG: sleeping function\n",
            "6,7,9000000,-;later\n",
        ] {
            reports.add(record.as_bytes());
        }
        let warning = "WARNING: CPU: 0 PID: 1\nCall Trace:\n---[ end trace 0 ]---";
        assert_eq!(reports.list, [warning, "BUG: sleeping function"]);
    }

    #[test]
    fn an_oversized_record_is_cut() {
        let mut reports = Reports::default();
        reports.add(format!("4,1,10,-;BUG: {}", "x".repeat(200_000)).as_bytes());
        assert!(reports.list[0].len() <= RECORD_BYTES);
    }
}
