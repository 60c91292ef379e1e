//! All lanes of a run, and the one time that none of them is behind.

use std::collections::BTreeMap;
use std::time::Duration;

use tiervm_memory::{CpuTime, HostThread};
use tiervm_units::EmulatedInstant;

use super::dial::Stretch;
use super::lane::{Lane, Phase};
use super::overhead::Overhead;
use super::sample::UnfinishedSample;
use super::tsc::{self, Wall};
use super::vm::Breakdown;

/// How far a thread may be ahead of the slowest when it enters the guest.
const LEAD: Duration = Duration::from_micros(1200);
/// Idle time this short is skipped: the host could not sleep for so little.
const SKIPPED_IDLE: Duration = Duration::from_micros(100);

pub type LaneId = u64;
pub type AlarmKey = (EmulatedInstant, u64);
pub type Callback = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub struct VmState {
    pub cpus: Vec<CpuTime>,
    pub overhead: Overhead,
    pub breakdown: Breakdown,
    /// In nanoseconds, of the threads that have ended.
    pub past_work: i64,
    /// Wall time that threads were not waiting, and the part of it in which the pager was at work.
    pub wall_running: i64,
    pub in_pager: i64,
    entry_cost: Option<i64>,
    shortest_run: Option<i64>,
    pub handlers: Vec<HostThread>,
    pub unfinished_samples: Vec<UnfinishedSample>,
    pub halted: bool,
}

impl VmState {
    /// The usual wall time from calling `KVM_RUN` to the guest's first instruction.
    pub fn entry_cost(&self) -> i64 {
        self.entry_cost.unwrap_or(0)
    }

    /// Takes in the time from one stub to the next, and returns how much of any such time is the
    /// host's way of getting to a stub: a paravirtual KVM takes microseconds over `syscall`. Every
    /// program makes some calls back to back as it starts, so that is the shortest time seen.
    pub fn note_trap(&mut self, run: i64) -> i64 {
        const NATIVE: i64 = 150;
        const SLOWEST: i64 = 3_000;
        let shortest = self.shortest_run.unwrap_or(SLOWEST).min(run.max(NATIVE));
        self.shortest_run = Some(shortest);
        shortest - NATIVE
    }

    pub fn cut_noise(&mut self, lane: &mut Lane, stretch: &mut Stretch) {
        let noise = lane.dial.noise_in(*stretch);
        // Samples cannot tell it from work, so the estimate that they steer must count it.
        lane.window.work += noise as f64;
        stretch.work -= noise;
        self.breakdown.noise_cut += tsc::duration(noise);
    }

    /// Steps toward the median, which a descheduled thread's entries do not move far.
    pub fn note_entry(&mut self, cost: i64) {
        let usual = self.entry_cost.unwrap_or(cost);
        self.entry_cost = Some(usual + (cost - usual).clamp(-usual / 2, usual / 4) / 8);
    }
}

#[derive(Default)]
pub struct Schedule {
    pub emulated: bool,
    pub started: Wall,
    pub noise_cutoff: Option<i64>,
    pub lanes: BTreeMap<LaneId, Lane>,
    pub vms: Vec<VmState>,
    pub alarms: BTreeMap<AlarmKey, Callback>,
    pub next_id: u64,
    pub paused: bool,
    /// Alarms are being rung, and may yet wake a thread at the time that they were due.
    pub ringing: bool,
    /// Threads that wait for the slowest to catch up.
    pub held: usize,
    /// The emulated time that passed with no thread running.
    pub idle: Duration,
    floor: EmulatedInstant,
    /// Set while time passes with the wall: the moment up to which that has been counted.
    idle_since: Option<Wall>,
    /// When the timekeeper's own thread will next look, if it will.
    pub watch_until: Option<Wall>,
}

impl Schedule {
    pub fn new(emulated: bool) -> Self {
        Self {
            emulated,
            started: tsc::now(),
            ..Self::default()
        }
    }

    pub fn new_id(&mut self) -> u64 {
        self.next_id += 1;
        self.next_id
    }

    pub fn lane_of(&mut self, thread: HostThread) -> Option<LaneId> {
        let mut lanes = self.lanes.iter();
        let (id, _) = lanes.find(|(_, lane)| lane.thread == Some(thread))?;
        Some(*id)
    }

