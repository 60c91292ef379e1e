//! Typed, self-describing keys of a profile table.
