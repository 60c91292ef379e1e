//! The translator, whose counts make the emulated clock.
//!
//! `space/code.rs` says where code comes from and when it changes, and `thread/translated.rs` takes a thread
//! into translated code and out.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tiervm_cpu::Spec;
use tiervm_firmware::memory_map::{STUBS, TRANSLATIONS};
use tiervm_guest_kernel::{stubs, thread_page};
use tiervm_translate::layout::{ARENA_BYTES, CLOCK_EXPIRED, STATE};
use tiervm_translate::{Cache, Hooks, leaves};

use super::Machine;
use crate::base::Error;

/// A test sets this variable, for the smallest arena.
const CRAMPED: &str = "TIERVM_CRAMPED_ARENA";
const ARENA: u64 = 256 << 20;
/// The arena, with the lookups and logs of as many processes and threads as a guest can have.
pub const MOST_BYTES: u64 = 4 << 30;

const _: () = assert!(thread_page::TRANSLATOR.start == STATE.start as u64);
const _: () = assert!(thread_page::TRANSLATOR.end == STATE.end as u64);
const _: () = assert!(thread_page::CLOCK_EXPIRED == CLOCK_EXPIRED as u64);

pub struct Translator {
    pub cache: Arc<Cache>,
    /// What `cpuid` has in EDX for leaf 1.
    pub basic_features: u32,
    /// Of all threads, up to the last time that each reported.
    pub instructions: AtomicU64,
}

impl Translator {
    pub fn new(machine: &Machine, cpu: &Spec) -> Result<Arc<Self>, Error> {
        let bytes = std::env::var_os(CRAMPED).map_or(ARENA, |_| ARENA_BYTES.start);
        let arena = machine.map_arena(TRANSLATIONS, bytes)?;
        let hooks = Hooks {
            system_call: STUBS + stubs::SYSTEM_CALL,
            leave: STUBS + stubs::TO_TRANSLATOR,
            cpu: u32::try_from(thread_page::CPU).expect("it lies in a page"),
        };
        let leaves = leaves(cpu, machine.cpus);
        let needs_flushes = (machine.dax.as_ref()).is_some_and(|it| it.port.needs_flushes());
        let cache = Cache::new(arena, TRANSLATIONS, hooks, &leaves);
        Ok(Arc::new(Self {
            cache: Arc::new(cache.stopping_at_flushes(needs_flushes)),
            basic_features: (leaves.iter().find(|it| it.leaf == 1)).map_or(0, |it| it.registers[3]),
            instructions: AtomicU64::new(0),
        }))
    }

    pub fn instructions(&self) -> u64 {
        self.instructions.load(Relaxed)
    }
}
