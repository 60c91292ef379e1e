//! Tracking, eviction and faults.
