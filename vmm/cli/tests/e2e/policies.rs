//! Policies on real guest runs.
