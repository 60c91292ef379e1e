//! Page reclamation and the cores that it runs on.
//!
//! The default costs are those of Hermit's §6.4.2 for a page. The reverse map takes 1.70 µs in Linux
//! and 0.69 in Hermit. The TLB flush and the write depend on the [`Backend`]. Linux's 77K pages a
//! second over RDMA leave 2.37 µs for the rest.

use std::mem;
use std::time::Duration;

use serde_json::json;
use tiervm_settings::{SettingError, Settings};
use tiervm_units::PAGE_BYTES;

use super::backend::{Backend, WriteCost};
use super::lists::USUAL_SWAPPINESS;
use super::lock::{ONE_OPERATION, held};
use crate::context::{KERNEL_BATCH, cost, share, whole};
use crate::{Background, Context, Demotion, ListRules, Reclaim, Scan, Status, TierSet, Writes};

pub const MOST_THREADS: u64 = 256;

pub struct SwapOutPath {
    to: TierSet,
    per_page: Duration,
    locked_per_page: Duration,
    /// What batching pays once for a whole batch.
    flush: WriteCost,
    direct_pages: u64,
    pub lists: ListRules,
}

impl SwapOutPath {
    pub fn read(
        keys: &mut Settings,
        context: &Context,
        walks_reverse_map: bool,
    ) -> Result<Self, SettingError> {
        let to = context.page_tiers()?;
        let mut per_page = cost(
            keys,
            "page_cost",
            3060,
            "Reclaim: choosing, unmapping and freeing a page",
        )?;
        let locked_per_page = held(
            keys,
            "reclaim_lock",
            2 * ONE_OPERATION,
            ("page_cost", per_page),
            "The part of page_cost that holds the swap cache's lock, to enter the page and remove it",
        )?;
        if walks_reverse_map {
            per_page += cost(
                keys,
                "reverse_map_cost",
                1010,
                "Reclaim: the part of the reverse map's walk that Hermit saves",
            )?;
        } else {
            keys.refuse("reverse_map_cost", "reverse_map_elimination skips the walk")?;
        }
        let flush = WriteCost::read(
            keys,
            context,
            "flush_cost",
            Backend::flush_nanos,
            "Reclaim: TLB shootdown, and submitting a write to ssd or polling for one to rdma",
        )?;
        let doc = "Pages that a thread aims to reclaim for itself when DRAM is full";
        let direct_pages = keys.integer("direct_reclaim_pages", KERNEL_BATCH, 1..=4096, doc)?;
        Ok(Self {
            to,
            per_page,
            locked_per_page,
            flush,
            direct_pages: context.batch(direct_pages),
            lists: ListRules::read(keys, USUAL_SWAPPINESS)?,
        })
    }

    pub fn direct_reclaim(&mut self, status: &Status) -> Reclaim {
        self.reclaim(self.direct_pages, None, status)
    }

    /// `batched` is what a page adds to a flush that the whole batch shares.
    fn reclaim(&mut self, pages: u64, batched: Option<Duration>, status: &Status) -> Reclaim {
        let flush = self.flush.next(status);
        let (cost_per_batch, cost_per_page) = match batched {
            Some(added) => (flush, self.per_page + added),
            None => (Duration::ZERO, self.per_page + flush),
        };
        Reclaim {
            demotion: Demotion::coldest(pages, self.to),
            cost_per_batch,
            cost_per_page,
            locked_per_page: self.locked_per_page,
            writes: Writes::Awaited,
        }
    }
}

/// Threads that reclaim in the background.
pub struct ReclaimThreads {
    batch_pages: u64,
    batched_page: Option<WriteCost>,
    cores: Option<u32>,
    /// The papers' margins suit gigabytes, and would leave a small DRAM mostly empty.
    pub most_free_pages: u64,
    worked: Duration,
    peak: u32,
    /// The mean and the peak number at work in the last scan period.
    last_period: (f64, u32),
}

impl ReclaimThreads {
    pub fn read(
        keys: &mut Settings,
        context: &Context,
        batched: bool,
    ) -> Result<Self, SettingError> {
        let pages = keys.integer(
            "batch_pages",
            KERNEL_BATCH,
            1..=4096,
            "Pages that a reclaim thread takes at a time",
        )?;
        let batched_page = batched.then(|| {
            let doc = "Reclaim: what each page adds to a batch's flush and write";
            let default = Backend::batched_page_nanos;
            WriteCost::read(keys, context, "batched_page_cost", default, doc)
        });
        let batched_page = batched_page.transpose()?;
        let cores = keys.integer(
            "cores",
            24,
            1..=4096,
            "The cores that reclaim threads and the guest's threads share",
        )?;
        let doc = "Reclaim threads never keep more than this share of DRAM free";
        let most_free = share(keys, "max_headroom", 0.1, doc)?;
        Ok(Self {
            batch_pages: context.batch(pages),
            batched_page,
            cores: cores.try_into().ok(),
            most_free_pages: whole((context.dram_pages as f64 * most_free).ceil()),
            worked: Duration::ZERO,
            peak: 0,
            last_period: (0.0, 0),
        })
    }

    pub fn run(
        &mut self,
        threads: u64,
        path: &mut SwapOutPath,
        status: &Status,
    ) -> Option<Background> {
        let threads = u32::try_from(threads).ok().filter(|threads| *threads > 0)?;
        self.peak = self.peak.max(threads);
        let batched = self.batched_page.as_mut().map(|cost| cost.next(status));
        Some(Background {
            threads,
            batch: path.reclaim(self.batch_pages, batched, status),
            cores: self.cores,
        })
    }

    /// The threads' time at work since the last call.
    pub fn newly_worked(&mut self, status: &Status) -> Duration {
        status.background_time - mem::replace(&mut self.worked, status.background_time)
    }

    pub fn end_period(&mut self, scan: &Scan, status: &Status) {
        let worked = self.newly_worked(status);
        self.last_period = (
            worked.div_duration_f64(scan.covers),
            mem::take(&mut self.peak),
        );
    }

    pub fn state(&self) -> serde_json::Value {
        json!({ "mean_threads": self.last_period.0, "peak_threads": self.last_period.1 })
    }
}

/// Fastswap's scheduling: a fixed number of threads, which work whenever little DRAM is free.
pub struct StaticScheduler {
    threads: u64,
    slack_pages: u64,
}

impl StaticScheduler {
    pub const KEYS: &[&str] = &["reclaim_threads", "slack"];

    pub fn read(keys: &mut Settings, most_free_pages: u64) -> Result<Self, SettingError> {
        let threads = keys.integer(
            "reclaim_threads",
            1,
            1..=MOST_THREADS,
            "The fixed number of reclaim threads",
        )?;
        let default = most_free_pages.min(2048) * PAGE_BYTES;
        let slack_pages = keys
            .size(
                "slack",
                default,
                "Reclaim threads work while less DRAM than this is free",
            )?
            .div_ceil(PAGE_BYTES);
        if slack_pages > most_free_pages {
            return Err(SettingError::new(
                "slack",
                "it is more of DRAM than max_headroom allows",
                "lower it, or raise max_headroom",
            ));
        }
        Ok(Self {
            threads,
            slack_pages,
        })
    }

    pub fn threads(&self, status: &Status) -> u64 {
        if status.free_pages < self.slack_pages {
            self.threads
        } else {
            0
        }
    }
}
