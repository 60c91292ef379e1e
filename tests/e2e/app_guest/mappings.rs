//! No byte of a mapped file is lost, and pages count as they do on Linux.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use super::kernel_check;
use crate::common::{Call, TIERVM, compile, fuzz_seeds, run, wait_for};

const MIB: f64 = 1_048_576.0;
const PAGE: usize = 4096;

fn stores(options: &str, case: &str, data: Vec<u8>) -> Call {
    let call = run(options)
        .words("--share . --")
        .arg(compile("stores", &[]));
    call.arg(case).file("data", data)
}

/// A VM for each command, all with the current folder shared.
fn vms(commands: &[Vec<&str>], keys: &str) -> String {
    let vm = |command| format!("[[vm]]\ncommand = {command:?}\nshare = ['.']\n{keys}\n");
    commands.iter().map(vm).collect()
}

#[test]
#[ignore = "needs KVM"]
fn write_back_keeps_the_bytes_that_the_host_has_written() {
    let running = stores("", "beside_the_host", vec![b'.'; 6 * PAGE]).spawn();
    let hear = |name| wait_for(name, || running.path(name).exists().then_some(()));
    let path = running.path("data");
    let starts = || {
        let data = fs::read_to_string(&path).unwrap();
        Vec::from_iter((0..6).map(|page| data[page * PAGE..][..3].to_owned()))
    };
    let write = |text: &[u8], at: usize| {
        let file = File::options().write(true).open(&path).unwrap();
        file.write_all_at(text, at as u64).unwrap();
    };
    hear("stored");
    (0..6).for_each(|page| write(b"h", page * PAGE + 1));
    fs::write(running.path("written"), "").unwrap();
    hear("synced");
    assert_eq!(starts()[..5], ["gh."; 5]);
    write(b"H", 5 * PAGE + 1);
    fs::write(running.path("checked"), "").unwrap();
    let _finished = running.finish().exited(0);
    assert_eq!(starts()[5], "gHx");
}

#[test]
#[ignore = "needs KVM"]
fn vms_see_each_others_stores_and_writes() {
    let program = compile("stores", &[]);
    let commands = ["first_vm", "second_vm"].map(|case| vec![program.to_str().unwrap(), case]);
    let call = run("--vms vms.toml").file("vms.toml", vms(&commands, ""));
    let finished = call.file("data", [b'.'; 2 * PAGE]).succeeds();
    let data = fs::read(finished.path("data")).unwrap();
    assert_eq!([&data[..5], &data[PAGE..][..5]], [b"a.wc.", b"abwd."]);
}

/// Two VMs and a process of the host write to one file at once.
#[test]
#[ignore = "needs KVM"]
fn random_operations_agree_with_a_model_under_tight_dram() {
    const STEPS: &str = "1000";
    let program = kernel_check("model", &[]);
    let program = program.to_str().unwrap();
    for seed in 1..=fuzz_seeds() {
        let (tier, seed) = (["compressed", "rdma"][seed as usize % 2], seed.to_string());
        let list = vms(
            &["0", "1"].map(|lane| vec![program, &seed, STEPS, lane]),
            "dram_limit = '3MiB'",
        );
        let profile =
            format!("tracker.period = '50ms'\npolicy.kind = 'lru'\n[[tier]]\nkind = '{tier}'");
        let script = r#""$0" run --out out --vms vms.toml & guests=$!
            until [ -e own.0 ] && [ -e own.1 ] || [ -e out/summary.json ]; do sleep 0.05; done
            "$1" "$2" 10000 2 && wait $guests"#;
        let call = Call::of("sh").args(["-c", script, TIERVM, program, &seed]);
        let call = call.file("vms.toml", format!("profile = 'tight.toml'\n{list}"));
        let finished = call.file("tight.toml", profile).succeeds();
        let read = |name: String| fs::read(finished.path(&name)).unwrap();
        // A model holds zeros outside its own lane.
        let mut expected = vec![0; read("common".into()).len()];
        for lane in 0..3 {
            let bytes = expected.iter_mut().zip(read(format!("common.{lane}")));
            bytes.for_each(|(all, own)| *all |= own);
            assert!(
                read(format!("own.{lane}")) == read(format!("own.{lane}.model")),
                "seed {seed}"
            );
        }
        assert!(read("common".into()) == expected, "seed {seed}");
        assert!(finished.figure("tiers/far/promotions") > 1000.0);
        assert!(finished.figure("file/refaults") > 100.0);
    }
}

/// The limit on a file's size stands in for a full disk, which only root could make.
#[test]
#[ignore = "needs KVM"]
fn stores_that_cannot_be_written_fail_the_run() {
    let script = r#"truncate -s 201G data; trap '' XFSZ; ulimit -f 134217728; exec "$@""#;
    for options in ["", "--set policy.kind=lru --set dram.capacity=4MiB"] {
        let call = Call::of("sh")
            .args(["-c", script, "sh", TIERVM, "run"])
            .words(options);
        let call = call
            .words("--set vm.memory=1GiB --out out --share . --")
            .arg(compile("stores", &[]));
        let finished = call.arg("fill").finish();
        let finished = finished.exited(125).said("data could not be written");
        assert_eq!(finished.summary()["vms"][0]["status"], "failed");
    }
}

#[test]
#[ignore = "needs KVM"]
fn a_file_counts_once_however_many_processes_map_or_read_it() {
    let finished = stores("", "readers", vec![1; 16 << 20]).succeeds();
    let peak = finished.figure("peak_held_bytes") / MIB;
    assert!((16.0..19.0).contains(&peak), "{peak} MiB");
}

#[test]
#[ignore = "needs KVM"]
fn a_sparse_table_has_the_peak_of_its_written_pages() {
    let peak = stores("", "sparse", Vec::new())
        .succeeds()
        .figure("anon/peak_held_bytes")
        / MIB;
    assert!((4.0..4.5).contains(&peak), "{peak} MiB");
}

#[test]
#[ignore = "needs KVM"]
fn pages_that_will_be_needed_are_read_ahead_of_their_touch() {
    let options =
        "--profile linux-rdma --set tier.far.read_latency=2ms --set storage.read_latency=2ms";
    let finished = stores(options, "will_need", vec![0; 1 << 20]).succeeds();
    let times = finished
        .stdout
        .lines()
        .filter_map(|line| line.split_once(' '));
    let times = Vec::from_iter(times.map(|it| [it.0, it.1].map(|ms| ms.parse::<u32>().unwrap())));
    assert_eq!(times.len(), 3);
    for [without, with] in times {
        assert!(without >= 60 && with * 4 < without, "{}", finished.stdout);
    }
}

#[test]
#[ignore = "needs KVM"]
fn a_program_can_drop_the_page_cache_and_bypass_it() {
    let finished = stores("", "drop_and_bypass", vec![1; 16 << 20]).succeeds();
    assert_eq!(finished.figure("file/refaults"), 256.0);
    assert!(finished.figure("peak_held_bytes") < 5.0 * MIB);
}

#[test]
#[ignore = "needs KVM"]
fn a_file_that_is_advised_to_be_sequential_is_read_ahead() {
    let finished = stores("", "in_order", vec![1; 1 << 20]).succeeds();
    assert_eq!(finished.figure("file/refaults"), 1.0 + 64.0);
}

#[test]
#[ignore = "needs KVM"]
fn what_is_accepted_and_ignored_is_named() {
    let finished = stores("", "ignored", vec![1; PAGE]).succeeds();
    (finished.said("ignores MAP_GROWSDOWN")).said("ignores MADV_SEQUENTIAL");
}
