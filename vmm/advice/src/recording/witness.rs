//! Joins the recorder to a run.

use std::sync::Arc;

use tiervm_clock::{CoreWitness, Witness};
use tiervm_memory::Memory;
use tiervm_symbols::Origin;
use tiervm_units::{EmulatedInstant, Site};

use super::looks::Looks;
use super::recorder::{Job, Recorder};

impl Witness for Recorder {
    fn begins(&self, memory: &Memory) {
        let stores = self.page_tiers.iter();
        memory.weigh_in(
            stores
                .filter_map(|it| it.open_for_no_data().store)
                .collect(),
        );
    }

    fn of_core(self: Arc<Self>) -> Box<dyn CoreWitness> {
        Box::new(Looks::new(self))
    }

    fn name_site(&self, site: Site, origin: Origin) {
        self.send(None, Job::Name(site, origin));
    }

    fn warmed_up(&self, memory: &Memory) {
        self.send(Some(memory), Job::Warm);
    }

    fn ends(&self, memory: &Memory, now: EmulatedInstant) {
        memory.poll_sample(now).ok();
    }

    fn has_ended(&self, memory: &Memory) {
        self.send(Some(memory), Job::None);
    }
}
