//! One moment on four kinds of memory, and what each source of a line takes on them.

use wide::f32x4;

use crate::memory::{SOURCES, Source};
use crate::{Spec, table};

/// Times in ticks. The lanes of a run are: every load hits the first level of cache; every load
/// hits some cache; every page is in DRAM; and every page is where it is.
pub type Lanes = f32x4;

/// Ticks in a cycle. Any usual number of units divides it, so that sums of times are exact.
pub(crate) const CYCLE: f32 = 120.0;

pub(crate) fn cycles(count: u16) -> f32 {
    f32::from(count) * CYCLE
}

/// What each lane adds to the one before it.
pub(crate) fn steps(lanes: Lanes) -> Lanes {
    let [a, b, c, _] = lanes.to_array();
    lanes - Lanes::new([0.0, a, b, c])
}

/// DRAM or a tier, under its present load.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Device {
    /// In nanoseconds.
    pub read: f64,
    pub write: f64,
    /// The bytes that it reads or writes at once.
    pub block: u64,
}

impl Device {
    /// To the device, from there to the VM that has the line, and both ways back.
    pub fn transfer(&self) -> f64 {
        2.0 * self.read
    }
}

/// What a trip takes, by its source.
pub struct Latencies {
    ticks_a_nanosecond: f64,
    whole: Box<[Lanes; SOURCES]>,
    /// Their [`steps`], without the first lane's.
    added: Box<[Lanes; SOURCES]>,
}

impl Latencies {
    /// Memory is free until it is [set](Self::set).
    pub fn new(spec: &Spec) -> Self {
        let mut latencies = Self {
            ticks_a_nanosecond: spec.hertz as f64 / 1e9 * f64::from(CYCLE),
            whole: table(Lanes::ZERO),
            added: table(Lanes::ZERO),
        };
        let (figures, first) = (&spec.figures, cycles(spec.figures.first_level_cycles));
        let walk = spec
            .page_walk
            .map(|it| latencies.ticks(it.as_secs_f64() * 1e9));
        for (source, ideal, ticks) in [
            (Source::FIRST_LEVEL, first, first),
            (
                Source::SECOND_LEVEL,
                first,
                cycles(figures.second_level_cycles),
            ),
            (Source::LAST_LEVEL, first, cycles(figures.last_level_cycles)),
            (Source::TLB, 0.0, cycles(figures.tlb_cycles)),
            (
                Source::WALKER,
                0.0,
                walk.unwrap_or(cycles(figures.tlb_cycles + figures.walk_cycles)),
            ),
        ] {
            latencies.set(source, Lanes::new([ideal, ticks, ticks, ticks]));
        }
        latencies
    }

    #[expect(clippy::cast_possible_truncation, reason = "seven digits are enough")]
    pub fn ticks(&self, nanoseconds: f64) -> f32 {
        (nanoseconds * self.ticks_a_nanosecond).round() as f32
    }

    pub fn nanoseconds(&self, ticks: f32) -> f64 {
        f64::from(ticks) / self.ticks_a_nanosecond
    }

    /// For the pages of both halves.
    pub fn set(&mut self, source: Source, lanes: Lanes) {
        self.set_half(source, lanes);
        self.set_half(source.in_far_half(), lanes);
    }

    pub(crate) fn set_half(&mut self, source: Source, lanes: Lanes) {
        self.whole[source.index()] = lanes;
        self.added[source.index()] = steps(lanes) * Lanes::new([0.0, 1.0, 1.0, 1.0]);
    }

    /// Sets the lanes of a run. DRAM is the first device.
    pub(crate) fn set_devices(&mut self, devices: &[Device]) {
        let [first, last, ..] = self.of(Source::LAST_LEVEL).to_array();
        let (dram_read, dram_write) = (self.ticks(devices[0].read), self.ticks(devices[0].write));
        let lanes = |dram: f32, own| Lanes::new([first, last.min(dram), dram, own]);
        self.set(Source::DEVICE_BUFFER, lanes(dram_read, dram_read));
        for (place, device) in devices.iter().enumerate() {
            self.set(
                Source::read(place),
                lanes(dram_read, self.ticks(device.read)),
            );
            self.set(
                Source::transfer(place),
                lanes(dram_read, self.ticks(device.transfer())),
            );
            self.set(
                Source::write(place),
                lanes(dram_write, self.ticks(device.write)),
            );
        }
    }

    pub fn of(&self, source: Source) -> Lanes {
        self.whole[source.index()]
    }

    pub(crate) fn added_by(&self, source: Source) -> Lanes {
        self.added[source.index()]
    }
}
