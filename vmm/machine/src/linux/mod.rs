//! The Linux guest: a whole system on the same memory engine.
