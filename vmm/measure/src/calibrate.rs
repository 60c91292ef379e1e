//! `tiervm calibrate`: what a program that times itself reads, against what the profile says.
//!
//! Each tier is measured alone, with nearly all of the guest's memory on it, and each run is
//! paired with one that has no added latency.

use std::fs;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::{Value, json};
use tiervm_devices::{DRAM_TIMING_KEYS, Direction};
use tiervm_process::output::{columns, print, tell, warn};
use tiervm_process::{Failure, Outcome};
use tiervm_profile::{Draft, GuestKind, Profile};
use tiervm_run::host;

use super::trial::{Spread, Trial, nanoseconds};

/// One shipped profile for each kind of tier.
const EVERY_KIND: [&str; 5] = ["cxl", "nvm", "google-zswap", "hermit-rdma", "tmo-ssd"];
/// It misses any host's caches.
const ARRAY_BYTES: u64 = 512 << 20;
/// Beside it, the DRAM that every profile must have holds next to nothing.
const SMALLEST_ARRAY: u64 = 64 << 20;
/// Far more pages than DRAM holds, in one cycle, so that every load faults.
const FAULTS: &str = "chase --size 64MiB --stride 4KiB --loads 30k";
const BANDWIDTHS: [(Direction, &str); 2] = [(Direction::Read, "read"), (Direction::Write, "write")];
/// The names and kinds of the places that are no tier.
const HOST: (&str, &str) = ("", "host");
const DRAM: (&str, &str) = ("DRAM", "dram");
/// A bandwidth that is so far below its limit gets an explanation.
const SHORTFALL: f64 = 0.15;
const LOAD: &str = "latency with page walk";
const OVER_DRAM: &str = "latency over DRAM";

