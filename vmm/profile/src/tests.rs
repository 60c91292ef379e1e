use std::path::Path;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::*;

const EXAMPLE: &str = r#"format = 1

[vm]
memory = "2GiB"
vcpus = 1

[time]
clock = "emulated"
scale = 120

[dram]
capacity = "512MiB"
latency = "110ns"

[tracker]
kind = "auto"
period = "120s"

[[tier]]
name = "far"
kind = "cxl"
capacity = "4GiB"
read_latency = "250ns"
write_latency = "250ns"
read_bandwidth = "24GB/s"
write_bandwidth = "24GB/s"

[policy]
kind = "static"
"#;

const LIST: &str = r#"profile = "hermit-rdma"

[[vm]]
name = "web"
workload = "kv"
args = ["--size", "64MiB"]
memory = "1GiB"
priority = 2

[[vm]]
command = ["./batch"]
memory = "3GiB"
dram_limit = "10%"
port = [8080]
policy = { kind = "lru" }
"#;

fn resolve(text: &str, assignments: &[&str]) -> Result<Profile, Error> {
    Draft::parse("p.toml", text)?
        .with(assignments)?
        .resolve(GuestKind::App)
}

fn resolve_list(text: &str, assignments: &[&str]) -> Result<Profile, Error> {
    let table = Table::parse("vms.toml".into(), text.into())?;
    let list = VmList::read(table, Path::new("vms.toml"), None)?;
    list.draft.with(assignments)?.resolve(GuestKind::App)
}

#[track_caller]
fn assert_refused(result: Result<Profile, Error>, cause: &str) {
    let message = result
        .err()
        .map(|error| error.to_string())
        .unwrap_or_default();
    assert!(message.contains(cause), "no {cause:?} in {message:?}");
}

#[test]
fn shipped_profiles_serve_both_guests_and_their_resolved_form_reads_back() {
    for shipped in shipped::ALL {
        // Only the app guest has DAX devices.
        let guests = match shipped.name {
            "cxl-pool" => &[GuestKind::App][..],
            _ => &[GuestKind::App, GuestKind::Linux],
        };
        for &guest in guests {
            let shown = |text| {
                let profile =
                    Draft::parse(shipped.name, text).and_then(|draft| draft.resolve(guest));
                profile.unwrap_or_else(|error| panic!("{error}")).to_toml()
            };
            let once = shown(shipped.text);
            assert_eq!(shown(&once), once);
        }
    }
}

#[test]
fn every_shipped_profile_has_the_same_dram() {
    let dram = |shipped: &Shipped| {
        let profile = resolve(shipped.text, &[]).unwrap();
        let keys = profile.to_json(&profile.vms[0]);
        tiervm_devices::DRAM_TIMING_KEYS.map(|key| keys["dram"].get(key).cloned())
    };
    for shipped in shipped::ALL {
        assert_eq!(dram(shipped), dram(&shipped::ALL[0]), "{}", shipped.name);
    }
}

#[test]
fn a_curve_reads_the_same_from_a_file_and_from_set() {
    let points = "load_curve = [[0.5, 1.5], [1, 4]]";
    let written = resolve(&format!("dram.{points}"), &[]).unwrap().to_toml();
    assert!(written.contains("load_curve = [[0.5, 1.5], [1.0, 4.0]]"));
    let set = resolve("", &[&format!("dram.{points}")]).unwrap();
    assert_eq!(set.to_toml(), written);
}

#[test]
fn a_misspelt_key_is_shown_in_its_line_with_the_right_one() {
    let error = resolve(&EXAMPLE.replace("read_latency", "read_latncy"), &[])
        .err()
        .unwrap();
    let expected = r#"tier.far.read_latncy: there is no such key here
  --> p.toml:23:1
   |
23 | read_latncy = "250ns"
   | ^^^^^^^^^^^^^^^^^^^^^
   |
   = help: did you mean `read_latency`?"#;
    assert_eq!(error.to_string(), expected);
}

#[test]
fn a_profile_as_people_type_it_is_the_clean_one() {
    let typed = (EXAMPLE
        .replace("\"512MiB\"", "'0.5G'")
        .replace("\"2GiB\"", "\"2048 mib\""))
    .replace("read_latency = \"250ns\"", "Read-Latency = \"0.25 µs\"")
    .replace(
        "[policy]\nkind = \"static\"",
        "\n\n[POLICY]\n  Kind=\"Static\"  ",
    );
    let shown = |text| resolve(text, &[]).unwrap().to_toml();
    assert_eq!(shown(&typed), shown(EXAMPLE));
}

