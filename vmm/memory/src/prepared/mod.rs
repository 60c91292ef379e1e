//! Pages that are *prepared*, that is, allocated in batches ahead of their first touch.
//!
//! A prepared page holds a frame, but joins the counts only once it is seen touched. Closing its
//! batch gives it back if it was not: at the next scan, or as soon as room is short.
//!
//! - Every prepared page lies in a batch that is open, passed or closing. So a thread that needs exact
//!   counts finds even the pages that another thread is closing, and waits for those.
//! - A prepared page is claimed while it is allocated, looked at or given back, and for nothing
//!   else. Such a claim lasts a few system calls, and its holder waits for no other page.
//! - The guest may touch a prepared page at any moment, claimed or not, without a fault.
//!
//! Other modules need only two things: [`count_touched`] before they read counts, and [`give_back_all`]
//! before they conclude that there is no room.

mod ahead;
mod batches;
mod first_touch;
mod inspect;

pub(crate) use batches::{
    Batches, count_touched, count_touched_among, count_touched_in, give_back_all, note_peak,
};
pub(crate) use first_touch::serve_first_touch;
pub use first_touch::{Neighbour, Sequel};
