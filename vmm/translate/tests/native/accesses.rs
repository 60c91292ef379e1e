//! What the log says of each kind of access.

use tiervm_cpu::Kind;
use tiervm_translate::Detail;

use crate::machine::{DATA_BYTES, Machine, Options, PLACES};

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
fn a_small_exchange_says_whether_it_stores_zero_and_how_far_its_block_has_come() {
    let machine = Machine::at(PLACES[1]);
    let code = code!(
        "mov r11d, 1",
        "lock cmpxchg [rdi], r11d",
        "mov ecx, 100",
        "2: dec ecx",
        "jnz 2b",
        "xchg [rdi], cl",
        "xchg [rdi + 8], rcx",
    );
    for detail in [Detail::Lines, Detail::Trace] {
        let run = machine.translated(&machine.program(code), &Options::of(detail));
        let [takes, releases] = run.exchanges[..] else {
            panic!("{:?}", run.exchanges);
        };
        assert_eq!([takes.word, releases.word], [machine.data(); 2]);
        assert!(!takes.stores_zero && releases.stores_zero);
        assert!((195..210).contains(&(releases.instructions - takes.instructions)));
    }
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
fn a_repeat_that_faults_is_the_range_that_it_had_covered() {
    let machine = Machine::at(PLACES[1]);
    let mut program = machine.program(code!("mov ecx, 4096", "rep movsb"));
    let (from, to) = (machine.data(), machine.data() + DATA_BYTES - 192);
    program.state.registers.general[6..8].copy_from_slice(&[from, to]);
    program.ends_at_first_signal = true;
    let run = machine.translated(&program, &Options::of(Detail::Lines));
    let done = run.register(iced_x86::Register::RDI) - to;
    let logged = run.accesses.iter().map(|it| (it.address, it.bytes));
    assert_eq!(Vec::from_iter(logged), [(to, done), (from, done)]);
}

#[test]
#[ignore = "needs AVX2"]
fn a_gather_is_the_lanes_that_its_mask_names() {
    assert_logs(
        code!(
            "vmovdqu ymm1, [rip + 2f]",
            "vmovdqu ymm2, [rip + 3f]",
            "vpgatherdd ymm0, [rdi + 4 * ymm1 + 400], ymm2",
            "jmp 4f",
            "2: .long 1, 2, -3, 4, 5, 6, 7, 80",
            "3: .long -1, 0, -1, -1, 0, 0, 0, -1",
            "4:",
        ),
        &[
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

#[test]
fn a_masked_move_is_an_access_to_its_first_lane() {
    let machine = Machine::at(PLACES[1]);
    let program = machine.program(code!("maskmovdqu xmm1, xmm2"));
    let run = machine.translated(&program, &Options::of(Detail::Lines));
    let [access] = run.accesses[..] else {
        panic!("{:?}", run.accesses)
    };
    assert_eq!(
        (access.kind, access.address, access.writes),
        (Kind::Plain, machine.data(), true)
    );
}

#[test]
fn a_trace_has_every_instruction_and_access_in_whole_blocks_however_small_the_log() {
    let machine = Machine::at(PLACES[1]);
    let program = machine.program(code!(
        "mov ecx, 50",
        "2: push qword ptr [rdi]",
        "pop qword ptr [rdi + 8]",
        "loop 2b",
    ));
    let native = machine.untranslated(&program);
    let (data, stack) = (machine.data(), program.state.registers.general[4] - 8);
    // Only the first load and the first store are news to a cache.
    let turn = |is_near| {
        [
            (data, is_near),
            (stack, true),
            (data + 8, is_near),
            (stack, true),
        ]
    };
    let mut expected = [&turn(false)[..], &turn(true).repeat(49)].concat();
    expected.sort_unstable();
    for log_bytes in [16, 400, 1 << 16] {
        let options = Options {
            log_bytes,
            ..Options::of(Detail::Trace)
        };
        let run = machine.translated(&program, &options);
        assert_eq!(run.addresses, native.addresses);
        assert_eq!(run.full_logs > 0, log_bytes < 1 << 16);
        assert_eq!(run.split_blocks, 0);
        let mut found = Vec::from_iter(run.accesses.iter().map(|it| (it.address, it.is_near)));
        found.sort_unstable();
        assert_eq!(found, expected);
    }
}

#[test]
fn a_log_that_is_read_as_the_thread_runs_and_is_stopped_gives_the_same_events() {
    let machine = Machine::at(PLACES[1]);
    let program = machine.program(code!(
        "mov ecx, 120",
        "2: xchg [rdi], al",
        "dec ecx",
        "jnz 2b",
    ));
    let run = |interrupts| {
        let options = Options {
            interrupts,
            ..Options::of(Detail::Lines)
        };
        machine.translated(&program, &options)
    };
    let counts =
        |run: &crate::machine::Run| Vec::from_iter(run.exchanges.iter().map(|it| it.instructions));
    let (whole, in_parts) = (run(None), run(Some(u64::MAX)));
    assert!(in_parts.read_ahead > 50 && in_parts.accesses == whole.accesses);
    assert_eq!(counts(&in_parts), counts(&whole));
    // A stop changes the budget, by which the exchanges before it are placed.
    assert_eq!(counts(&run(Some(2000)))[..5], counts(&whole)[..5]);
}

#[test]
fn saving_all_state_stays_within_the_room_that_cpuid_tells_of_and_keeps_its_mask() {
    let machine = Machine::at(PLACES[1]);
    let program = machine.program(code!(
        "mov eax, 0xd",
        "xor ecx, ecx",
        "cpuid",
        "mov qword ptr [rdi + rbx], 42",
        "mov eax, -1",
        "mov edx, eax",
        "xsave [rdi]",
        "mov r8, [rdi + rbx]",
    ));
    let run = machine.translated(&program, &Options::of(Detail::Lines));
    let registers = run.signals.last().unwrap().1.registers.general;
    assert_eq!([0, 3, 8].map(|it| registers[it]), [0xffff_ffff, 2752, 42]);
}
