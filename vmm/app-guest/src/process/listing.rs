//! Processes as the results list them.

use tiervm_guest::ProcessUsage;

use super::Process;
use super::change::Spent;
use crate::base::ProcessId;

/// Of those that have ended, the ones that took longest.
const MOST_LISTED: usize = 1000;

pub fn usage(
    process: &Process,
    parent: ProcessId,
    spent: Spent,
    exit_code: Option<i32>,
) -> ProcessUsage {
    /// A command may be megabytes long.
    const MOST_WORDS: usize = 64;
    let words = process.command.arguments.iter().take(MOST_WORDS);
    ProcessUsage {
        id: process.id,
        parent,
        command: Vec::from_iter(words.map(|it| it.to_string_lossy().chars().take(256).collect())),
        exit_code,
        peak_bytes: spent.peak_bytes,
        cpu_time: spent.threads.cpu_time,
        tier_delay: spent.threads.tier_delay,
    }
}

pub fn list(ended: &mut Vec<ProcessUsage>, usage: ProcessUsage) {
    ended.push(usage);
    if ended.len() > MOST_LISTED {
        let times = ended.iter().map(|it| it.cpu_time + it.tier_delay);
        let shortest = times.enumerate().min_by_key(|(_, time)| *time);
        ended.swap_remove(shortest.unwrap_or_default().0);
    }
}