#[test]
fn assignments_change_add_and_remove() {
    let changes = [
        "dram.capacity=25%",
        "vm.memory=1G",
        "tier.Disk.capacity=8G",
        "tier.Disk.kind=ssd",
        "policy.kind=lru",
    ];
    let profile = resolve(EXAMPLE, &changes).unwrap();
    assert_eq!(profile.dram.capacity, 256 << 20);
    assert_eq!(
        (profile.tiers[1].name(), profile.tiers[1].capacity()),
        ("Disk", 8 << 30)
    );
    let bare = resolve(EXAMPLE, &["tier.far=", "dram.latency=", "policy.kind="]).unwrap();
    assert_eq!((bare.tiers.len(), bare.vms[0].policy_kind), (0, "none"));
}

#[test]
fn a_new_kind_does_not_inherit_the_old_kinds_figures() {
    let profile = resolve(
        EXAMPLE,
        &["tier.far.kind=rdma", "dram.latency=", "policy.kind=lru"],
    )
    .unwrap();
    let tier = &profile.tiers[0];
    assert!(tier.latency(tiervm_devices::Direction::Read) > Duration::from_micros(1));
    assert_eq!(tier.capacity(), 4 << 30);
}

#[test]
fn wrong_and_idle_keys_are_refused_by_name() {
    for (assignment, cause) in [
        (
            "tier.far.read_latency=300",
            "tier.far.read_latency: \"300\" has no unit",
        ),
        ("tier.fra.capacity=1G", "there is no tier named \"fra\""),
        ("tier.capacity=1G", "tier.NAME.KEY"),
        ("polcy.kind=lru", "did you mean `policy`?"),
        ("policy.kind=gogle", "did you mean `google`?"),
        ("dram.capacity", "KEY=VALUE"),
        ("format=2", "needs a later tiervm"),
        ("vm.memory=2TiB", "at most 1TiB"),
        ("dram.capacity=0%", "at least 1MiB"),
        ("vm.name=a/b", "cannot be a name"),
        ("tracker.period=1ms", "lower time.scale"),
        ("policy.kind=none", "tier.far has no effect"),
        ("vm.vcpus=2", "vm.vcpus: it has no effect"),
        ("vm.priority=1", "vm.priority: it has no effect"),
        ("tier.far.expose=swap", "expose: it has no effect"),
        ("dram.holds_compressed=true", "no compressed tier"),
    ] {
        assert_refused(resolve(EXAMPLE, &[assignment]), cause);
    }
    let tiers = |count| {
        (0..count)
            .map(|n| format!("[[tier]]\nname = 't{n}'\n"))
            .collect::<String>()
    };
    assert!(resolve(&tiers(32), &[]).is_ok());
    for (text, cause) in [
        (tiers(33).as_str(), "too many tiers"),
        ("[[tier]]\n[[tier]]", "\"far\" is taken"),
        ("[tier.far]\nkind = 'cxl'", "write [[tier]]"),
        ("[dram]\ncapacity = 1GiB", "units in quotes"),
        ("[dram]\ncapacity\u{a0}= '1GiB'", "U+00A0"),
        ("[dram]\n[DRAM]", "stands twice"),
        ("[dram]\nlatency = 'hots'", "or \"host\""),
        ("time.clock = 'real'\ndram.page_walk = '5ns'", "real clock"),
    ] {
        assert_refused(resolve(text, &[]), cause);
    }
    let linux = |text| Draft::parse("p.toml", text)?.resolve(GuestKind::Linux);
    assert_refused(linux(EXAMPLE), "only on the real clock");
    assert_refused(linux("storage.read_latency = '1ms'"), "its own page cache");
}

#[test]
fn listed_vms_share_dram_and_keep_their_own_keys() {
    let profile = resolve_list(LIST, &["dram.capacity=50%", "vm.vm2.priority=5"]).unwrap();
    assert_eq!(profile.dram.capacity, 2 << 30);
    let facts = |vm: &VmProfile| {
        (
            vm.name.clone(),
            vm.priority,
            vm.dram_limit >> 20,
            vm.policy_kind,
        )
    };
    assert_eq!(facts(&profile.vms[0]), ("web".into(), 2, 1024, "hermit"));
    assert_eq!(facts(&profile.vms[1]), ("vm2".into(), 5, 307, "lru"));
    for (from, to, cause) in [
        ("priority", "prioriti", "did you mean `priority`?"),
        ("\"web\"", "\"vm2\"", "is taken"),
        ("command = [\"./batch\"]", "", "nothing to run"),
        ("8080", "80800", "is no port"),
        ("policy =", "dram =", "there is no table \"dram\""),
    ] {
        assert_refused(resolve_list(&LIST.replace(from, to), &[]), cause);
    }
}

