//! The machines that advice is about, all made from the user's profile: the one that runs, the
//! tiers that are tried, and the profiles that check the answer.

use tiervm_cpu::Detail;
use tiervm_devices::{Expose, TierSpec};
use tiervm_process::Failure;
use tiervm_profile::{Draft, GuestKind, Profile};
use tiervm_results::advice::Curve;
use tiervm_run::Plan;
use tiervm_settings::{format_duration, format_size, normal_key};
use tiervm_units::ClockKind;

use crate::paging::PAGER_SCAN_PERIOD;

const USUAL_PAGE_TIERS: [&str; 3] = ["compressed", "rdma", "ssd"];

pub struct Machines {
    asked: Draft,
    pub byte_tier: TierSpec,
    pub page_tiers: Vec<TierSpec>,
    pub presets: Vec<TierSpec>,
    /// For each of those but the presets, a draft with that tier alone.
    drafts: Vec<(String, Draft)>,
}

pub fn refuse_what_advice_varies(assignments: &[String]) -> Result<(), Failure> {
    let is_varied = |text: &&String| {
        let key = text.split('=').next().unwrap_or_default();
        let steps = Vec::from_iter(key.split('.').map(normal_key));
        let steps = Vec::from_iter(steps.iter().map(String::as_str));
        matches!(
            steps[..],
            ["policy", ..] | ["dram", "capacity"] | ["time", "scale"]
        )
    };
    assignments.iter().find(is_varied).map_or(Ok(()), |text| {
        Err(Failure::usage(format!(
            "--set {text} has no effect: advise runs the program in DRAM, and tries policies and \
             capacities by itself; give it to `tiervm run`"
        )))
    })
}

fn tier_of(draft: &Draft) -> Result<TierSpec, Failure> {
    Ok(draft.resolve(GuestKind::App)?.tiers.remove(0))
}

impl Machines {
    pub fn of(plan: &Plan) -> Result<Self, Failure> {
        let (asked, profile) = (plan.draft.clone(), &plan.profile);
        if profile.vms.len() > 1 {
            return Err(Failure::usage(
                "advise studies one VM; remove --vms, and end with `-- PROGRAM`",
            ));
        }
        if profile.clock == ClockKind::Real {
            return Err(Failure::usage(
                "advise needs the app guest's emulated clock; remove --guest linux and time.clock",
            ));
        }
        if (profile.cpu.as_ref()).is_some_and(|cpu| cpu.detail == Detail::Counted) {
            return Err(Failure::usage(
                "advise needs the program's cache misses, and cpu.detail = \"counted\" models none; \
                 remove that key",
            ));
        }
        if let Some(tier) = profile.tiers.iter().find(|it| it.expose().is_dax()) {
            return Err(Failure::usage(format!(
                "advise chooses where pages go, and on a DAX device the program does; remove \
                 tier.{}.expose",
                tier.name()
            )));
        }
        let usual = |kind: &str| {
            asked
                .with_only_tier(None)
                .with(&[format!("tier.{kind}.kind={kind}")])
        };
        let own = |is_byte_addressable: bool| {
            let fits = move |tier: &TierSpec| {
                tier.is_byte_addressable() == is_byte_addressable && tier.expose() != Expose::Swap
            };
            let indices = (0..).zip(&profile.tiers).filter(move |(_, it)| fits(it));
            indices.map(|(index, _)| asked.with_only_tier(Some(index)))
        };
        let mut drafts = vec![own(true).next().map_or_else(|| usual("cxl"), Ok)?];
        drafts.extend(own(false).map(Draft::with_usual_writes));
        if drafts.len() == 1 {
            drafts.extend(
                USUAL_PAGE_TIERS
                    .map(usual)
                    .into_iter()
                    .collect::<Result<Vec<_>, _>>()?,
            );
        }
        let mut tiers = drafts.iter().map(tier_of).collect::<Result<Vec<_>, _>>()?;
        // One that is faster than the profile's DRAM is refused, and left out.
        let preset = |(kind, name): (&str, &str)| {
            let keys = [
                format!("tier.{name}.kind={kind}"),
                format!("tier.{name}.preset={name}"),
            ];
            tier_of(&asked.with_only_tier(None).with(&keys).ok()?).ok()
        };
        Ok(Self {
            drafts: (tiers.iter().map(|it| it.name().to_owned()).zip(drafts)).collect(),
            presets: tiervm_devices::byte_addressable_presets()
                .filter_map(preset)
                .collect(),
            byte_tier: tiers.remove(0),
            page_tiers: tiers,
            asked,
        })
    }

    pub fn all_in_dram(&self) -> Result<(Draft, Profile), Failure> {
        let draft = self.asked.with_only_tier(None);
        let profile = draft.resolve(GuestKind::App)?;
        Ok((draft, profile))
    }

    /// The name and the text of a profile for each curve's least DRAM, which the curve then names.
    pub fn profiles(
        &self,
        curves: &mut [Curve],
        ranking: &[String],
    ) -> Result<Vec<(String, String)>, Failure> {
        let mut files = Vec::new();
        for curve in curves {
            let draft = self.drafts.iter().find(|(name, _)| *name == curve.tier);
            let (Some(point), Some((_, draft))) = (curve.least, draft) else {
                continue;
            };
            let mut keys = vec![
                format!("dram.capacity={}", format_size(point.dram_bytes)),
                format!("policy.kind={}", curve.policy),
            ];
            keys.extend((curve.policy == "soar").then(|| format!("policy.ranking={ranking:?}")));
            keys.extend(
                (!curve.byte_addressable)
                    .then(|| format!("tracker.period={}", format_duration(PAGER_SCAN_PERIOD))),
            );
            let profile = draft.clone().with(&keys)?.resolve(GuestKind::App)?;
            let name = format!("{}-{}.toml", curve.policy, curve.tier);
            let slowdown = point.slowdown.unwrap_or_default() * 100.0;
            let text = format!(
                "# `tiervm advise` expects a slowdown of {slowdown:.1}%\n{}",
                profile.to_toml()
            );
            curve.profile = Some(name.clone());
            files.push((name, text));
        }
        Ok(files)
    }
}
