//! Suites, reports, replay and tuning.
