//! An external policy's answers to scans and ticks; see `docs/policies/external.md`.

use serde::Deserialize;
use serde_json::{Map, Value};
use tiervm_policies::{
    Action, Context, Demotion, Destination, Filter, MoveCost, Moves, Place, Probe, Space, Span,
    Sweep, TierInfo,
};
use tiervm_units::{Age, Page};

use super::Error;
use super::greeting::Wishes;
use super::orders::Order;
use super::words::{self, Cost, Kind, page_kind, wrong};

const MOST_ACTIONS: usize = 256;
/// Of a probe's addresses, and of a sweep's ranges.
const MOST_ADDRESSES: usize = 100_000;
const LONGEST_WARNING: usize = 1000;

pub struct Decision {
    pub orders: Vec<Order>,
    pub actions: Vec<Action>,
    pub state: Map<String, Value>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Answer {
    orders: Map<String, Value>,
    actions: Vec<Request>,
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
        #[serde(default)]
        page_ns: Cost,
    },
    LimitDram {
        pages: Option<u64>,
    },
    Compact {},
    Move {
        pages: Vec<u32>,
        to: String,
        page_ns: Option<Cost>,
        stall_ns: Option<Cost>,
    },
    Split {
        pages: Vec<u32>,
    },
    ArmHints {
        pages: Option<u64>,
    },
    Probe {
        #[serde(rename = "in")]
        node: Option<String>,
        at: Vec<u32>,
    },
    Sweep(WrittenSweep),
    Warn {
        text: String,
    },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenSweep {
    #[serde(rename = "in")]
    node: Option<String>,
    ranges: Vec<[u32; 2]>,
    to: Vec<String>,
    kind: Option<Kind>,
    only: Option<Only>,
    check_ns: Option<Cost>,
    page_ns: Option<Cost>,
    stall_ns: Option<Cost>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Only {
    Idle,
    Accessed,
}

/// One wrong action or order refuses all of it.
pub fn decision(context: &Context, wishes: &Wishes, line: &[u8]) -> Result<Decision, Error> {
    let answer: Answer =
        serde_json::from_slice(line).map_err(|cause| Error::malformed(line, &cause))?;
    if answer.actions.len() > MOST_ACTIONS {
        return wrong(format!("an answer has over {MOST_ACTIONS} actions"));
    }
    let mut actions = Vec::new();
    for request in answer.actions {
        if matches!(request, Request::Probe { .. } | Request::Sweep(_)) && !wishes.probes {
            return wrong(r#"it probes or sweeps, and did not greet with "probes": true"#);
        }
        actions.extend(read(context, request)?);
    }
    Ok(Decision {
        orders: wishes.orders(context, answer.orders)?,
        actions,
        state: answer.state,
    })
}

fn read(context: &Context, request: Request) -> Result<Vec<Action>, Error> {
    let tier = |name: &String| words::tier(context, name);
    Ok(vec![match request {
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
                return wrong(format!(
                    "it demotes from {:?} to {:?}, which is no further away",
                    from.name, to.name
                ));
            }
            Action::Demote(Demotion {
                from: from.map_or(Place::Dram, |from| Place::Tier(from.id)),
                to: to.iter().map(|tier| tier.id).collect(),
                kind: page_kind(kind),
                min_age,
                pages: pages.unwrap_or(u64::MAX),
            })
        }
        Request::Promote { from, .. } if !tier(&from)?.byte_addressable => {
            return wrong(format!(
                "it promotes from {from:?}, whose pages come back only when touched"
            ));
        }
        Request::Promote {
            from,
            min_accesses,
            pages,
            page_ns,
        } => Action::Promote {
            from: tier(&from)?.id,
            min_accesses: min_accesses.unwrap_or(1),
            pages: pages.unwrap_or(u64::MAX),
            cost_per_page: page_ns.0,
        },
        Request::LimitDram { pages } => Action::LimitDram { pages },
        Request::Compact {} => Action::Compact,
        Request::Move {
            pages,
            to,
            page_ns,
            stall_ns,
        } => Action::Move(Moves {
            pages: pages.into_iter().map(Page).collect(),
            to: words::node(context, &to)?,
            cost: move_cost(page_ns, stall_ns),
        }),
        Request::Split { pages } => Action::Split(pages.into_iter().map(Page).collect()),
        Request::ArmHints { pages } => Action::ArmHints {
            pages: pages.unwrap_or(u64::MAX),
        },
        Request::Probe { node, at } => {
            let space = space(context, node.as_deref(), at.len())?;
            Action::Probe(Vec::from_iter(
                at.into_iter().map(|address| Probe { space, address }),
            ))
        }
        Request::Sweep(sweep) => return sweeps(context, sweep),
        Request::Warn { text } => {
            let line = text.chars().take(LONGEST_WARNING);
            let line = String::from_iter(line.map(|it| if it.is_control() { ' ' } else { it }));
            Action::Warn(format!("the external policy says: {line}"))
        }
    }])
}

fn is_further(from: &TierInfo, to: &TierInfo) -> bool {
    to.id > from.id && (from.byte_addressable || !to.byte_addressable)
}

fn move_cost(work: Option<Cost>, stall: Option<Cost>) -> MoveCost {
    MoveCost {
        work: work.map_or(MoveCost::USUAL.work, |it| it.0),
        stall: stall.map_or(MoveCost::USUAL.stall, |it| it.0),
    }
}

fn space(context: &Context, node: Option<&str>, addresses: usize) -> Result<Space, Error> {
    if addresses > MOST_ADDRESSES {
        return wrong(format!("an action has over {MOST_ADDRESSES} addresses"));
    }
    let node = node.map(|name| words::node(context, name)).transpose()?;
    Ok(node.map_or(Space::Virtual, Space::Physical))
}

fn sweeps(context: &Context, sweep: WrittenSweep) -> Result<Vec<Action>, Error> {
    let space = space(context, sweep.node.as_deref(), sweep.ranges.len())?;
    let page_tier = |name: &String| match words::tier(context, name) {
        Ok(tier) if !tier.byte_addressable => Ok(tier.id),
        Err(unknown) if name != words::DRAM => Err(unknown),
        _ => wrong("a sweep goes to page tiers, or to one place where pages stay mapped"),
    };
    let to = if let [name] = &sweep.to[..]
        && let Ok(node) = words::node(context, name)
    {
        Destination::Moved(node, move_cost(sweep.page_ns, sweep.stall_ns))
    } else if sweep.stall_ns.is_some() {
        return wrong("only a sweep that moves mapped pages has a stall_ns");
    } else {
        let tiers = sweep.to.iter().map(page_tier).collect::<Result<_, _>>()?;
        Destination::Evicted(tiers, sweep.page_ns.unwrap_or(Cost::RECLAIM).0)
    };
    let filter = sweep.only.map(|only| Filter {
        takes_accessed: only == Only::Accessed,
        cost: sweep.check_ns.unwrap_or(Cost::CHECK).0,
    });
    let one = |[first, count]: [u32; 2]| {
        let addresses = first..first.saturating_add(count);
        Action::Sweep(Sweep {
            span: Span { space, addresses },
            kind: page_kind(sweep.kind),
            filter,
            to,
        })
    };
    Ok(sweep.ranges.iter().copied().map(one).collect())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;
    use proptest::sample::select;
    use serde_json::json;
    use tiervm_policies::{Status, TierStatus};
    use tiervm_units::{Site, TierId};

    use super::super::greeting;
    use super::super::orders::Orders;
    use super::super::testing::context;
    use super::*;

    const FAR: Place = Place::Tier(TierId(1));
    #[rustfmt::skip]
    const WORDS: &[&str] = &[
        "demote", "promote", "limit_dram", "compact", "move", "split", "arm_hints", "probe", "sweep",
        "warn", "dram", "near", "far", "anon", "idle", "1a2b", "",
    ];
    #[rustfmt::skip]
    const FIELDS: &[&str] = &[
        "from", "to", "kind", "min_age", "pages", "min_accesses", "tick_seconds", "sample_period",
        "census", "in", "at", "ranges", "only", "check_ns", "page_ns", "stall_ns", "text",
        "store_period", "sites", "faults", "probes", "ages", "swappiness",
    ];
    const ORDERS: &[&str] = &[
        "place",
        "at_limit",
        "background",
        "on_fault",
        "on_hint_fault",
    ];
    #[rustfmt::skip]
    const FIELDS_OF_ORDERS: &[&str] = &[
        "site", "to", "weights", "pages", "reserve", "kind", "min_age", "batch_ns", "page_ns",
        "locked_ns", "free_writes", "free_pages", "threads", "cores", "batch", "before_ns", "hit_ns",
        "cluster", "pages_after", "promote_after", "within_seconds",
    ];

    fn any_fields(names: &'static [&'static str]) -> impl Strategy<Value = Value> {
        let plain = prop_oneof![
            select(WORDS).prop_map(Value::from),
            select(&[0, 1, 256, 0xffff_ffff, 1 << 32, u64::MAX][..]).prop_map(Value::from),
            any::<f64>().prop_map(Value::from),
            any::<Option<bool>>().prop_map(Value::from),
        ];
        let list = prop::collection::vec(plain.clone(), 0..3).prop_map(Value::from);
        let lists = list.clone().prop_map(|list| json!([list]));
        let table = (select(WORDS), plain.clone()).prop_map(|(key, it)| json!({ key: it }));
        let field = (
            select(names).prop_map(String::from),
            prop_oneof![4 => plain, 2 => list, 1 => lists, 1 => table],
        );
        prop::collection::vec(field, 0..3).prop_map(|fields| Map::from_iter(fields).into())
    }

