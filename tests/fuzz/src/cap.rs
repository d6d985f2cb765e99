//! Reruns tests of resource limits in a child process whose memory or CPU time is capped with
//! `ulimit`.

use std::process::Command;

/// The limit on CPU time for all the rerun tests together, sized for a debug build.
const CPU_SECONDS: u32 = 60;
/// The environment variable that tells the child which limit it runs under.
const LIMIT_VARIABLE: &str = "QUOLL_TEST_CAPPED";

/// Reruns this binary's tests that match `filters`, with their memory limited to `mib` MiB. The
/// calling test's name must contain `capped`, which keeps it from rerunning itself.
///
/// The limit is a soft one, so that a test can lift it for the outside tools that it runs.
#[track_caller]
pub fn rerun_capped(filters: &[&str], mib: u32) {
    rerun(&format!("-S -d {}", mib << 10), &[&["--skip", "capped"], filters].concat());
}

/// Runs the body of a test in its own process, with limited CPU time and with the `ulimit`
/// arguments `limit`.
#[track_caller]
pub fn under_ulimit(limit: &str, body: impl FnOnce()) {
    if std::env::var(LIMIT_VARIABLE).is_ok_and(|current| current == limit) {
        body();
    } else {
        rerun(limit, &["--exact", std::thread::current().name().expect("a test's name")]);
    }
}

#[track_caller]
fn rerun(limit: &str, arguments: &[&str]) {
    let script = format!(r#"ulimit {limit}; ulimit -t {CPU_SECONDS}; exec "$@""#);
    let output = Command::new("sh")
        .args(["-ec", &script, "sh"])
        .arg(std::env::current_exe().expect("the test's binary"))
        .args(["--test-threads", "1"])
        .args(arguments)
        .env(LIMIT_VARIABLE, limit)
        .output()
        .expect("a shell");
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{}\n{stdout}{stderr}", output.status);
    assert!(!stdout.contains("ok. 0 passed"), "no test matches {arguments:?}");
}
