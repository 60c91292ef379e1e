//! `tiervm soak`: rounds of checked workloads under policies that keep pages moving.

use std::collections::BTreeMap;
use std::ops::Range;

use tiervm_process::output::{columns, print, tell};
use tiervm_process::{Failure, Outcome};
use tiervm_profile::{Draft, GuestKind};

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
const ONE: Range<usize> = 0..1;
/// The first round of so many is followed by one of two VMs that share a DAX device.
const ROUNDS_A_RING: u64 = 8;

/// Answers every scan by pushing pages down the tiers and pulling some back.
const RESTLESS_SCRIPT: &str = r#"command = ['sh', '-c', '''read _; echo '{"version": 1}'
while read _; do echo '{"actions": [{"do": "demote", "to": ["cxl", "rdma"], "pages": 900},
{"do": "demote", "from": "nvm", "to": ["ssd"], "pages": 300}, {"do": "promote", "from": "cxl"}]}' |
tr -d '\n'; echo; done''']"#;

/// Policies with the tiers that they can use, and keys that hurry them. Any other gets its defaults.
const HURRIED: &[(&str, Range<usize>, &str)] = &[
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
    (
        "damon",
        ALL,
        "sample_interval = '1ms'\naggregation_interval = '3ms'",
    ),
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

/// Every policy that there is, but `none`, which can use no tier.
fn policies() -> Vec<&'static str> {
    let mut all = [tiervm_policies::kinds(), vec!["external"]].concat();
    all.retain(|name| *name != "none");
    all.sort_by_key(|name| HURRIED.iter().take_while(|it| it.0 != *name).count());
    all
}

fn with_seed(failure: Failure, seed: u64) -> Failure {
    Failure {
        message: format!(
            "{}\n`tiervm soak --seed {seed}` starts with this round",
            failure.message
        ),
        ..failure
    }
}

/// Two VMs pass their tables through a pool while their pages move. Every other time it is not coherent.
/// Returns the messages that were checked.
fn run_ring(seed: u64, milliseconds: u64) -> Result<u64, Failure> {
    let is_coherent = (seed / ROUNDS_A_RING).is_multiple_of(2);
    let profile = format!(
        "seed = {seed}\n[tracker]\nperiod = '5ms'\n[policy]\nkind = 'lru'\n\
         [[tier]]\nname = 'far'\nkind = 'rdma'\n\
         [[tier]]\nname = 'pool'\nkind = 'cxl'\nexpose = 'dax'\ncoherent = {is_coherent}\n"
    );
    // Each flush leaves the guest.
    let (messages, flush) = match is_coherent {
        true => (milliseconds * 20, ""),
        false => (milliseconds * 2, "'--flush'"),
    };
    let list = String::from_iter(["send", "receive"].map(|end| {
        format!(
            "[[vm]]\nname = '{end}'\ndram_limit = '6MiB'\nworkload = 'stream'\nargs = ['--ring={end}', \
             '--size=6MiB', '--messages={messages}', '--seed={seed}', {flush}]\n"
        )
    }));
    Trial::of_vms(&profile, &list, "stream --ring").map_err(|failure| with_seed(failure, seed))?;
    Ok(messages)
}

impl Round {
    /// Each pass over the policies gives each the next workload, so every pair comes up. The next time
    /// that it does, it has the other size of page.
    fn of(seed: u64) -> Self {
        let policies = policies();
        let (count, pairs) = (policies.len(), policies.len() * WORKLOADS.len());
        let turn = usize::try_from(seed.wrapping_sub(1) % (2 * pairs) as u64).unwrap_or(0);
        let (policy, step) = (policies[turn % count], turn % count + turn % pairs / count);
        let round = |tiers: Range<usize>, keys| Self {
            policy,
            tiers: &TIERS[tiers],
            keys,
            workload: WORKLOADS[step % WORKLOADS.len()],
            has_huge_pages: (step % 2 == 1) != (turn >= pairs),
            seed,
        };
        match HURRIED.iter().find(|it| it.0 == policy) {
            Some((_, tiers, keys)) => round(tiers.clone(), keys),
            None => ([ALL, BYTE, PAGE].into_iter().map(|tiers| round(tiers, "")))
                .find(Self::is_accepted)
                .unwrap_or_else(|| round(ONE, "")),
        }
    }

    fn is_accepted(&self) -> bool {
        Draft::parse("soak", &self.profile()).is_ok_and(|it| it.resolve(GuestKind::App).is_ok())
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
        let milliseconds = milliseconds
            / if TIERS[BYTE].starts_with(self.tiers) {
                10
            } else {
                1
            };
        let workload = format!("{workload} --duration {milliseconds}ms --seed {seed}");
        let trial = Trial::run(&self.profile(), &workload).map_err(|it| with_seed(it, seed))?;
        let counts = (self.tiers.iter()).flat_map(|(kind, _)| {
            ["demotions", "promotions"].map(|way| format!("tiers/{kind}/{way}"))
        });
        counts.map(|path| trial.figure(&path)).sum()
    }
}

pub fn run(args: &Args) -> Outcome {
    // On the emulated clock, where a second holds a few hundred thousand migrations.
    let milliseconds = (args.migrations / 1000).clamp(100, 3000);
    let (mut migrations, mut rounds, mut messages) = (0.0, 0, 0);
    let mut by_policy = BTreeMap::<&str, [f64; 2]>::new();
    while migrations < args.migrations as f64 {
        let round = Round::of(u64::from(args.seed) + rounds);
        let moved = round.run(milliseconds)?;
        if round.seed % ROUNDS_A_RING == 1 {
            messages += run_ring(round.seed, milliseconds)?;
        }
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
        "{migrations} migrations in {rounds} rounds, {messages} messages through a pool, and every \
         byte was right\n\n{}",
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
        let count = policies().len() * WORKLOADS.len() * 2;
        let rounds = BTreeSet::from_iter((1..=count as u64).map(Round::of).map(key));
        assert_eq!(rounds.len(), count);
        assert!(HURRIED.iter().all(|it| policies().contains(&it.0)));
        for round in (1..=count as u64).map(Round::of) {
            assert!(round.is_accepted(), "{}", round.profile());
        }
    }
}
