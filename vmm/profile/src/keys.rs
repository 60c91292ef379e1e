//! The keys of each table, with their defaults and limits. Tiers and policies add their own.

use std::time::Duration;

use tiervm_devices::{DramSpec, Expose, KINDS, TierContext, TierSpec};
use tiervm_policies::Context;
use tiervm_settings::{SettingError, Settings, format_duration, format_size};
use tiervm_units::{ClockKind, SMALLEST_DRAM, Shortcuts, TrackerKind};

use super::{DEFAULT_TIER_NAME, DEFAULT_VM_NAME, Dram, ExternalPolicy, GuestKind};

const FORMAT: u64 = 1;
const LARGEST_GUEST: u64 = 1 << 40;
const MOST_VCPUS: u64 = 64;
const MOST_CORES: u64 = 1024;
const LONGEST_NAME: usize = 32;
const SHORTEST_SCAN_PERIOD: Duration = Duration::from_millis(1);

/// Profiles and suites of earlier releases may name it.
pub const NOISE_CUTOFF: &str = "noise_cutoff";

type Read<T> = Result<T, SettingError>;

pub const CLIENT_IS_APART: &str = "a client has DRAM of its own, and no tier or policy";

/// The keys of a `[vm]` table.
pub struct VmKeys {
    pub name: String,
    pub memory: u64,
    pub cpus: u32,
    pub huge_pages: bool,
    pub priority: i64,
    pub dram_limit: u64,
    pub is_client: bool,
}

pub fn read_format(keys: &mut Settings) -> Read<u64> {
    let format = keys.integer(
        "format",
        FORMAT,
        FORMAT..=FORMAT,
        "The version of this file format",
    );
    format.map_err(|error| SettingError {
        remedy: format!("this tiervm reads format {FORMAT}; a later format needs a later tiervm"),
        ..error
    })
}

fn read_name(keys: &mut Settings, default: &str, doc: &'static str) -> Read<String> {
    let name = keys.text("name", default, doc)?;
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    if (1..=LONGEST_NAME).contains(&name.len()) && name.chars().all(allowed) {
        return Ok(name);
    }
    let remedy = format!("use up to {LONGEST_NAME} letters, digits, `-` and `_`");
    Err(SettingError::new("name", "this cannot be a name", remedy))
}

fn at_least_smallest(key: &str, bytes: u64) -> Read<u64> {
    if bytes < SMALLEST_DRAM {
        let problem = format!("no program can run in {}", format_size(bytes));
        let remedy = format!("give at least {}", format_size(SMALLEST_DRAM));
        return Err(SettingError::new(key, problem, remedy));
    }
    Ok(bytes)
}

pub fn read_vm(keys: &mut Settings, guest: GuestKind, has_neighbours: bool) -> Read<VmKeys> {
    let name = read_name(
        keys,
        DEFAULT_VM_NAME,
        "Names the VM in results, `top` and `ctl`",
    )?;
    let memory = keys.size(
        "memory",
        2 << 30,
        "The most that the guest may hold, all tiers together",
    )?;
    if at_least_smallest("memory", memory)? > LARGEST_GUEST {
        let remedy = format!("give at most {}", format_size(LARGEST_GUEST));
        return Err(SettingError::new(
            "memory",
            "the guest is too large",
            remedy,
        ));
    }
    let cpus = read_cpus(keys, guest)?;
    let doc = "Anonymous memory takes 2 MiB pages where Linux's transparent ones would be";
    let huge_pages = keys.flag("huge_pages", false, doc)?;
    let (mut priority, mut dram_limit) = (0, u64::MAX);
    let doc = "It drives the other VMs, from a machine of its own";
    let is_client = keys.has("client") && keys.flag("client", false, doc)?;
    if is_client {
        keys.refuse("priority", CLIENT_IS_APART)?;
        keys.refuse("dram_limit", CLIENT_IS_APART)?;
    } else if has_neighbours {
        let doc = "When DRAM runs out, the VM with the lowest is evicted";
        priority = keys.integer("priority", 0, 0..=1000, doc)?.cast_signed();
        let doc = "The most DRAM that this VM may take; a size or a percentage of its memory";
        dram_limit = at_least_smallest("dram_limit", keys.share("dram_limit", memory, doc)?)?;
    } else {
        keys.refuse("priority", "it ranks VMs, and this run has only one")?;
        keys.refuse("dram_limit", "a lone VM has all of dram.capacity")?;
    }
    Ok(VmKeys {
        name,
        memory,
        cpus,
        huge_pages,
        priority,
        dram_limit: dram_limit.min(memory),
        is_client,
    })
}

fn read_cpus(keys: &mut Settings, guest: GuestKind) -> Read<u32> {
    let vcpus = match guest == GuestKind::Linux || keys.has("vcpus") {
        true => keys.integer("vcpus", 1, 1..=MOST_VCPUS, "The Linux guest's processors")?,
        false => 1,
    };
    let cpus = match guest {
        GuestKind::Linux => {
            keys.refuse("visible_cpus", "a Linux guest sees its vm.vcpus")?;
            vcpus
        }
        GuestKind::App if vcpus > 1 => {
            let problem = "it has no effect here: the app guest has a vCPU for each thread";
            let remedy = "add --guest linux, or set vm.visible_cpus for the cores that they share";
            return Err(SettingError::new("vcpus", problem, remedy));
        }
        GuestKind::App => {
            let doc = "The cores that the program's threads share, and that it is told of; 0 for the host's count";
            keys.integer("visible_cpus", 8, 0..=MOST_CORES, doc)?
        }
    };
    Ok(u32::try_from(cpus).unwrap_or(u32::MAX))
}

