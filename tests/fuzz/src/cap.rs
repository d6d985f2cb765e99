//! Tests of limits, run again in a process that cannot take much memory or time.

use std::process::Command;

/// For all the tests together, in a debug build.
const CPU_SECONDS: u32 = 60;

/// Runs this binary's tests that match a filter in `mib` MiB. The caller's own name has `capped`.
#[track_caller]
pub fn rerun_capped(filters: &[&str], mib: u32) {
    let script = format!(r#"ulimit -d {}; ulimit -t {CPU_SECONDS}; exec "$@""#, mib << 10);
    let output = Command::new("sh")
        .args(["-ec", &script, "sh"])
        .arg(std::env::current_exe().expect("the test's binary"))
        .args(["--test-threads", "1", "--skip", "capped"])
        .args(filters)
        .output()
        .expect("a shell");
    let [said, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success(), "{}\n{said}{errors}", output.status);
    assert!(!said.contains("ok. 0 passed"), "no test matches {filters:?}");
}
