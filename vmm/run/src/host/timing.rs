//! What about a host bends the times that are measured on it.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use rustix::thread::{CpuSet, sched_getaffinity};
use tiervm_process::Reading;

const CPUS: &str = "sys/devices/system/cpu";
const NODES: &str = "sys/devices/system/node";
const CLOCK_SOURCES: &str = "sys/devices/system/clocksource/clocksource0/available_clocksource";
/// Favoured cores of one kind are rated up to a tenth faster than the others.
const SAME_KIND: f64 = 0.85;

type Cpus = BTreeSet<usize>;

/// One condition for right timing: how it is met, or the cause and the remedy.
pub struct Condition {
    pub name: &'static str,
    pub found: Result<String, String>,
    /// It matters only where several threads compute at once.
    pub is_for_threads: bool,
}

/// For the CPUs that this process may use.
pub fn conditions() -> Vec<Condition> {
    let allowed = sched_getaffinity(None).unwrap_or_default();
    let host = Files {
        root: "/".into(),
        cpus: (0..CpuSet::MAX_CPU)
            .filter(|cpu| allowed.is_set(*cpu))
            .collect(),
    };
    host.conditions()
}

struct Files {
    root: PathBuf,
    cpus: Cpus,
}

impl Files {
    fn conditions(&self) -> Vec<Condition> {
        let findings = [
            ("stable TSC", self.counter()),
            ("one kind of core", self.cores()),
            ("fixed frequency", self.frequency()),
            ("one NUMA node", self.nodes()),
        ];
        let findings = (findings.map(|it| (it, false)).into_iter())
            .chain([(("whole cores", self.siblings()), true)]);
        let condition = |((name, found), is_for_threads)| Condition {
            name,
            found,
            is_for_threads,
        };
        findings.map(condition).collect()
    }

    fn read(&self, path: impl AsRef<Path>) -> Option<String> {
        let text = fs::read_to_string(self.root.join(path)).ok()?;
        Some(text.trim().to_owned())
    }

    fn of_cpu(&self, cpu: usize, name: &str) -> Option<String> {
        self.read(format!("{CPUS}/cpu{cpu}/{name}"))
    }

    /// Those of our CPUs that a file lists, as in `0-3,8`.
    fn ours_in(&self, path: impl AsRef<Path>) -> Cpus {
        let text = self.read(path).unwrap_or_default();
        let ranges = Vec::from_iter(text.split(',').filter_map(|part| {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            Some(first.parse().ok()?..=last.parse::<usize>().ok()?)
        }));
        let is_listed = |cpu: &usize| ranges.iter().any(|range| range.contains(cpu));
        self.cpus.iter().copied().filter(is_listed).collect()
    }

    fn counter(&self) -> Result<String, String> {
        let processors = Reading::of(self.root.join("proc/cpuinfo"));
        let flags = processors.value("flags").unwrap_or_default();
        let has = |text: &str, word| text.split(' ').any(|it| it == word);
        // Linux withdraws a counter that it finds to drift, or to differ between cores.
        match self.read(CLOCK_SOURCES).map(|all| has(&all, "tsc")) {
            Some(false) => Err(
                "Linux has found the time-stamp counter unstable, and every time is read from \
                 it; see `dmesg | grep -i tsc`, and use another host for timing"
                    .into(),
            ),
            _ if has(flags, "constant_tsc") && has(flags, "nonstop_tsc") => {
                Ok("at a constant rate".into())
            }
            // A hypervisor may hide the flags, and the kernel's watchdog is then the judge.
            Some(true) if has(flags, "hypervisor") => Ok("Linux trusts it".into()),
            _ => Err(
                "the time-stamp counter may change its rate or stop with the core, and every \
                 time is read from it; use another host for timing"
                    .into(),
            ),
        }
    }