#[test]
fn the_schema_knows_every_key_of_the_shipped_profiles() {
    let schema = schema::schema().unwrap();
    for shipped in shipped::ALL {
        let profile = resolve(shipped.text, &[]).unwrap();
        for section in profile.sections_of(&profile.vms[0]) {
            let table = schema["properties"].get(section.name).unwrap_or(&schema);
            let table = table.get("items").unwrap_or(table);
            let kind = section.keys.iter().find(|key| key.name == "kind");
            let kind = kind.and_then(|key| key.value.as_ref()).map(Value::to_json);
            let mut variants = table["anyOf"].as_array().into_iter().flatten();
            let variant = variants
                .find(|variant| variant["properties"]["kind"].get("const") == kind.as_ref());
            for key in &section.keys {
                let known = variant.unwrap_or(table)["properties"].get(key.name);
                assert!(
                    known.is_some(),
                    "{}: {}.{}",
                    shipped.name,
                    section.name,
                    key.name
                );
            }
        }
    }
}

/// Pieces that are likely to reach the corners of a parser.
const HOSTILE: &[&str] = &[
    "",
    "0",
    "-1",
    "1e308",
    "nan",
    "inf",
    "9223372036854775807",
    "18446744073709551615",
    "0.000001",
    "\"0s\"",
    "\"1ns\"",
    "\"36d\"",
    "\"13000d\"",
    "\"1B\"",
    "\"1000000TiB\"",
    "\"1B/s\"",
    "\"0%\"",
    "\"100%\"",
    "[]",
    "[0]",
    "[[1]]",
    "{}",
    "[{a=1}]",
    "true",
    "1979-05-27",
    "\"",
    "'''",
    "[",
    "]]",
    ".",
    "=",
    "\n",
    "\t",
    "#",
    "µ",
    "\u{202e}",
    "\u{1f980}",
    "e\u{301}",
    "\x1b",
    "\\u0000",
];

#[test]
fn no_damaged_profile_or_list_causes_a_panic() {
    let mut random = SmallRng::seed_from_u64(1);
    let resolved = shipped::ALL
        .iter()
        .map(|shipped| resolve(shipped.text, &[]).unwrap().to_toml());
    let samples: Vec<String> = resolved.chain([LIST.to_owned()]).collect();
    let (mut accepted, mut refused) = (0, 0);
    for _ in 0..4000 {
        let sample = samples.choose(&mut random).unwrap();
        let (mut text, piece) = (sample.clone(), *HOSTILE.choose(&mut random).unwrap());
        let start = text.floor_char_boundary(random.random_range(0..text.len()));
        let value = text[start..].find(" = ").map(|at| start + at + 3);
        let span = match value.filter(|_| random.random_bool(0.7)) {
            Some(value) => value..value + text[value..].find('\n').unwrap(),
            None => start..text.ceil_char_boundary(start + random.random_range(0..20)),
        };
        let assignment = format!(
            "{}={piece}",
            &text[start..text.ceil_char_boundary(start + 9)]
        );
        let assignments = [assignment.as_str()];
        let assignments = &assignments[..usize::from(random.random_bool(0.1))];
        text.replace_range(span, piece);
        let read = if sample == LIST {
            resolve_list
        } else {
            resolve
        };
        match read(&text, assignments) {
            Ok(profile) => accepted += usize::from(!profile.to_toml().is_empty()),
            Err(error) => refused += usize::from(!error.to_string().is_empty()),
        }
    }
    assert!(
        accepted > 100 && refused > 100,
        "{accepted} accepted, {refused} refused"
    );
}

#[test]
fn a_new_preset_replaces_the_files_figures_but_not_those_set_with_it() {
    let changes = ["tier.far.write_latency=1us", "tier.far.preset=switch"];
    let profile = resolve(EXAMPLE, &changes).unwrap();
    let tier = &profile.to_json(&profile.vms[0])["tier"][0];
    assert_eq!(
        (&tier["read_latency"], &tier["write_latency"]),
        (&"550ns".into(), &"1us".into())
    );
}

