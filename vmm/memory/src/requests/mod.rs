//! What a guest's kernel and the clock ask of a VM's memory, beyond what `memory` has.

pub(crate) mod byte_tiers;
pub(crate) mod prefetch;
pub(crate) mod release;
pub(crate) mod swap;
pub(crate) mod wishes;
