//! What the log says of each kind of access.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tiervm_translate::{Detail, Kind};

use crate::machine::{Machine, Options, PLACES};

const READ: (bool, bool) = (true, false);
const WRITE: (bool, bool) = (false, true);
const BOTH: (bool, bool) = (true, true);
const NEITHER: (bool, bool) = (false, false);

/// Each access as its kind, its offset in the data, its size and its direction. Only plain ones
/// are filtered, so it is the same for both details.
#[track_caller]
fn assert_logs(code: &[u8], expected: &[(Kind, u64, u64, (bool, bool))]) {
    let machine = Machine::at(PLACES[1]);
    for detail in [Detail::Lines, Detail::Trace] {
        let run = machine.translated(&machine.program(code), &Options::of(detail));
        assert_eq!(run.signals.len(), 1);
        let special = run.accesses.iter().filter(|it| it.kind != Kind::Plain);
        let offset = |address: u64| address.saturating_sub(machine.data());
        let found =
            special.map(|it| (it.kind, offset(it.address), it.bytes, (it.reads, it.writes)));
        assert_eq!(Vec::from_iter(found), expected, "{detail:?}");
    }
}

#[test]
fn atomics_streams_prefetches_flushes_and_fences_are_told_apart() {
    assert_logs(
        code!(
            "lock add [rdi], eax",
            "xchg [rdi + 8], rax",
            "movnti [rdi + 16], rax",
            "movntdq [rdi + 32], xmm0",
            "prefetcht0 [rdi + 64]",
            "clflush [rdi + 128]",
            "sfence",
            "mfence",
            "nop dword ptr [rdi]",
        ),
        &[
            (Kind::Atomic, 0, 4, BOTH),
            (Kind::Atomic, 8, 8, BOTH),
            (Kind::NonTemporal, 16, 8, WRITE),
            (Kind::NonTemporal, 32, 16, WRITE),
            (Kind::Prefetch, 64, 64, NEITHER),
            (Kind::Flush, 128, 64, NEITHER),
            (Kind::Fence, 0, 0, NEITHER),
            (Kind::Fence, 0, 0, NEITHER),
        ],
    );
}

#[test]
fn a_repeat_is_the_range_that_it_covered() {
    assert_logs(
        code!(
            "lea rsi, [rdi + 1000]",
            "mov ecx, 10",
            "rep movsq",
            "rep stosb",
            "mov byte ptr [rdi + 5], 7",
            "mov al, 7",
            "mov ecx, 99",
            "repne scasb",
            "std",
            "mov ecx, 3",
            "rep stosd",
            "cld",
        ),
        &[
            (Kind::Repeated, 0, 80, WRITE),
            (Kind::Repeated, 1000, 80, READ),
            (Kind::Repeated, 80, 6, READ),
            (Kind::Repeated, 78, 12, WRITE),
        ],
    );
}

#[test]
#[ignore = "needs AVX2"]
fn gathers_and_masked_moves_name_their_lanes() {
    let masked = |lane_bytes, lanes| Kind::Masked { lane_bytes, lanes };
    assert_logs(
        code!(
            "vmovdqu ymm1, [rip + 2f]",
            "vmovdqu ymm2, [rip + 3f]",
            "vpmaskmovd [rdi], ymm2, ymm1",
            "vmaskmovpd xmm0, xmm2, [rdi]",
            "maskmovdqu xmm1, xmm2",
            "vpgatherdd ymm0, [rdi + 4 * ymm1 + 400], ymm2",
            "jmp 4f",
            "2: .long 1, 2, -3, 4, 5, 6, 7, 80",
            "3: .long -1, 0, -1, -1, 0, 0, 0, -1",
            "4:",
        ),
        &[
            (masked(4, 0b1000_1101), 0, 32, WRITE),
            (masked(8, 0b10), 0, 16, READ),
            (masked(1, 0xff0f), 0, 16, WRITE),
            (Kind::Gathered, 404, 4, READ),
            (Kind::Gathered, 388, 4, READ),
            (Kind::Gathered, 416, 4, READ),
            (Kind::Gathered, 720, 4, READ),
        ],
    );
}

#[test]
fn thread_local_accesses_have_their_whole_address() {
    let machine = Machine::at(PLACES[1]);
    let run = machine.translated(
        &machine.program(code!("mov rax, fs:[16]")),
        &Options::of(Detail::Trace),
    );
    assert_eq!(
        run.accesses[0].address,
        machine.processor.thread_pointer() + 16
    );
}

/// So many accesses fill the log several times, and go through the runtime's filter and the host's.
#[test]
fn lines_are_the_misses_of_a_direct_mapped_cache_off_the_stack() {
    let machine = Machine::at(PLACES[1]);
    let mut program = machine.program(code!(
        "mov ecx, 200000",
        "2: imul eax, eax, 1664525",
        "add eax, 1013904223",
        "mov edx, eax",
        "shr edx, 16",
        "test eax, 1 << 14",
        "jz 3f",
        "mov [rdi + rdx], cl",
        "3: add bl, [rdi + rdx]",
        "push rdx",
        "pop r11",
        "shr r11d, 1",
        "add bl, [rdi + r11]",
        "loop 2b",
    ));
    program.state.registers.general[0] = SmallRng::seed_from_u64(1).random();
    let mut all = machine
        .translated(&program, &Options::of(Detail::Trace))
        .accesses;
    let mut held = [(0, false); 512];
    all.retain(|access| {
        let line = access.address / 64;
        let place = &mut held[usize::try_from(line % 512).unwrap()];
        let misses = access.bytes == 1 && (place.0 != line || access.writes && !place.1);
        if misses {
            *place = (line, access.writes);
        }
        misses
    });
    assert!(all.len() > 150_000);
    for budget in [u64::MAX, 7000] {
        let lines = machine.translated(
            &program,
            &Options {
                budget,
                ..Options::of(Detail::Lines)
            },
        );
        assert!(lines.accesses == all && lines.addresses.is_empty());
    }
}
