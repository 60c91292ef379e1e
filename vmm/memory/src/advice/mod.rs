//! What the pager keeps and replays for `advise`.

pub(crate) mod rehearsal;
pub(crate) mod use_sample;
