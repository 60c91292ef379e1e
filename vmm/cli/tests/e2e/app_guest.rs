//! Programs in the app guest.
