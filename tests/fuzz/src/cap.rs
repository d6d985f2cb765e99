//! Tests of limits, run again in a process that cannot take much.

use std::process::Command;

/// For all the tests together, in a debug build.
const CPU_SECONDS: u32 = 60;
/// Holds the limit that this process runs under.
const INSIDE: &str = "QUOLL_TEST_CAPPED";

/// Runs this binary's tests that match a filter in `mib` MiB. The caller's own name has `capped`.
#[track_caller]
pub fn rerun_capped(filters: &[&str], mib: u32) {
    rerun(&format!("-d {}", mib << 10), &[&["--skip", "capped"], filters].concat());
}

/// Runs the body of a test in a process of its own, with little CPU time and this `ulimit`.
#[track_caller]
pub fn under_ulimit(limit: &str, body: impl FnOnce()) {
    match std::env::var(INSIDE).is_ok_and(|it| it == limit) {
        true => body(),
        false => rerun(limit, &["--exact", std::thread::current().name().expect("a test's name")]),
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
        .env(INSIDE, limit)
        .output()
        .expect("a shell");
    let [said, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success(), "{}\n{said}{errors}", output.status);
    assert!(!said.contains("ok. 0 passed"), "no test matches {arguments:?}");
}