#[test]
fn only_a_key_that_exists_returns_to_its_default() {
    assert!(resolve(EXAMPLE, &["policy.placement="]).is_ok());
    for (assignment, cause) in [
        ("dram.capacty=", "`capacity`"),
        ("tier.other.kind=", "no tier named"),
    ] {
        let error = resolve(EXAMPLE, &[assignment]).err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_tier_that_the_policy_cannot_use_is_refused() {
    let error = resolve(EXAMPLE, &["tier.disk.kind=ssd"])
        .err()
        .unwrap()
        .to_string();
    assert!(error.contains("tier.disk has no effect"), "{error}");
    let paged = [
        "tier.disk.kind=ssd",
        "policy.kind=lru",
        "tier.disk.write_latency=1ms",
    ];
    assert!(resolve(EXAMPLE, &paged[..2]).unwrap().warnings.is_empty());
    assert!(resolve(EXAMPLE, &paged).unwrap().warnings[0].contains("delay nothing"));
    for kind in ["ssd", "rdma", "compressed"] {
        let kind = format!("tier.disk.kind={kind}");
        let keys = [&kind, "tier.disk.read_latency=33.3us", paged[1]];
        let written = resolve(EXAMPLE, &keys).unwrap().to_toml();
        assert_eq!(resolve(&written, &[]).unwrap().warnings, [""; 0], "{kind}");
    }
}

#[test]
fn the_processor_takes_its_presets_figures_its_own_keys_and_drams() {
    let text = "cpu = { preset = 'skylake', frequency = '2GHz', width = 3 }
        kernel.signal = '5us'
        dram = { page_walk = '20ns', first_touch = '2us' }";
    let cpu = resolve(text, &["kernel.context_switch=7us"])
        .unwrap()
        .cpu
        .unwrap();
    assert_eq!(
        (cpu.hertz, cpu.figures.width, cpu.figures.reorder_buffer),
        (2_000_000_000, 3, 224)
    );
    let kernel = cpu.kernel;
    let times = [
        kernel.signal,
        kernel.context_switch,
        kernel.first_touch,
        cpu.page_walk.unwrap(),
    ];
    assert_eq!(times.map(tiervm_units::nanos), [5000, 7000, 2000, 20]);
    assert_eq!(kernel.clock_read, Duration::from_nanos(30), "60 cycles");
}

#[test]
fn a_new_processor_preset_replaces_the_files_figures_but_not_its_other_keys() {
    let text = "cpu = { frequency = '2GHz', width = 3, last_level_cache = '8MiB' }";
    let cpu = resolve(text, &["cpu.tlb=64", "cpu.preset=zen5"])
        .unwrap()
        .cpu
        .unwrap();
    assert_eq!((cpu.hertz, cpu.figures.width), (3_700_000_000, 8));
    assert_eq!((cpu.figures.tlb, cpu.last_level_cache), (64, 8 << 20));
}

#[test]
fn wrong_keys_of_the_processor_and_the_kernel_are_refused_by_name() {
    for (assignment, cause) in [
        ("cpu.preset=skylak", "did you mean `skylake`?"),
        ("cpu.widht=4", "did you mean `width`?"),
        ("cpu.width=0", "cpu.width: "),
        ("cpu.detail=exact", "cpu.detail: "),
        ("cpu.frequency=3", "has no unit"),
        ("cpu.frequency=3MHz", "100MHz to 20GHz"),
        ("cpu.last_level_cache=1KiB", "64KiB to 2GiB"),
        ("kernel.signal=2s", "kernel.signal: 2s is longer"),
        ("kernel.copy_rate=1KB/s", "at least 1MB/s"),
        ("kernel.system_cal=1us", "did you mean `system_call`?"),
    ] {
        assert_refused(resolve(EXAMPLE, &[assignment]), cause);
    }
}

#[test]
fn the_real_clock_has_no_processor_and_refuses_its_keys() {
    let text = "time.clock = 'real'\n[[tier]]\nname = 'far'\nkind = 'nvm'";
    assert!(resolve(text, &[]).unwrap().cpu.is_none());
    for assignment in [
        "cpu.preset=zen5",
        "kernel.signal=1us",
        "tier.far.block_size=512B",
    ] {
        assert_refused(resolve(text, &[assignment]), "real clock");
    }
}

#[test]
fn counting_alone_warns_that_a_byte_addressable_tier_is_free() {
    let warnings = |text| resolve(text, &["cpu.detail=counted"]).unwrap().warnings;
    assert!(warnings(EXAMPLE)[0].contains("cost no time"));
    assert!(warnings("").is_empty());
}

#[test]
fn a_stored_noise_cutoff_is_dropped_with_a_warning() {
    let stored = EXAMPLE.replace("[time]", "[time]\nnoise_cutoff = \"20us\"");
    let profile = resolve(&stored, &[]).unwrap();
    assert!(profile.warnings[0].contains("time.noise_cutoff is ignored"));
    assert_eq!(profile.to_toml(), resolve(EXAMPLE, &[]).unwrap().to_toml());
}

#[test]
fn the_hosts_dram_latency_is_left_to_be_measured_and_reads_back() {
    let profile = resolve(EXAMPLE, &["dram.latency=host"]).unwrap();
    let again = resolve(&profile.to_toml(), &[]).unwrap();
    assert!(profile.dram.device.is_hosts && again.dram.device.is_hosts);
}