    fn cores(&self) -> Result<String, String> {
        let fastest_by = |name| {
            let rating = |cpu: &usize| Some((*cpu, self.of_cpu(*cpu, name)?.parse::<f64>().ok()?));
            let ratings: Option<Vec<_>> = self.cpus.iter().map(rating).collect();
            let ratings = ratings.unwrap_or_default();
            let best = ratings.iter().map(|it| it.1).fold(0.0, f64::max);
            let fast = ratings.iter().filter(|it| it.1 >= best * SAME_KIND);
            fast.map(|it| it.0).collect()
        };
        let guesses: [Cpus; 3] = [
            self.ours_in("sys/devices/cpu_core/cpus"),
            fastest_by("cpu_capacity"),
            fastest_by("cpufreq/cpuinfo_max_freq"),
        ];
        match (guesses.iter()).find(|fast| !fast.is_empty() && **fast != self.cpus) {
            None => Ok("as far as Linux says".into()),
            Some(fast) => Err(format!(
                "its cores are of different kinds, so a thread's speed depends on where it runs; \
                 keep to the fast ones with `taskset -c {} tiervm ...`",
                as_list(fast)
            )),
        }
    }

    fn frequency(&self) -> Result<String, String> {
        let setting = |cpu, name| self.of_cpu(cpu, &format!("cpufreq/scaling_{name}"));
        let governed = (self.cpus.iter()).filter_map(|&cpu| Some((cpu, setting(cpu, "governor")?)));
        let governed = Vec::from_iter(governed);
        if governed.is_empty() {
            return Ok("Linux does not manage it here; `tiervm calibrate` measures it".into());
        }
        let mut free = (governed.iter())
            .filter(|(cpu, _)| setting(*cpu, "min_freq") != setting(*cpu, "max_freq"))
            .peekable();
        let is_pinned = free.peek().is_none();
        let mut remedies = Vec::new();
        if free.any(|(_, governor)| governor != "performance") {
            remedies.push("run `sudo cpupower frequency-set -g performance`".to_owned());
        }
        for (switch, on, off) in [("cpufreq/boost", "1", 0), ("intel_pstate/no_turbo", "0", 1)] {
            if !is_pinned && self.read(format!("{CPUS}/{switch}")).as_deref() == Some(on) {
                remedies.push(format!("write {off} to /{CPUS}/{switch}"));
            }
        }
        match remedies.is_empty() {
            true => Ok("no governor or boost changes it".into()),
            false => Err(format!(
                "its clock frequency follows the load, and a program's computing time and \
                 slowdown change with it; {}",
                remedies.join(", and ")
            )),
        }
    }

    fn siblings(&self) -> Result<String, String> {
        let first_on_core = |cpu: &usize| {
            let core = self.ours_in(format!("{CPUS}/cpu{cpu}/topology/thread_siblings_list"));
            core.first().copied().unwrap_or(*cpu)
        };
        let firsts = Cpus::from_iter(self.cpus.iter().map(first_on_core));
        match firsts == self.cpus {
            true => Ok("no two CPUs in use share one".into()),
            false => Err(format!(
                "its CPUs share cores, where guest threads slow each other, and that counts as \
                 computing time; keep to one CPU a core with `taskset -c {} tiervm ...`",
                as_list(&firsts)
            )),
        }
    }

    fn nodes(&self) -> Result<String, String> {
        let entries = fs::read_dir(self.root.join(NODES)).into_iter().flatten();
        let ours: BTreeSet<usize> = (entries.flatten())
            .filter(|node| !self.ours_in(node.path().join("cpulist")).is_empty())
            .filter_map(|node| {
                node.file_name()
                    .to_str()?
                    .strip_prefix("node")?
                    .parse()
                    .ok()
            })
            .collect();
        match ours.first() {
            Some(first) if ours.len() > 1 => Err(format!(
                "its CPUs lie in {} NUMA nodes, so some of the guest's memory is really remote, \
                 and the extra wait counts as computing time; keep to one node with `numactl \
                 --cpunodebind={first} --membind={first} tiervm ...`",
                ours.len()
            )),
            _ => Ok("for the CPUs that tiervm may use".into()),
        }
    }
}

