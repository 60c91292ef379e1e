//! The threads that wait for words to change.

use std::sync::Arc;

use parking_lot::Mutex;
use tiervm_clock::Waker;
use tiervm_units::EmulatedInstant;

use super::watched::Word;
use crate::base::ThreadId;
use crate::space::Space;

pub struct Spinner {
    pub thread: ThreadId,
    pub space: Arc<Space>,
    pub words: Vec<Word>,
    pub since: EmulatedInstant,
    pub waker: Waker,
}

#[derive(Default)]
pub struct Spinners {
    pub waiting: Mutex<Vec<Spinner>>,
}
