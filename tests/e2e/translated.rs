//! The app guest with its translator. With `TIERVM_TRANSLATE` set, every other test runs so too.

use crate::common::{Call, compile, in_repository, run};

const TIGHT: &str = "--set tier.far.kind=compressed --set policy.kind=lru --set dram.capacity=4MiB";

fn translated(mode: &str, options: &str) -> Call {
    run(options)
        .env("TIERVM_TRANSLATE", mode)
        .words("--share . --")
}

#[test]
#[ignore = "needs KVM"]
fn instructions_are_exact_over_threads_and_processes_however_pages_move() {
    let turns = 5000;
    let program = compile(
        "counted",
        &["-nostdlib", "-static", &format!("-DTURNS={turns}")],
    );
    let (set_up, work) = (4 + 2 + 5 + 8 + 2 + 6, 1 + (2 + 7 * turns + 1) + 3);
    for (mode, options) in [
        ("counts", "--profile dram"),
        ("counts", TIGHT),
        ("windows", TIGHT),
    ] {
        let finished = translated(mode, options).arg(&program).succeeds();
        assert_eq!(
            finished.figure("instructions"),
            f64::from(set_up + 3 * work)
        );
        assert!(options != TIGHT || finished.figure("tiers/far/promotions") > 1000.0);
    }
}

#[test]
#[ignore = "needs KVM"]
fn a_real_programs_count_is_the_same_under_paging_and_in_a_full_arena() {
    let query = "with recursive n(i) as (select 1 union all select i + 1 from n where i < 30000) \
                 select count(distinct printf('%0200d', i * 7919 % 30011)) from n";
    let count = |mode, options| {
        let call =
            translated(mode, options).args(["sqlite3", ":memory:", "pragma temp_store = 2", query]);
        // The environment is part of what it runs on, so the modes have names of one length.
        let finished = call.env("PADDING", " ".repeat(10 - mode.len())).succeeds();
        assert_eq!(finished.stdout, "30000\n");
        finished.figure("instructions")
    };
    let plain = count("counts", "--profile dram");
    assert_eq!(
        [count("counts", TIGHT), count("cramped", TIGHT)],
        [plain; 2]
    );
}

#[test]
#[ignore = "needs KVM"]
fn a_program_cannot_tell_from_its_code_its_signals_or_its_threads() {
    for (name, mode) in [
        ("code", "counts"),
        ("signals", "windows"),
        ("threads", "lines"),
        ("processes", "cramped"),
    ] {
        let program = compile(&format!("kernel/{name}"), &[]);
        let finished = translated(mode, TIGHT).arg(&program).succeeds();
        assert_eq!(finished.stdout, Call::of(&program).succeeds().stdout);
        finished.lacked_nothing();
    }
}

#[test]
#[ignore = "needs KVM"]
fn exceptions_unwind_and_valgrind_runs() {
    let source = in_repository("tests/programs/exceptions.cc");
    let built = Call::of("g++")
        .words("-O2 -pthread -o program")
        .arg(source)
        .succeeds();
    for command in ["", "valgrind --tool=none -q"] {
        let call = translated("counts", "")
            .words(command)
            .arg(built.path("program"));
        assert_eq!(call.succeeds().stdout, "40 420\n");
    }
}

#[test]
#[ignore = "needs KVM"]
fn code_ages_by_its_use_and_faults_back() {
    let program = compile("code_pages", &[]);
    let aged = translated("counts", "--profile dram --set tracker.period=500ms")
        .arg(&program)
        .succeeds();
    let working_set =
        aged.timeline()[3]["working_set_bytes"].as_f64().unwrap() / f64::from(1 << 20);
    assert!((4.0..4.5).contains(&working_set), "{working_set}");

    let tight = "--set tier.far.kind=compressed --set policy.kind=lru --set dram.capacity=6MiB";
    let refaults = |arguments| {
        let finished = translated("counts", tight)
            .arg(&program)
            .words(arguments)
            .succeeds();
        finished.figure("file/refaults")
    };
    assert!(refaults("again") - refaults("") > 400.0);
}

#[test]
#[ignore = "needs KVM"]
fn the_counter_is_the_emulated_clocks_even_with_no_function_table() {
    let program = compile("counter", &["-s", "-fno-asynchronous-unwind-tables"]);
    crate::counter::assert_reads_the_tier(
        translated("counts", crate::counter::PAGED)
            .arg(program)
            .arg("faults"),
        1,
    );
}

#[test]
#[ignore = "needs KVM"]
fn the_count_is_absent_unless_it_is_made_and_a_wrong_switch_is_refused() {
    let finished = translated("", "").arg("true").succeeds();
    assert_eq!(finished.summary()["vms"][0].get("instructions"), None);
    translated("yes", "")
        .arg("true")
        .finish()
        .exited(2)
        .said("set it to counts");
}
