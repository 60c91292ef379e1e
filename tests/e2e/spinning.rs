//! Threads that meet at barriers and locks.

use crate::common::{compile, compile_from, run};

#[test]
#[ignore = "needs KVM"]
fn a_barrier_waits_for_its_slowest_thread_and_no_spin_at_it_counts_as_work() {
    let program = compile_from("vmm/cli/src/measure/bench", "barriers", &["-fopenmp"]);
    for policy in ["passive", "active"] {
        let call = run("--set vm.visible_cpus=8 --")
            .arg(&program)
            .words("45000 300");
        let met = call.env("OMP_WAIT_POLICY", policy).succeeds();
        let ratio: f64 = met.stdout.trim().parse().unwrap();
        // Without the wait it would be 0.34.
        assert!(ratio > 0.55, "{policy}: {ratio}");
        assert!(!met.stderr.contains("spinning"), "{}", met.stderr);
    }
}

#[test]
#[ignore = "needs KVM"]
fn spins_with_no_system_call_end_as_they_would_and_an_unseen_one_is_warned_of() {
    let spin = |how| {
        run("--")
            .arg(compile("spinning", &[]))
            .words(how)
            .succeeds()
    };
    assert_eq!(spin("lock 4 200").stdout, "800\n");
    assert_eq!(spin("patience").stdout, "100000\n");
    let seen = spin("barrier 8 100");
    assert!(seen.figure("time/idle_seconds") < seen.figure("seconds"));
    assert!(!seen.stderr.contains("spinning"), "{}", seen.stderr);
    spin("unseen 8 50").said("spinning for each other");
}
