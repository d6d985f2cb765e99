//! Runs seeded cases of bad input, and names the seed of one that panics, hangs or bloats.
//!
//! A fuzzer is a test in a module called `fuzz`. It runs a fixed few seeds, unless the environment
//! says otherwise:
//!
//! - `QUOLL_FUZZ_SECONDS=N`: fresh seeds, until the process has used that much CPU time.
//! - `QUOLL_FUZZ_SEED=N`: that seed alone.

mod cap;
mod mutation;
mod watch;

use std::io::Write;
use std::time::Duration;

pub use fastrand::Rng;
use rustix::time::{ClockId, clock_gettime};

pub use self::cap::{rerun_capped, under_ulimit};
pub use self::mutation::{edge, mutate};
use self::watch::Watch;

/// Calls `case` with generators seeded from 0 to `quick`, or as the environment asks. Returns how
/// often.
pub fn run(quick: u64, mut case: impl FnMut(&mut Rng)) -> u64 {
    let watch = Watch::start();
    let mut attempt = |seed| watch.over(seed, || case(&mut Rng::with_seed(seed)));
    if let Some(seed) = setting("QUOLL_FUZZ_SEED") {
        attempt(seed);
        return 1;
    }
    let Some(seconds) = setting("QUOLL_FUZZ_SECONDS") else {
        (0..quick).for_each(attempt);
        return quick;
    };
    let (first, mut cases, mut reported) = (u64::from(fastrand::u32(..)) << 32, 0, 0);
    while reported < seconds {
        attempt(first + cases);
        // Only here does a fuzzer have its process to itself.
        watch::check_memory(first + cases);
        cases += 1;
        let used = cpu_time().as_secs();
        if used >= seconds.min(reported + 30) {
            reported = used;
            let _ = writeln!(std::io::stderr(), "{cases} cases in {used} s of CPU time");
        }
    }
    cases
}

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}