    fn decide(greeting: &Value, answer: &[u8]) -> Result<Decision, Error> {
        let (wishes, _) = greeting::read(&context(), greeting.to_string().as_bytes())?;
        decision(&context(), &wishes, answer)
    }

    fn wishing_for_all() -> Value {
        json!({ "version": 3, "tick_seconds": 1, "sites": true, "probes": true })
    }

    #[test]
    fn what_could_have_no_effect_is_refused_with_what_it_needs() {
        let probe = json!({ "actions": [{ "do": "probe", "at": [1] }] });
        let place = json!({ "orders": { "place": [{ "site": "1a" }] } });
        let census = json!({ "orders": { "census": true } });
        for (version, answer, need) in [
            (3, probe, r#""probes": true"#),
            (3, place.clone(), r#""sites": true"#),
            (3, census, "tick_seconds"),
            (2, place, "version 3"),
        ] {
            let refused = decide(
                &json!({ "version": version }),
                answer.to_string().as_bytes(),
            );
            assert!(refused.err().unwrap().to_string().contains(need), "{need}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(4096))]

        #[test]
        fn a_greeting_is_refused_or_gives_a_usable_tick(
            mut line in any_fields(FIELDS), version in 2..=3u8
        ) {
            line["version"] = version.into();
            if let Ok((wishes, _)) = greeting::read(&context(), line.to_string().as_bytes()) {
                let needs_ticks = version == 2 || wishes.probes || wishes.faults;
                let is_usable = |tick| tick >= Duration::from_millis(1);
                prop_assert!(wishes.tick_period.map_or(!needs_ticks, is_usable));
            }
        }

        #[test]
        fn an_answer_is_refused_or_moves_named_pages_only_where_they_stay_mapped(
            fields in any_fields(FIELDS), verb in select(WORDS), cut_at in 0..1000usize
        ) {
            let mut request = match verb {
                "sweep" => json!({ "ranges": [[1, u32::MAX]], "to": ["near"] }),
                "probe" => json!({ "at": [0] }),
                _ => json!({}),
            };
            request["do"] = verb.into();
            (fields.as_object().unwrap().iter()).for_each(|(key, it)| request[key] = it.clone());
            let mut line = json!({ "actions": [request] }).to_string().into_bytes();
            let is_cut = cut_at < line.len();
            line.truncate(cut_at);
            match decide(&wishing_for_all(), &line).as_ref().map(|it| &it.actions[..]) {
                Ok([Action::Move(moves)]) => prop_assert_ne!(moves.to, FAR),
                Ok([Action::Sweep(sweep)]) => {
                    prop_assert_ne!(sweep.span.space, Space::Physical(FAR));
                    let is_possible = match sweep.to {
                        Destination::Moved(to, _) => to != FAR,
                        Destination::Evicted(to, _) => !to.contains(TierId(0)),
                    };
                    prop_assert!(is_possible);
                }
                Ok(actions) => prop_assert!(actions.len() <= 1 && !is_cut),
                Err(error) => prop_assert!(!error.to_string().is_empty()),
            }
        }

        #[test]
        fn an_order_is_refused_or_can_be_followed(
            fields in any_fields(FIELDS_OF_ORDERS), name in select(ORDERS)
        ) {
            let order = if name == "place" { json!([fields, fields]) } else { fields };
            let line = json!({ "orders": { name: order } }).to_string();
            let mut orders = Orders::default();
            let decided = decide(&wishing_for_all(), line.as_bytes());
            (decided.into_iter().flat_map(|it| it.orders)).for_each(|it| orders.follow(it));
            let full = Status { tiers: vec![TierStatus::default(); 2], ..Status::default() };
            let place = (orders.placement.as_mut()).map(|it| it.place(Site(0x1a2b), 512, &full));
            prop_assert_ne!(place, Some(FAR));
            for batch in orders.background(&full).map(|it| it.batch).iter().chain(&orders.at_limit) {
                prop_assert!(batch.demotion.pages > 0 && batch.cost_per_page.as_secs() <= 1);
            }
        }
    }
}
