//! What a page becomes at its first touch, and where it goes.

pub(crate) mod huge;
pub(crate) mod machine_frames;
pub(crate) mod placement;
pub(crate) mod zeros;
