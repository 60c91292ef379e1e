//! The Linux guest and nested runs. Software emulation is slow, so the guests are small.

mod devices;
mod hosts;
mod kernel;
mod nested;
mod tiers;

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::Value;

use crate::common::{Call, TIERVM, run, tiervm, wait_for};

/// A run of a small Linux guest; later words override these.
fn linux(words: &str) -> Call {
    run("--guest linux --set vm.memory=128MiB --timeout 240s").words(words)
}

/// Ends a call with a script for BusyBox's shell, which has every tool built in.
fn shell(call: Call, script: &str) -> Call {
    call.words("-- busybox sh -ec").arg(script)
}

fn cached_kernel() -> PathBuf {
    tiervm("kernel path").succeeds().stdout.trim_end().into()
}

/// An initrd in cpio's `newc` format, whose init is BusyBox's shell.
fn shell_initrd() -> Vec<u8> {
    let pack = "cp \"$(command -v busybox)\" sh && echo sh | busybox cpio -o -H newc";
    Call::of("sh").arg("-c").arg(pack).succeeds().stdout_bytes
}

#[test]
#[ignore = "needs QEMU or KVM, and the guest kernel"]
fn a_program_gets_its_streams_files_and_status() {
    let input: Vec<u8> = (0..=255).cycle().take(100_003).collect();
    let script = r#"
        cat; echo "$GREETING from $(nproc)" >&2
        echo "speed 2.5" > "$TIERVM_METRICS"
        cp readable shared/copy; mkdir shared/a; mv shared/old shared/a/new
        mkfifo shared/fifo; echo piped > shared/fifo & cat shared/fifo > shared/piped; test -p shared/fifo
        echo private > /tmp/scratch
        if echo no > readable || ls /var/log || ls /etc/shadow; then exit 1; fi 2> /dev/null
        exit 7"#;
    let call = linux("--set vm.vcpus=2 --share shared --warm-on hello").env("GREETING", "hello");
    let call = call
        .file("readable", "kept")
        .file("shared/old", "moved")
        .stdin(&input);
    let ran = shell(call, script)
        .finish()
        .exited(7)
        .said("hello from 2\n");
    assert!(ran.stdout_bytes == input);
    assert_eq!(ran.figure("metrics/speed"), 2.5);
    assert!(ran.figure("measured/from_seconds") > 0.0 && ran.figure("measured/seconds") > 0.0);
    for (name, text) in [
        ("readable", "kept"),
        ("shared/copy", "kept"),
        ("shared/piped", "piped\n"),
        ("shared/a/new", "moved"),
    ] {
        assert_eq!(fs::read_to_string(ran.path(name)).unwrap(), text);
    }
}

#[test]
#[ignore = "needs QEMU or KVM, and the guest kernel"]
fn a_bzimage_and_an_initrd_give_a_console_and_power_off() {
    let call = linux("--warm-on 42nd --initrd initrd --append rdinit=/sh --kernel");
    let call = call
        .arg(cached_kernel().with_file_name("bzImage"))
        .file("initrd", shell_initrd());
    let ran = call
        .stdin("echo $((6 * 7))nd; exec -a poweroff /sh -f\n")
        .succeeds();
    assert!(ran.stdout.contains("42nd"), "{}", ran.stdout);
    assert!(ran.figure("at_warm_up/seconds") > 0.0);
    assert!(
        fs::read_to_string(ran.path("out/console.log"))
            .unwrap()
            .contains("Power down")
    );
}

#[test]
#[ignore = "needs QEMU or KVM, and the guest kernel"]
fn a_panic_ends_the_run_with_its_log() {
    let ran = shell(linux(""), "echo c > /proc/sysrq-trigger")
        .finish()
        .exited(125);
    let ran = ran
        .said("panicked (sysrq triggered crash)")
        .said("sysrq: Trigger a crash");
    assert_eq!(ran.summary()["status"], "failed");
}

