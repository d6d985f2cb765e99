//! `-p`: a bar on a terminal, and elsewhere the line that qemu-img's callers parse.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::{Line, say};

const REDRAW: Duration = Duration::from_millis(100);

static IS_ASKED: AtomicBool = AtomicBool::new(false);

/// As in qemu-img, SIGUSR1 asks a command without `-p` how far it is, and ends none.
pub(super) fn report_on_signal() {
    extern "C" fn ask(_: libc::c_int) {
        IS_ASKED.store(true, Ordering::Relaxed);
    }
    // SAFETY: the handler only stores to an atomic.
    unsafe { libc::signal(libc::SIGUSR1, ask as *const () as libc::sighandler_t) };
}

/// `share` is in hundredths of a percent.
fn figure(share: usize) -> String {
    format!("    ({}.{:02}/100%)", share / 100, share % 100)
}

pub(super) struct Progress {
    total: u64,
    is_visible: bool,
    /// The cells of the bar, if there is one.
    width: Option<usize>,
    /// In hundredths of a percent.
    shown: usize,
    drawn: Instant,
    started: Instant,
}

impl Progress {
    pub(super) fn new(line: &Line, total: u64) -> Self {
        let window = rustix::termios::tcgetwinsize(std::io::stdout()).ok();
        let columns = window.map(|it| if it.ws_col == 0 { 80 } else { usize::from(it.ws_col) });
        let width = columns.filter(|columns| *columns > 45).map(|columns| columns.min(90) - 40);
        let (is_visible, now) = (line.has("-p") && !line.has("-q"), Instant::now());
        let mut this = Self { total, is_visible, width, shown: 0, drawn: now, started: now };
        this.draw(0);
        this
    }

    pub(super) fn advance(&mut self, done: u64) {
        // The whole is kept for when the data is safe.
        let share = usize::try_from(u128::from(done) * 10_000 / u128::from(self.total.max(1)));
        let share = share.unwrap_or_default().min(9_999);
        if !self.is_visible && IS_ASKED.swap(false, Ordering::Relaxed) {
            _ = std::io::stderr().write_all((figure(share) + "\n").as_bytes());
        }
        if share >= self.shown + 100 || self.width.is_some() && self.drawn.elapsed() >= REDRAW {
            self.draw(share);
        }
    }

    pub(super) fn finish(mut self) {
        self.draw(10_000);
    }

    fn draw(&mut self, share: usize) {
        if !self.is_visible {
            return;
        }
        (self.shown, self.drawn) = (share, Instant::now());
        let mut text = figure(share);
        if let Some(width) = self.width {
            let (bar, seconds) =
                ("#".repeat(width * share / 10_000), self.started.elapsed().as_secs());
            text = format!("{text:17} [{bar:.<width$}] {}:{:02}", seconds / 60, seconds % 60);
        }
        // The work matters more than its display.
        _ = say(&(text + "\r"));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_visible {
            _ = say("\n");
        }
    }
}
