//! The Linux guest and nested runs.
