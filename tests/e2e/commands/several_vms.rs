//! `run --vms`.

use crate::common::{compile, run};

#[test]
#[ignore = "needs KVM"]
fn each_vm_has_its_own_policy_figures_and_status() {
    let list = r#"
        profile = "shared.toml"

        [[vm]]
        name = "tight"
        workload = "phases"
        args = ["--size", "8MiB", "--duration", "100ms", "--pause", "1ms", "--verify"]
        dram_limit = "6MiB"

        [[vm]]
        name = "roomy"
        command = ["/bin/sh", "-c", "exit 3"]
        policy = { kind = "none" }
    "#;
    let profile = "tracker.period = '20ms'\n[[tier]]\nkind = 'rdma'";
    let call = run("--vms lists/vms.toml")
        .file("lists/vms.toml", list)
        .file("lists/shared.toml", profile);
    let finished = call.finish().exited(3).said("tight exited with status 0");
    let summary = finished.summary();
    let (tight, roomy) = (&summary["vms"][0], &summary["vms"][1]);
    assert!(tight["tiers"]["far"]["demotions"].as_u64() > Some(0));
    assert!(roomy["tiers"]["far"]["demotions"] == 0 && roomy["exit_code"] == 3);
    assert_eq!(roomy["profile"]["policy"]["kind"], "none");
    assert!(finished.timeline().iter().any(|line| line["vm"] == "tight"));
}

#[test]
#[ignore = "needs KVM"]
fn the_lowest_priority_is_evicted_when_dram_runs_out() {
    let list = r#"
        [[vm]]
        name = "important"
        workload = "phases"
        args = ["--size", "32MiB", "--duration", "500ms", "--pause", "10ms", "--verify"]
        priority = 2

        [[vm]]
        name = "best-effort"
        workload = "phases"
        args = ["--size", "32MiB", "--duration", "1h", "--pause", "10ms"]
        priority = 1
    "#;
    let call = run("--vms vms.toml --set dram.capacity=56MiB").file("vms.toml", list);
    let summary = call
        .finish()
        .exited(137)
        .said("error: best-effort: ")
        .summary();
    let statuses = [0, 1].map(|vm| &summary["vms"][vm]["status"]);
    assert_eq!(statuses, ["ok", "out-of-memory"]);
}

#[test]
#[ignore = "needs KVM"]
fn a_second_vm_on_the_link_slows_the_first_ones_faults() {
    let vm = "[[vm]]\nworkload = 'chase'\nargs = ['--size', '4MiB', '--stride', '4KiB', '--loads', '2k']\n";
    let mean_fault_ns = |list: &str, dram: &str| {
        // So slow a link that the host's own speed cannot matter.
        let link = "--set tier.far.read_latency=5ms --set tier.far.read_bandwidth=1MB/s \
                    --set tracker.period=1h";
        let call = run("--vms vms.toml")
            .file("vms.toml", list)
            .words(super::SWAPPING)
            .words(link);
        call.words(dram)
            .succeeds()
            .figure("measured/tiers/far/mean_fault_ns")
    };
    let alone = mean_fault_ns(vm, "--set dram.capacity=2MiB");
    let beside_another = mean_fault_ns(&vm.repeat(2), "--set vm.dram_limit=2MiB");
    assert!(
        beside_another > 1.2 * alone,
        "{alone} ns alone, {beside_another} ns beside another"
    );
}

#[test]
#[ignore = "needs KVM"]
fn a_client_times_its_servers_faults_and_has_none_of_its_own() {
    let program = compile("requests", &[]);
    let list = format!(
        "[[vm]]\nname = 'server'\ncommand = [{program:?}, 'serve']\n\
         [[vm]]\nname = 'load'\nclient = true\ncommand = [{program:?}, 'drive']\n"
    );
    let far = "--set tier.far.kind=rdma --set tier.far.read_latency=2ms --set policy.kind=lru \
               --set dram.capacity=8MiB";
    let call = run("--vms vms.toml").words(far).file("vms.toml", list);
    let finished = call.succeeds().said("server ended with its clients");
    finished.lacked_nothing();
    let summary = finished.summary();
    let (server, load) = (&summary["vms"][0], &summary["vms"][1]);
    assert!(load["metrics"]["median_ns"].as_f64() > Some(2e6), "{load}");
    assert!(load["peak_dram_bytes"].as_u64() > Some(16 << 20));
    assert_eq!(load["tiers"], serde_json::json!({}));
    assert_eq!(server["measured"]["after_warm_up"], true);
    assert_eq!(server["status"], "ok");
}

#[test]
#[ignore = "needs KVM"]
fn a_client_does_not_wait_for_a_server_that_has_ended() {
    let list =
        "[[vm]]\ncommand = ['false']\n[[vm]]\nclient = true\ncommand = ['sh', '-c', 'exit 4']";
    let finished = run("--vms vms.toml").file("vms.toml", list).finish();
    assert_eq!(finished.exited(1).summary()["vms"][1]["exit_code"], 4);
}

#[test]
fn keys_that_cannot_reach_a_client_are_refused() {
    let (server, client) = (
        "[[vm]]\ncommand = ['true']\n",
        "[[vm]]\nname = 'load'\nclient = true\ncommand = ['true']\n",
    );
    let both = format!("{server}{client}");
    for (list, options, cause) in [
        (format!("{client}{server}"), "", "list the servers first"),
        (format!("{both}priority = 1"), "", "DRAM of its own"),
        (format!("{both}policy.kind = 'lru'"), "", "DRAM of its own"),
        (both, "--set vm.load.tracker.period=1s", "DRAM of its own"),
    ] {
        let call = run("--vms vms.toml").words(options).file("vms.toml", list);
        call.finish().exited(2).said(cause);
    }
}
