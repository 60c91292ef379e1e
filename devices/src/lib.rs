//! Tier devices, and the Linux guest's serial and virtio devices.

pub mod serial;
pub mod virtio;
