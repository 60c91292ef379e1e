//! `tiervm advise`.

mod table;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tiervm_advice::machines::{self, Machines};
use tiervm_advice::{Answer, Question, Recorded, Recorder};
use tiervm_process::output::{tell, warn};
use tiervm_process::{Failure, Outcome};
use tiervm_profile::Job;
use tiervm_results::advice::{Advice, Check, Curve};
use tiervm_results::{Status, VmSummary};
use tiervm_run::{Plan, Ran};
use tiervm_settings::{format_duration, parse_percent};

use crate::run::{self, progress::Progress};

const USUAL_PROFILE: &str = "cxl";
/// With fewer windows, a slowdown is uncertain by more than a few points.
const FEWEST_WINDOWS: u64 = 100;

#[derive(clap::Args)]
#[command(
    mut_arg("profile", |arg| arg.help("A shipped profile or a TOML file, whose DRAM and tiers the advice is for [default: cxl]")),
    mut_arg("set", |arg| arg.help("Change one key, such as tier.far.read_latency=300ns or vm.memory=8GiB")),
    mut_arg("out", |arg| arg.help("Write the report, the profiles and the run's files to this folder [default: advice]")),
    mut_arg("quiet", |arg| arg.help("Print no progress line and no answer")),
)]
pub struct Args {
    /// Find the least DRAM that keeps to this slowdown
    #[arg(long, value_name = "PERCENT", default_value = "5%", value_parser = parse_slowdown)]
    slowdown: f64,
    #[command(flatten)]
    run: run::Args,
}

fn parse_slowdown(text: &str) -> Result<f64, String> {
    parse_percent(text).map_err(|error| error.to_string())
}

/// An earlier answer is never written over.
fn unused_folder() -> PathBuf {
    let later = (2..).map(|number: u64| format!("advice-{number}"));
    let mut folders = std::iter::once("advice".into())
        .chain(later)
        .map(PathBuf::from);
    (folders.find(|folder| folder.symlink_metadata().is_err())).unwrap_or_default()
}

pub fn run(args: Args, wants_nesting: bool) -> Outcome {
    if let Some(status) = args.run.show_workloads_help() {
        return Ok(status);
    }
    machines::refuse_what_advice_varies(args.run.assignments())?;
    let is_quiet = args.run.quiet;
    let asked = args.run.plan(USUAL_PROFILE)?;
    let machines = Machines::of(&asked)?;
    let (draft, profile) = machines.all_in_dram()?;
    let (job, timeout) = (asked.jobs[0].clone(), asked.timeout);
    let phase = asked.phase.options();
    let out = asked.out.clone().unwrap_or_else(unused_folder);
    let recorder = Arc::new(Recorder::start(machines.page_tiers.clone()).map_err(Failure::host)?);
    let plan = Plan {
        draft,
        profile,
        out: Some(out.clone()),
        witness: Some(recorder.clone()),
        ..asked
    };
    let progress = Arc::new(Progress::new(!is_quiet));
    let finished = match plan.run(wants_nesting, progress.clone())? {
        Ran::Nested(status) => return Ok(status),
        Ran::Here(finished) => finished,
    };
    progress.wipe(true);
    run::tell_failures(&finished);
    let vm = &finished.summary.vms[0];
    let has_run = vm.exit_code.is_some()
        || [Status::Ok, Status::Timeout, Status::Interrupted].contains(&vm.status);
    let recorded = Recorded::of(&recorder, &finished);
    let (Some(recorded), Ok(_), true) = (&recorded, &finished.outcome, has_run) else {
        return finished.outcome;
    };
    run::require_phase(&finished)?;
    let question = Question {
        dram: &finished.profile.dram.device,
        storage: &finished.profile.storage,
        huge_pages: finished.profile.vms[0].huge_pages,
        byte_tier: &machines.byte_tier,
        page_tiers: &machines.page_tiers,
        presets: &machines.presets,
        target: args.slowdown,
    };
    let Answer {
        mut advice,
        folded_stacks,
        ranking,
    } = tiervm_advice::advise(recorded, &question);
    let profiles = machines.profiles(&mut advice.by_dram, &ranking)?;
    let timeout = timeout.map(format_duration);
    advice.check = check(&advice, &out, &job, timeout, phase);
    advice.warnings = caveats(vm, recorded);
    let report = tiervm_lab::report::write_advice(&out, &advice, &folded_stacks, &profiles)
        .map_err(Failure::host)?;
    advice.warnings.iter().for_each(|text| warn(text));
    if !is_quiet {
        tell(table::answer(&advice, vm, &report));
    }
    finished.outcome
}

/// The byte-addressable tier with the least DRAM. Of equals the first is the simplest.
fn check(
    advice: &Advice,
    out: &Path,
    job: &Job,
    timeout: Option<String>,
    phase: Vec<String>,
) -> Option<Check> {
    let byte_tiers = advice.by_dram.iter().filter(|curve| curve.byte_addressable);
    let least = |curve: &&Curve| curve.least.map_or(u64::MAX, |point| point.dram_bytes);
    let best = byte_tiers.min_by_key(least)?;
    let mut words = vec!["tiervm".to_owned(), "run".into()];
    words.extend(phase);
    let mut add = |option: &str, value: String| words.extend([option.into(), value]);
    add(
        "--profile",
        out.join(best.profile.as_ref()?).display().to_string(),
    );
    job.shares
        .iter()
        .for_each(|it| add("--share", it.display().to_string()));
    job.reads
        .iter()
        .for_each(|it| add("--read", it.display().to_string()));
    job.ports
        .iter()
        .for_each(|it| add("--port", it.to_string()));
    timeout.into_iter().for_each(|it| add("--timeout", it));
    job.workload
        .iter()
        .for_each(|it| add("--workload", it.clone()));
    words.extend((!job.words.is_empty()).then(|| "--".into()));
    words.extend(job.words.iter().map(|it| it.to_string_lossy().into_owned()));
    Some(Check {
        policy: best.policy.clone(),
        expected: best.least?,
        command: shlex::try_join(words.iter().map(String::as_str)).ok()?,
    })
}

fn caveats(vm: &VmSummary, recorded: &Recorded) -> Vec<String> {
    let caveats = [
        (
            vm.exit_code.is_some_and(|code| code != 0),
            "the program failed, so the advice is for what it did until then",
        ),
        (
            vm.exit_code.is_none() && !vm.stopped_on_time,
            "the program was stopped before its end, so the advice is for what it did until then",
        ),
        (
            vm.time.tier_samples < FEWEST_WINDOWS,
            "the program ran too briefly for its misses to be sampled well; give it a second of work or more",
        ),
        (
            recorded.recording.is_cut_short,
            "the run was too long to be recorded whole, so the slowdowns are too low; end it sooner with --timeout",
        ),
    ];
    let that_hold = caveats.into_iter().filter(|(holds, _)| *holds);
    that_hold.map(|(_, text)| text.to_owned()).collect()
}