fn as_list(cpus: &Cpus) -> String {
    let cpus = Vec::from_iter(cpus);
    let range = |run: &[&usize]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    Vec::from_iter(cpus.chunk_by(|a, b| *a + 1 == **b).map(range)).join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is wrong with a steady host that has these files too, for a process on `cpus`.
    fn problems(files: &[(String, &str)], cpus: std::ops::Range<usize>) -> Vec<String> {
        let root = tempfile::tempdir().unwrap();
        let steady = [
            ("proc/cpuinfo".into(), "flags : constant_tsc nonstop_tsc"),
            (CLOCK_SOURCES.into(), "tsc hpet \n"),
        ];
        for (name, text) in steady.iter().chain(files) {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let host = Files {
            root: root.path().into(),
            cpus: cpus.collect(),
        };
        let conditions = host.conditions().into_iter();
        conditions.filter_map(|it| it.found.err()).collect()
    }

    fn of_each_cpu<'a>(name: &str, values: &[&'a str]) -> Vec<(String, &'a str)> {
        let file = |(cpu, value): (usize, &&'a str)| (format!("{CPUS}/cpu{cpu}/{name}"), *value);
        values.iter().enumerate().map(file).collect()
    }

    #[test]
    fn a_counter_is_doubted_if_linux_withdraws_it_or_nothing_vouches_for_it() {
        assert!(problems(&[], 0..2).is_empty());
        assert!(problems(&[(CLOCK_SOURCES.into(), "hpet")], 0..2)[0].contains("unstable"));
        let flags = |flags| problems(&[("proc/cpuinfo".into(), flags)], 0..2);
        assert!(flags("flags : constant_tsc")[0].contains("its rate"));
        assert!(flags("flags : hypervisor").is_empty());
    }

    #[test]
    fn mixed_cores_are_found_only_among_those_in_use() {
        let intel = [("sys/devices/cpu_core/cpus".into(), "0-2,4\n")];
        assert!(problems(&intel, 0..8)[0].contains("taskset -c 0-2,4 "));
        assert!(problems(&intel, 0..3).is_empty() && problems(&intel, 5..8).is_empty());
        let rated = |rates| problems(&of_each_cpu("cpufreq/cpuinfo_max_freq", rates), 0..3);
        assert!(rated(&["3300", "5100", "5000"])[0].contains("taskset -c 1-2 "));
        assert!(rated(&["4700", "5100", "5000"]).is_empty());
    }

    #[test]
    fn a_frequency_is_fixed_by_its_governor_without_boost_or_by_its_bounds() {
        let host = |governor, least, boost| {
            let mut files = vec![(format!("{CPUS}/cpufreq/boost"), boost)];
            files.extend(of_each_cpu("cpufreq/scaling_governor", &[governor]));
            files.extend(of_each_cpu("cpufreq/scaling_min_freq", &[least]));
            files.extend(of_each_cpu("cpufreq/scaling_max_freq", &["3000"]));
            problems(&files, 0..1)
        };
        assert!(host("schedutil", "800", "0")[0].ends_with("-g performance`"));
        assert!(host("performance", "800", "1")[0].contains("; write 0 to /sys"));
        assert!(host("performance", "800", "0").is_empty());
        assert!(host("powersave", "3000", "1").is_empty());
    }

    #[test]
    fn one_cpu_of_each_shared_core_is_suggested() {
        let cores = of_each_cpu(
            "topology/thread_siblings_list",
            &["0,2", "1,3", "0,2", "1,3"],
        );
        assert!(problems(&cores, 0..4)[0].contains("taskset -c 0-1 "));
        assert!(problems(&cores, 1..3).is_empty());
    }

    #[test]
    fn nodes_count_if_they_have_a_cpu_in_use() {
        let node = |number: usize, cpus| (format!("{NODES}/node{number}/cpulist"), cpus);
        let nodes = [node(0, "0-1"), node(1, "2-3"), node(2, "\n")];
        assert!(problems(&nodes, 0..4)[0].contains("2 NUMA nodes"));
        assert!(problems(&nodes, 2..4).is_empty());
    }
}
