//! A run from its first VM's start to its summary.
//!
//! Every other thread only sends events; this one alone changes the run's state and writes its
//! files. It never joins a guest's threads, which may be blocked in a fault for good.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use tiervm_clock::{Alarm, Socket, Standstill, Timekeeper};
use tiervm_devices::TierSpec;
use tiervm_memory::{Pool, PoolConfig};
use tiervm_process::Failure;
use tiervm_profile::Profile;
use tiervm_results::{Change, Folder, Heading, Record, Status, Summary};
use tiervm_sandbox::{Reach, confine};
use tiervm_units::ClockKind;

use crate::control::{self, Reply, Request};
use crate::cues::Cue;
use crate::ending::Ending;
use crate::guest::{self, GuestConfig};
use crate::meter::Meter;
use crate::vm::{End, Mailbox, Vm, VmEvent};
use crate::{Finished, Observer, Plan, caveats, host, interruptions, summary};

/// Memory is looked at for the progress line, and on the real clock for its means. That is at first more
/// often, so that a short run's means rest on several samples too.
const SHORTEST_TICK: Duration = Duration::from_millis(10);
const LONGEST_TICK: Duration = Duration::from_millis(100);
/// A script that starts a sleeping guest, to steer it, finds it still there after this long.
const TIME_TO_ATTACH: Duration = Duration::from_secs(1);
/// Guests can cause warnings, so there is a bound.
const MOST_WARNINGS: usize = 100;

pub enum Event {
    Vm(usize, VmEvent, Option<Standstill>),
    Cue(Cue, Standstill),
    EndAll(Ending),
    Control(Request, Sender<Reply>),
}

pub struct Session {
    pub(super) plan: Plan,
    pub(super) time: Arc<Timekeeper>,
    pub(super) vms: Vec<Vm>,
    pub(super) is_paused: bool,
    pub(super) changes: Vec<Change>,
    /// The profile as `ctl set` has left it; the plan keeps the one that the run began with.
    pub(super) steered: Option<Profile>,
    pub(super) started: Instant,
    pub(super) events: Sender<Event>,
    /// Those of the cues.
    pub(super) alarms: Vec<Alarm>,
    /// Some VM has ended its warm-up.
    pub(super) phase_has_begun: bool,
    heading: Heading,
    suspects: host::Suspects,
    folder: Option<Folder>,
    observer: Arc<dyn Observer>,
    /// What ended all VMs at once, if anything did.
    cut_short: Option<Ending>,
}

pub(super) fn run(
    mut plan: Plan,
    configs: Vec<GuestConfig>,
    observer: Arc<dyn Observer>,
) -> Result<Finished, Failure> {
    tiervm_host::kvm::open().map_err(Failure::host)?;
    let dram = &mut plan.profile.dram.device;
    if dram.is_hosts {
        dram.set_latency(tiervm_host::costs::miss_latency().duration());
    }
    let (sender, events) = mpsc::channel();
    let to_session = sender.clone();
    let end = move |cause| drop(to_session.send(Event::EndAll(Failure::host(cause).into())));
    let watch = host::Watch::start(end).map_err(Failure::host)?;
    let mut session = Session::new(plan, &configs, observer, &sender)?;

    interruptions::forward(&sender).map_err(Failure::host)?;
    // Only the real clock takes any time from the host.
    let of_host = session
        .plan
        .profile
        .cpu
        .is_none()
        .then(host::timing_warnings)
        .unwrap_or_default();
    for warning in (of_host.always.into_iter()).chain(session.plan.profile.warnings.clone()) {
        session.warn(warning);
    }
    session.listen(sender);
    if let Some(out) = &session.plan.out {
        session.folder = Some(Folder::create(out, &session.heading)?);
    }
    // No guest runs an instruction before the VMM is confined.
    session.time.pause();
    let observer = session.observer.clone();
    let (mut starts, phase) = (session.vms.iter_mut().zip(configs), &session.plan.phase);
    let started = starts.try_for_each(|(vm, config)| vm.start(config, phase, observer.clone()));
    if let Err(failure) = started {
        // If the pager stopped the start, its own event has the better reason.
        events.try_iter().for_each(|event| session.handle(event));
        session.end_all(failure.into());
    }
    session.confine();
    session.set_cues();
    if session.plan.profile.skips_idle {
        session.time.hold_idle_for(TIME_TO_ATTACH);
        session.time.allow_skipping();
    }
    session.time.resume();
    session.watch(&events);
    // A guest that was stopped may have had last warnings.
    events.try_iter().for_each(|event| session.handle(event));
    let ends = session.vms.iter().filter_map(|vm| vm.end.as_ref());
    if caveats::have_computed_at_once(ends) {
        (of_host.for_threads.into_iter()).for_each(|warning| session.warn(warning));
    }
    if let Err(cause) = watch.check() {
        (session.cut_short).get_or_insert_with(|| Failure::host(cause).into());
    }
    Ok(session.close())
}

