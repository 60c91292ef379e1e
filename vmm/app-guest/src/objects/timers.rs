//! A process's timers that send signals.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::base::Timer;

#[derive(Default)]
pub struct Timers {
    /// The one of `alarm` and `setitimer`.
    pub real: Mutex<Option<Arc<Timer>>>,
    pub created: Mutex<BTreeMap<i32, Arc<Timer>>>,
}

impl Timers {
    pub fn kept_by_exec(&self) -> Self {
        Self {
            real: Mutex::new(self.real.lock().clone()),
            created: Mutex::default(),
        }
    }

    pub fn clear(&self) {
        self.real.lock().take();
        self.created.lock().clear();
    }
}
