use std::path::Path;

use super::{number, phases};
use crate::common::{Call, Finished, SMALL_CACHES, fuzz_seeds, in_repository, run, wait_for};

const GREETS: &str = r#"echo $$ > pid; read hello; echo '{"version": 1}'; read scan; "#;

fn profile(command: &[&str], timeout: &str) -> String {
    format!(
        "dram.capacity = '12MiB'\ntracker.period = '100ms'\ntier = [{{ kind = 'rdma' }}]\n\
         policy = {{ kind = 'external', command = {command:?}, timeout = '{timeout}' }}"
    )
}

fn external(command: &[&str]) -> Call {
    phases(
        "--profile external.toml",
        "--size 16MiB --duration 1s --verify",
    )
    .file("external.toml", profile(command, "5s"))
}

#[track_caller]
fn fails_for(cause: &str, ran: Finished) -> Finished {
    let ran = ran.exited(125).said(cause);
    let summary = ran.summary();
    assert_eq!(summary["status"], "failed");
    assert!(summary["error"].as_str().unwrap().contains(cause));
    for vm in summary["vms"].as_array().unwrap() {
        for figure in [
            "slowdown",
            "slowdown_low",
            "slowdown_high",
            "thread_slowdown",
        ] {
            assert!(vm[figure].is_null() && vm["measured"][figure].is_null());
        }
    }
    assert!(!ran.stderr.contains("Slowdown"), "{}", ran.stderr);
    ran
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
fn a_policy_that_dies_or_talks_nonsense_fails_the_run_with_the_cause() {
    let cases = [
        ("kill -9 $$", "it ended with signal: 9"),
        ("exit 0", "it ended with exit status: 0"),
        ("exec sleep 1000 >&-", "it closed its input or output"),
        ("echo demote please; cat", "\"demote please\" is no answer"),
        (
            r#"echo '{"actions": [{"do": "demote", "to": ["disk"]}]}'; cat"#,
            "a tier \"disk\", and there is none",
        ),
        (
            r#"echo '{"actions": [{"do": "move", "to": "far", "pages": [1]}]}'; cat"#,
            "not byte-addressable",
        ),
        ("exec cat /dev/zero", "a line of over 64MiB"),
    ];
    for (running, cause) in cases.map(|(script, cause)| (shell(script).spawn(), cause)) {
        fails_for(cause, running.finish());
    }
}

#[test]
#[ignore = "needs KVM"]
fn a_policy_that_dies_before_it_is_asked_fails_every_vm() {
    let vms = r#"
        [[vm]]
        name = "mine"
        command = ["sleep", "1000"]
        policy = { kind = "external", command = ["sh", "policy.sh"] }
        [[vm]]
        command = ["sleep", "1000"]"#;
    let ran =
        run("--profile cxl --set time.skip_idle=false --set tracker.period=1h --vms vms.toml")
            .file("vms.toml", vms)
            .file("policy.sh", r#"read hello; echo '{"version": 1}'; exit 3"#)
            .finish();
    let ran = fails_for("mine: the external policy \"sh\" failed", ran).said("status: 3");
    assert_eq!(ran.summary()["vms"][1]["status"], "failed");
}

#[test]
#[ignore = "needs KVM"]
fn a_policy_that_falls_behind_the_real_clock_gets_a_warning() {
    let waits =
        "until [ -e done ]; do sleep 0.05; done; echo {}; while read scan; do echo {}; done";
    let ran = run("--profile external.toml --set time.clock=real --share . -- sh -c")
        .arg("sleep 1; : > done")
        .file(
            "external.toml",
            profile(&["sh", "-c", &format!("{GREETS}{waits}")], "1min"),
        );
    ran.succeeds().said("answered too slowly to be sent");
}

#[test]
#[ignore = "needs KVM"]
fn a_policy_that_was_never_consulted_gets_a_warning() {
    let unasked = "--set policy.kind=external --set policy.command=['sh','policy']";
    for (keys, kind) in [("", "google"), (unasked, "external")] {
        let call = run("--profile google-zswap --set time.scale=1")
            .words(keys)
            .words("-- true");
        let ran = call.file("policy", GREETS).succeeds();
        ran.said(&format!("warning: the policy `{kind}` decided nothing"));
    }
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
fn whatever_is_done_for_a_policy_or_against_its_wish_is_said() {
    let greets = |greeting: &str, answer: &str| {
        let script = format!("read it; echo '{greeting}'; while read it; do echo '{answer}'; done");
        external(&["sh", "-c", &script])
    };
    let second = greets(r#"{"version": 2}"#, "{}");
    second.succeeds().said("`lru` evicted for it");
    let third = greets(r#"{"version": 3}"#, "{}").finish();
    assert_eq!(third.summary()["vms"][0]["status"], "out-of-memory");

    let all_far = r#"{"version": 3, "orders": {"place": [{"to": ["far"]}]}}"#;
    let limit =
        r#"{"actions": [{"do": "limit_dram", "pages": 256}, {"do": "warn", "text": "Hm"}]}"#;
    let options = "--set tier.far.kind=cxl --set tier.far.capacity=8MiB --set tracker.period=1ms";
    let script = format!("read it; echo '{all_far}'; while read it; do echo '{limit}'; done");
    let ran = phases(
        &format!("--profile external.toml {options}"),
        "--size 10MiB --duration 10ms",
    );
    let ran = ran.file("external.toml", profile(&["sh", "-c", &script], "1min"));
    let ran = ran.succeeds().said("where there was no room");
    ran.said("that was lifted").said("policy says: Hm");
}

/// Keeps the ticks, and with a site as its argument sends that site's pages far.
const BY_SITE: &str = r#"
import json, sys
input()
place = [{"site": site, "to": ["far"]} for site in sys.argv[1:]]
print(json.dumps({"version": 3, "tick_seconds": 0.05, "sites": True, "sample_period": 50,
                  "orders": {"census": True, "place": place}}), flush=True)
state, sampled = {}, set()
for line in sys.stdin:
    tick = json.loads(line)
    sampled.update(sample["site"] for sample in tick["samples"])
    pages, site = max((sum(n for _, n in runs), site) for site, runs in tick["sites"].items())
    if pages >= state.get("pages", 0):
        state = {"pages": pages, "site": site, "is_sampled": site in sampled}
    print(json.dumps({"state": state}), flush=True)
"#;

#[test]
#[ignore = "needs KVM"]
fn a_site_that_one_run_has_named_is_placed_by_the_next() {
    let under = |argument: &str| {
        let options = format!(
            "--profile cxl --set dram.capacity=100% --set policy.kind=external \
             --set policy.command=['python3','policy.py',{argument}] {SMALL_CACHES}"
        );
        let call = phases(&options, "--size 16MiB --duration 200ms");
        call.file("policy.py", BY_SITE).succeeds()
    };
    let first = under("");
    let state = &first.summary()["vms"][0]["policy"];
    assert!(state["is_sampled"] == true && first.figure("tiers/far/peak_pages") == 0.0);
    let second = under(&state["site"].to_string());
    second.lacked_nothing();
    assert!(first.figure("policy/pages") >= 4096.0);
    assert_eq!(
        second.figure("tiers/far/peak_pages"),
        first.figure("policy/pages")
    );
}

/// Probes every eighth frame for a while, and then twice pages out whatever is idle.
const PROBING: &str = r#"
import json, sys
input()
print(json.dumps({"version": 3, "tick_seconds": 0.05, "probes": True, "faults": True,
                  "orders": {"on_fault": {"before_ns": 50000}}}), flush=True)
state = {"faults": 0}
for nth, line in enumerate(sys.stdin):
    tick = json.loads(line)
    frames, actions = tick["frames"]["dram"], []
    state["faults"] += len(tick["faults"])
    if nth == 3:
        actions = [{"do": "probe", "in": "dram", "at": list(range(0, frames, 8))}]
    if nth == 4:
        state["accessed"] = 8 * sum(tick["accessed"])
    if nth in (4, 5):
        actions = [{"do": "sweep", "ranges": tick["used"], "to": ["far"], "only": "idle", "kind": "anon"}]
    if nth in (5, 6):
        state[f"swept_{nth}"] = sum(swept["pages"] for swept in tick["swept"])
    print(json.dumps({"actions": actions, "state": state}), flush=True)
"#;

#[test]
#[ignore = "needs KVM"]
fn the_third_version_probes_sweeps_and_prices_its_faults() {
    let options = "--set tier.far.kind=rdma --set policy.kind=external \
                   --set policy.command=['python3','policy.py']";
    let call = phases(options, "--size 16MiB --hot 25% --duration 500ms --verify");
    let run = call.file("policy.py", PROBING).succeeds();
    run.lacked_nothing();
    let [accessed, first, second] =
        ["accessed", "swept_5", "swept_6"].map(|it| run.figure(&format!("policy/{it}")));
    assert!((1000.0..1100.0).contains(&accessed), "{accessed}");
    // Only the probed pages were marked before the first sweep.
    assert!((384.0..430.0).contains(&first), "{first}");
    assert!((3072.0..3400.0).contains(&(first + second)), "{second}");
    assert!(run.figure("policy/faults") > 0.0);
    assert!(run.figure("tiers/far/injected_seconds") > 3072.0 * 50e-6);
}

#[test]
#[ignore = "needs KVM"]
fn a_policy_that_hangs_fails_a_run_that_is_shorter_than_its_timeout_and_is_killed() {
    let run = fails_for("no answer in 5s", shell("exec sleep 1000").finish());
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
    external(&["sh", "-c", r#"read hello; echo '{"version": 4}'"#])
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
fn wild_answers_lose_no_page() {
    let policy = in_repository("tests/programs/wild_policy.py");
    for (seed, version) in (0..fuzz_seeds()).flat_map(|seed| [(seed, 2), (seed, 3)]) {
        let profile = format!(
            "vm.huge_pages = {}\ndram.capacity = '8MiB'\ntracker.period = '50ms'\n\
             tier = [{{ name = 'a', kind = 'cxl', capacity = '4MiB' }}, \
             {{ name = 'b', kind = 'nvm', capacity = '4MiB' }}, \
             {{ name = 'c', kind = 'compressed', capacity = '2MiB' }}, {{ name = 'd', kind = 'rdma' }}]\n\
             policy = {{ kind = 'external', command = ['python3', {policy:?}, '{seed}', '{version}'] }}",
            seed % 2 == 1
        );
        let call = phases(
            "--profile wild.toml",
            "--size 12MiB --duration 300ms --verify",
        );
        let run = call.file("wild.toml", profile).succeeds();
        assert!(run.figure("policy/answers") > 0.0);
    }
}
