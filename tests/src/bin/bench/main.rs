//! Measures Quoll beside QEMU. `scripts/bench` builds this and finds it a full KVM.

#![expect(clippy::print_stdout, clippy::print_stderr, reason = "the report is the product")]

mod probe;
mod scenario;

use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, fs};

use quoll_tests::{Guest, Network, Scratch, qemu, quoll};
use scenario::{Figures, MEMORY_MIB, Scenario};

const USAGE: &str = "usage: scripts/bench [--kernel 6.1|6.12|6.12-cloud] [--runs N] [--quoll-only]";

struct Options {
    kernel: String,
    runs: usize,
    with_qemu: bool,
}

impl Options {
    fn parse(mut arguments: impl Iterator<Item = String>) -> Option<Self> {
        let mut options = Self { kernel: Guest::CLOUD.0.into(), runs: 5, with_qemu: true };
        while let Some(argument) = arguments.next() {
            match argument.as_str() {
                "--kernel" => options.kernel = arguments.next()?,
                "--runs" => options.runs = arguments.next()?.parse().ok().filter(|&n| n > 0)?,
                "--quoll-only" => options.with_qemu = false,
                _ => return None,
            }
        }
        let kernels = [Guest::LINUX_6_1, Guest::LINUX_6_12, Guest::CLOUD];
        kernels.iter().any(|guest| guest.0 == options.kernel).then_some(options)
    }
}

fn main() -> ExitCode {
    let Some(options) = Options::parse(env::args().skip(1)) else {
        eprintln!("{USAGE}");
        return ExitCode::FAILURE;
    };
    let scratch = Scratch::default();
    scratch.run("mkdir share; qemu-img create -q -f qcow2 disk.qcow2 1G");
    Network::enter();
    // Without this the host's own IPv6 announcements would wake an idle monitor.
    let _ = fs::write("/proc/sys/net/ipv6/conf/tap0/disable_ipv6", "1");

    let emulated = env::var_os("QUOLL_EMULATED_HOST").is_some();
    println!("Host: {}", if emulated { "the emulated KVM host" } else { "this machine's KVM" });
    if options.with_qemu {
        println!("Peer: {}", scratch.run(&format!("'{}' -version | head -n 1", qemu().display())));
    }
    println!("Medians of {} interleaved runs; 1 vCPU, {MEMORY_MIB} MiB", options.runs);

    for (index, scenario) in Scenario::ALL.into_iter().enumerate() {
        let mut linux = Guest(&options.kernel);
        if scenario == Scenario::Devices && linux.0 == Guest::CLOUD.0 {
            // The cloud kernel has no 9p.
            linux = Guest::LINUX_6_12;
        }
        let mut monitors: Vec<(PathBuf, String)> = vec![(quoll(), String::new())];
        if options.with_qemu {
            monitors.push((qemu(), scenario.qemu_flags()));
        }
        let round = || -> Vec<Figures> {
            let run = |(program, flags): &(PathBuf, String)| {
                scenario.run(program, flags, linux, &scratch)
            };
            monitors.iter().map(run).collect()
        };
        // No monitor should pay for bringing files into the page cache: the first round brings
        // in the programs, and this the guest.
        for file in [linux.bzimage(), linux.elf(), linux.initrd()] {
            fs::read(file).expect("the guest's files are readable");
        }
        if index == 0 {
            round();
        }
        let rounds: Vec<_> = (0..options.runs).map(|_| round()).collect();
        println!("\nLinux {}, {}", linux.0, scenario.title());
        report(&rounds, scenario.qemu_machine());
    }
    ExitCode::SUCCESS
}

/// Prints a table of medians. Each round holds Quoll's figures, then perhaps QEMU's.
fn report(rounds: &[Vec<Figures>], machine: &str) {
    let with_qemu = rounds[0].len() > 1;
    print!("  {:34} {:>9}", "", "Quoll");
    if with_qemu {
        print!(" {:>20} {:>7}", format!("QEMU {machine}"), "ratio");
    }
    println!();
    for (row, &(name, _, decimals)) in rounds[0][0].iter().enumerate() {
        let of =
            |monitor: usize| median(rounds.iter().map(|round| round[monitor][row].1).collect());
        print!("  {name:34} {:9.decimals$}", of(0));
        if with_qemu {
            let ratio = if of(1) > 0.0 { format!("{:.2}", of(0) / of(1)) } else { "-".into() };
            print!(" {:20.decimals$} {ratio:>7}", of(1));
        }
        println!();
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    f64::midpoint(values[(values.len() - 1) / 2], values[values.len() / 2])
}
