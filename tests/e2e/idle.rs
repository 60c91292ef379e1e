//! Skipping idle time.

use std::time::{Duration, Instant};

use crate::common::{Call, TIERVM, free_port, run};

#[test]
#[ignore = "needs KVM"]
fn a_days_sleep_has_every_scan_and_its_memory_counts_for_all_of_it() {
    let script = "$held = 'x' x $ARGV[0]; sleep 86400; undef $held; print time - $^T";
    let slept = run("--set tracker.period=1h -- perl -e")
        .arg(script)
        .arg("30000000")
        .succeeds();
    assert!((86_400..86_500).contains(&slept.stdout.parse().unwrap()));
    assert_eq!(slept.figure("scans"), 24.0);
    assert!(slept.figure("measured/usage/held_bytes") > 30e6);
}

#[test]
#[ignore = "needs KVM"]
fn a_policy_does_the_same_whether_or_not_idle_time_is_skipped() {
    let far_pages = |skips| {
        let done = run(&format!(
            "--profile google-zswap --set time.skip_idle={skips} --set time.scale=1200 \
             --set policy.warmup=0 --workload phases -- --size 16MiB --pattern steady \
             --pause 20ms --duration 3s"
        ))
        .succeeds();
        done.figure("tiers/far/demotions")
    };
    let (skipped, waited) = (far_pages(true), far_pages(false));
    assert!(
        waited > 1000.0 && (skipped / waited - 1.0).abs() < 0.02,
        "{skipped} {waited}"
    );
}

/// The guest would give up at once if its timeout were skipped to.
#[test]
#[ignore = "needs KVM"]
fn nothing_is_skipped_while_input_may_come() {
    let line = r#"(sleep 2; echo late) | "$0" run -q -- bash -c 'read -t 3000 word; echo $word'"#;
    let waited = Call::of("sh").arg("-c").arg(line).arg(TIERVM).succeeds();
    assert_eq!(waited.stdout, "late\n");
}

#[test]
#[ignore = "needs KVM"]
fn nothing_is_skipped_with_a_port_open_or_when_the_profile_says_so() {
    for options in [
        &format!("--port {}", free_port()),
        "--set time.skip_idle=false",
    ] {
        let began = Instant::now();
        run(&format!("{options} -- sleep 2.5")).succeeds();
        assert!(began.elapsed() > Duration::from_millis(2400), "{options}");
    }
}
