//! Shows the progress of a pull on standard error.
//!
//! A terminal gets one line that is redrawn, and erased at the end. Anything else, such as a CI
//! log, gets a line now and then. Work that is over within a moment shows nothing.

use std::ffi::OsStr;
use std::io::{IsTerminal, Write};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use quoll_vmm::Error;
use quoll_vmm::container::{ContainerImage, ImageCache, Progress, Stage};

use crate::img::human_size;

const REDRAW_INTERVAL: Duration = Duration::from_millis(100);
const FIRST_LOG_DELAY: Duration = Duration::from_secs(1);
const LOG_INTERVAL: Duration = Duration::from_secs(5);
/// Returns to the start of the line, and erases it.
const ERASE_LINE: &str = "\r\x1b[K";

struct Display {
    reference: String,
    is_terminal: bool,
    /// When the next report is shown.
    due: Instant,
    stage: Option<Stage>,
    is_drawn: bool,
}

/// Opens an image, and shows the progress of whatever has to be downloaded or unpacked.
pub(crate) fn open_with_progress(
    cache: &ImageCache,
    reference: &OsStr,
) -> Result<ContainerImage, Error> {
    let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    let is_terminal = std::io::stderr().is_terminal() && !is_dumb;
    let display = Arc::new(Mutex::new(Display {
        reference: reference.to_string_lossy().into(),
        is_terminal,
        due: Instant::now() + if is_terminal { REDRAW_INTERVAL } else { FIRST_LOG_DELAY },
        stage: None,
        is_drawn: false,
    }));
    let shared = Arc::clone(&display);
    let show = move |progress| shared.lock().unwrap_or_else(PoisonError::into_inner).show(progress);
    let image = cache.clone().progress(show).open(reference);
    if display.lock().unwrap_or_else(PoisonError::into_inner).is_drawn {
        _ = std::io::stderr().write_all(ERASE_LINE.as_bytes());
    }
    image
}

impl Display {
    fn show(&mut self, Progress { stage, done, total, .. }: Progress) {
        // A wait or a download can be long, and may not report again for a while.
        let is_news = self.stage.replace(stage) != Some(stage) && stage != Stage::Unpacking;
        if !is_news && Instant::now() < self.due {
            return;
        }
        let amounts = format!("{} of {}", human_size(done), human_size(total));
        let percent = u128::from(done) * 100 / u128::from(total.max(1));
        let text = match stage {
            Stage::Waiting => "waiting for another pull of this image".into(),
            Stage::Downloading => format!("downloading, {amounts} ({percent}%)"),
            _ => format!("unpacking, {amounts} ({percent}%)"),
        };
        if self.is_terminal {
            // The reference is left out, because a line that wraps cannot be erased.
            _ = std::io::stderr().write_all(format!("{ERASE_LINE}quoll: {text}").as_bytes());
            self.is_drawn = true;
            self.due = Instant::now() + REDRAW_INTERVAL;
        } else {
            log::info!("{}: {text}", self.reference);
            self.due = Instant::now() + LOG_INTERVAL;
        }
    }
}