fn open_pool(profile: &Profile) -> Result<Arc<Pool>, Failure> {
    let config = PoolConfig {
        dram_capacity: profile.dram.capacity,
        dram: profile.dram.device.clone(),
        holds_compressed: profile.dram.holds_compressed,
        storage: profile.storage.open(),
    };
    let tiers = profile
        .tiers
        .iter()
        .map(TierSpec::open)
        .collect::<Result<_, _>>();
    let pool = Pool::new(config, tiers.map_err(Failure::host)?);
    if let Some(cache) = profile.dram_cache {
        pool.make_dram_a_cache(cache, profile.seed);
    }
    Ok(pool)
}

/// A machine with the profile's DRAM and storage, and no tier.
fn clients_pool(profile: &Profile, memory: u64) -> Arc<Pool> {
    let config = PoolConfig {
        dram_capacity: memory,
        dram: profile.dram.device.clone(),
        holds_compressed: false,
        storage: profile.storage.open(),
    };
    Pool::new(config, Vec::new())
}

impl Session {
    fn new(
        plan: Plan,
        configs: &[GuestConfig],
        observer: Arc<dyn Observer>,
        events: &Sender<Event>,
    ) -> Result<Self, Failure> {
        let (profile, heading) = (&plan.profile, summary::heading(&plan.profile));
        let pool = open_pool(profile)?;
        let started = Instant::now();
        let time = Timekeeper::new(
            profile.clock,
            profile.is_deterministic.then_some(profile.seed),
        )
        .map_err(Failure::host)?;
        let socket = |is_client: bool| {
            let mut cpu = profile.cpu.clone()?;
            cpu.dram_cache.take_if(|_| is_client);
            Some(Socket::new(cpu, profile.seed))
        };
        let shared = socket(false);
        let with_tiers = profile.vms.iter().filter(|vm| !vm.is_client).count();
        let ports = tiervm_clock::dax::ports(pool.tiers(), with_tiers).map_err(|cause| {
            Failure::host(format!(
                "cannot create the memory behind a DAX device: {cause}; lower its `capacity`, or \
                 lift the limits on address space and file size (ulimit -v and -f)"
            ))
        });
        let (mut vms, mut ports) = (Vec::new(), ports?.into_iter());
        for (index, (vm, config)) in profile.vms.iter().zip(configs).enumerate() {
            let meter = Meter::new(&vm.name, profile, started);
            let mailbox = Mailbox {
                index,
                events: events.clone(),
            };
            let own_pool = vm.is_client.then(|| clients_pool(profile, vm.memory));
            let socket = if vm.is_client {
                socket(true)
            } else {
                shared.clone()
            };
            let clock = time.vm(socket, guest::cores(vm));
            if let Some(port) = (!vm.is_client).then(|| ports.next()).flatten() {
                clock.plug_in(port);
            }
            if let Some(witness) = &plan.witness {
                clock.add_witness(witness.clone());
            }
            vms.push(Vm::new(
                vm,
                config,
                own_pool.as_ref().unwrap_or(&pool),
                clock,
                meter,
                mailbox,
            )?);
            (plan.witness.iter()).for_each(|it| it.begins(&vms[index].memory));
        }
        Ok(Self {
            observer,
            plan,
            time,
            vms,
            is_paused: false,
            changes: Vec::new(),
            steered: None,
            started,
            events: events.clone(),
            alarms: Vec::new(),
            phase_has_begun: false,
            heading,
            suspects: host::Suspects::gather(),
            folder: None,
            cut_short: None,
        })
    }

