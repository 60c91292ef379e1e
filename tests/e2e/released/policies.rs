//! Policies written for the release: external ones, and the example in "Writing a policy".

#[rustfmt::skip]
#[path = "v1/idle.rs"]
mod idle;

use std::fs;
use std::time::Duration;

use serde_json::Value;
use tiervm_policies::{Action, Context, Scan, Status, TierInfo};
use tiervm_settings::Settings;
use tiervm_units::{Age, TierId};

use super::assert_keeps_fields;
use crate::common::{Call, run};

/// The greeting and the first scan, with lists cut to their first item.
const QUESTIONS: &str = include_str!("v1/questions.jsonl");

/// A run whose policy is this shell script.
fn external(tiers: &str, script: &str) -> Call {
    let profile = format!(
        "tracker.period = '100ms'\ntier = [{tiers}]\n\
         policy = {{ kind = 'external', command = ['sh', '-c', {script:?}], timeout = '1min' }}"
    );
    run("--profile external.toml --workload phases --")
        .words("--size 16MiB --pattern steady --pause 10ms --duration 2s --verify")
        .file("external.toml", profile)
}

#[test]
#[ignore = "needs KVM"]
fn the_external_example_moves_pages_and_is_told_what_it_was() {
    let run = external("{ kind = 'rdma' }", "tee asked | python3 policy.py")
        .file("policy.py", include_str!("v1/external_policy.py"))
        .succeeds();
    run.lacked_nothing();
    assert!(run.figure("tiers/far/demotions") > 3000.0);
    assert!(run.figure("policy/min_age") >= 1.0);

    let asked = fs::read_to_string(run.path("asked")).unwrap();
    let mut asked = asked.lines();
    for released in QUESTIONS.lines() {
        let [released, now]: [Value; 2] =
            [released, asked.next().unwrap()].map(|line| serde_json::from_str(line).unwrap());
        assert_keeps_fields("question", &released, Some(&now));
        assert_eq!(now["type"], released["type"]);
    }
}

#[test]
#[ignore = "needs KVM"]
fn every_action_of_the_first_protocol_is_accepted() {
    let tiers = "{ name = 'near', kind = 'cxl' }, { kind = 'rdma' }";
    let script = r#"read hello; echo '{"version": 1}'; while read scan; do cat answer; done"#;
    let run = external(tiers, script)
        .file("answer", include_str!("v1/every_action.json"))
        .succeeds();
    run.lacked_nothing();
    assert_eq!(run.figure("policy/answered"), 1.0);
    assert!(run.figure("tiers/near/demotions") > 0.0 && run.figure("tiers/far/demotions") > 0.0);
}

#[test]
fn the_guides_policy_demotes_pages_of_its_age() {
    let tier = TierInfo {
        id: TierId(0),
        name: "far".into(),
        kind: "rdma",
        byte_addressable: false,
        read_latency: Duration::from_micros(9),
        cost_per_byte: 0.5,
    };
    let context = Context {
        tiers: vec![tier],
        ..Context::default()
    };
    let mut keys = Settings::of(&[("age", "3")]);
    let mut policy = idle::build(&mut keys, &context).unwrap();
    keys.finish().unwrap();

    let actions = policy.on_scan(&Scan::default(), &Status::default());
    let [Action::Demote(demotion)] = actions[..] else {
        panic!("{actions:?}");
    };
    assert_eq!((demotion.min_age, demotion.pages), (Age(3), u64::MAX));
    assert!(demotion.to.contains(TierId(0)));
}
