use std::path::Path;

use super::{all_succeed, number, phases};
use crate::common::{Call, fuzz_seeds, in_repository, wait_for};

const GREETS: &str = r#"echo $$ > pid; read hello; echo '{"version": 1}'; read scan; "#;

fn external(command: &[&str]) -> Call {
    let profile = format!(
        "dram.capacity = '12MiB'\ntracker.period = '100ms'\ntier = [{{ kind = 'rdma' }}]\n\
         policy = {{ kind = 'external', command = {command:?}, timeout = '5s' }}"
    );
    phases(
        "--profile external.toml",
        "--size 16MiB --duration 1s --verify",
    )
    .file("external.toml", profile)
}

fn shell(script: &str) -> Call {
    external(&["sh", "-c", &format!("{GREETS}{script}")])
}

#[test]
#[ignore = "needs KVM"]
fn the_example_moves_idle_pages_and_shows_its_state() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/idle_policy.py");
    let run = external(&["python3", example]).succeeds();
    assert!(
        run.timeline()
            .iter()
            .any(|scan| number(scan, "tiers/far/pages") > 3000.0)
    );
    assert!(run.figure("policy/min_age") >= 1.0);
}

#[test]
#[ignore = "needs KVM"]
fn a_policy_that_dies_or_talks_nonsense_costs_a_warning_and_no_page() {
    let [died, garbled, lost, unmapped, endless] = all_succeed([
        shell("kill -9 $$"),
        shell("echo demote please; cat"),
        shell(r#"echo '{"actions": [{"do": "demote", "to": ["disk"]}]}'; cat"#),
        shell(r#"echo '{"actions": [{"do": "move", "to": "far", "pages": [1]}]}'; cat"#),
        shell("exec cat /dev/zero"),
    ]);
    died.said("because it ended");
    garbled.said("\"demote please\" is no answer");
    lost.said("a tier \"disk\", and there is none");
    unmapped.said("not byte-addressable");
    endless.said("a line of over 64MiB");
}

/// Sends all of DRAM far, arms it, and checks what each tick then says.
const SECOND_VERSION: &str = r#"
import json, sys
assert 2 in json.loads(input())["versions"]
print(json.dumps({"version": 2, "tick_seconds": 0.1, "census": True}), flush=True)
faulted = set()
for line in sys.stdin:
    tick, actions = json.loads(line), []
    if tick["type"] == "tick":
        assert tick["dram"]["latency_ns"] >= 110 and tick["tiers"]["far"]["latency_ns"] >= 250
        faulted.update(fault["page"] for fault in tick["hint_faults"])
        near = [p for first, n in tick["pages"]["dram"] for p in range(first, first + n)]
        actions = [{"do": "move", "to": "far", "pages": near + [2**32 - 1]},
                   {"do": "split", "pages": [0, 2**32 - 1]}, {"do": "arm_hints"}]
    print(json.dumps({"actions": actions, "state": {"faulted": len(faulted)}}), flush=True)
"#;

#[test]
#[ignore = "needs KVM"]
fn the_second_version_moves_named_pages_at_a_cost_and_hears_of_hint_faults() {
    let options = "--profile cxl --set dram.capacity=100% --set policy.kind=external \
                   --set policy.command=['python3','policy.py']";
    let call = phases(options, "--size 16MiB --hot 25% --duration 2s --verify");
    let run = call.file("policy.py", SECOND_VERSION).succeeds();
    run.lacked_nothing();
    let moved = run.figure("tiers/far/demotions");
    assert!(moved >= 4096.0 && run.figure("tiers/far/bytes_written") >= moved * 4096.0);
    assert!(run.figure("tiers/far/injected_seconds") >= moved * 1e-6);
    assert!(run.figure("policy/faulted") >= 1024.0);
}

#[test]
#[ignore = "needs KVM"]
fn a_policy_that_hangs_neither_holds_the_guest_nor_outlives_it() {
    let run = shell("exec sleep 1000").succeeds();
    let pid = std::fs::read_to_string(run.path("pid")).unwrap();
    let program = Path::new("/proc").join(pid.trim()).join("exe");
    wait_for("the policy's end", || program.read_link().err());
}

#[test]
#[ignore = "needs KVM"]
fn a_policy_that_cannot_start_or_does_not_greet_stops_the_run() {
    external(&["./no-such-policy"])
        .finish()
        .exited(2)
        .said("cannot be started");
    external(&["sh", "-c", r#"read hello; echo '{"version": 3}'"#])
        .finish()
        .exited(2)
        .said(r#"not {"version":1}"#);
    for (wish, message) in [
        (r#""tick_seconds": 1e300"#, "from 0.01"),
        (r#""sensus": true"#, "sensus"),
    ] {
        let script = format!(r#"read hello; echo '{{"version": 2, {wish}}}'"#);
        external(&["sh", "-c", &script])
            .finish()
            .exited(2)
            .said(message);
    }
    external(&["sleep", "1000"])
        .finish()
        .exited(2)
        .said("no answer in 5s");
}

#[test]
#[ignore = "needs KVM"]
fn wild_answers_of_the_second_version_lose_no_page() {
    let policy = in_repository("tests/programs/wild_policy.py");
    for seed in 0..fuzz_seeds() {
        let profile = format!(
            "vm.huge_pages = {}\ndram.capacity = '8MiB'\ntracker.period = '50ms'\n\
             tier = [{{ name = 'a', kind = 'cxl', capacity = '4MiB' }}, \
             {{ name = 'b', kind = 'nvm', capacity = '4MiB' }}, \
             {{ name = 'c', kind = 'compressed', capacity = '2MiB' }}, {{ name = 'd', kind = 'rdma' }}]\n\
             policy = {{ kind = 'external', command = ['python3', {policy:?}, '{seed}'] }}",
            seed % 2 == 1
        );
        let call = phases(
            "--profile wild.toml",
            "--size 12MiB --duration 300ms --verify",
        );
        let run = call.file("wild.toml", profile).succeeds();
        assert!(
            run.summary()["vms"][0]["policy"]["failed"].is_null(),
            "{}",
            run.stderr
        );
        assert!(run.figure("policy/answers") > 0.0);
    }
}
