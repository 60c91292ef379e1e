//! Threads that meet at barriers and locks.

use crate::common::{assert_near, compile, compile_from, run};

#[test]
#[ignore = "needs KVM"]
fn a_barrier_waits_for_its_slowest_thread_and_no_spin_at_it_counts_as_work() {
    let program = compile_from("vmm/measure/src/bench", "barriers", &["-fopenmp"]);
    for policy in ["passive", "active"] {
        let call = run("--set vm.visible_cpus=8 --")
            .arg(&program)
            .words("20000 40");
        let met = call.env("OMP_WAIT_POLICY", policy).succeeds();
        let ratio: f64 = met.stdout.trim().parse().unwrap();
        assert_near(policy, ratio, 1.0, 0.1);
    }
}

#[test]
#[ignore = "needs KVM"]
fn spins_with_no_system_call_end_as_they_would() {
    let spin = |how| {
        run("--")
            .arg(compile("spinning", &[]))
            .words(how)
            .succeeds()
    };
    assert_eq!(spin("lock 4 50").stdout, "200\n");
    assert_eq!(spin("patience").stdout, "100000\n");
    let ratio = |barrier| spin(barrier).stdout.trim().parse().unwrap();
    assert_near("a barrier", ratio("barrier 8 24"), 1.0, 0.1);
    // A spin that also writes counts as work, so it has only a lower bound.
    assert!(ratio("unseen 4 12") > 0.99);
}
