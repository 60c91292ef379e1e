//! `expose = "dax"`: the device, and VMs that share it.

use std::path::Path;

use crate::common::{
    Call, Finished, SMALL_CACHES, assert_near, compile, compile_from, in_repository, run, tiervm,
};

/// Of the profile `cxl-pool`, in nanoseconds.
const LATENCY: f64 = 550.0;
const NOT_COHERENT: &str = "--set tier.pool.coherent=false";

/// Two VMs that run one program, each with its own arguments.
fn pair(options: &str, program: &Path, arguments: [&str; 2]) -> Call {
    let vms = arguments.map(|words| {
        let command = [program.to_str().unwrap()]
            .into_iter()
            .chain(words.split(' '));
        format!("[[vm]]\ncommand = {:?}\n", Vec::from_iter(command))
    });
    (run("--profile cxl-pool --vms vms.toml").words(options)).file("vms.toml", vms.concat())
}

fn case(name: &str, options: &str) -> Finished {
    let arguments = [&*format!("{name} 0"), &*format!("{name} 1")];
    pair(options, &compile("dax_pair", &[]), arguments).succeeds()
}

fn numbers(finished: &Finished) -> Vec<f64> {
    let words = finished.stdout.split_whitespace();
    words.filter_map(|word| word.parse().ok()).collect()
}

#[test]
#[ignore = "needs KVM"]
fn it_has_a_real_devices_rules_and_files_and_a_chase_reads_its_latency() {
    let call = run("--profile cxl-pool").words(SMALL_CACHES);
    let ran = call.arg("--").arg(compile("dax", &[])).succeeds();
    ran.lacked_nothing();
    assert_near("a load", numbers(&ran)[0], LATENCY, 0.03);
    assert_eq!(
        ran.figure("tiers/pool/peak_stored_bytes"),
        f64::from(24 << 20)
    );
}

#[test]
#[ignore = "needs KVM"]
fn devices_that_are_mapped_come_before_those_of_nodes() {
    let profile = "tier = [{ name = 'a', expose = 'numa' }, { name = 'b', expose = 'dax', capacity = '4MiB' }, \
                   { name = 'c', kind = 'nvm', expose = 'dax', capacity = '6MiB' }]";
    let script =
        "cd /sys/bus/dax/devices; cat dax[01].0/size dax2.0/target_node; readlink dax2.0/driver";
    let call = run("--profile three.toml -- sh -c").arg(script);
    let listed = call.file("three.toml", profile).succeeds().stdout;
    assert_eq!(listed, "4194304\n6291456\n1\n/sys/bus/dax/drivers/kmem\n");
}

#[test]
#[ignore = "needs KVM"]
fn the_examples_messages_are_right_and_its_round_trip_follows_the_latency() {
    let list = std::fs::read_to_string(in_repository("examples/ring.toml")).unwrap();
    for latency in [LATENCY, 200.0] {
        let call = run(&format!(
            "--vms ring.toml --set tier.pool.read_latency={latency}ns"
        ));
        let ring = compile_from("examples", "ring", &[]);
        let list = list.replace("./ring", ring.to_str().unwrap());
        let ran = call
            .file("ring.toml", list.replace("\"]", "\", \"20000\"]"))
            .succeeds();
        assert!(ran.stdout.starts_with("20000 messages were right"));
        assert_near("a round trip", numbers(&ran)[2], 6.0 * latency, 0.1);

        let of_both = |figure: &str| {
            [0, 1].map(|vm| {
                ran.summary()["vms"][vm]["tiers"]["pool"][figure]
                    .as_u64()
                    .unwrap()
            })
        };
        assert_eq!(of_both("peak_stored_bytes").iter().sum::<u64>(), 2 << 20);
        for bytes in [of_both("bytes_read"), of_both("bytes_written")].concat() {
            assert_near("lines moved", bytes as f64 / 64.0, 22_000.0, 0.25);
        }
    }
}

#[test]
#[ignore = "needs KVM"]
fn a_store_is_seen_after_three_latencies_however_the_reader_polls() {
    for name in ["plain", "pausing", "counting", "timing", "flushing"] {
        let [least, median, most] = numbers(&case(name, ""))[..] else {
            panic!("{name}: no times");
        };
        assert_near(name, median, 3.0 * LATENCY, 0.05);
        // A page walk may come on top.
        assert!(
            least >= 3.0 * LATENCY && most < 6.0 * LATENCY,
            "{name}: {least} to {most}"
        );
    }
}

#[test]
#[ignore = "needs KVM"]
fn a_line_that_both_write_costs_transfers_and_a_lock_in_it_orders_their_clocks() {
    let [together, apart] = ["together", "apart"].map(|name| numbers(&case(name, ""))[0]);
    assert!(together > 8.0 * apart, "{together} against {apart}");
    case("lock", "");
}

#[test]
#[ignore = "needs KVM"]
fn vms_share_the_link_and_see_no_fill_before_its_end() {
    let read = case("bulk", "--set tier.pool.read_bandwidth=500MB/s");
    assert_near("each one's GB/s", numbers(&read)[0], 0.25, 0.1);
}

#[test]
#[ignore = "needs KVM"]
fn without_coherence_only_flushes_move_bytes() {
    case("stale", NOT_COHERENT);
    // The store's miss, and half the way each for the flush and the load. A poll may just have missed it.
    let times = numbers(&case("flushing", NOT_COHERENT));
    assert!(
        times[0] >= 2.0 * LATENCY && times[1] < 3.0 * LATENCY,
        "{times:?}"
    );

    let ring = |flush: &str| {
        let ends = ["send", "receive"]
            .map(|end| format!("workload stream --ring={end} --size=1MiB --messages=600{flush}"));
        let options = format!("{NOT_COHERENT} --stop-after 10ms");
        let ran = pair(
            &options,
            Path::new(crate::common::TIERVM),
            [&ends[0], &ends[1]],
        )
        .succeeds();
        ran.summary()["vms"][1]["metrics"]["messages_per_second"].is_number()
    };
    assert!(ring(" --flush") && !ring(""));
}

#[test]
fn what_cannot_work_is_refused() {
    for (words, cause) in [
        ("run --guest linux", "only the app guest"),
        ("run --set time.clock=real", "the real clock cannot"),
        ("run --set tier.pool.capacity=3MiB", "pages of 2MiB"),
        ("run --set tier.pool.capacity=1TiB", "at most 512GiB"),
        (
            "run --set tier.pool.expose=numa --set tier.pool.coherent=true",
            "VMs share only",
        ),
        (
            "run --set tier.far.kind=ssd --set tier.far.expose=dax",
            "expose",
        ),
        ("advise", "on a DAX device the program does"),
    ] {
        (tiervm(words).words("--profile cxl-pool -- true").finish())
            .exited(2)
            .said(cause);
    }
    for option in ["--set cpu.detail=counted", "--fast-forward"] {
        (pair(option, Path::new("true"), ["a", "b"]).finish())
            .exited(2)
            .said("sees no access");
    }
}
