//! One job's histograms over time, packed so that a fleet's week fits in memory.

use std::time::Duration;

use tiervm_policies::google::Parameters;

#[derive(Default)]
pub struct Trace {
    pub(crate) records: Vec<Record>,
    /// Each record's ages, then its promotions: counts from age 0 up, seven bits a byte.
    packed: Vec<u8>,
    /// The parameters of the run that made the trace, or the defaults.
    pub(crate) parameters: Parameters,
    /// The agent runs once this much time is covered.
    pub(crate) agent_period: Duration,
    /// The share of pages that far memory turned away.
    pub(crate) incompressible: f64,
    /// The sum over the records of the pages that really were in far memory.
    pub(crate) recorded_far_pages: u64,
}

#[derive(Clone, Copy)]
pub struct Record {
    /// Before `time.scale`.
    pub covers: Duration,
    /// How far an untouched page aged.
    pub scans: u32,
    pub working_set_pages: u64,
    /// Pages of any age above zero.
    pub cold_pages: u64,
    /// Where the ages start, where the promotions start, and where those end.
    bounds: [usize; 3],
}

impl Trace {
    pub fn promotion_target(&self) -> f64 {
        self.parameters.promotion_target
    }

    pub(crate) fn push(
        &mut self,
        covers: Duration,
        scans: u32,
        working_set_pages: u64,
        ages: &[u64],
        promotions: &[u64],
    ) {
        let bounds = [self.packed.len(), self.pack(ages), self.pack(promotions)];
        let cold_pages = ages.iter().skip(1).sum();
        self.records.push(Record {
            covers,
            scans,
            working_set_pages,
            cold_pages,
            bounds,
        });
    }

    fn pack(&mut self, counts: &[u64]) -> usize {
        let length = counts
            .iter()
            .rposition(|&count| count > 0)
            .map_or(0, |last| last + 1);
        for mut count in counts[..length].iter().copied() {
            while count >= 0x80 {
                self.packed.push(count.to_le_bytes()[0] | 0x80);
                count >>= 7;
            }
            self.packed.push(count.to_le_bytes()[0]);
        }
        self.packed.len()
    }

    /// Pages by age, from age 0 up.
    pub(crate) fn ages(&self, record: &Record) -> impl Iterator<Item = u64> {
        unpack(&self.packed[record.bounds[0]..record.bounds[1]])
    }

    pub(crate) fn promotions(&self, record: &Record) -> impl Iterator<Item = u64> {
        unpack(&self.packed[record.bounds[1]..record.bounds[2]])
    }
}

fn unpack(mut bytes: &[u8]) -> impl Iterator<Item = u64> {
    std::iter::from_fn(move || {
        let (mut count, mut shift) = (0, 0);
        loop {
            let byte = *bytes.split_off_first()?;
            count |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(count);
            }
            shift += 7;
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packed_counts_read_back() {
        let (mut trace, ages) = (Trace::default(), [0, 127, 128, 1 << 40, 0, 5]);
        trace.push(Duration::ZERO, 1, 0, &ages, &[0, 300, 0, 0]);
        assert!(trace.ages(&trace.records[0]).eq(ages));
        assert!(trace.promotions(&trace.records[0]).eq([0, 300]));
    }
}
