//! The same run gives the same summary, whatever the host is and does.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::Value;

use crate::common::{Call, Finished, TIERVM, in_repository, run};

const SEEDED: &str = "--set time.deterministic=true";
const SQL: &str = "create table t(a, b);
    with recursive c(x) as (select 1 union all select x + 1 from c where x < 6000)
    insert into t select x * 7919 % 100003, printf('%0500d', x) from c;
    create index i on t(a);
    select sum(length(b)) from t where a > 5;";
const KV: &str = "--workload kv -- --size 4MiB --threads 1 --warmup 2ms --duration 5ms";
const PERL: &str = "$h{$_} = rand for 1 .. 10000; print join(' ', (%h)[0 .. 5], $$, time)";
const XZ: &str = "xz -T4 -0 --block-size=70000 -c text";
const SERVER_AND_CLIENT: &str = r#"
    [[vm]]
    name = "server"
    command = ["memcached", "-u", "nobody", "-t", "2", "-l", "127.0.0.1"]
    [[vm]]
    name = "load"
    client = true
    command = ["memcslap", "-s", "127.0.0.1:11211", "-t", "get", "-c", "2", "-e", "300"]"#;
const POLICIES: [&str; 3] = [
    "--profile hermit-rdma",
    "--profile tmo-ssd",
    "--profile tpp-cxl",
];
const TIGHT: &str = "--set dram.capacity=4MiB --set time.scale=500 --set tracker.period=1s";

/// Without what tells of the wall or the host. Process ids are the host's unless the run is seeded.
fn figures(mut value: Value) -> Value {
    match &mut value {
        Value::Object(fields) => {
            let apart = [
                "wall_seconds",
                "overhead_seconds",
                "fault_floor_ns",
                "id",
                "parent",
            ];
            fields.retain(|name, _| !apart.contains(&name.as_str()));
            fields.values_mut().for_each(|it| *it = figures(it.take()));
        }
        Value::Array(items) => items.iter_mut().for_each(|it| *it = figures(it.take())),
        _ => {}
    }
    value
}

#[track_caller]
fn assert_same(what: &str, [one, other]: [&Finished; 2]) {
    let [ours, theirs] =
        [one, other].map(|it| format!("{:#}", figures(it.summary()["vms"].take())));
    let differences = ours.lines().zip(theirs.lines()).filter(|(a, b)| a != b);
    assert_eq!(Vec::from_iter(differences.take(10)), [], "{what}");
    assert!(one.stdout_bytes == other.stdout_bytes, "{what}");
}

fn beside_a_busy_loop(call: Call) -> Finished {
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                std::hint::spin_loop()
            }
        });
        let ran = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| call.succeeds()));
        is_over.store(true, Relaxed);
        ran.unwrap_or_else(|cause| std::panic::resume_unwind(cause))
    })
}

/// `finish` adds the rest of the call. Returns one of the runs.
fn repeats(options: &str, finish: impl Fn(Call) -> Call) -> Finished {
    let core = rustix::thread::sched_getcpu();
    let on_one_core = Call::of("taskset").words(&format!("-c {core}")).arg(TIERVM);
    let first = finish(on_one_core.words(&format!("run --out out {options}"))).succeeds();
    assert_same(options, [&first, &beside_a_busy_loop(finish(run(options)))]);
    first
}

#[test]
#[ignore = "needs KVM"]
fn a_phase_begins_and_ends_at_the_same_instructions() {
    let phase = "--fast-forward --warm-after 4ms --measure-for 6ms";
    let ran = repeats(&format!("--profile hermit-rdma {TIGHT} {phase}"), sqlite);
    assert!(ran.summary()["vms"][0]["stopped_on_time"] == true);
    let script = "(sleep 0.002; echo up) & perl -e '1 while 1' & perl -e '$a[$_] = 1 for 1..1e9'";
    let options = format!("{SEEDED} --fast-forward --warm-on up --measure-for 5ms");
    repeats(&options, |call| call.words("-- sh -c").arg(script));
}

fn numbers() -> String {
    String::from_iter((0..60_000).map(|it| format!("{}\n", it * 7919 % 10_007)))
}

fn sqlite(call: Call) -> Call {
    call.words("-- sqlite3 :memory:").arg(SQL)
}

#[test]
#[ignore = "needs KVM"]
fn a_program_of_one_thread_repeats_itself_under_every_policy() {
    for policy in POLICIES {
        let options = format!("{policy} {TIGHT}");
        for ran in [
            repeats(&options, sqlite),
            repeats(&options, |it| it.words(KV)),
        ] {
            assert!(ran.figure("scans") > 1.0 && ran.figure("time/delay_seconds") > 0.0);
        }
    }
}

#[test]
#[ignore = "needs KVM"]
fn a_spare_core_that_reads_the_log_changes_nothing() {
    let options = "--profile tpp-cxl --set dram.capacity=24MiB --set time.scale=100 \
        --set cpu.last_level_cache=1MiB --workload batch -- --size 32MiB --iterations 3";
    let core = rustix::thread::sched_getcpu();
    let on_one_core = Call::of("taskset").words(&format!("-c {core}")).arg(TIERVM);
    let alone = on_one_core
        .words(&format!("run --out out {options}"))
        .succeeds();
    assert_same(options, [&alone, &run(options).succeeds()]);
    assert!(alone.figure("tiers/far/promotions") > 0.0);
}

