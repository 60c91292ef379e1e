//! The same checks of the kernel pass on the host's Linux and in the guest, while its pages move.

use std::fs;

use super::kernel_check;
use crate::common::{Call, Finished, free_port, run};

const TIGHT: &str = "--set tier.far.kind=compressed --set policy.kind=lru --set dram.capacity=4MiB";

fn passes_as_on_linux(name: &str, options: &str) -> Finished {
    let (program, port) = (kernel_check(name, &[]), free_port().to_string());
    let native = Call::of(&program).env("PORT", &port).succeeds();
    let guest = run(options).args(["--share", ".", "--port", &port, "--"]);
    let guest = guest.arg(program).env("PORT", &port).succeeds();
    assert_eq!(guest.stdout, native.stdout);
    guest.lacked_nothing();
    guest
}

#[test]
#[ignore = "needs KVM"]
fn memory() {
    let finished = passes_as_on_linux("memory", TIGHT);
    // It reserves 4 TiB.
    assert!(finished.figure("peak_held_bytes") < 32e6);
}

#[test]
#[ignore = "needs KVM"]
fn files() {
    for options in ["", TIGHT] {
        let finished = passes_as_on_linux("files", options);
        let read = |name| fs::read(finished.path(name)).unwrap();
        assert!(read("cached") == read("model"), "a mapped store was lost");
    }
}

#[test]
#[ignore = "needs KVM"]
fn mappings() {
    passes_as_on_linux("mappings", "");
}

#[test]
#[ignore = "needs KVM"]
fn threads() {
    for options in [TIGHT, "--set time.clock=real"] {
        passes_as_on_linux("threads", options);
    }
}

#[test]
#[ignore = "needs KVM"]
fn processes() {
    for options in [TIGHT, "--set time.clock=real"] {
        passes_as_on_linux("processes", options);
    }
}

#[test]
#[ignore = "needs KVM"]
fn ports() {
    passes_as_on_linux("ports", "");
}

#[test]
#[ignore = "needs KVM"]
fn sharing() {
    passes_as_on_linux("sharing", TIGHT);
}

#[test]
#[ignore = "needs KVM"]
fn corners() {
    passes_as_on_linux("corners", TIGHT);
}

#[test]
#[ignore = "needs KVM"]
fn signals() {
    passes_as_on_linux("signals", TIGHT);
}

#[test]
#[ignore = "needs KVM"]
fn events() {
    for options in [TIGHT, "--set time.clock=real"] {
        passes_as_on_linux("events", options);
    }
}

#[test]
#[ignore = "needs KVM"]
fn frequent_calls_keep_their_results_signals_and_unwinding() {
    let program = crate::common::compile("calls", &["-fexceptions"]);
    assert_eq!(crate::common::Call::of(&program).succeeds().stdout, "ok\n");
    assert_eq!(
        crate::common::run("--").arg(&program).succeeds().stdout,
        "ok\n"
    );
}
