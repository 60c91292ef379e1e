//! `tiervm soak`: rounds of checked workloads under policies that keep pages moving.

use tiervm_process::Outcome;

use super::trial::Trial;
use crate::output::{print, tell};

/// Small tiers, so that each of them fills and spills into the next.
const TIERS: [(&str, &str); 5] = [
    ("cxl", "4MiB"),
    ("nvm", "4MiB"),
    ("compressed", "4MiB"),
    ("rdma", "16MiB"),
    ("ssd", "1GiB"),
];
/// Each policy with the tiers that it can use.
const POLICIES: [(&str, std::ops::Range<usize>); 4] = [
    ("hierarchy", 0..5),
    ("lru", 0..5),
    ("hermit", 2..5),
    ("linux", 2..5),
];
/// Each checks what it reads, and every byte at the end.
const WORKLOADS: [&str; 3] = [
    "kv --size 64MiB --cold 0% --skew 0.5 --reads 70% --threads 4 --warmup 0s --verify",
    "forks --size 48MiB --writes 25%",
    "phases --size 64MiB --hot 50% --period 100ms --writes 50% --verify",
];

#[derive(clap::Args)]
pub struct Args {
    /// Stop after this many demotions and promotions
    #[arg(long, default_value_t = 10_000_000, value_name = "N")]
    migrations: u64,
    /// The seed of the first round
    #[arg(long, default_value_t = 1)]
    seed: u32,
}

pub fn run(args: &Args) -> Outcome {
    // On the emulated clock, where a second holds a few hundred thousand migrations.
    let milliseconds = (args.migrations / 1000).clamp(100, 3000);
    let (mut migrations, mut rounds) = (0.0, 0);
    while migrations < args.migrations as f64 {
        let (policy, tiers) = &POLICIES[rounds % POLICIES.len()];
        let tiers = &TIERS[tiers.clone()];
        // The two counts have no common factor, so every pair comes up.
        let workload = WORKLOADS[rounds % WORKLOADS.len()];
        let seed = u64::from(args.seed) + rounds as u64;
        let mut profile = format!(
            "seed = {seed}\n[dram]\ncapacity = '16MiB'\n[tracker]\nperiod = '50ms'\n\
             [policy]\nkind = '{policy}'\n"
        );
        for (kind, capacity) in tiers {
            profile +=
                &format!("[[tier]]\nname = '{kind}'\nkind = '{kind}'\ncapacity = '{capacity}'\n");
        }
        let workload = format!("{workload} --duration {milliseconds}ms --seed {seed}");
        let trial = Trial::run(&profile, &workload)?;
        for (kind, _) in tiers {
            migrations += trial.figure(&format!("tiers/{kind}/demotions"))?;
            migrations += trial.figure(&format!("tiers/{kind}/promotions"))?;
        }
        rounds += 1;
        tell(format_args!(
            "round {rounds}, under {policy}: {migrations} migrations so far"
        ));
    }
    print(&format!(
        "{migrations} migrations in {rounds} rounds, and every byte was right\n"
    ))
}
