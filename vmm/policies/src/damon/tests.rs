//! `damon` over frames whose use is known, and which stay as they are.

use std::ops::Range;

use super::*;
use crate::testing::{DRAM_PAGES, FAR, context, status, try_build};
use crate::{Context, Probe, Space};

const FRAMES: u32 = 10_000;
const HOT: Range<u32> = 3000..5500;

struct Machine {
    policy: Box<dyn Policy>,
    status: Status,
    probes: Vec<Probe>,
    most_probes: usize,
    time_a_sweep: Duration,
}

impl Machine {
    fn new(tier: &'static str, keys: &[(&str, &str)]) -> Self {
        Self::of(&context(&[tier]), keys)
    }

    fn of(context: &Context, keys: &[(&str, &str)]) -> Self {
        Self {
            policy: try_build("damon", context, keys).unwrap(),
            status: status(0.0),
            probes: Vec::new(),
            most_probes: 0,
            time_a_sweep: Duration::ZERO,
        }
    }

    /// Each sweep of so many more seconds, with its time.
    fn run(&mut self, seconds: f64) -> Vec<(f64, Sweep)> {
        let (end, mut sweeps) = (self.status.now.seconds() + seconds, Vec::new());
        let spaces = [Space::Physical(Place::Dram), Space::Physical(FAR)];
        let used = spaces.map(|space| Span {
            space,
            addresses: 0..FRAMES,
        });
        while self.status.now.seconds() < end {
            self.status.now += self.policy.tick_period().unwrap();
            self.policy.on_findings(&ProbeResults {
                accessed: Vec::from_iter(self.probes.drain(..).map(|it| HOT.contains(&it.address))),
                used: used.to_vec(),
            });
            for action in self.policy.on_tick(&self.status) {
                match action {
                    Action::Probe(probes) => self.probes = probes,
                    Action::Sweep(sweep) => {
                        let (pages, time) = (sweep.span.addresses.len() as u64, self.time_a_sweep);
                        self.policy.on_swept(Swept { pages, time });
                        sweeps.push((self.status.now.seconds(), sweep));
                    }
                    other => panic!("{other:?}"),
                }
            }
            self.most_probes = self.most_probes.max(self.probes.len());
        }
        sweeps
    }
}

/// How many different cold frames, and hot ones.
fn swept<'a>(sweeps: impl IntoIterator<Item = &'a (f64, Sweep)>) -> (usize, usize) {
    let frames = sweeps
        .into_iter()
        .flat_map(|it| it.1.span.addresses.clone());
    let frames = std::collections::BTreeSet::from_iter(frames);
    let hot = frames.range(HOT).count();
    (frames.len() - hot, hot)
}

#[test]
fn a_few_probes_find_the_cold_frames_and_none_goes_before_its_age() {
    let mut machine = Machine::new("rdma", &[("min_age", "3s")]);
    assert_eq!(machine.run(2.9), []);
    let (cold, hot) = swept(&machine.run(5.0));
    assert!(cold > 7400 && hot < 50, "{cold} and {hot}");
    assert!((10..100).contains(&machine.most_probes));
}

#[test]
fn the_probes_never_exceed_the_most_regions() {
    let mut machine = Machine::new("rdma", &[("min_regions", "50"), ("max_regions", "60")]);
    machine.run(5.0);
    assert!((31..=60).contains(&machine.most_probes));
}

#[test]
fn a_quota_holds_each_second_and_every_cold_frame_has_its_turn() {
    let mut machine = Machine::new("rdma", &[("quota_size", "4MiB")]);
    let sweeps = machine.run(12.0);
    assert!(swept(&sweeps).0 > 7400);
    let pages = sweeps.iter().map(|it| it.1.span.addresses.len());
    assert!(pages.sum::<usize>() <= 11 * 1024);
    assert_eq!(machine.policy.state()["pageout_quota_exceeded"], 10);
}

#[test]
fn a_thread_samples_nothing_while_it_sweeps() {
    let passes = [0, 200].map(|milliseconds| {
        let mut machine = Machine::new("rdma", &[]);
        machine.time_a_sweep = Duration::from_millis(milliseconds);
        machine.run(20.0);
        machine.policy.state()["pageout_tried_bytes"]
            .as_f64()
            .unwrap()
    });
    assert!(passes[1] < 0.5 * passes[0], "{passes:?}");
}

#[test]
fn linuxs_preset_works_only_between_its_watermarks_and_on_all_of_dram() {
    let mut machine = Machine::new("rdma", &[("preset", "linux"), ("min_age", "1s")]);
    let mut works_at = |percent| {
        machine.status.free_pages = DRAM_PAGES * percent / 100;
        machine.status.anon.dram_pages = DRAM_PAGES - machine.status.free_pages;
        machine.run(6.0);
        !machine.run(3.0).is_empty()
    };
    let works = [60, 45, 35, 45, 10].map(&mut works_at);
    assert_eq!(works, [false, false, true, true, false]);
    works_at(30);
    assert!(machine.probes.iter().any(|it| it.address > FRAMES));
}

#[test]
fn hot_regions_come_up_as_far_as_there_is_room_and_cold_ones_make_that_again() {
    let mut machine = Machine::new("cxl", &[]);
    machine.status.anon.dram_pages = 9900;
    machine.status.free_pages = 100;
    machine.run(2.0);
    let sweeps = machine.run(0.1);
    let from = |node| {
        swept(
            sweeps
                .iter()
                .filter(|it| it.1.span.space == Space::Physical(node)),
        )
    };
    assert_eq!([from(FAR), from(Place::Dram)], [(0, 100), (200, 0)]);
}

#[test]
fn any_time_scale_keeps_the_age_and_the_rate_though_samples_get_no_shorter_than_a_millisecond() {
    for time_scale in [2.0, 120.0] {
        let context = Context {
            time_scale,
            ..context(&["rdma"])
        };
        let mut machine = Machine::of(&context, &[("min_age", "24s"), ("quota_size", "64KiB")]);
        let sweeps = machine.run(96.0 / time_scale);
        let first = sweeps[0].0 * time_scale;
        assert!((24.0..32.0).contains(&first), "{first}");
        let pages = sweeps.iter().map(|it| it.1.span.addresses.len());
        let rate = pages.sum::<usize>() as f64 / (96.0 - first);
        assert!((15.0..17.0).contains(&rate), "{rate} at {time_scale}");
    }
}

#[test]
fn keys_that_would_do_nothing_or_make_no_sense_are_refused() {
    for (tiers, key, value) in [
        (&["cxl"][..], "min_age", "1s"),
        (&["cxl"], "hot_accesses", "21"),
        (&["rdma"], "headroom", "1%"),
        (&["rdma"], "watermarks", r#"["20%", "40%", "50%"]"#),
        (&["rdma"], "watermark_interval", "1s"),
        (&["rdma"], "sample_interval", "0"),
        (&["rdma"], "aggregation_interval", "1ms"),
        (&["rdma"], "quota_size", "1KiB"),
        (&["rdma"], "max_regions", "5"),
        (&["cxl", "rdma"], "operations", "vaddr"),
    ] {
        let built = try_build("damon", &context(tiers), &[(key, value)]);
        assert_eq!(built.err().unwrap().key, key);
    }
}
