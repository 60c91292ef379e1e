//! `none`: tracks pages and moves none.

use tiervm_settings::{SettingError, Settings};

use crate::{Context, Policy};

struct TrackOnly;

impl Policy for TrackOnly {
    fn reads_ages(&self) -> bool {
        false
    }
}

pub fn build(_keys: &mut Settings, _context: &Context) -> Result<Box<dyn Policy>, SettingError> {
    Ok(Box::new(TrackOnly))
}
