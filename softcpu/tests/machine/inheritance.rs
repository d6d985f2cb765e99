//! Tests of vCPUs that start from another vCPU's translations, in a machine with other host memory.

use std::sync::Arc;

use quoll_softcpu::{Stats, Translations};

use super::{UD_VECTOR, load, start};

/// A loop of RCX rounds, which adds 1 to RAX if RDX is zero and 5 otherwise.
const LOOP: [u8; 21] = [
    0x85, 0xd2, // test edx, edx
    0x74, 0x06, // jz 10
    0xeb, 0x0d, // jmp 19, which the JIT reaches only if it runs
    0xcc, 0xcc, 0xcc, 0xcc, //
    0xff, 0xc0, // 10: inc eax
    0xff, 0xc9, // 12: dec ecx
    0x75, 0xf0, // jnz 0
    0x0f, 0x0b, // ud2
    0xcc, //
    0xeb, 0x6b, // 19: jmp 128
];
/// The code at offset 128, which is too far away to be in the loop's translation block.
const OTHER_BRANCH: [u8; 5] = [
    0x83, 0xc0, 0x05, // add eax, 5
    0xeb, 0x87, // jmp 12
];

fn program() -> Vec<u8> {
    let mut code = LOOP.to_vec();
    code.resize(128, 0xcc);
    [&code[..], &OTHER_BRANCH].concat()
}

/// Runs `code` on a new machine. Returns RAX, the vCPU's statistics and its translations.
fn run(
    code: &[u8],
    inherited: Option<&Arc<Translations>>,
    [rounds, branch]: [u64; 2],
) -> (u64, Stats, Arc<Translations>) {
    let machine = load(1, code);
    let mut vcpu =
        start(&machine, 0, true, |state| state.gprs[..3].copy_from_slice(&[0, rounds, branch]));
    if let Some(translations) = inherited {
        vcpu.cpu.inherit_translations(Arc::clone(translations));
    }
    assert_eq!(vcpu.run(), UD_VECTOR);
    (vcpu.cpu.state().gprs[0], vcpu.cpu.stats(), vcpu.cpu.share_translations().unwrap())
}

#[test]
fn an_heir_translates_nothing_again() {
    let (_, _, first) = run(&program(), None, [100, 0]);
    let (sum, stats, second) = run(&program(), Some(&first), [1000, 0]);
    assert_eq!((sum, stats.translated), (1000, 0));
    assert!(stats.instructions < 10, "{stats:?}");
    assert!(Arc::ptr_eq(&first, &second));
}

#[test]
fn a_hot_jump_in_inherited_code_is_chained_in_a_private_copy() {
    let (_, _, original) = run(&program(), None, [100, 0]);
    for _ in 0..2 {
        let (sum, stats, _) = run(&program(), Some(&original), [1_000_000, 1]);
        assert_eq!(sum, 5_000_000);
        // The second heir must not find the first one's jump chained.
        assert!((1000..10_000).contains(&stats.entries), "{stats:?}");
    }
}

#[test]
fn inherited_code_that_differs_from_the_ram_never_runs() {
    let (_, _, original) = run(&program(), None, [100, 1]);
    let mut changed = program();
    changed[130] = 7;
    assert_eq!(run(&changed, Some(&original), [100, 1]).0, 700);
    assert_eq!(run(&program(), Some(&original), [100, 1]).0, 500);
}