#[test]
#[ignore = "needs QEMU or KVM, and the guest kernel"]
fn a_program_that_linux_kills_for_memory_ends_the_run_as_out_of_memory() {
    let ran = linux("--set vm.memory=64MiB -- busybox tail /dev/zero").finish();
    assert_eq!(ran.exited(137).summary()["status"], "out-of-memory");
}

#[test]
#[ignore = "needs QEMU or KVM, and the guest kernel"]
fn freed_memory_stops_counting_as_seen_through_ctl() {
    let script =
        "dd if=/dev/zero of=/tmp/file bs=1M count=24; rm /tmp/file; touch freed; sleep 1000";
    let running = shell(linux("--share ."), script).spawn();
    let ctl = |words| {
        tiervm("ctl --pid")
            .arg(running.id().to_string())
            .words(words)
    };
    wait_for("the guest", || running.path("freed").exists().then_some(()));
    wait_for("the memory to go", || {
        let stats: Value = serde_json::from_str(&ctl("stats").succeeds().stdout).unwrap();
        let [held, peak] = ["held_bytes", "peak_held_bytes"].map(|it| stats["vms"][0][it].as_f64());
        std::thread::sleep(Duration::from_millis(300));
        (peak.unwrap() - held.unwrap() > 20e6).then_some(())
    });
    ctl("set policy.kind=nonsense")
        .finish()
        .exited(2)
        .said("nonsense");
    ctl("stop").succeeds();
    assert_eq!(
        running.finish().exited(143).summary()["status"],
        "interrupted"
    );
}

#[test]
#[ignore = "needs QEMU or KVM, and the guest kernel"]
fn a_shared_tmp_takes_new_files_and_output_ends_with_its_reader() {
    let file = tempfile::NamedTempFile::new_in("/tmp")
        .unwrap()
        .into_temp_path();
    fs::remove_file(&file).unwrap();
    let script = r#""$0" run --guest linux --set vm.memory=128MiB --share /tmp -- \
        busybox sh -c 'echo kept > "$0"; yes; echo "yes ended with $?" >&2' "$1" | head -1"#;
    let call = Call::of("sh").args(["-c", script, TIERVM]).arg(&file);
    assert_eq!(call.succeeds().said("yes ended with 141").stdout, "y\n");
    assert_eq!(fs::read_to_string(file).unwrap(), "kept\n");
}

#[test]
#[ignore = "needs the guest kernel"]
fn mistakes_are_named_before_anything_boots() {
    for (words, status, message) in [
        ("", 2, "nothing to boot"),
        ("-- no-such-program", 127, "no-such-program"),
        ("-- ./text", 126, "chmod +x"),
        (
            "--kernel text -- true",
            2,
            "neither an x86-64 bzImage nor a vmlinux",
        ),
        (
            "--kernel /bin/true -- true",
            2,
            "neither an x86-64 bzImage nor a vmlinux",
        ),
        ("--initrd text -- true", 2, "a system of its own"),
        ("--disk text", 2, "512-byte sectors"),
        ("--disk sector --disk sector", 2, "in use"),
        ("--tap tiervm-absent -- true", 2, "ip tuntap add"),
        ("--set vm.memory=16MiB -- true", 2, "raise vm.memory"),
    ] {
        let call = linux(words).file("text", "text").file("sector", [0; 512]);
        assert!(
            !call
                .finish()
                .exited(status)
                .said(message)
                .path("out")
                .exists()
        );
    }
}

#[test]
fn a_wrong_kernel_source_is_refused_and_caches_nothing() {
    let cache = tempfile::tempdir().unwrap();
    let kernel = |words| {
        tiervm(words)
            .env("XDG_CACHE_HOME", cache.path())
            .finish()
            .exited(125)
    };
    kernel("kernel build --source absent").said("neither a Linux source tree");
    kernel("kernel path").said("tiervm kernel build");
}
