//! The clock and the tiers' delays.
