//! The units that every part of tiervm counts in.
//!
//! Wall instants are [`std::time::Instant`] and guest addresses are vm-memory's `GuestAddress`.

mod age;
mod calendar;
mod choices;
mod cpu_time;
mod page;
mod time;

pub use age::{Age, AgeHistogram};
pub use calendar::Calendar;
pub use choices::{ClockKind, SMALLEST_DRAM, Shortcuts, TrackerKind};
pub use cpu_time::CpuTime;
pub use page::{
    HUGE_BYTES, HUGE_PAGES, PAGE_BYTES, PAGE_SIZE, Page, PageData, PageRange, Place, Site, TierId,
};
pub use time::{EmulatedInstant, nanos};
