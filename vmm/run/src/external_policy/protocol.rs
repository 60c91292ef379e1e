//! The lines that pass between tiervm and an external policy; see `docs/policies/external.md`.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Map, Value, json};
use tiervm_policies::{
    Action, Context, Demotion, KindStatus, MoveCost, Moves, PageKind, Place, Scan, Status,
    TierInfo, Traffic,
};
use tiervm_units::{Age, PAGE_BYTES, Page, nanos};

use super::Error;

/// What version 2 calls the place that is no tier.
pub const DRAM: &str = "dram";
const TICK_SECONDS: RangeInclusive<f64> = 0.01..=86_400.0;
const MOST_ACTIONS: usize = 256;

pub fn hello(context: &Context) -> Value {
    let tier = |tier: &TierInfo| {
        json!({
            "name": tier.name,
            "kind": tier.kind,
            "byte_addressable": tier.byte_addressable,
            "read_latency_ns": nanos(tier.read_latency),
            "cost_per_byte": tier.cost_per_byte,
        })
    };
    json!({
        "type": "hello",
        "version": 1,
        "versions": [1, 2],
        "page_bytes": PAGE_BYTES,
        "dram_pages": context.dram_pages,
        "dram_latency_ns": nanos(context.dram_latency),
        "huge_pages": context.huge_pages,
        "scan_seconds": context.scan_period.as_secs_f64(),
        "time_scale": context.time_scale,
        "tiers": Vec::from_iter(context.tiers.iter().map(tier)),
    })
}

/// What a policy of version 2 asks for as it greets.
#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Wishes {
    version: u64,
    tick_seconds: f64,
    pub sample_period: u32,
    pub census: bool,
}

impl Default for Wishes {
    fn default() -> Self {
        Self {
            version: 2,
            tick_seconds: 0.25,
            sample_period: 199,
            census: false,
        }
    }
}

impl Wishes {
    pub fn tick_period(&self) -> Duration {
        Duration::from_secs_f64(self.tick_seconds)
    }
}

/// None for version 1.
pub fn greeting(context: &Context, line: &[u8]) -> Result<Option<Wishes>, Error> {
    let malformed = |cause| Error::malformed(line, &cause);
    let greeting: Value = serde_json::from_slice(line).map_err(malformed)?;
    let wrong = |problem: String| Err(Error::Wrong(problem));
    match greeting["version"].as_u64() {
        Some(1) => return Ok(None),
        Some(2) => {}
        _ => {
            return wrong(format!(
                "its first line is {greeting}, not {{\"version\":1}} or 2"
            ));
        }
    }
    let wishes: Wishes = serde_json::from_value(greeting).map_err(malformed)?;
    if !TICK_SECONDS.contains(&wishes.tick_seconds) {
        return wrong("its tick_seconds must be from 0.01 to 86400".into());
    }
    if context.tiers.iter().any(|tier| tier.name == DRAM) {
        return wrong(format!(
            "version 2 cannot tell a tier named {DRAM:?} from DRAM"
        ));
    }
    Ok(Some(wishes))
}

pub fn observation(context: &Context, scan: &Scan, status: &Status) -> Value {
    let mut line = counters("scan", context, status);
    line["scan_seconds"] = scan.covers.as_secs_f64().into();
    line["working_set_pages"] = scan.working_set_pages.into();
    line["age_histogram"] = json!(scan.ages);
    line["promotion_histogram"] = json!(scan.promotions);
    line
}

