//! `ctl` and the socket behind it.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde_json::Value;

use super::{SWAPPING, json, start_endless};
use crate::common::{Call, Running, tiervm, wait_for};

fn ctl(running: &Running, words: &str) -> Call {
    tiervm("ctl --pid")
        .arg(running.id().to_string())
        .words(words)
}

fn stats(running: &Running) -> Value {
    json(&ctl(running, "stats").succeeds().stdout)["vms"][0].take()
}

fn seconds(running: &Running) -> f64 {
    stats(running)["seconds"].as_f64().unwrap()
}

#[test]
fn without_a_run_or_a_terminal_there_is_a_message() {
    let no_run = tiervm("ctl stats --pid").arg(std::process::id().to_string());
    no_run.finish().exited(2).said("found no run");
    tiervm("top").finish().exited(2).said("needs a terminal");
}

#[test]
#[ignore = "needs KVM"]
fn dram_does_not_become_a_cache_during_a_run() {
    let running = start_endless("--profile cxl");
    let changed = ctl(&running, "set policy.kind=memory-mode").finish();
    changed.exited(2).said("start another run");
}

#[test]
#[ignore = "needs KVM"]
fn a_run_can_be_steered() {
    let running = start_endless(SWAPPING);
    assert_eq!(stats(&running)["tiers"]["far"]["pages"], 0);
    assert_eq!(
        ctl(&running, "reclaim 4MiB").succeeds().stdout,
        "reclaimed 4.00 MiB\n"
    );
    let after = stats(&running);
    let gone = [
        &after["tiers"]["far"]["demotions"],
        &after["file"]["dropped"],
    ];
    assert_eq!(
        gone.iter().filter_map(|pages| pages.as_u64()).sum::<u64>(),
        1024
    );
    assert!(
        ctl(&running, "pressure")
            .succeeds()
            .stdout
            .starts_with("some avg10=")
    );

    ctl(&running, "set dram.capacity=1G")
        .finish()
        .exited(2)
        .said("only policy.KEY");
    ctl(&running, "set policy.kind=google policy.percentil=1")
        .finish()
        .exited(2)
        .said("`percentile`");
    ctl(
        &running,
        "set policy.kind=google policy.warmup=0s policy.period=50ms",
    )
    .succeeds();
    wait_for("the new policy to move cold pages", || {
        (stats(&running)["tiers"]["far"]["pages"].as_u64()? > 2048).then_some(())
    });

    ctl(&running, "pause").succeeds();
    let paused_at = wait_for("the clock to stand still", || {
        let before = seconds(&running);
        std::thread::sleep(Duration::from_millis(300));
        (seconds(&running) == before).then_some(before)
    });
    ctl(&running, "resume").succeeds();
    wait_for("the clock to go on", || {
        (seconds(&running) > paused_at).then_some(())
    });

    ctl(&running, "stop --vm other")
        .finish()
        .exited(2)
        .said("no VM named");
    ctl(&running, "stop").succeeds();
    let summary = running.finish().exited(143).summary();
    assert_eq!(summary["status"], "interrupted");
    assert_eq!(summary["profile"]["policy"]["kind"], "lru");
    let changes = summary["changes"].as_array().unwrap().iter();
    let commands: Vec<&Value> = changes.map(|change| &change["command"]).collect();
    assert_eq!(commands, ["reclaim", "set", "pause", "resume", "stop"]);
}

#[test]
#[ignore = "needs KVM"]
fn the_socket_is_its_owners_and_outlasts_bad_clients() {
    let running = start_endless("");
    let list = ctl(&running, "list").succeeds().stdout;
    let socket = list
        .split_whitespace()
        .find(|word| word.starts_with("/proc/"))
        .unwrap();
    assert_eq!(
        std::fs::metadata(socket).unwrap().permissions().mode() & 0o777,
        0o600
    );

    let ask = |line: &[u8]| {
        let (mut stream, mut reply) = (UnixStream::connect(socket).unwrap(), String::new());
        stream.write_all(line).unwrap();
        stream.read_to_string(&mut reply).unwrap();
        json(&reply)
    };
    drop(UnixStream::connect(socket).unwrap());
    assert!(ask(b"\xff\n")["error"].is_string());
    assert!(ask(b"{\"version\": 2, \"command\": \"stop\"}\n")["error"].is_string());
    let reply = ask(b"{\"version\": 1, \"command\": \"stats\"}\n");
    assert!(reply["version"] == 1 && reply["vms"][0]["status"].is_null());
}
