//! Each form of instruction, with seeded operands, interpreted and translated, against the host's
//! own processor: results,
//! defined flags and faults. `QUOLL_SAMPLES` sets how many of each are tried.

#![cfg(test)]

#[path = "../common/mod.rs"]
mod common;
mod judge;
mod native;
mod samples;

use std::fmt::Write;

use common::{ENGINES, Machine, Processor, WINDOW, WINDOW_RAM};
use iced_x86::Instruction;
use quoll_softcpu::{Fpu, State};
use vm_memory::{Bytes, GuestAddress};

/// Two pages in the middle of the window, with nothing near them. The code is at its start.
const DATA: u64 = WINDOW + (1 << 20);
const DATA_LEN: usize = 8192;

/// Where in the window the guest starts: it touches the data, since a miss in the TLB would leave
/// the sample to the interpreter.
const WARM_UP: u64 = 0x800;

/// Twice `xchg al, [page]` for each page, and a jump to the sample.
fn warm_up() -> Vec<u8> {
    let touch = |page: u64| [&[0x86, 0x04, 0x25][..], &page.to_le_bytes()[..4]].concat().repeat(2);
    [
        touch(DATA),
        touch(DATA + 4096),
        vec![0xe9],
        (WARM_UP + 33).wrapping_neg().to_le_bytes()[..4].into(),
    ]
    .concat()
}

struct Sample {
    instruction: Instruction,
    code: Vec<u8>,
    general: [u64; 16],
    flags: u64,
    fpu: [u8; 512],
    data: Vec<u8>,
    /// Of the memory operand, in the data.
    offset: usize,
}

/// The state at the first exception, which if all goes well is that of the `ud2` after it.
#[derive(PartialEq)]
struct Outcome {
    vector: u64,
    rip: u64,
    flags: u64,
    general: [u64; 16],
    fpu: Vec<u8>,
    data: Vec<u8>,
}

fn emulate(machine: &Machine, processor: &mut Processor, sample: &Sample) -> Outcome {
    let data_at = GuestAddress(DATA - WINDOW + WINDOW_RAM);
    machine.memory.write_slice(&sample.code, GuestAddress(WINDOW_RAM)).unwrap();
    machine.memory.write_slice(&sample.data, data_at).unwrap();
    let (general, rflags, fpu) = (sample.general, sample.flags, Fpu::restore(&sample.fpu).unwrap());
    processor.cpu.reset(Some(State {
        general,
        rflags,
        fpu,
        ..Machine::state(WINDOW + WARM_UP, true)
    }));
    let vector = processor.run().into();
    let (state, [_, rip, _, flags, rsp], mut data) =
        (processor.cpu.state(), machine.frame(), vec![0; DATA_LEN]);
    machine.memory.read_slice(&mut data, data_at).unwrap();
    let mut general = state.general;
    general[4] = rsp;
    Outcome { vector, rip, flags, general, fpu: state.fpu.save()[..416].to_vec(), data }
}

/// Lists what differs: before, here and on the host.
fn describe(sample: &Sample, ours: &Outcome, host: &Outcome) -> String {
    let mut text = format!("{:02x?}", &sample.code[..sample.instruction.len()]);
    let mut line = |name: &str, [before, ours, host]: [u128; 3], always: bool| {
        if ours != host {
            write!(text, "\n    {name}: {before:x} became {ours:x}, not {host:x}").unwrap();
        } else if always {
            write!(text, " {name}={before:x}").unwrap();
        }
    };
    let field = |bytes: &[u8], at: usize, len: usize| {
        bytes.iter().skip(at).take(len).rfold(0, |all, it| all << 8 | u128::from(*it))
    };
    let fpus = [&sample.fpu[..], &ours.fpu, &host.fpu];
    let operands = [0, 1].map(|index| sample.instruction.op_register(index));
    for (name, at, len) in [("control", 0, 2), ("status", 2, 2), ("tags", 4, 1), ("mxcsr", 24, 4)] {
        line(name, fpus.map(|fpu| field(fpu, at, len)), true);
    }
    for index in 0..24 {
        let is_named = operands.iter().any(|it| {
            it.is_st() && it.number() == index || it.is_xmm() && it.number() + 8 == index
        });
        line(
            &format!("slot {index}"),
            fpus.map(|fpu| field(fpu, 32 + 16 * index, 16)),
            is_named || index < 2,
        );
    }
    line(
        "memory",
        [&sample.data, &ours.data, &host.data].map(|data| field(data, sample.offset, 16)),
        true,
    );
    line("vector", [0, ours.vector, host.vector].map(u128::from), false);
    line("rip", [WINDOW, ours.rip, host.rip].map(u128::from), false);
    line("flags", [sample.flags, ours.flags, host.flags].map(u128::from), false);
    for index in 0..16 {
        line(
            &format!("register {index}"),
            [sample.general, ours.general, host.general].map(|all| all[index].into()),
            false,
        );
    }
    let other = (0..DATA_LEN).find(|at| ours.data[*at] != host.data[*at]);
    other.into_iter().for_each(|at| {
        line(
            &format!("byte {at}"),
            [&sample.data, &ours.data, &host.data].map(|it| it[at].into()),
            false,
        )
    });
    text
}

#[test]
fn every_form_does_what_the_hosts_processor_does() {
    let count = std::env::var("QUOLL_SAMPLES").map_or(200, |count| count.parse().unwrap());
    let (host, machine, forms) = (native::Host::new(), Machine::new(3), samples::forms());
    [0, 256, 257].into_iter().for_each(|page| machine.map(page, 7));
    machine.memory.write_slice(&warm_up(), GuestAddress(WINDOW_RAM + WARM_UP)).unwrap();
    let (mut processors, mut report, mut compared) =
        ([0, 1, 2].map(|it| machine.processor(it)), String::new(), 0);
    processors.iter_mut().zip(ENGINES).for_each(|(it, engine)| it.cpu.set_engine(engine));
    for (&code, starts) in &forms {
        let (mut random, mut faults) = (fastrand::Rng::with_seed(code as u64), Vec::new());
        let attempt = |_| {
            let start = &starts[random.usize(..starts.len())];
            samples::sample(&mut random, start, code)
        };
        for sample in (0..20 * count).filter_map(attempt).take(count) {
            let theirs = host.run(&sample);
            for (processor, engine) in processors.iter_mut().zip(ENGINES) {
                let mut ours = emulate(&machine, processor, &sample);
                if judge::excuse(&sample, &mut ours, &theirs) {
                    compared += 1;
                    faults.extend(
                        (ours != theirs)
                            .then(|| format!("{engine:?} {}", describe(&sample, &ours, &theirs))),
                    );
                }
            }
        }
        faults.first().inspect(|first| {
            writeln!(report, "{code:?}, {} times: {first}", faults.len()).unwrap()
        });
    }
    assert!(report.is_empty(), "{report}");
    let [all, left, _] = processors.map(|processor| processor.cpu.counts().instructions);
    assert!(
        left < all * 6 / 10,
        "the translator left {left} of {all} instructions to the interpreter"
    );
    assert!(
        forms.len() > 1100 && compared > 3300 * count,
        "{compared} samples of {} forms",
        forms.len()
    );
}