    fn listen(&mut self, events: Sender<Event>) {
        let answer = move |request| {
            let (to_client, reply) = mpsc::channel();
            events.send(Event::Control(request, to_client)).ok()?;
            reply.recv().ok()
        };
        if let Err(error) = control::serve(answer) {
            self.warn(format!("`top` and `ctl` cannot reach this run: {error}"));
        }
    }

    fn confine(&mut self) {
        let results = Reach {
            writable: Vec::from_iter(self.plan.out.clone()),
            ..Reach::default()
        };
        let needs = Vec::from_iter(self.vms.iter().filter_map(Vm::reach).chain([results]));
        if let Err(error) = confine(&needs) {
            self.warn(format!(
                "the VMM is not fully confined, so run only programs that you trust: {error}"
            ));
        }
    }

    fn watch(&mut self, events: &Receiver<Event>) {
        let mut next_tick = Instant::now() + SHORTEST_TICK;
        while self.vms.iter().any(Vm::is_undecided) {
            let now = Instant::now();
            let limit = self.plan.timeout.unwrap_or(Duration::MAX);
            let time_left = limit.saturating_sub(now - self.started);
            if time_left.is_zero() {
                self.end_all(Ending::timed_out(limit));
            } else if now >= next_tick {
                self.tick();
                let tick = ((now - self.started) / 8).clamp(SHORTEST_TICK, LONGEST_TICK);
                next_tick = Instant::now() + tick;
            } else if let Ok(event) = events.recv_timeout(time_left.min(next_tick - now)) {
                self.handle(event);
            }
        }
    }

