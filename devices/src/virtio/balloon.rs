//! A memory balloon that never inflates: it only hears which pages the guest has freed.

use std::ops::Range;

use virtio_bindings::virtio_ids::VIRTIO_ID_BALLOON;

use super::{Description, Device, Error, Queues};

const FREE_PAGE_REPORTING: u32 = 5;
/// Linux numbers only the queues that it uses, so this follows the inflate and deflate queues.
const REPORTS: usize = 2;
/// All zeros: the balloon is to hold no page.
const CONFIGURATION_BYTES: usize = 16;

pub struct Balloon<F>(F);

impl<F: FnMut(Range<u64>) + Send> Balloon<F> {
    /// `release` gets ranges of RAM whose contents the guest no longer needs.
    pub fn new(release: F) -> Self {
        Self(release)
    }
}

impl<F: FnMut(Range<u64>) + Send> Device for Balloon<F> {
    fn description(&self) -> Description {
        Description {
            id: VIRTIO_ID_BALLOON,
            features: vec![FREE_PAGE_REPORTING],
            queues: REPORTS + 1,
            configuration: vec![0; CONFIGURATION_BYTES],
            source: None,
        }
    }

    fn serve(&mut self, queues: &mut Queues) -> Result<(), Error> {
        // The guest keeps its hands off the pages until it has the answer.
        while let Some(report) = queues.pop_report(REPORTS)? {
            report.ranges.into_iter().for_each(&mut self.0);
            queues.complete(REPORTS, report.head, 0)?;
        }
        Ok(())
    }
}
