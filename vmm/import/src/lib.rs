//! Profiles from the measurements of Intel MLC and the Mess benchmark.
//!
//! `mlc` and `mess` read files into `findings`, and `nodes` says which memory each finding is of. `fit` turns
//! one memory's into the figures of the model, and `write` those into a profile.

mod findings;
mod fit;
mod mess;
mod mlc;
mod nodes;
mod sources;
#[cfg(test)]
mod tests;
mod write;

use std::collections::HashSet;
use std::path::PathBuf;

use tiervm_profile::{Draft, GuestKind};

use fit::Figures;
pub use mess::LatencyUnit;
use nodes::Role;

#[derive(Clone, Debug, Default)]
pub struct Request {
    /// Measurements of DRAM. MLC's matrices among them may show the far memory too.
    pub dram: Vec<PathBuf>,
    pub far: Vec<PathBuf>,
    /// The NUMA node whose processors' view the profile takes.
    pub node: Option<u32>,
    pub far_node: Option<u32>,
    /// For curves that do not say.
    pub latency_unit: Option<LatencyUnit>,
}

#[derive(Debug)]
pub struct Imported {
    /// A profile that has passed its check.
    pub text: String,
    /// What was chosen, left out or not measured. The profile's comments have them too.
    pub notes: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("{problem}; {remedy}")]
pub struct Error {
    problem: String,
    remedy: String,
}

impl Error {
    fn new(problem: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self {
            problem: problem.into(),
            remedy: remedy.into(),
        }
    }

    fn at(mut self, place: impl std::fmt::Display) -> Self {
        self.problem = format!("{place}: {}", self.problem);
        self
    }
}

pub fn import(request: &Request) -> Result<Imported, Error> {
    let mut notes = Vec::new();
    let mut read = |paths| sources::read(paths, request.latency_unit, &mut notes);
    let (of_dram, of_far) = (read(&request.dram)?, read(&request.far)?);
    let (dram, far) = nodes::assign(of_dram, of_far, request, &mut notes)?;
    let mut fit = |findings: Vec<_>, name| {
        let figures = (!findings.is_empty()).then(|| Figures::fit(&findings, name, &mut notes));
        figures.transpose()
    };
    let (dram, figures) = (fit(dram, "DRAM")?, fit(far.findings, "the far memory")?);
    if let Some(far) = &figures {
        refuse_faster_tier(dram.as_ref(), far)?;
    }
    let mut seen = HashSet::new();
    notes.retain(|note| seen.insert(note.clone()));
    let tier = figures.as_ref().map(|it| (it, far.role == Role::Socket));
    let text = write::profile(request, dram.as_ref(), tier, &notes);
    let checked = Draft::parse("the profile", &text).and_then(|it| it.resolve(GuestKind::App));
    checked.map_err(|cause| {
        let problem =
            format!("the figures make no valid profile:\n{cause}\nthey cannot be a memory's");
        Error::new(problem, "check the files")
    })?;
    Ok(Imported { text, notes })
}

fn refuse_faster_tier(dram: Option<&Figures>, far: &Figures) -> Result<(), Error> {
    let default = || {
        let profile = Draft::parse("", "").and_then(|it| it.resolve(GuestKind::App));
        profile.map_or(0.0, |it| it.dram.device.latency().as_secs_f64() * 1e9)
    };
    let (latency, remedy) = match dram {
        Some(dram) => (
            dram.latency,
            "give the faster memory first, and the slower with --far",
        ),
        None => (default(), "give a measurement of that machine's DRAM too"),
    };
    if far.latency < latency {
        let problem = format!(
            "the far memory's {} ns is below DRAM's {latency:.0} ns, and a tier can only add latency",
            far.latency
        );
        return Err(Error::new(problem, remedy));
    }
    Ok(())
}
