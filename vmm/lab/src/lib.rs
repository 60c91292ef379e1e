//! Suites, trace replay, the autotuner and reports.