/// What every line but the first has.
pub fn counters(line_type: &str, context: &Context, status: &Status) -> Value {
    let Traffic { misses, latency } = status.dram_traffic;
    let kind = |kind: KindStatus| json!({ "dram_pages": kind.dram_pages, "refaults": kind.refaults, "pages_written": kind.pages_written });
    let tier = |info: &TierInfo| {
        let tier = status.tiers[info.id.index()];
        let figures = json!({
            "pages": tier.pages,
            "free_pages": tier.free_pages,
            "demotions": tier.demotions,
            "promotions": tier.promotions,
            "injected_seconds": tier.injected.as_secs_f64(),
            "misses": tier.traffic.misses,
            "latency_ns": nanos(tier.traffic.latency),
        });
        (info.name.clone(), figures)
    };
    json!({
        "type": line_type,
        "seconds": status.now.seconds(),
        "dram": { "misses": misses, "latency_ns": nanos(latency) },
        "pending_moves": status.pending_moves,
        "free_pages": status.free_pages,
        "anon": kind(status.anon),
        "file": kind(status.file),
        "direct_reclaims": status.direct_reclaims,
        "pressure": {
            "some_seconds": status.some_stall.as_secs_f64(),
            "full_seconds": status.full_stall.as_secs_f64(),
        },
        "tiers": Map::from_iter(context.tiers.iter().map(tier)),
    })
}

