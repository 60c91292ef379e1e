//! `tiervm advise`.

use std::fs;

use serde_json::Value;

use crate::common::{
    Call, Finished, SMALL_CACHES, assert_near, compile, in_repository, run, tiervm,
};

fn advice_of(ran: &Finished) -> Value {
    serde_json::from_slice(&fs::read(ran.path("out/advice.json")).unwrap()).unwrap()
}

#[test]
fn what_advice_cannot_follow_is_refused() {
    for (words, message) in [
        ("", "nothing to run"),
        (
            "--set policy.kind=tpp -- true",
            "tries policies and capacities by itself",
        ),
        ("--set DRAM.capacity=1GiB -- true", "has no effect"),
        ("--guest linux -- true", "emulated clock"),
        ("--set time.clock=real -- true", "emulated clock"),
        ("--set cpu.detail=counted -- true", "cache misses"),
        ("--slowdown five -- true", "five"),
    ] {
        tiervm("advise")
            .words(words)
            .finish()
            .exited(2)
            .said(message);
    }
}

#[test]
#[ignore = "needs KVM"]
fn a_program_that_fails_at_once_keeps_its_status_and_an_earlier_answer_stays() {
    let call = tiervm("advise --profile tmo-ssd -- sh -c").arg("exit 3");
    let ran = call.file("advice/notes", "mine").finish().exited(3);
    let ran = ran.said("the program failed").said("too briefly");
    assert!(ran.path("advice-2/report.html").exists());
    assert_eq!(fs::read_dir(ran.path("advice")).unwrap().count(), 1);
}

#[test]
#[ignore = "needs KVM"]
fn a_page_tier_is_given_the_memory_that_stays_cold() {
    let workload = "--size 64MiB --hot 25% --pattern steady --pause 10ms --warmup 1s --duration 1s";
    let ran = tiervm("advise --out out --workload phases --")
        .words(workload)
        .succeeds();
    let advice = advice_of(&ran);
    let curves = advice["by_dram"].as_array().unwrap();
    let ssd = curves.iter().find(|curve| curve["tier"] == "ssd").unwrap();
    let share = ssd["least"]["dram_share"].as_f64().unwrap();
    assert!((0.23..0.35).contains(&share), "{ssd}");
    assert!(ssd["points"][1]["slowdown"].is_null());
    let profile = ran.path("out").join(ssd["profile"].as_str().unwrap());
    tiervm("profile check").arg(profile).succeeds();
}

#[test]
#[ignore = "needs KVM"]
fn each_page_tiers_profile_runs_as_predicted_and_with_no_warning() {
    let program = compile("cold_pages", &[]);
    let call = tiervm("advise --out out").arg(&program);
    let ran = call.arg("6").succeeds();
    let advice = advice_of(&ran);
    let curves = advice["by_dram"].as_array().unwrap();
    let paged = Vec::from_iter(curves.iter().filter(|curve| curve["policy"] == "lru"));
    let tiers = Vec::from_iter(paged.iter().map(|curve| &curve["tier"]));
    assert_eq!(tiers, ["compressed", "rdma", "ssd"]);
    for curve in paged {
        let tier = curve["tier"].as_str().unwrap();
        // The code is evicted in every round at the first, and in none at the second. In between,
        // a few pages decide a whole round's faults.
        let point = &curve["points"][if tier == "compressed" { 6 } else { 8 }];
        let capacity = format!("--set dram.capacity={}B --profile", point["dram_bytes"]);
        let profile = ran.path("out").join(curve["profile"].as_str().unwrap());
        let checked = run(&capacity)
            .arg(profile)
            .arg(&program)
            .arg("6")
            .succeeds();
        assert!(!checked.stderr.contains("evicts at no cost"), "{tier}");
        let (predicted, found) = (
            point["slowdown"].as_f64().unwrap(),
            checked.figure("slowdown"),
        );
        assert!(found > 0.1, "{tier}: {found}");
        assert_near(tier, predicted, found, 0.1);
        if tier == "compressed" {
            let arena = checked.figure("tiers/compressed/peak_stored_bytes");
            assert_near(
                "arena",
                point["compressed_bytes"].as_f64().unwrap(),
                arena,
                0.15,
            );
            assert!(point["cost"].as_f64() > point["dram_share"].as_f64());
            // A third of the array is noise, which has to stay in DRAM.
            assert!(curve["points"][2]["slowdown"].is_null(), "{curve}");
        }
    }
}

#[test]
#[ignore = "needs KVM"]
fn a_fast_forwarded_warm_up_still_shows_which_pages_are_cold() {
    let workload =
        "--size 16MiB --hot 25% --pattern steady --pause 10ms --warmup 2.5s --duration 0.2s";
    let ran = tiervm("advise --out out --fast-forward --slowdown 10% --workload phases --")
        .words(workload)
        .succeeds();
    let advice = advice_of(&ran);
    let ssd = advice["by_dram"].as_array().unwrap().last().unwrap();
    assert!(ssd["least"]["dram_share"].as_f64().unwrap() < 0.5, "{ssd}");
}

