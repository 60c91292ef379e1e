//! Files' times follow the guest's clock in the guest, and the host's on the host.

use std::fs;
use std::time::{Duration, SystemTime};

use super::kernel_check;
use crate::common::{Call, run, wait_for};

#[test]
#[ignore = "needs KVM"]
fn times_agree_with_the_clock_whether_it_is_behind_or_ahead() {
    let program = kernel_check("times", &[]);
    let native = Call::of(&program).succeeds();
    for nap in ["0", "20"] {
        let began = SystemTime::now() - Duration::from_secs(1);
        let call = run("--share . --").arg(&program);
        let finished = call.env("NAP", nap).succeeds();
        assert_eq!(finished.stdout, native.stdout);
        let on_host = |name| finished.path(name).metadata().unwrap().modified().unwrap();
        for name in ["file", "folder", "set"] {
            assert!((began..SystemTime::now()).contains(&on_host(name)));
        }
        assert_eq!(on_host("set"), on_host("file"));
    }
}

#[test]
#[ignore = "needs KVM"]
fn make_sees_no_skew_and_notices_what_the_host_changes() {
    let script = "make -s; sleep 600; touch source; make -s; make -s
        touch waiting; until [ -e done ]; do sleep 1; done; make -s; make -s";
    let call = run("--share . -- sh -c").arg(script).file("source", "");
    let rule = "target: source\n\techo made; touch target\n";
    let running = call.file("Makefile", rule).spawn();
    wait_for("the guest", || running.path("waiting").metadata().ok());
    fs::write(running.path("source"), "changed").unwrap();
    fs::write(running.path("done"), "").unwrap();
    let finished = running.finish().exited(0);
    assert_eq!(finished.stdout, "made\n".repeat(3));
    assert!(!finished.stderr.contains("make:"), "{}", finished.stderr);
}
