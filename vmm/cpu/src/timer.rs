//! The time of a stretch on one set of lanes: by the core in a window, and by prices outside.

use crate::core::Copier;
use crate::lanes::{CYCLE, steps};
use crate::memory::{Found, Translation};
use crate::prices::{MissKind, Prices, Site};
use crate::spent::PLACES;
use crate::{Core, Fetch, Lanes, Latencies, Op, Purpose, Source, Spec, Trip};

/// Two windows whose instructions take within this factor of each other are of one phase, and are averaged.
const SAME_PHASE: f32 = 1.25;

/// A sum of many times, by what each lane adds.
#[derive(Clone, Copy, Default)]
pub struct Total([f64; 4]);

impl Total {
    #[inline(always)]
    pub fn add(&mut self, lanes: Lanes) {
        (self.0.iter_mut().zip(lanes.to_array())).for_each(|(sum, ticks)| *sum += f64::from(ticks));
    }

    pub fn less(self, other: Self) -> Self {
        Self(std::array::from_fn(|lane| self.0[lane] - other.0[lane]))
    }

    #[expect(clippy::cast_possible_truncation, reason = "seven digits are enough")]
    pub fn take(&mut self) -> Lanes {
        Lanes::new(std::mem::take(&mut self.0).map(|it| it as f32))
    }
}

/// What a window took, and what the prices before it would have made of it.
#[derive(Clone, Copy)]
pub struct Check {
    pub timed: Lanes,
    pub priced: Lanes,
}

pub struct Timer {
    pub latencies: Latencies,
    core: Core,
    pub copier: Copier,
    prices: Prices,
    /// The ticks that an instruction takes in the first lane.
    pub an_instruction: f32,

    // Of the present stretch.
    priced: Total,
    timed: Total,
    /// How the tiers' delay is shared among them.
    pub shares: [f32; PLACES],
    /// Since the last window: the misses' nominal time, and the part of it whose price was a guess.
    pub nominal: Lanes,
    pub guessed: Lanes,

    /// Of the measured part of a window.
    is_measuring: bool,
    in_window: (Total, Total),
}

#[inline(always)]
fn kind_of(purpose: Purpose, was_prefetched: bool) -> MissKind {
    match purpose {
        _ if was_prefetched => MissKind::Prefetched,
        Purpose::Store => MissKind::Store,
        Purpose::WriteOut => MissKind::WriteOut,
        _ => MissKind::Load,
    }
}

/// The site of an access, and what it adds to each lane. None if it adds nothing.
fn miss_among(trips: &[Trip], latencies: &Latencies) -> Option<(Site, Lanes)> {
    let (mut nominal, mut found) = (Lanes::ZERO, None);
    let mut is_miss = false;
    for trip in trips {
        let kind = match trip.purpose {
            Purpose::Prefetch | Purpose::WriteBack => continue,
            Purpose::Translation | Purpose::Entry => None,
            purpose => Some(kind_of(purpose, trip.origin != trip.source)),
        };
        is_miss |= trip.origin != Source::FIRST_LEVEL;
        nominal += latencies.added_by(trip.origin);
        if let Some(kind) = kind {
            found = Some(Site::new(trip.instruction, kind));
        }
    }
    found.filter(|_| is_miss).map(|site| (site, nominal))
}

impl Timer {
    #[expect(clippy::cast_possible_truncation, reason = "seven digits are enough")]
    pub fn new(spec: &Spec) -> Self {
        Self {
            latencies: Latencies::new(spec),
            core: Core::new(&spec.figures),
            copier: Copier::new(&spec.figures),
            prices: Prices::default(),
            an_instruction: spec.instruction_cycles as f32 * CYCLE,
            priced: Total::default(),
            timed: Total::default(),
            shares: [0.0; PLACES],
            nominal: Lanes::ZERO,
            guessed: Lanes::ZERO,
            is_measuring: false,
            in_window: Default::default(),
        }
    }

