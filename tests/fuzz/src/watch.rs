//! What makes a case fail: a panic on any thread, no end, or too much memory.

use std::io::Write;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Once};
use std::time::Duration;

/// Long enough for a machine that is busy with other tests.
const PATIENCE: Duration = Duration::from_secs(120);
const MEMORY_LIMIT: u64 = 1 << 30;

/// Panics of threads that are no tests themselves, which nothing else would report.
static PANICS: AtomicU64 = AtomicU64::new(0);

/// Holds the seed of the case that runs.
pub(crate) struct Watch(Arc<AtomicU64>);

impl Watch {
    pub(crate) fn start() -> Self {
        count_panics();
        let current = Arc::<AtomicU64>::default();
        let (shared, test) = (Arc::downgrade(&current), std::thread::current());
        std::thread::spawn(move || {
            let mut earlier = None;
            while let Some(seed) = shared.upgrade().map(|it| it.load(Ordering::Relaxed)) {
                if earlier.replace(seed) == Some(seed) {
                    let name = test.name().unwrap_or_default();
                    let _ = writeln!(std::io::stderr(), "{name} hangs with QUOLL_FUZZ_SEED={seed}");
                    std::process::abort();
                }
                std::thread::sleep(PATIENCE);
            }
        });
        Self(current)
    }

    pub(crate) fn over(&self, seed: u64, case: impl FnOnce()) {
        self.0.store(seed, Ordering::Relaxed);
        let before = PANICS.load(Ordering::SeqCst);
        let has_passed = panic::catch_unwind(AssertUnwindSafe(case)).is_ok();
        assert!(
            has_passed && PANICS.load(Ordering::SeqCst) == before,
            "a panic with QUOLL_FUZZ_SEED={seed}"
        );
    }
}

fn count_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |details| {
            let is_test = |name: &str| name.contains("::") || name == "main";
            if !std::thread::current().name().is_some_and(is_test) {
                PANICS.fetch_add(1, Ordering::SeqCst);
            }
            report(details);
        }));
    });
}

/// Fails if the process has ever held more than the limit.
pub(crate) fn check_memory(seed: u64) {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    let kib: u64 = peak.and_then(|it| it.trim().parse().ok()).expect("/proc tells the peak");
    assert!(kib << 10 <= MEMORY_LIMIT, "{} MiB with QUOLL_FUZZ_SEED={seed}", kib >> 10);
}