#[test]
#[ignore = "needs KVM"]
fn an_external_policy_answers_at_the_same_times() {
    let policy = in_repository("examples/idle_policy.py");
    let command = format!(r#"policy.command=["python3","{}"]"#, policy.display());
    let options = "--set tier.far.kind=rdma --set policy.kind=external --set tracker.period=1ms";
    let ran = repeats(options, |it| sqlite(it.arg("--set").arg(&command)));
    assert!(ran.figure("tiers/far/demotions") > 0.0);
}

#[test]
#[ignore = "needs KVM"]
fn damon_probes_the_same_pages() {
    let keys = "--set dram.capacity=4MiB --set policy.kind=damon --set time.scale=5 \
                --set policy.aggregation_interval=10ms";
    for (tier, figure) in [
        ("cxl", "migrate_hot"),
        ("rdma --set policy.min_age=20ms", "pageout"),
    ] {
        let ran = repeats(&format!("{keys} --set tier.far.kind={tier}"), sqlite);
        assert!(ran.figure(&format!("policy/{figure}_applied_bytes")) > 0.0);
    }
}

/// Every figure of the two runs is the same, and far memory has had its part in them.
fn assert_same_outside(options: &str, built_in: &str, command: &[&str]) {
    let outside = run(options).words("--set policy.kind=external --set");
    let outside = sqlite(outside.arg(format!("policy.command={command:?}"))).succeeds();
    let inside = sqlite(run(options).words(built_in)).succeeds();
    outside.lacked_nothing();
    assert_same(built_in, [&inside, &outside]);
    assert!(inside.figure("tiers/far/injected_seconds") > 0.0);
}

#[test]
#[ignore = "needs KVM"]
fn static_as_an_external_policy_gives_its_result() {
    let example = in_repository("examples/static_policy.py");
    let command = ["python3", example.to_str().unwrap(), "3", "1"];
    let options = "--profile cxl --set dram.capacity=4MiB --set tracker.period=5ms";
    assert_same_outside(options, "", &command[..2]);
    let interleaved = "--set policy.placement=interleave --set policy.weights=[3,1]";
    assert_same_outside(options, interleaved, &command);
}

#[test]
#[ignore = "needs KVM"]
fn so_does_lru_and_a_policy_that_does_nothing_gives_statics() {
    let greeting = |it: &str| format!("read it; echo '{it}'; while read it; do echo {{}}; done");
    let options = "--profile cxl --set dram.capacity=4MiB --set tracker.period=5ms";
    let lru = greeting(
        r#"{"version": 3, "orders": {"at_limit": {"pages": 16, "page_ns": 0, "free_writes": true}}}"#,
    );
    let paged = format!("{options} --set tier.far.kind=rdma");
    assert_same_outside(&paged, "--set policy.kind=lru", &["sh", "-c", &lru]);
    let idle = greeting(r#"{"version": 3}"#);
    assert_same_outside(options, "", &["sh", "-c", &idle]);
}

#[test]
#[ignore = "needs KVM"]
fn with_a_seed_so_do_threads_and_random_hashes() {
    let options = format!("--profile hermit-rdma --set dram.capacity=12MiB {SEEDED}");
    repeats(&options, |it| it.words("-- perl -e").arg(PERL));
    let xz = |it: Call| it.file("text", numbers()).words("--").words(XZ);
    assert!(repeats(&options, xz).figure("tiers/far/demotions") > 0.0);
}

#[test]
#[ignore = "needs KVM"]
fn with_a_seed_so_do_a_server_and_its_client() {
    let options = format!("--profile hermit-rdma --set dram.capacity=6MiB --vms vms.toml {SEEDED}");
    assert!(
        repeats(&options, |it| it.file("vms.toml", SERVER_AND_CLIENT)).figure("time/traps")
            > 1000.0
    );
}

#[test]
#[ignore = "needs KVM"]
fn random_bytes_are_real_unless_a_seed_decides_them() {
    let bytes = |options: &str| {
        run(&format!("{options} -- od -N16 -x /dev/urandom"))
            .succeeds()
            .stdout
    };
    assert_ne!(bytes(""), bytes(""));
    assert_eq!(bytes(SEEDED), bytes(SEEDED));
    assert_ne!(bytes(SEEDED), bytes(&format!("{SEEDED} --set seed=2")));
    (run(&format!("{SEEDED} --set time.clock=real -- true")).finish())
        .exited(2)
        .said("real clock");
}

#[test]
#[ignore = "needs KVM, QEMU and the guest kernel"]
fn a_nested_run_gives_the_same_figures() {
    // The nested host's streams are pipes, which a program can tell from files.
    fn quiet(call: Call, line: &str) -> Call {
        let script = format!("exec {line} </dev/null >/dev/null 2>&1");
        call.words("-- sh -c").arg(script)
    }
    let sqlite: fn(Call) -> Call = |it| quiet(it, r#"sqlite3 :memory: "$0""#).arg(SQL);
    let kv: fn(Call) -> Call = |it| it.words(KV);
    let mut cases = vec![(POLICIES[0], sqlite), (POLICIES[2], kv)];
    if std::env::var_os("TIERVM_EVERY_HOST").is_some() {
        cases = Vec::from_iter(POLICIES.into_iter().flat_map(|it| [(it, sqlite), (it, kv)]));
        let others: [fn(Call) -> Call; _] = [
            |it| quiet(it, r#"perl -e "$0""#).arg(PERL),
            |it| quiet(it.file("text", numbers()), XZ),
            |it| (it.file("vms.toml", SERVER_AND_CLIENT)).words("--vms vms.toml"),
        ];
        cases.extend(others.map(|it| (POLICIES[0], it)));
    }
    for (index, (policy, finish)) in cases.into_iter().enumerate() {
        let options = format!("{policy} {TIGHT} {SEEDED} --set cpu.instructions=x86-64-v3");
        let [direct, nested] =
            ["", "--nested"].map(|how| finish(run(&format!("{how} {options}"))).succeeds());
        assert_same(&format!("case {index}, {policy}"), [&direct, &nested]);
        assert_eq!(nested.summary()["host"]["timing_valid"], true);
    }
}
