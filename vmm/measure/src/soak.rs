//! `tiervm soak`: rounds of checked workloads under policies that keep pages moving.

use std::collections::BTreeMap;
use std::ops::Range;

use tiervm_process::output::{columns, print, tell};
use tiervm_process::{Failure, Outcome};

use super::trial::Trial;

/// Small tiers, so that each of them fills and spills into the next.
const TIERS: [(&str, u32); 5] = [
    ("cxl", 4),
    ("nvm", 4),
    ("compressed", 4),
    ("rdma", 16),
    ("ssd", 1024),
];
/// The mebibytes of a policy's last tier, which takes the rest.
const LAST_TIER: u32 = 1024;
const ALL: Range<usize> = 0..5;
const BYTE: Range<usize> = 0..2;
const PAGE: Range<usize> = 2..5;

/// Answers every scan by pushing pages down the tiers and pulling some back.
const RESTLESS_SCRIPT: &str = r#"command = ['sh', '-c', '''read _; echo '{"version": 1}'
while read _; do echo '{"actions": [{"do": "demote", "to": ["cxl", "rdma"], "pages": 900},
{"do": "demote", "from": "nvm", "to": ["ssd"], "pages": 300}, {"do": "promote", "from": "cxl"}]}' |
tr -d '\n'; echo; done''']"#;

/// Each policy with the tiers that it can use, and keys that hurry it. `none` can use no tier.
const POLICIES: [(&str, Range<usize>, &str); 14] = [
    ("hierarchy", ALL, ""),
    ("lru", ALL, ""),
    ("hermit", PAGE, ""),
    ("linux", PAGE, ""),
    ("fastswap", PAGE, ""),
    (
        "google",
        PAGE,
        "warmup = '0s'\nperiod = '100ms'\nwhen_full = 'reclaim'",
    ),
    ("senpai", PAGE, ""),
    ("external", ALL, RESTLESS_SCRIPT),
    ("tpp", BYTE, "scan_period = '100ms'"),
    ("numa-balancing", BYTE, "scan_period = '100ms'"),
    ("memtis", BYTE, "period = '20ms'\nload_period = 9"),
    ("colloid", BYTE, "period = '1ms'\nload_period = 9"),
    ("soar", BYTE, "period = '20ms'"),
    ("static", BYTE, ""),
];
/// Each checks what it reads, and every byte at the end.
const WORKLOADS: [&str; 5] = [
    "kv --size 64MiB --cold 0% --skew 0.5 --reads 70% --threads 4 --warmup 0s --verify",
    "forks --size 64MiB --writes 25% --holes 40%",
    "files --size 24MiB --hot 100% --writes 40% --heap 24MiB --heap-hot 100%",
    "forks --size 48MiB --writes 25%",
    "phases --size 64MiB --hot 50% --period 100ms --writes 50% --verify",
];

#[derive(clap::Args)]
pub struct Args {
    /// Stop after this many demotions and promotions
    #[arg(long, default_value_t = 10_000_000, value_name = "N")]
    migrations: u64,
    /// The seed of the first round, which also picks the policy to start with
    #[arg(long, default_value_t = 1)]
    seed: u32,
}

struct Round {
    policy: &'static str,
    tiers: &'static [(&'static str, u32)],
    keys: &'static str,
    workload: &'static str,
    has_huge_pages: bool,
    seed: u64,
}

impl Round {
    /// The counts of policies and workloads have no common factor, so every pair comes up. The
    /// next time that it does, it has the other size of page.
    fn of(seed: u64) -> Self {
        let turn = |count: usize| usize::try_from(seed.wrapping_sub(1) % count as u64).unwrap_or(0);
        let (policy, tiers, keys) = &POLICIES[turn(POLICIES.len())];
        let pairs = POLICIES.len() * WORKLOADS.len();
        Self {
            policy,
            tiers: &TIERS[tiers.clone()],
            keys,
            workload: WORKLOADS[turn(WORKLOADS.len())],
            has_huge_pages: (turn(2) == 1) != (turn(2 * pairs) >= pairs),
            seed,
        }
    }

    fn profile(&self) -> String {
        let mut profile = format!(
            "seed = {}\n[vm]\nhuge_pages = {}\n[dram]\ncapacity = '16MiB'\n\
             [tracker]\nperiod = '50ms'\n[policy]\nkind = '{}'\n{}\n",
            self.seed, self.has_huge_pages, self.policy, self.keys
        );
        for (index, (kind, size)) in self.tiers.iter().enumerate() {
            let is_last = index + 1 == self.tiers.len();
            let size = if is_last { LAST_TIER } else { *size };
            profile +=
                &format!("[[tier]]\nname = '{kind}'\nkind = '{kind}'\ncapacity = '{size}MiB'\n");
        }
        profile
    }

    /// Returns the pages that moved.
    fn run(&self, milliseconds: u64) -> Result<f64, Failure> {
        let (workload, seed) = (self.workload, self.seed);
        // Without a page tier few pages move after the start, and no move copies data.
        let milliseconds = milliseconds / if self.tiers == &TIERS[BYTE] { 10 } else { 1 };
        let workload = format!("{workload} --duration {milliseconds}ms --seed {seed}");
        let trial = Trial::run(&self.profile(), &workload).map_err(|failure| Failure {
            message: format!(
                "{}\n`tiervm soak --seed {seed}` starts with this round",
                failure.message
            ),
            ..failure
        })?;
        let counts = (self.tiers.iter()).flat_map(|(kind, _)| {
            ["demotions", "promotions"].map(|way| format!("tiers/{kind}/{way}"))
        });
        counts.map(|path| trial.figure(&path)).sum()
    }
}

pub fn run(args: &Args) -> Outcome {
    // On the emulated clock, where a second holds a few hundred thousand migrations.
    let milliseconds = (args.migrations / 1000).clamp(100, 3000);
    let (mut migrations, mut rounds) = (0.0, 0);
    let mut by_policy = BTreeMap::<&str, [f64; 2]>::new();
    while migrations < args.migrations as f64 {
        let round = Round::of(u64::from(args.seed) + rounds);
        let moved = round.run(milliseconds)?;
        by_policy.entry(round.policy).or_default()[usize::from(round.has_huge_pages)] += moved;
        (migrations, rounds) = (migrations + moved, rounds + 1);
        tell(format_args!(
            "round {rounds}, under {}: {migrations} migrations so far",
            round.policy
        ));
    }
    let row = |(policy, [small, huge]): (&str, [f64; 2])| {
        vec![policy.into(), small.to_string(), huge.to_string()]
    };
    let heading = ["policy", "huge pages off", "huge pages on"].map(String::from);
    let rows = Vec::from_iter(
        [heading.into()]
            .into_iter()
            .chain(by_policy.into_iter().map(row)),
    );
    print(&format!(
        "{migrations} migrations in {rounds} rounds, and every byte was right\n\n{}",
        columns(&rows, 1)
    ))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_policy_meets_every_workload_with_both_sizes_of_page() {
        let key = |round: Round| (round.policy, round.workload, round.has_huge_pages);
        let count = POLICIES.len() * WORKLOADS.len() * 2;
        let rounds = BTreeSet::from_iter((1..=count as u64).map(Round::of).map(key));
        assert_eq!(rounds.len(), count);
        for name in tiervm_policies::kinds()
            .into_iter()
            .filter(|name| *name != "none")
        {
            assert!(rounds.iter().any(|round| round.0 == name), "{name}");
        }
    }
}
