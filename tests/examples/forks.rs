//! Prepares one guest, and then runs 20 jobs in parallel, each in a fork of it.
//!
//! This is the program of `docs/guides/forks.md`, and a test checks that the two agree. Its argument
//! is a kernel; without one it boots the host's.

#![expect(clippy::print_stdout, reason = "the guide shows this program's output")]

use std::error::Error;

use quoll_vmm::run::{Guest, GuestSnapshot};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// Runs a shell script in a guest, and returns its output.
fn shell(guest: &Guest, script: &str) -> Result<String> {
    let output = guest.command("sh").args(["-ec", script]).current_dir("/").output()?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into());
    }
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}

fn prepare() -> Result<GuestSnapshot> {
    let mut builder = Guest::builder().memory_bytes(256 << 20);
    if let Some(kernel) = std::env::args_os().nth(1) {
        builder = builder.kernel(kernel);
    }
    let guest = builder.boot()?;
    shell(&guest, "mkdir /job; seq 1000 >/job/numbers; mkfifo /job/request /job/reply")?;
    // This server counts the lines of the file that it is asked about, and says which request it is.
    let server = r#"n=0; while read file </job/request; do
        n=$((n + 1)); echo "request $n: $(wc -l <$file) lines" >/job/reply; done"#;
    shell(&guest, &format!("({server}) >/dev/null 2>&1 &"))?;
    Ok(guest.snapshot()?)
}

fn job(snapshot: &GuestSnapshot, number: u32) -> Result<String> {
    let fork = snapshot.fork()?;
    shell(&fork, &format!("seq {number} >>/job/numbers"))?;
    shell(&fork, "echo /job/numbers >/job/request; cat /job/reply")
}

fn main() -> Result<()> {
    // Each fork has about 40 file descriptors, and the usual soft limit is 1,024.
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })?;
    let snapshot = &prepare()?;
    std::thread::scope(|scope| {
        let jobs =
            Vec::from_iter((1..=20).map(|number| scope.spawn(move || job(snapshot, number))));
        for (number, job) in (1..).zip(jobs) {
            println!("job {number}, {}", job.join().expect("no job panics")?);
        }
        Ok(())
    })
}