pub struct TimeKeys {
    pub clock: ClockKind,
    pub time_scale: f64,
    pub skips_idle: bool,
    pub is_deterministic: bool,
}

pub fn read_time(keys: &mut Settings, guest: GuestKind) -> Read<TimeKeys> {
    let default = if guest == GuestKind::App {
        "emulated"
    } else {
        "real"
    };
    let doc = "emulated: counted on the profile's machine; real: wall time and real stalls";
    let clock = match keys.choice("clock", default, &["emulated", "real"], doc)? {
        "real" => ClockKind::Real,
        _ if guest == GuestKind::App => ClockKind::Emulated,
        _ => {
            let problem = "a Linux guest runs only on the real clock";
            return Err(SettingError::new(
                "clock",
                problem,
                r#"write "real", or remove the key"#,
            ));
        }
    };
    let doc = "Tracker and policy periods run this much faster than written; devices do not";
    let scale = keys.number("scale", 1.0, 0.001..=1e6, doc)?;
    let skips_idle = match clock {
        ClockKind::Real => keys
            .refuse("skip_idle", "the real clock is the wall's")
            .map(|()| false),
        ClockKind::Emulated => {
            let doc =
                "While every thread sleeps and nothing outside can wake one, the clock jumps ahead";
            keys.flag("skip_idle", true, doc)
        }
    }?;
    keys.ignore(NOISE_CUTOFF);
    let doc = "Threads run in turn, and the guest's random bytes, date and ids come from the seed";
    let is_deterministic = (clock == ClockKind::Emulated || keys.has("deterministic"))
        && keys.flag("deterministic", false, doc)?;
    if is_deterministic && clock == ClockKind::Real {
        let problem = "no run on the real clock repeats itself";
        return Err(SettingError::new(
            "deterministic",
            problem,
            "remove it, or use the emulated clock",
        ));
    }
    Ok(TimeKeys {
        clock,
        time_scale: scale,
        skips_idle,
        is_deterministic,
    })
}

pub fn read_dram(keys: &mut Settings, memory: u64, clock: ClockKind) -> Read<Dram> {
    let doc = "DRAM for uncompressed pages; a size or a percentage of vm.memory";
    let capacity = at_least_smallest("capacity", keys.share("capacity", memory, doc)?)?;
    let device = DramSpec::read(keys, clock == ClockKind::Real)?;
    let doc = "Whether compressed tiers take their footprint out of `capacity`";
    let holds_compressed = keys.flag("holds_compressed", false, doc)?;
    Ok(Dram {
        capacity,
        device,
        holds_compressed,
    })
}

pub fn read_tracker(
    keys: &mut Settings,
    time_scale: f64,
) -> Read<(TrackerKind, Duration, Shortcuts)> {
    let doc = "Where accessed bits come from; auto takes the hardware's only on the real clock";
    let kind = match keys.choice("kind", "auto", &["auto", "hardware", "software"], doc)? {
        "hardware" => TrackerKind::Hardware,
        "software" => TrackerKind::Software,
        _ => TrackerKind::Auto,
    };
    let period = keys.duration("period", Duration::from_secs(120), "The time between scans")?;
    let scaled = period.div_f64(time_scale);
    if scaled < SHORTEST_SCAN_PERIOD {
        let (scaled, shortest) = (
            format_duration(scaled),
            format_duration(SHORTEST_SCAN_PERIOD),
        );
        let problem = format!("after time.scale it is {scaled}, and the shortest is {shortest}");
        return Err(SettingError::new(
            "period",
            problem,
            "lengthen it, or lower time.scale",
        ));
    }
    let doc = "Saves faults: first-touch maps pages ahead and stays exact; all also estimates";
    let shortcuts = match keys.choice(
        "shortcuts",
        "first-touch",
        &["none", "first-touch", "all"],
        doc,
    )? {
        "none" => Shortcuts::None,
        "all" => Shortcuts::All,
        _ => Shortcuts::FirstTouch,
    };
    Ok((kind, scaled, shortcuts))
}

pub fn read_tier(keys: &mut Settings, context: &TierContext, guest: GuestKind) -> Read<TierSpec> {
    let name = read_name(
        keys,
        DEFAULT_TIER_NAME,
        "Names the tier in results and in --set",
    )?;
    let kind = keys.choice("kind", "cxl", KINDS, "The kind of device")?;
    let tier = TierSpec::read(&name, kind, keys, context)?;
    if guest == GuestKind::App && tier.expose() == Expose::Swap {
        let problem = "it has no effect here: only a Linux guest can swap to a tier";
        return Err(SettingError::new(
            "expose",
            problem,
            "remove it, or add --guest linux",
        ));
    }
    Ok(tier)
}

/// The default kind is the simplest that uses every tier.
pub fn read_policy(keys: &mut Settings, context: &Context) -> Read<&'static str> {
    let default = match &context.tiers[..] {
        [] => "none",
        tiers if tiers.iter().all(|tier| tier.byte_addressable) => "static",
        _ => "lru",
    };
    let kind = keys.choice(
        "kind",
        default,
        &policy_kinds(),
        "What moves pages, and when",
    )?;
    match kind {
        ExternalPolicy::KIND => drop(ExternalPolicy::read(keys, context)?),
        _ => drop(tiervm_policies::build(kind, keys, context)?),
    }
    Ok(kind)
}

pub fn policy_kinds() -> Vec<&'static str> {
    [tiervm_policies::kinds(), vec![ExternalPolicy::KIND]].concat()
}
