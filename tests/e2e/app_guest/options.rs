//! A flag or an option works, or the run says that it does not.

use super::kernel_check;
use crate::common::{Call, run};

#[test]
#[ignore = "needs KVM"]
fn options_work_or_the_run_names_them() {
    let program = kernel_check("options", &[]);
    let call = || run("--set vm.visible_cpus=4 --share . --").arg(&program);
    let finished = call().succeeds();
    assert_eq!(finished.stdout, Call::of(&program).succeeds().stdout);
    finished.lacked_nothing();
    let summary = call().env("IGNORED", "").succeeds().summary();
    for subject in [
        "CPU affinity",
        "RLIMIT_AS",
        "real-time",
        "O_ASYNC",
        "SO_RCVLOWAT",
        "set-user-id",
        "personalities",
        "SIGSTOP",
    ] {
        let warnings = summary["warnings"].to_string();
        assert!(warnings.contains(subject), "{subject}: {warnings}");
    }
}
