//! `rdtsc` and `rdtscp` on the emulated clock. The program compares them with `clock_gettime`, and
//! the times here are the tier's, so the host's speed does not matter.

use crate::common::{Call, Finished, compile, run};

pub const PAGED: &str = "--profile hermit-rdma --set policy.kind=lru --set dram.capacity=4MiB \
                     --set tier.far.read_latency=1ms";
const STATIC: [&str; 2] = ["-static", "-DSTATIC"];

fn counter(settings: &str, flags: &[&str], mode: &str) -> Call {
    let program = compile("counter", flags);
    run(settings).arg("--").arg(program).arg(mode)
}

/// For what holds only of patched files.
fn untranslated(call: Call) -> Call {
    call.env("TIERVM_TRANSLATE", "")
}

fn warnings(run: &Finished) -> Vec<String> {
    let summary = run.summary();
    let all = summary["warnings"].as_array().unwrap().iter();
    let texts = all.map(ToString::to_string);
    texts
        .filter(|text| text.contains("time-stamp counter"))
        .collect()
}

#[track_caller]
pub fn assert_reads_the_tier(call: Call, loops: usize) {
    let run = call.succeeds();
    assert_eq!(run.stdout.lines().count(), loops);
    for line in run.stdout.lines() {
        let times = Vec::from_iter(line.split(' ').map(|time| time.parse::<f64>().unwrap()));
        // Code is evicted too, and may fault between one reading and the next.
        let agrees = |time: &f64| (time / times[2] - 1.0).abs() < 0.1;
        assert!(times[2] > 0.9e6 && times.iter().all(agrees), "{line}");
    }
    assert_eq!(warnings(&run), [""; 0]);
}

#[test]
#[ignore = "needs KVM"]
fn both_instructions_read_a_tiers_latency_however_the_program_is_built() {
    for level in ["-O0", "-O2"] {
        for linking in [&[][..], &["-s"], &STATIC, &[STATIC[0], STATIC[1], "-s"]] {
            let flags = [&[level], linking].concat();
            assert_reads_the_tier(counter(PAGED, &flags, "faults"), 1);
        }
    }
}

#[test]
#[ignore = "needs KVM"]
fn so_do_threads_and_a_library_that_is_loaded_twice() {
    assert_reads_the_tier(counter(PAGED, &[], "threads"), 2);
    let library = compile("counter", &["-shared", "-fPIC", "-s"]);
    let call = counter(PAGED, &[], "library").arg("./library.so");
    assert_reads_the_tier(call.file("library.so", std::fs::read(library).unwrap()), 2);
}

#[test]
#[ignore = "needs KVM"]
fn registers_flags_jumps_and_look_alike_bytes_are_kept() {
    for (profile, flags) in [("--profile dram", &[][..]), ("--profile cxl", &STATIC)] {
        let run = counter(profile, flags, "intact").succeeds();
        assert_eq!(warnings(&run), [""; 0]);
    }
}

#[test]
#[ignore = "needs KVM"]
fn patched_code_is_not_held_until_it_runs_and_a_child_has_it_too() {
    let kibibytes_held = |settings, child| {
        let run = untranslated(run(settings))
            .arg("--")
            .arg(compile("unrun", &[]))
            .succeeds();
        assert_eq!(run.stdout.lines().last(), Some(child));
        let size = run.stdout.split_whitespace().next().unwrap();
        size.parse::<u64>().unwrap()
    };
    let unpatched = kibibytes_held("--profile dram --set time.clock=real", "7 original");
    let patched = kibibytes_held("--profile dram", "7 rewritten");
    assert!(patched < unpatched + 256, "{patched} against {unpatched}");
}

#[test]
#[ignore = "needs KVM"]
fn the_real_clock_rewrites_nothing_and_warns_of_nothing() {
    let real = "--profile dram --set time.clock=real";
    assert_eq!(
        untranslated(counter("--profile dram", &[], "bytes"))
            .succeeds()
            .stdout,
        "rewritten\n"
    );
    assert_eq!(counter(real, &[], "bytes").succeeds().stdout, "original\n");
    assert_eq!(
        warnings(&counter(real, &[], "generated").succeeds()),
        [""; 0]
    );
}

#[test]
#[ignore = "needs KVM"]
fn readings_that_are_missed_or_slow_get_one_warning() {
    let without_tables = ["-s", "-fno-asynchronous-unwind-tables"];
    for (flags, mode, text) in [
        (&[][..], "generated", "generated code seems to read"),
        (&[], "writable", "generated code seems to read"),
        (&without_tables, "read", "unwind-tables seems to read"),
        (&[], "cramped", "needs an exit"),
    ] {
        let warnings = warnings(&untranslated(counter("--profile dram", flags, mode)).succeeds());
        assert!(
            warnings.len() == 1 && warnings[0].contains(text),
            "{mode}: {warnings:?}"
        );
    }
}
