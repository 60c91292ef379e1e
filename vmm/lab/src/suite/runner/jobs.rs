//! How many of a suite's runs go at once, and on which cores.

use std::fs;

use rustix::thread::{CpuSet, sched_getaffinity};
use tiervm_settings::parse_size;

use crate::Error;
use crate::suite::definition::{Cell, Suite};

/// What a run takes of the host beside its guests' pages.
const OWN_MEMORY: u64 = 512 << 20;

impl Cell {
    /// The most that its run may take. Only the first VM's size is known, so for several it is their machine's.
    fn most_memory(&self) -> u64 {
        let counts = |key: &str| match self.has_option("--vms") {
            true => key.ends_with(".capacity") || key == "vm.memory",
            false => key == "vm.memory",
        };
        let keys = self.resolved.iter().flat_map(|it| it.profile.assignments());
        let sizes = keys
            .filter(|(key, _)| counts(key))
            .filter_map(|(_, size)| parse_size(&size).ok());
        sizes.fold(OWN_MEMORY, u64::saturating_add)
    }
}

impl Suite {
    /// One for each of the host's cores, as far as `free_memory` goes. Runs that have a port or a folder of the
    /// host's could get in each other's way.
    pub(super) fn usual_jobs(&self, cores: usize, free_memory: u64) -> usize {
        let reaches_out = |cell: &Cell| ["--port", "--share"].iter().any(|it| cell.has_option(it));
        let largest = self
            .cells
            .iter()
            .map(Cell::most_memory)
            .max()
            .unwrap_or(OWN_MEMORY);
        match self.is_emulated() && !self.cells.iter().any(reaches_out) {
            true => usize::try_from(free_memory / largest)
                .unwrap_or(cores)
                .clamp(1, cores),
            false => 1,
        }
    }
}

/// Gives each job whole cores: hardware threads of one core would slow each other.
pub(super) fn divide_cores(jobs: usize) -> Result<Vec<Option<CpuSet>>, Error> {
    let allowed = sched_getaffinity(None).unwrap_or_default();
    let mut cores: Vec<(String, Vec<usize>)> = Vec::new();
    for cpu in (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)) {
        let siblings = fs::read_to_string(format!(
            "/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list"
        ));
        let siblings = siblings.unwrap_or_else(|_| cpu.to_string());
        match cores.iter_mut().find(|(known, _)| *known == siblings) {
            Some((_, cpus)) => cpus.push(cpu),
            None => cores.push((siblings, vec![cpu])),
        }
    }
    if jobs > cores.len() {
        return Err(Error::Input(format!(
            "{jobs} jobs would share the {} core(s) here and disturb each other's timing; lower --jobs, or add --share-cores",
            cores.len()
        )));
    }
    let set = |part: &[(String, Vec<usize>)]| {
        let mut set = CpuSet::new();
        part.iter()
            .flat_map(|(_, cpus)| cpus)
            .for_each(|&cpu| set.set(cpu));
        Some(set)
    };
    Ok(cores
        .chunks_exact(cores.len() / jobs)
        .take(jobs)
        .map(set)
        .collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jobs_get_cores_of_their_own_or_are_refused() {
        let most = (1..)
            .take_while(|&jobs| divide_cores(jobs).is_ok())
            .last()
            .unwrap();
        let sets: Vec<_> = divide_cores(most).unwrap().into_iter().flatten().collect();
        assert!(sets.len() == most && sets.iter().all(|set| set.count() > 0));
        assert!(
            (0..CpuSet::MAX_CPU).all(|cpu| sets.iter().filter(|set| set.is_set(cpu)).count() <= 1)
        );
        assert!(
            divide_cores(most + 1)
                .unwrap_err()
                .to_string()
                .contains("--share-cores")
        );
    }

    #[test]
    fn runs_go_side_by_side_if_their_clock_their_memory_and_their_options_allow() {
        for (clock, options, free_gib, jobs) in [
            ("emulated", "[]", 100, 16),
            ("emulated", "[]", 10, 4),
            ("emulated", "[]", 1, 1),
            ("emulated", "['--port=80']", 100, 1),
            ("real", "[]", 100, 1),
        ] {
            let profile =
                serde_json::json!({ "time": { "clock": clock }, "vm": { "memory": "2GiB" } });
            let suite = Suite::parse("", &format!("workload = 'kv'\noptions = {options}")).unwrap();
            let suite = suite.resolve(|_| Ok(profile.clone())).unwrap();
            assert_eq!(
                suite.usual_jobs(16, free_gib << 30),
                jobs,
                "{clock} {options}"
            );
        }
    }
}
