//! Frames, and the way from one to its caller.

use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use framehop::x86_64::{CacheX86_64, UnwindRegsX86_64, UnwinderX86_64};
use framehop::{FrameAddress, Unwinder};
use tiervm_units::Site;

use crate::Module;

/// A byte of an instruction.
#[derive(Clone)]
pub struct Frame {
    /// None for code that is in no file, such as a JIT compiler's.
    pub module: Option<Arc<Module>>,
    /// In the file, or else the address.
    pub offset: u64,
}

impl Frame {
    fn key(&self) -> (Option<*const Module>, u64) {
        (self.module.as_ref().map(Arc::as_ptr), self.offset)
    }
}

impl PartialEq for Frame {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl Eq for Frame {}

impl Hash for Frame {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key().hash(state);
    }
}

/// What a [`Site`] stands for.
#[derive(Clone)]
pub enum Origin {
    /// The stack that asked the kernel for the memory, the innermost frame first.
    Allocation(Vec<Frame>),
    Mapping(String),
}

impl Origin {
    /// It does not depend on where anything is loaded.
    pub fn site(&self) -> Site {
        let mut hash = crc32fast::Hasher::new();
        match self {
            Self::Mapping(name) => hash.update(name.as_bytes()),
            Self::Allocation(frames) => {
                for Frame { module, offset } in frames {
                    if let Some(module) = module {
                        hash.update(module.name().as_bytes());
                        hash.update(&offset.to_le_bytes());
                    }
                }
            }
        }
        Site(hash.finalize().max(1))
    }
}

/// The registers that unwinding starts from.
#[derive(Clone, Copy)]
pub struct Stopped {
    pub rip: u64,
    pub rsp: u64,
    pub rbp: u64,
}

/// At most so many frames, the innermost first. Code with no unwind table is taken to keep a
/// frame pointer.
pub fn unwind(
    stopped: Stopped,
    most: usize,
    mut frame_at: impl FnMut(u64) -> Frame,
    mut read_word: impl FnMut(u64) -> Option<u64>,
) -> Vec<Frame> {
    thread_local! {
        static STATE: RefCell<(CacheX86_64, UnwinderX86_64<Vec<u8>>)> = RefCell::default();
    }
    let mut registers = UnwindRegsX86_64::new(stopped.rip, stopped.rsp, stopped.rbp);
    let mut read = |address| read_word(address).ok_or(());
    let mut frames = vec![frame_at(stopped.rip)];
    STATE.with_borrow_mut(|(cache, without_tables)| {
        while let Some(Frame { module, offset }) = frames.last().filter(|_| frames.len() < most) {
            let linked = (module.as_ref()).and_then(|it| Some((it, it.linked_address(*offset)?)));
            let (unwinder, address) =
                linked.map_or((&*without_tables, 0), |it| (&it.0.unwinder, it.1));
            let address = match frames.len() {
                1 => FrameAddress::from_instruction_pointer(address),
                _ => FrameAddress::from_return_address(address.saturating_add(1))?,
            };
            let returns_to = unwinder.unwind_frame(address, &mut registers, cache, &mut read);
            frames.push(frame_at(returns_to.ok()??.checked_sub(1)?));
        }
        Some(())
    });
    frames
}