#[derive(clap::Args)]
pub struct Args {
    /// A shipped profile or a TOML file [default: one tier of each kind]
    #[arg(long, value_name = "NAME|FILE")]
    profile: Option<PathBuf>,
    /// Change one key, as for `run`
    #[arg(long, value_name = "KEY=VALUE", requires = "profile")]
    set: Vec<String>,
    /// How often to take each measurement
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    repeat: u8,
    /// Print JSON, in nanoseconds and bytes a second
    #[arg(long)]
    json: bool,
    /// Also write that JSON, with the host and each error, to attach to a paper or a bug report
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

#[derive(Serialize)]
struct Row {
    tier: String,
    kind: &'static str,
    quantity: String,
    unit: Unit,
    configured: Option<f64>,
    measured: Spread,
    /// The median over the configured value, less one.
    error: Option<f64>,
    /// It is a bandwidth limit that one thread cannot reach, so the gap is no error.
    is_out_of_reach: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Unit {
    Nanoseconds,
    BytesPerSecond,
}

impl Unit {
    fn show(self, value: f64) -> String {
        match self {
            Self::Nanoseconds => nanoseconds(value),
            Self::BytesPerSecond => format!("{:.2} GB/s", value / 1e9),
        }
    }
}

/// Values by what they measure, in the order of their first appearance.
#[derive(Default)]
struct Readings(Vec<(Row, Vec<f64>)>);

impl Readings {
    fn add(
        &mut self,
        (name, kind): (&str, &'static str),
        quantity: &str,
        unit: Unit,
        values: (Option<f64>, f64),
    ) {
        let (configured, value) = values;
        let same = |row: &Row| (&*row.tier, row.kind, &*row.quantity) == (name, kind, quantity);
        match self.0.iter_mut().find(|(row, _)| same(row)) {
            Some((row, values)) => {
                values.push(value);
                row.measured = Spread::of(values.iter().copied()).unwrap_or(row.measured);
            }
            None => self.0.extend(Spread::of([value]).map(|measured| {
                let (tier, quantity) = (name.to_owned(), quantity.to_owned());
                let row = Row {
                    tier,
                    kind,
                    quantity,
                    unit,
                    configured,
                    measured,
                    error: None,
                    is_out_of_reach: false,
                };
                (row, vec![value])
            })),
        }
    }
}

pub fn run(args: &Args) -> Outcome {
    let names = match &args.profile {
        Some(name) => vec![name.clone()],
        None => EVERY_KIND.map(PathBuf::from).to_vec(),
    };
    // Before minutes of measuring, so that a wrong path loses nothing.
    args.out.as_deref().map(check_new_file).transpose()?;
    let mut readings = Readings::default();
    for name in &names {
        let draft = Draft::load(name)?.with(&args.set)?;
        let mut profile = draft.resolve(GuestKind::App)?;
        // Once for all runs, which are compared with each other.
        if profile.dram.device.is_hosts {
            let latency = format!(
                "dram.latency={:.0}ns",
                tiervm_host::costs::miss_latency().as_ns()
            );
            profile = draft.with(&[latency])?.resolve(GuestKind::App)?;
        }
        if profile.tiers.is_empty() {
            return Err(Failure::usage(format!(
                "{} has no tier to calibrate; name a profile that has one, or leave --profile out",
                name.display()
            )));
        }
        for (index, tier) in profile.tiers.iter().enumerate() {
            tell(format_args!("measuring {} ({})", tier.name(), tier.kind()));
            for _ in 0..args.repeat {
                measure(&profile, index, &mut readings)?;
                // Its range shows a changing frequency, even where Linux cannot see one.
                let cycles = tiervm_host::costs::cycle().as_ns() * 1e3;
                readings.add(HOST, "1,000 cycles", Unit::Nanoseconds, (None, cycles));
            }
        }
    }
    let mut rows: Vec<Row> = readings.0.into_iter().map(|(row, _)| row).collect();
    rows.sort_by_key(|row| (row.kind == HOST.1, row.kind != DRAM.1));
    judge(&mut rows);
    let warnings = host::timing_warnings().always;
    warnings.iter().for_each(|warning| warn(warning));
    let report = json!({
        "format": 1,
        "version": env!("CARGO_PKG_VERSION"),
        "host": host::describe(),
        "warnings": warnings,
        "profiles": Vec::from_iter(names.iter().map(|name| name.to_string_lossy())),
        "set": args.set,
        "repeat": args.repeat,
        "rows": rows,
    });
    let report = format!("{report:#}\n");
    print(&if args.json {
        report.clone()
    } else {
        table(&rows)
    })?;
    let saved = args
        .out
        .iter()
        .try_for_each(|path| fs::write(path, &report));
    saved.map(|()| 0).map_err(Failure::host)
}

fn check_new_file(path: &Path) -> Result<(), Failure> {
    let made = fs::File::create_new(path).and_then(|_| fs::remove_file(path));
    made.map_err(|cause| {
        Failure::usage(format!(
            "cannot write {} ({cause}); give --out the name of a new file",
            path.display()
        ))
    })
}

fn judge(rows: &mut [Row]) {
    for index in 0..rows.len() {
        let most = reachable(rows, &rows[index]);
        let row = &mut rows[index];
        let configured = row.configured.filter(|configured| *configured > 0.0);
        row.error = configured.map(|configured| row.measured.median / configured - 1.0);
        row.is_out_of_reach = row.unit == Unit::BytesPerSecond
            && row.error.is_some_and(|error| error < -SHORTFALL)
            && configured
                .zip(most)
                .is_some_and(|(limit, most)| most < limit);
    }
}

/// An array that the caches hold next to none of.
fn array_bytes(profile: &Profile) -> u64 {
    profile.cpu.as_ref().map_or(ARRAY_BYTES, |cpu| {
        let cached = cpu.last_level_cache + cpu.figures.second_level_cache;
        (16 * cached).clamp(SMALLEST_ARRAY, ARRAY_BYTES.max(4 * cached))
    })
}

fn measure(profile: &Profile, index: usize, readings: &mut Readings) -> Result<(), Failure> {
    let tier = &profile.tiers[index];
    let on_tier = (tier.name(), tier.kind());
    let (near, far) = (isolate(profile, None)?, isolate(profile, Some(index))?);
    let latency = tier.latency(Direction::Read).as_secs_f64() * 1e9;
    // Only the real clock has noise to average out.
    let (loads, passes) = if profile.cpu.is_some() {
        ("1M", 2)
    } else {
        ("5M", 6)
    };
    let bytes = array_bytes(profile);
    let chase = format!("chase --size {bytes}B --loads {loads}");
    let stream = format!("stream --size {bytes}B --passes {passes}");
    let pair =
        |workload| Ok::<_, Failure>((Trial::run(&near, workload)?, Trial::run(&far, workload)?));
    let per_load = |trial: &Trial| trial.figure("metrics/ns_per_load");

    if !tier.is_byte_addressable() {
        let (near, far) = pair(FAULTS)?;
        let gained = per_load(&far)? - per_load(&near)?;
        readings.add(
            on_tier,
            "fault latency",
            Unit::Nanoseconds,
            (Some(latency), gained),
        );
        let floor = far.figure("time/fault_floor_ns")?;
        readings.add(
            HOST,
            "wall time of a fault",
            Unit::Nanoseconds,
            (None, floor),
        );
        return Ok(());
    }
    let (near, far) = pair(&chase)?;
    let (near, far) = (per_load(&near)?, per_load(&far)?);
    let dram = &profile.dram.device;
    let (dram_latency, is_emulated) = (dram.latency().as_secs_f64() * 1e9, profile.cpu.is_some());
    // Unless the profile states it, a walk takes what the processor's caches make of it.
    let with_walk = |latency| {
        dram.page_walk
            .map(|walk| latency + walk.as_secs_f64() * 1e9)
    };
    let in_dram = if is_emulated { DRAM } else { HOST };
    let mut add =
        |place, quantity, values| readings.add(place, quantity, Unit::Nanoseconds, values);
    add(
        on_tier,
        OVER_DRAM,
        (Some(latency - dram_latency), far - near),
    );
    if is_emulated {
        add(on_tier, LOAD, (with_walk(latency), far));
        add(DRAM, LOAD, (with_walk(dram_latency), near));
    } else {
        add(HOST, "load from DRAM", (None, near));
    }

    let (near, far) = pair(&stream)?;
    for (direction, way) in BANDWIDTHS {
        let (quantity, metric) = (
            format!("{way} bandwidth"),
            format!("metrics/{way}_bytes_per_second"),
        );
        let limit = tier.bandwidth(direction).map(|limit| limit as f64);
        readings.add(
            on_tier,
            &quantity,
            Unit::BytesPerSecond,
            (limit, far.figure(&metric)?),
        );
        readings.add(
            in_dram,
            &quantity,
            Unit::BytesPerSecond,
            (
                dram.bandwidth(direction).map(|limit| limit as f64),
                near.figure(&metric)?,
            ),
        );
    }
    Ok(())
}

/// A profile with only this tier and next to no DRAM, or with DRAM alone.
fn isolate(profile: &Profile, index: Option<usize>) -> Result<String, Failure> {
    let resolved = profile.to_json(&profile.vms[0]);
    let mut isolated =
        json!({"time": {"clock": resolved["time"]["clock"]}, "policy": {"kind": "none"}});
    isolated["vm"]["memory"] = format!("{}B", 2 * array_bytes(profile)).into();
    for key in DRAM_TIMING_KEYS {
        if let Some(value) = resolved["dram"].get(key).filter(|it| !it.is_null()) {
            isolated["dram"][key] = value.clone();
        }
    }
    for table in ["cpu", "kernel"] {
        if let Some(keys) = resolved.get(table) {
            isolated[table] = keys.clone();
        }
    }
    if let Some(index) = index {
        let mut tier = resolved["tier"][index].clone();
        if let Value::Object(keys) = &mut tier {
            keys.retain(|key, value| key != "capacity" && !value.is_null());
        }
        isolated["tier"] = json!([tier]);
        let (capacity, policy) = match profile.tiers[index].is_byte_addressable() {
            true => ("1MiB", "static"),
            false => ("8MiB", "lru"),
        };
        isolated["dram"]["capacity"] = capacity.into();
        isolated["policy"]["kind"] = policy.into();
    }
    toml::to_string(&isolated).map_err(Failure::host)
}

/// What one thread could stream on a tier with no limit: its rate in DRAM, slowed by the latency.
fn reachable(rows: &[Row], of: &Row) -> Option<f64> {
    let find = |tier: &str, kind: &str, quantity: &str| {
        (rows.iter()).find(|row| (&*row.tier, row.kind, &*row.quantity) == (tier, kind, quantity))
    };
    if let Some(in_dram) = find(DRAM.0, DRAM.1, &of.quantity) {
        let load = |name, kind| Some(find(name, kind, LOAD)?.measured.median);
        return Some(in_dram.measured.median * load(DRAM.0, DRAM.1)? / load(&of.tier, of.kind)?);
    }
    let host = find("", "host", &of.quantity)?.measured.median;
    let extra = find(&of.tier, of.kind, OVER_DRAM)?.configured?;
    let miss = tiervm_host::costs::miss_latency().as_ns();
    Some(host * miss / (miss + extra))
}

fn table(rows: &[Row]) -> String {
    let heading = ["tier", "", "configured", "measured", "error", "range"];
    let mut lines = vec![heading.map(String::from).to_vec()];
    for row in rows {
        lines.push(vec![
            match &*row.tier {
                "" => "this host".to_owned(),
                name if row.kind == DRAM.1 => name.to_owned(),
                name => format!("{name} ({})", row.kind),
            },
            row.quantity.clone(),
            (row.configured.map(|value| row.unit.show(value))).unwrap_or_default(),
            row.unit.show(row.measured.median),
            match row.error {
                _ if row.is_out_of_reach => "*".to_owned(),
                Some(error) => format!("{:+.1}%", error * 100.0),
                None => String::new(),
            },
            row.measured.range(|value| row.unit.show(value)),
        ]);
    }
    let is_held_by_reads = |row: &Row| {
        let is_short = !row.is_out_of_reach && row.error.is_some_and(|error| error < -SHORTFALL);
        is_short && row.quantity.starts_with("write")
    };
    let notes = [
        (
            rows.iter().any(|row| row.is_out_of_reach),
            "\n* Below the limit: one thread, at that latency, streams no faster.\n",
        ),
        (
            rows.iter().any(is_held_by_reads),
            "\nA store reads its line first, and those reads share the device with the writes.\n",
        ),
    ];
    let notes = notes.into_iter().filter(|(holds, _)| *holds);
    columns(&lines, 2) + &String::from_iter(notes.map(|(_, note)| note))
}
