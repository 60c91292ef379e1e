//! Reading a VM's figures out of its book.

use tiervm_units::PAGE_BYTES;

use crate::figures::snapshot::{ReclaimSnapshot, Snapshot};
use crate::figures::touches;
use crate::pages::Kind;
use crate::prepared;
use crate::vm::Vm;

pub(crate) fn measure(vm: &Vm) -> Snapshot {
    let mut book = vm.book.lock();
    if let Err(error) = prepared::count_touched(vm, &mut book) {
        book.unlocked(|| vm.warn(format!("some first touches are not counted: {error}")));
    }
    touches::count(vm, &mut book);
    book.pressure.update(vm.clock.now(), vm.clock.cpus());
    drop(book);
    glance(vm)
}

/// The figures as the book has them, which this leaves as they are.
pub(crate) fn glance(vm: &Vm) -> Snapshot {
    let (now, host_ram_bytes) = (vm.clock.now(), vm.ram.host_bytes());
    let book = vm.book.lock();
    let (counts, scan) = (book.pages.counts(), book.last_scan.result());
    let tier_snapshot = |tier| book.ledgers.snapshot(tier, counts);
    Snapshot {
        seconds: now.seconds(),
        tracker: vm.tracker.name(),
        dram_bytes: counts.in_dram() * PAGE_BYTES,
        peak_dram_bytes: counts.peak_dram * PAGE_BYTES,
        cached_share: (vm.pool.cached_tier()).map_or(0.0, |it| vm.pool.cached_share(it)),
        held_bytes: (counts.held + counts.swapped + counts.dax) * PAGE_BYTES,
        peak_held_bytes: counts.peak_held * PAGE_BYTES,
        dax_bytes: counts.dax * PAGE_BYTES,
        anon: counts.snapshot(Kind::Anon),
        page_cache: counts.snapshot(Kind::File),
        host_ram_bytes,
        first_touches: book.touches.pages(),
        scans: book.last_scan.count(),
        scanned_at_seconds: book.last_scan.at().seconds(),
        scan_seconds: scan.covers.as_secs_f64(),
        working_set_bytes: scan.working_set_pages * PAGE_BYTES,
        sampled_bytes: book.last_scan.inferred_pages() * PAGE_BYTES,
        far_cold_bytes: counts.far_cold * PAGE_BYTES,
        age_histogram: scan.ages.clone(),
        promotion_histogram: scan.promotions.clone(),
        heat: book.last_scan.heat().clone(),
        tiers: vm.pool.tier_ids().map(tier_snapshot).collect(),
        file: book.files.snapshot(counts),
        huge_pages: vm.huge.snapshot(),
        reclaim: ReclaimSnapshot {
            direct_reclaims: book.direct_reclaim.count(),
            direct_seconds: book.direct_reclaim.stall().as_secs_f64(),
            mean_direct_seconds: book.direct_reclaim.mean_stall().map(|it| it.as_secs_f64()),
            swap_ins: Some(book.ledgers.swap_ins()),
            swap_outs: Some(book.ledgers.swap_outs()),
            working_set_refaults: (book.pages.lists())
                .map(|it| it.history(Kind::Anon).working_set_refaults),
            stolen_seconds: vm.clock.lost_to_reclaim().as_secs_f64(),
            ..book.cores.snapshot()
        },
        pressure: book.pressure.read(),
        policy: book.advisor.state(),
    }
}