pub struct Decision {
    pub actions: Vec<Action>,
    pub state: Map<String, Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Answer {
    #[serde(default)]
    actions: Vec<Request>,
    #[serde(default)]
    state: Map<String, Value>,
}

#[derive(Deserialize)]
#[serde(tag = "do", rename_all = "snake_case", deny_unknown_fields)]
enum Request {
    Demote {
        from: Option<String>,
        to: Vec<String>,
        kind: Option<Kind>,
        #[serde(default)]
        min_age: Age,
        pages: Option<u64>,
    },
    Promote {
        from: String,
        min_accesses: Option<u32>,
        pages: Option<u64>,
    },
    LimitDram {
        pages: Option<u64>,
    },
    Compact {},
    Move {
        pages: Vec<u32>,
        to: String,
    },
    Split {
        pages: Vec<u32>,
    },
    ArmHints {
        pages: Option<u64>,
    },
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Anon,
    File,
}

/// Reads the answer to a scan or a tick. One wrong action refuses all of it.
pub fn decision(context: &Context, line: &[u8]) -> Result<Decision, Error> {
    let Answer { actions, state } =
        serde_json::from_slice(line).map_err(|cause| Error::malformed(line, &cause))?;
    if actions.len() > MOST_ACTIONS {
        return Err(Error::Wrong(format!(
            "an answer has over {MOST_ACTIONS} actions"
        )));
    }
    let actions = actions.into_iter().map(|request| action(context, request));
    Ok(Decision {
        actions: actions.collect::<Result<_, _>>()?,
        state,
    })
}

fn action(context: &Context, request: Request) -> Result<Action, Error> {
    let tier = |name: &String| {
        let found = context.tiers.iter().find(|tier| tier.name == *name);
        found.ok_or_else(|| Error::Wrong(format!("it names a tier {name:?}, and there is none")))
    };
    Ok(match request {
        Request::Demote {
            from,
            to,
            kind,
            min_age,
            pages,
        } => {
            let from = from.as_ref().map(tier).transpose()?;
            let to = to.iter().map(tier).collect::<Result<Vec<_>, _>>()?;
            if let Some(from) = from
                && let Some(to) = to.iter().find(|to| !is_further(from, to))
            {
                return Err(Error::Wrong(format!(
                    "it demotes from {:?} to {:?}, which is no further away",
                    from.name, to.name
                )));
            }
            Action::Demote(Demotion {
                from: from.map_or(Place::Dram, |from| Place::Tier(from.id)),
                to: to.iter().map(|tier| tier.id).collect(),
                kind: match kind {
                    None => PageKind::Any,
                    Some(Kind::Anon) => PageKind::Anon,
                    Some(Kind::File) => PageKind::File,
                },
                min_age,
                pages: pages.unwrap_or(u64::MAX),
            })
        }
        Request::Promote { from, .. } if !tier(&from)?.byte_addressable => {
            return Err(Error::Wrong(format!(
                "it promotes from {from:?}, whose pages come back only when touched"
            )));
        }
        Request::Promote {
            from,
            min_accesses,
            pages,
        } => Action::Promote {
            from: tier(&from)?.id,
            min_accesses: min_accesses.unwrap_or(1),
            pages: pages.unwrap_or(u64::MAX),
            cost_per_page: Duration::ZERO,
        },
        Request::LimitDram { pages } => Action::LimitDram { pages },
        Request::Compact {} => Action::Compact,
        Request::Move { to, .. } if to != DRAM && !tier(&to)?.byte_addressable => {
            return Err(Error::Wrong(format!(
                "it moves named pages to {to:?}, which is not byte-addressable"
            )));
        }
        Request::Move { pages, to } => Action::Move(Moves {
            pages: pages.into_iter().map(Page).collect(),
            to: tier(&to).map_or(Place::Dram, |tier| Place::Tier(tier.id)),
            cost: MoveCost::USUAL,
        }),
        Request::Split { pages } => Action::Split(pages.into_iter().map(Page).collect()),
        Request::ArmHints { pages } => Action::ArmHints {
            pages: pages.unwrap_or(u64::MAX),
        },
    })
}

fn is_further(from: &TierInfo, to: &TierInfo) -> bool {
    to.id > from.id && (from.byte_addressable || !to.byte_addressable)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;
    use tiervm_units::TierId;

    use super::*;

    #[rustfmt::skip]
    const WORDS: &[&str] = &[
        "demote", "promote", "limit_dram", "compact", "move", "split", "arm_hints", "dram", "near",
        "far", "anon", "",
    ];
    #[rustfmt::skip]
    const FIELDS: &[&str] = &[
        "from", "to", "kind", "min_age", "pages", "min_accesses", "tick_seconds", "sample_period",
        "census",
    ];

    fn context() -> Context {
        let tier = |id, name: &str| TierInfo {
            id: TierId(id),
            name: name.into(),
            kind: "any",
            byte_addressable: id == 0,
            read_latency: Duration::ZERO,
            cost_per_byte: 1.0,
        };
        Context {
            time_scale: 1.0,
            scan_period: Duration::from_secs(1),
            dram_pages: 1000,
            dram_latency: Duration::ZERO,
            huge_pages: true,
            tiers: vec![tier(0, "near"), tier(1, "far")],
        }
    }

    fn any_fields() -> impl Strategy<Value = Value> {
        let plain = prop_oneof![
            select(WORDS).prop_map(Value::from),
            select(&[0, 1, 256, 1 << 32, u64::MAX][..]).prop_map(Value::from),
            any::<f64>().prop_map(Value::from),
            any::<Option<bool>>().prop_map(Value::from),
        ];
        let list = prop::collection::vec(plain.clone(), 0..3).prop_map(Value::from);
        let field = (
            select(FIELDS).prop_map(String::from),
            prop_oneof![plain, list],
        );
        prop::collection::vec(field, 0..3).prop_map(|fields| Map::from_iter(fields).into())
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(4096))]

        #[test]
        fn a_greeting_is_refused_or_gives_a_usable_tick(mut line in any_fields()) {
            line["version"] = 2.into();
            if let Ok(wishes) = greeting(&context(), line.to_string().as_bytes()) {
                prop_assert!(wishes.unwrap().tick_period() >= Duration::from_millis(10));
            }
        }

        #[test]
        fn an_answer_is_refused_or_moves_named_pages_only_where_they_stay_mapped(
            mut request in any_fields(), verb in select(WORDS), cut_at in 0..1000usize
        ) {
            request["do"] = verb.into();
            let mut line = json!({ "actions": [request] }).to_string().into_bytes();
            let is_cut = cut_at < line.len();
            line.truncate(cut_at);
            match decision(&context(), &line).as_ref().map(|it| &it.actions[..]) {
                Ok([Action::Move(moves)]) => prop_assert_ne!(moves.to, Place::Tier(TierId(1))),
                Ok(actions) => prop_assert!(actions.len() == 1 && !is_cut),
                Err(error) => prop_assert!(!error.to_string().is_empty()),
            }
        }
    }
}
