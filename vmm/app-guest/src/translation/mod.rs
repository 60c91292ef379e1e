//! Runs programs through the translator, which counts their instructions.
//!
//! `space/code.rs` says where code comes from and when it changes, and `thread` takes a thread into
//! translated code and out. The clock does not use the counts, so this is off unless a test or a
//! benchmark sets [`SWITCH`].

mod thread;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tiervm_firmware::memory_map::{STUBS, TRANSLATIONS, VDSO};
use tiervm_guest_kernel::{stubs, thread_page, vdso};
use tiervm_translate::layout::{ARENA_BYTES, STATE};
use tiervm_translate::{Cache, Detail, Hooks, host_leaves};

pub use thread::Translated;

use crate::Error;
use crate::cpu::Machine;

const SWITCH: &str = "TIERVM_TRANSLATE";
const ARENA: u64 = 256 << 20;
/// The arena, with the lookups and logs of as many processes and threads as a guest can have.
pub const MOST_BYTES: u64 = 2 << 30;

const _: () = assert!(thread_page::TRANSLATOR.start == STATE.start as u64);
const _: () = assert!(thread_page::TRANSLATOR.end == STATE.end as u64);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Counts,
    Lines,
    /// Lines, and now and then a short trace.
    Windows,
    /// Counts, in the smallest arena.
    Cramped,
}

impl Mode {
    pub fn chosen() -> Result<Option<Self>, Error> {
        let name = std::env::var_os(SWITCH).unwrap_or_default();
        Ok(Some(match &*name.to_string_lossy() {
            "" => return Ok(None),
            "counts" => Self::Counts,
            "lines" => Self::Lines,
            "windows" => Self::Windows,
            "cramped" => Self::Cramped,
            other => return Err(Error::Translation(other.into())),
        }))
    }

    /// A thread's detail for its Nth budget, and that budget. A stop costs as much as 100,000
    /// instructions.
    fn turn(self, number: u64) -> (Detail, u64) {
        match self {
            Self::Counts | Self::Cramped => (Detail::Counts, 1 << 25),
            Self::Lines => (Detail::Lines, 1 << 25),
            Self::Windows if number.is_multiple_of(2) => (Detail::Lines, 1 << 22),
            Self::Windows => (Detail::Trace, 1 << 15),
        }
    }
}

pub struct Translator {
    pub cache: Arc<Cache>,
    mode: Mode,
    /// Of all threads, up to the last time that each left the guest.
    instructions: AtomicU64,
}

impl Translator {
    pub fn new(machine: &Machine, mode: Mode) -> Result<Arc<Self>, Error> {
        let bytes = match mode {
            Mode::Cramped => ARENA_BYTES.start,
            _ => ARENA,
        };
        let arena = machine.map_arena(TRANSLATIONS, bytes)?;
        let hooks = Hooks {
            system_call: STUBS + stubs::REWRITTEN_CALL,
            counter: VDSO + vdso::READ_COUNTER,
            leave: STUBS + stubs::TO_TRANSLATOR,
            cpu: u32::try_from(thread_page::CPU).expect("it lies in a page"),
        };
        Ok(Arc::new(Self {
            cache: Arc::new(Cache::new(arena, TRANSLATIONS, hooks, &host_leaves())),
            mode,
            instructions: AtomicU64::new(0),
        }))
    }

    pub fn instructions(&self) -> u64 {
        self.instructions.load(Relaxed)
    }
}