    fn tick(&mut self) {
        let is_real = self.plan.profile.clock == ClockKind::Real;
        let sample = |vm: &mut Vm| {
            let snapshot = vm.snapshot();
            if is_real {
                vm.meter.sample(&snapshot);
            }
            vm.meter.record(snapshot)
        };
        let running = self.vms.iter_mut().filter(|vm| vm.end.is_none());
        let records: Vec<Record> = running.map(sample).collect();
        self.observer.show(&records, self.is_paused);
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Vm(index, event, _until_handled) => self.handle_vm(index, event),
            Event::Cue(cue, _until_handled) => self.follow(cue),
            Event::EndAll(ending) => self.end_all(ending),
            Event::Control(request, client) => self.steer(&request, client),
        }
    }

    fn handle_vm(&mut self, index: usize, event: VmEvent) {
        let vm = &mut self.vms[index];
        match event {
            VmEvent::Warning(text) => self.warn(self.about(index, &text)),
            VmEvent::PolicyEnded(Ok(())) => vm.awaits_policy = false,
            // The other VMs shared their DRAM and tiers with this one.
            VmEvent::PolicyEnded(Err(cause)) if vm.awaits_policy => {
                self.end_all(Failure::host(self.about(index, &cause)).into());
            }
            VmEvent::PolicyEnded(Err(_)) => {}
            VmEvent::MemoryFailed(ending) => {
                let counts = |end: &End| ending.spoils_the_run() && !end.ending.spoils_the_run();
                if vm.end.as_ref().is_none_or(counts) {
                    vm.overrule(ending);
                    self.end_with_clients();
                }
            }
            _ if vm.end.is_some() => {}
            VmEvent::Ended(ending, snapshot) => {
                vm.finish(ending, snapshot.map(|boxed| *boxed));
                self.end_with_clients();
            }
            VmEvent::WarmedUp(snapshot, time) => {
                vm.begin_span_at(*snapshot, &time);
                self.spread_mark(index);
            }
            VmEvent::TextWritten(stream, bytes) => vm.text_written = Some((stream, bytes)),
            VmEvent::Sample(snapshot) => vm.meter.sample(&snapshot),
            VmEvent::Scan(snapshot) => {
                let record = vm.meter.scan(*snapshot);
                if let Some(Err(error)) = self.folder.as_mut().map(|folder| folder.append(record)) {
                    self.end_all(Failure::from(error).into());
                }
            }
            VmEvent::Metric(name, value) => {
                if let Err(why) = vm.meter.report(name, value) {
                    self.warn(self.about(index, &why));
                }
            }
        }
    }

    fn end_with_clients(&mut self) {
        let vms = self.vms.iter().zip(&self.plan.profile.vms);
        let clients = Vec::from_iter(vms.filter(|(_, keys)| keys.is_client));
        if !clients.is_empty() && clients.iter().all(|(vm, _)| vm.end.is_some()) {
            (self.vms.iter_mut()).for_each(|vm| vm.finish(Ending::with_clients(), None));
        }
    }

    pub(super) fn end_all(&mut self, ending: Ending) {
        for vm in self.vms.iter_mut().filter(|vm| vm.is_undecided()) {
            vm.overrule(ending.clone());
            self.cut_short = Some(ending.clone());
        }
    }

    /// Says which VM a message is about, where there are several.
    pub(super) fn about(&self, index: usize, text: &str) -> String {
        match &self.plan.profile.vms[..] {
            [_] => text.to_owned(),
            several => format!("{}: {text}", several[index].name),
        }
    }

    pub(super) fn warn(&mut self, text: String) {
        let warnings = &mut self.heading.warnings;
        let text = match warnings.len() {
            MOST_WARNINGS.. => "further warnings are left out".into(),
            _ => text,
        };
        if !warnings.contains(&text) {
            self.observer.warn(&text);
            warnings.push(text);
        }
    }

    /// The endings other than success. The first decides the run's status.
    fn failures(&self) -> Vec<Ending> {
        let own = self.vms.iter().enumerate().filter_map(|(index, vm)| {
            let mut ending = vm.end.as_ref()?.ending.clone();
            let is_own = ending.status != Status::Ok && self.cut_short.as_ref() != Some(&ending);
            ending.error = ending.error.map(|error| self.about(index, &error));
            is_own.then_some(ending)
        });
        let mut failures = Vec::from_iter(self.cut_short.clone().into_iter().chain(own));
        let errors = failures.iter_mut().filter_map(|it| it.error.as_mut());
        errors.for_each(|error| self.suspects.blame(error));
        failures
    }

    fn close(mut self) -> Finished {
        for index in 0..self.vms.len() {
            self.end_fast_forward(index);
            let end = self.vms[index].end.as_ref();
            let caveats = end.map(|end| caveats::of(end, &self.plan.profile));
            let of_policy = self.vms[index].policy_caveat(&self.plan.profile.vms[index]);
            let own = self.phase_caveat(index).into_iter().chain(of_policy);
            for caveat in own.chain(caveats.into_iter().flatten()) {
                self.warn(self.about(index, &caveat));
            }
        }
        let failures = self.failures();
        let verdict = failures.first().cloned().unwrap_or(Ending::exited(0));
        (self.plan.witness.iter()).for_each(|it| it.has_ended(&self.vms[0].memory));
        let slowdown_a_second = self.vms[0].slowdown_a_second();
        let plan = &self.plan;
        let vms = self
            .vms
            .into_iter()
            .enumerate()
            .filter_map(|(index, vm)| Some(summary::of_vm(plan, index, &vm.meter, vm.end?)));
        let mut summary = Summary {
            heading: self.heading,
            status: verdict.status,
            error: verdict.error,
            wall_seconds: self.started.elapsed().as_secs_f64(),
            changes: self.changes,
            vms: vms.collect(),
        };
        if failures.iter().any(Ending::spoils_the_run) {
            summary.withdraw_slowdowns();
        }
        let saved = self.folder.map(|folder| folder.close(&summary)).transpose();
        Finished {
            summary,
            profile: self.steered.unwrap_or(self.plan.profile),
            failures,
            slowdown_a_second,
            outcome: saved.map(|_| verdict.run_status).map_err(Failure::from),
        }
    }
}
