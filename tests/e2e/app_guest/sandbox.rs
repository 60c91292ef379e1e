//! A guest reaches only what it was given, and cannot hurt the VMM.

use std::fs;
use std::io::ErrorKind::WouldBlock;
use std::net::TcpListener;
use std::os::unix::net::UnixListener;

use rustix::process::Signal;

use super::{kernel_check, misbehave};
use crate::common::{Call, TIERVM, run, wait_for};

#[test]
#[ignore = "needs KVM"]
fn other_files_sockets_and_processes_are_out_of_reach() {
    let top = tempfile::tempdir().unwrap();
    let path = |name| top.path().join(name);
    for folder in ["work", "secret", "shared"] {
        fs::create_dir(path(folder)).unwrap();
    }
    for file in ["secret/key", "work/input"] {
        fs::write(path(file), "kept").unwrap();
    }
    let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
    let unix = UnixListener::bind(path("shared/socket")).unwrap();
    let port = tcp.local_addr().unwrap().port();

    let call = Call::of("env").arg("-C").arg(path("work")).arg(TIERVM);
    let call = call.words("run --share ../shared --");
    let finished = (call.arg(kernel_check("sandbox", &[])))
        .env("CLOSED_PORT", port.to_string())
        .env("TEST_PID", std::process::id().to_string())
        .succeeds();
    finished.said(&format!("--port {port}")).said("--share .");

    let read = |name| fs::read_to_string(path(name)).unwrap();
    let contents = ["secret/key", "work/input", "shared/made"].map(read);
    assert_eq!(contents, ["kept", "kept", "made"]);
    tcp.set_nonblocking(true).unwrap();
    unix.set_nonblocking(true).unwrap();
    assert_eq!(tcp.accept().unwrap_err().kind(), WouldBlock);
    assert_eq!(unix.accept().unwrap_err().kind(), WouldBlock);
}

#[test]
#[ignore = "needs KVM"]
fn a_link_beside_the_program_shows_nothing_outside_its_prefix() {
    let top = tempfile::tempdir().unwrap();
    let path = |name| top.path().join(name);
    for folder in ["tool/bin", "tool/libexec", "private"] {
        fs::create_dir_all(path(folder)).unwrap();
    }
    fs::write(path("tool/libexec/own"), "own").unwrap();
    fs::write(path("private/key"), "key").unwrap();
    fs::copy("/bin/cat", path("tool/bin/cat")).unwrap();
    std::os::unix::fs::symlink(path("private"), path("tool/lib")).unwrap();
    let call = run("--").args(["tool/bin/cat", "tool/libexec/own", "private/key"].map(path));
    assert_eq!(call.finish().exited(1).stdout, "own");
}

#[test]
#[ignore = "needs KVM"]
fn a_guest_that_shares_the_runs_folder_cannot_hold_up_its_summary() {
    let finished = run("--share . -- mkfifo out/.summary.json.part").succeeds();
    assert_eq!(finished.summary()["status"], "ok");
}

#[test]
#[ignore = "needs KVM"]
fn an_argument_that_the_guest_cannot_see_is_explained() {
    let outside = tempfile::NamedTempFile::new().unwrap();
    let call = run("-- cat").arg(outside.path());
    call.finish().exited(1).said("cannot see").said("--share");
}

#[test]
#[ignore = "needs KVM"]
fn the_hosts_tmp_shows_through_only_when_it_is_the_current_folder() {
    let own = tempfile::NamedTempFile::new_in("/tmp").unwrap();
    let copy = own.path().with_extension("copy");
    let call = Call::of("env").args(["-C", "/tmp", TIERVM, "run", "--", "cp"]);
    call.arg(own.path()).arg(&copy).succeeds();
    assert!(!copy.exists());
}

#[test]
#[ignore = "needs KVM"]
fn every_thread_is_confined_and_the_private_folder_goes_even_after_sigkill() {
    let temporary = tempfile::tempdir().unwrap();
    let script = r#"open F, ">/tmp/note" or die; open F, ">ready"; sleep 1000"#;
    let call = run("--share . -- perl -e").arg(script);
    let running = call.env("TMPDIR", temporary.path()).spawn();
    wait_for("the guest", || running.path("ready").exists().then_some(()));
    for thread in fs::read_dir(format!("/proc/{}/task", running.id())).unwrap() {
        let status = fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
        assert!(status.contains("Seccomp:\t2") && status.contains("NoNewPrivs:\t1"));
    }
    let left = || fs::read_dir(temporary.path()).unwrap().count();
    assert_eq!(left(), 1);
    running.signal(Signal::KILL);
    wait_for("the folder to go", || (left() == 0).then_some(()));
}

#[test]
#[ignore = "needs KVM"]
fn wild_pointers_and_huge_lengths_give_errors() {
    misbehave("wild_arguments").succeeds();
}

/// Set `TIERVM_FUZZ_SEEDS` for a longer search.
#[test]
#[ignore = "needs KVM"]
fn random_system_calls_never_hurt_the_vmm() {
    let program = kernel_check("fuzz", &[]);
    for seed in 0..crate::common::fuzz_seeds() {
        let machine = ["", "--profile cxl-numa --set vm.huge_pages=true"][seed as usize % 2];
        let fuzz = |words| {
            run(machine)
                .words(words)
                .arg(&program)
                .arg(seed.to_string())
        };
        let careful = fuzz("--").arg("5000").succeeds();
        assert!(careful.figure("metrics/deep_calls_that_worked") > 0.8);
        let reckless = fuzz("--timeout 1s --");
        let finished = reckless.words("5000 reckless").finish();
        let is_the_guests_own_doing = matches!(finished.status, 0 | 1 | 124 | 129..=192);
        assert!(is_the_guests_own_doing, "seed {seed}: {}", finished.stderr);
        assert!(finished.summary()["vms"][0].is_object());
    }
}