#[test]
#[ignore = "needs KVM"]
fn a_file_that_is_read_once_is_no_saving_and_one_that_is_searched_is_in_use() {
    let program = compile("search_index", &[]);
    let advise = |way| {
        let call = tiervm("advise --out out --set cpu.frequency=500MHz")
            .words(SMALL_CACHES)
            .arg(&program)
            .args(["index", way, "0.3"]);
        (way, call.file("index", vec![7; 32 << 20]).spawn())
    };
    for (way, running) in ["read", "copy", "map"].map(advise) {
        let ran = running.finish().exited(0);
        let advice = advice_of(&ran);
        let mib = |name: &str| advice["peaks"][name].as_f64().unwrap() / f64::from(1 << 20);
        let anon = if way == "map" { 0.0..1.0 } else { 32.0..33.0 };
        assert!(
            anon.contains(&mib("anon_bytes")),
            "{way}: {}",
            advice["peaks"]
        );
        assert!(
            (32.0..36.0).contains(&mib("page_cache_bytes")),
            "{way}: {}",
            advice["peaks"]
        );
        assert!(
            (31.0..37.0).contains(&mib("in_use_bytes")),
            "{way}: {}",
            advice["peaks"]
        );
        // The program touches all of the index all the time, so a pager can save none of it.
        let least = &advice["by_dram"].as_array().unwrap().last().unwrap()["least"];
        let share = least["dram_share_of_in_use"].as_f64().unwrap();
        assert!(share > 0.9, "{way}: {least}");
        let shown = format!("{:.1}%", share * 100.0);
        let report = fs::read_to_string(ran.path("out/report.md")).unwrap();
        assert!(
            report.contains(&shown) && report.contains("**Peak page cache:** 3"),
            "{report}"
        );
        ran.said(&shown).said("MiB in use");
    }
}

#[test]
#[ignore = "needs KVM"]
fn the_chased_array_is_named_first_and_its_profile_keeps_it_in_dram() {
    let program = compile("two_arrays", &["-g"]);
    let ran = tiervm("advise --out out")
        .words(SMALL_CACHES)
        .arg(&program)
        .words("16 3")
        .succeeds();
    let source = fs::read_to_string(in_repository("tests/programs/two_arrays.c")).unwrap();
    let line = 1 + source
        .lines()
        .position(|it| it.contains("looks for this line"))
        .unwrap();
    let (advice, site) = (advice_of(&ran), format!("two_arrays.c:{line} in main"));
    assert_eq!(advice["sites"][0]["name"], site);
    assert_eq!(advice["sites"][0]["peak_bytes"].as_u64().unwrap() >> 20, 16);
    assert_eq!(advice["functions"][0]["name"], "chase");
    // It clears the new pages.
    let functions = advice["functions"].as_array().unwrap();
    assert!(functions.iter().any(|it| it["name"] == "[kernel]"));
    let folded = fs::read_to_string(ran.path("out/delay.folded")).unwrap();
    assert!(folded.contains(";main;chase "), "{folded}");
    let report = fs::read_to_string(ran.path("out/report.html")).unwrap();
    assert!(report.contains(&site) && report.matches("<svg").count() == 4);

    let profile = ran.path("out/soar-far.toml");
    let check = |options: &str| {
        let call = run("--set dram.capacity=18MiB --profile").arg(&profile);
        let ran = call.words(options).arg(&program).words("16 3").succeeds();
        assert_eq!(ran.figure("tiers/far/promotions"), 0.0);
        ran.figure("slowdown")
    };
    let (ranked, first_touch) = (check(""), check("--set policy.kind=static"));
    assert!(ranked < first_touch, "{ranked} against {first_touch}");
    ran.said(&site).said("check:  tiervm run --profile out/");
}

#[test]
#[ignore = "needs KVM"]
fn a_heap_that_grows_in_small_steps_is_placed_by_its_ranking() {
    let perl = ["perl", "-e", "$h{$_ * 7919} = $_ for 1 .. 1.3e5"];
    let ran = tiervm("advise --out out")
        .words(SMALL_CACHES)
        .arg("--")
        .args(perl)
        .succeeds();
    let call = run("--set dram.capacity=12MiB --profile");
    let call = call.arg(ran.path("out/soar-far.toml")).arg("--").args(perl);
    let used = call.succeeds().figure("peak_dram_bytes");
    assert!(used > f64::from(9 << 20), "{used}");
}

#[test]
#[ignore = "needs KVM"]
fn a_stripped_program_gets_offsets_and_its_name_stays_text() {
    let program = fs::read(compile("two_arrays", &["-s"])).unwrap();
    let script = r#"chmod +x '<b>'; "$0" advise --out out $1 -- './<b>' 16 3"#;
    let call = Call::of("sh").args(["-c", script, crate::common::TIERVM, SMALL_CACHES]);
    let ran = call.file("<b>", program).succeeds();
    let advice = advice_of(&ran);
    for row in ["sites", "functions"] {
        assert!(
            advice[row][0]["name"]
                .as_str()
                .unwrap()
                .starts_with("<b>+0x"),
            "{}",
            advice[row]
        );
    }
    let report = fs::read_to_string(ran.path("out/report.html")).unwrap();
    assert!(report.contains("&#60;b&#62;+0x") && !report.contains("<b>+0x"));
    ran.said("-- './<b>' 16 3");
}

#[test]
#[ignore = "needs KVM"]
fn a_delay_counts_in_full_while_one_thread_runs_alone() {
    let program = compile("teams", &[]);
    let caches = "--set cpu.last_level_cache=256KiB --set cpu.second_level_cache=128KiB";
    let [near, far] = [
        "advise --out out",
        "run --out out --profile cxl --set dram.capacity=1MiB",
    ]
    .map(|command| {
        let call = tiervm(command)
            .words(caches)
            .words("--set time.deterministic=true --");
        call.arg(&program).arg("serial").succeeds()
    });
    let of_the_pair = far.figure("seconds") / near.figure("seconds") - 1.0;
    let predicted = advice_of(&near)["tier"]["slowdown"].as_f64().unwrap();
    assert_near("the slowdown", predicted, of_the_pair, 0.15);
}
