//! The lines of scans, and the counters that ticks have too.

use serde_json::{Map, Value, json};
use tiervm_policies::{Contents, Context, Group, KindStatus, Scan, Status, TierInfo, Traffic};
use tiervm_units::nanos;

use super::words;

pub fn add_scan(line: &mut Value, scan: &Scan) {
    line["scan_seconds"] = scan.covers.as_secs_f64().into();
    line["working_set_pages"] = scan.working_set_pages.into();
    line["age_histogram"] = json!(scan.ages);
    line["promotion_histogram"] = json!(scan.promotions);
}

pub fn groups(context: &Context, scan: &Scan) -> Value {
    let group = |group: &Group| {
        let kind = match group.contents {
            Contents::Anon => "anon",
            Contents::Incompressible => "incompressible",
            Contents::File => "file",
        };
        let place = words::name(context, group.place)?;
        Some(json!({ "place": place, "kind": kind, "age_histogram": group.ages }))
    };
    scan.groups.iter().filter_map(group).collect()
}

/// What every line but the first has.
pub fn line(line_type: &str, context: &Context, status: &Status) -> Value {
    let Traffic { misses, latency } = status.dram_traffic;
    let kind = |kind: KindStatus| {
        json!({
            "dram_pages": kind.dram_pages,
            "refaults": kind.refaults,
            "pages_written": kind.pages_written,
            "evictions": kind.evictions,
        })
    };
    let tier = |info: &TierInfo| {
        let tier = status.tiers[info.id.index()];
        let figures = json!({
            "pages": tier.pages,
            "free_pages": tier.free_pages,
            "demotions": tier.demotions,
            "promotions": tier.promotions,
            "pages_written": tier.pages_written,
            "injected_seconds": tier.injected.as_secs_f64(),
            "misses": tier.traffic.misses,
            "latency_ns": nanos(tier.traffic.latency),
        });
        (info.name.clone(), figures)
    };
    json!({
        "type": line_type,
        "seconds": status.now.seconds(),
        "busy_seconds": status.busy_time.as_secs_f64(),
        "dram": { "misses": misses, "latency_ns": nanos(latency) },
        "pending_moves": status.pending_moves,
        "free_pages": status.free_pages,
        "charged_pages": status.charged_pages,
        "anon": kind(status.anon),
        "file": kind(status.file),
        "direct_reclaims": status.direct_reclaims,
        "background": {
            "pages": status.background_pages,
            "seconds": status.background_time.as_secs_f64(),
        },
        "pressure": {
            "some_seconds": status.some_stall.as_secs_f64(),
            "full_seconds": status.full_stall.as_secs_f64(),
            "io_seconds": status.io_stall.as_secs_f64(),
        },
        "tiers": Map::from_iter(context.tiers.iter().map(tier)),
    })
}