    /// Charges for one line's access, and returns the price.
    #[inline(always)]
    pub fn price(
        &mut self,
        instruction: u64,
        translation: Option<Translation>,
        found: Found,
    ) -> Lanes {
        let (origin, mut nominal) = (found.origin, self.latencies.added_by(found.origin));
        for part in translation.into_iter().flatten() {
            nominal += self.latencies.added_by(part);
        }
        let kind = kind_of(found.purpose, origin != found.source);
        let known = self.prices.of(Site::new(instruction, kind));
        let price = nominal * known.exposure;
        self.priced.add(price);
        self.nominal += nominal.abs();
        self.guessed += nominal.abs() * known.doubt;
        self.share(origin, price);
        price
    }

    #[inline(always)]
    pub fn share(&mut self, origin: Source, price: Lanes) {
        if origin.is_memory() {
            self.shares[origin.place()] += price.to_array()[3].abs() + 1.0;
        }
    }

    /// Runs `ops` from `address` on, whose accesses made `trips`.
    pub fn run(&mut self, fetch: Fetch, mut address: u64, ops: &[Op], mut trips: &[Trip]) {
        self.core.begin_block(fetch);
        for op in ops {
            let count = trips
                .iter()
                .take_while(|trip| trip.instruction == address)
                .count();
            let own;
            (own, trips) = trips.split_at(count);
            if !matches!(
                own,
                [] | [Trip {
                    origin: Source::FIRST_LEVEL,
                    ..
                }]
            ) && self.is_measuring
            {
                self.note_misses(own);
            }
            self.core.run(op, own, &self.latencies);
            address = address.wrapping_add(op.bytes.into());
        }
    }

    fn note_misses(&mut self, trips: &[Trip]) {
        self.collect();
        let is_access = |trip: &Trip| {
            !matches!(
                trip.purpose,
                Purpose::Translation | Purpose::Entry | Purpose::Prefetch | Purpose::WriteBack
            )
        };
        for access in trips.split_inclusive(is_access) {
            if let Some((site, nominal)) = miss_among(access, &self.latencies) {
                self.in_window
                    .1
                    .add(nominal * self.prices.of(site).exposure);
                self.prices.note_miss(site, nominal);
            }
        }
    }

    fn collect(&mut self) {
        let time = steps(self.core.take_time());
        self.timed.add(time);
        if self.is_measuring {
            self.in_window.0.add(time);
            self.prices.note_stalls(time);
        }
    }

    /// What the core has timed of the present stretch.
    pub fn so_far(&mut self) -> Total {
        self.collect();
        self.timed
    }

    /// Takes a part of that out of the stretch.
    pub fn leave_out(&mut self, time: Total) {
        self.timed = self.timed.less(time);
    }

    pub fn serialize(&mut self) {
        self.core.serialize();
    }

    pub fn begin_measuring(&mut self) {
        self.collect();
        self.is_measuring = true;
    }

    /// Learns from the measured part, which had so many instructions.
    pub fn end_window(&mut self, instructions: u64) -> Check {
        self.collect();
        self.is_measuring = false;
        self.prices.end_window();
        let (timed, priced) = (
            self.in_window.0.take(),
            self.in_window.1.take() + self.base(instructions),
        );
        let (old, new) = (
            self.an_instruction,
            timed.to_array()[0] / instructions.max(1) as f32,
        );
        self.an_instruction = match (old / SAME_PHASE..old * SAME_PHASE).contains(&new) {
            true => old.midpoint(new),
            false => new,
        };
        (self.nominal, self.guessed) = Default::default();
        Check { timed, priced }
    }

    fn base(&self, instructions: u64) -> Lanes {
        Lanes::new([self.an_instruction * instructions as f32, 0.0, 0.0, 0.0])
    }

    /// Ends a stretch of so many instructions, and returns what each lane adds to its time.
    pub fn end_stretch(&mut self, instructions: u64, was_timed: bool) -> Lanes {
        self.collect();
        let (timed, priced) = (self.timed.take(), self.priced.take());
        if was_timed {
            timed
        } else {
            priced + self.base(instructions)
        }
    }
}