    /// A lane with the state of its VM; none once the VM has halted or the thread has ended.
    pub fn get(&mut self, id: LaneId) -> Option<(&mut Lane, &mut VmState)> {
        let lane = self.lanes.get_mut(&id)?;
        let vm = &mut self.vms[lane.vm];
        Some((lane, vm))
    }

    pub fn running(&self) -> impl Iterator<Item = &Lane> {
        self.lanes.values().filter(|lane| lane.is_running())
    }

    pub fn wall_time(&self, now: Wall) -> EmulatedInstant {
        EmulatedInstant::START + tsc::duration(now - self.started)
    }

    pub fn floor(&self) -> EmulatedInstant {
        self.floor
    }

    pub fn is_too_far_ahead(&self, id: LaneId) -> bool {
        let lane = self.lanes.get(&id);
        self.emulated && lane.is_some_and(|lane| lane.time > self.floor + LEAD)
    }

    /// The earliest time at which a sleeper or an alarm is due.
    pub fn next_deadline(&self) -> Option<EmulatedInstant> {
        let sleepers = self.lanes.values().filter_map(|lane| match lane.phase {
            Phase::Waiting { deadline, .. } => deadline,
            _ => None,
        });
        let alarm = self.alarms.first_key_value().map(|((due, _), _)| *due);
        sleepers.chain(alarm).min()
    }

    /// When, on the wall, the next deadline comes if no thread runs before it.
    pub fn next_deadline_on_wall(&self, now: Wall) -> Option<Wall> {
        let passes_by_itself = !self.emulated || self.idle_since.is_some();
        let due = self.next_deadline().filter(|_| passes_by_itself)?;
        Some(now + tsc::nanoseconds(due - self.floor))
    }

    /// Moves the floor up, and wakes the sleepers that are due.
    pub fn advance(&mut self, now: Wall) {
        let reached = if !self.emulated {
            self.wall_time(now)
        } else if let Some(slowest) = self.running().map(|lane| lane.time).min() {
            self.idle_since = None;
            slowest
        } else {
            self.pass_idle_time(now)
        };
        let mut floor = reached;
        for lane in self.lanes.values_mut() {
            if let Phase::Waiting {
                deadline: Some(deadline),
                ..
            } = lane.phase
                && deadline <= reached
            {
                lane.end_wait(deadline);
                if self.emulated {
                    floor = floor.min(lane.time);
                    self.idle_since = None;
                }
            }
        }
        self.floor = self.floor.max(floor);
    }

    pub fn has_alarms_due(&self) -> bool {
        (self.alarms.first_key_value()).is_some_and(|((due, _), _)| *due <= self.floor)
    }

    pub fn take_alarms_due(&mut self) -> Vec<Callback> {
        let due = ..=(self.floor, u64::MAX);
        let alarms = self.alarms.extract_if(due, |_, _| true);
        alarms.map(|(_, callback)| callback).collect()
    }

    /// Time does not pass before the first thread starts, after the last ends, or in a pause.
    fn pass_idle_time(&mut self, now: Wall) -> EmulatedInstant {
        let latest = self.lanes.values().map(|lane| lane.time).max();
        let Some(latest) = latest.filter(|_| !self.paused && !self.ringing) else {
            self.idle_since = None;
            return self.floor;
        };
        let since = self.idle_since.replace(now).unwrap_or(now);
        let start = latest.max(self.floor);
        let mut reached = start + tsc::duration(now - since);
        if let Some(due) = self.next_deadline()
            && due <= reached + SKIPPED_IDLE
        {
            reached = due;
        }
        self.idle += reached - start;
        reached
    }

    /// Has every running thread come to a checkpoint within a sample's time.
    pub fn hurry_all(&mut self, now: Wall) {
        self.lanes.values_mut().for_each(|lane| lane.hurry(now, 1));
    }

    pub fn remove(&mut self, id: LaneId) {
        if let Some(lane) = self.lanes.remove(&id) {
            self.vms[lane.vm].past_work += lane.own_work;
            // With no thread left to follow, the run's time is that of the last to end.
            if self.lanes.is_empty() {
                self.floor = self.floor.max(lane.time);
            }
        }
    }
}
