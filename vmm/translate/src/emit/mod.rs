//! Turns a plan into code: its blocks in order, then the stubs that they seldom need.

mod assembler;
mod block;
mod branch;
mod checks;
mod entry;
mod filter;
mod instruction;
mod record;

use crate::decode::{Flow, MOST_STEPS, Plan};
use crate::log::Note;
use crate::mark::Mark;
use crate::region::{Entry, Link, Origin, Region};
use crate::{Detail, Way};
use assembler::Assembler;
pub use assembler::distance;
use block::Block;

/// No plan's code and nodes are longer. The longest step is a gather that is traced and checked.
pub const MOST_BYTES: u32 = 2 << 20;
const _: () = assert!(MOST_BYTES as usize >= 2048 * MOST_STEPS);

/// What a plan is translated for, and into.
pub struct Target<'a> {
    pub region: &'a mut Region,
    pub notes: &'a mut Vec<Note>,
    pub detail: Detail,
    /// The address of the table for jumps.
    pub tables: u64,
    /// The offset after GS of the number of the thread's CPU.
    pub cpu: u32,
    /// What `xgetbv` answers, if not the host's.
    pub saved_state: Option<u32>,
    /// Where the code will lie in the arena.
    pub offset: u32,
}

pub struct Output {
    pub code: Vec<u8>,
    pub marks: Vec<Mark>,
    /// New pads: the address, the way and the offset.
    pub pads: Vec<(u64, Way, u32)>,
    /// Earlier code's links, each with the offset that it can now lead to.
    pub relinks: Vec<(u32, u32)>,
}

/// Code that lies after the blocks, by the branches that lead to it.
enum Stub {
    Missed(filter::Missed),
    /// A conditional branch that leaves its page.
    Leave {
        site: u32,
        from: u64,
        target: u64,
    },
    CallThrough {
        site: u32,
        from: Mark,
        returns_to: u64,
    },
    Spent {
        site: u32,
        address: u64,
    },
    Stale {
        sites: Vec<u32>,
        address: u64,
    },
}

struct Emitter<'a> {
    asm: Assembler,
    target: Target<'a>,
    plan: &'a Plan,
    links: Vec<Link>,
    stubs: Vec<Stub>,
    pads: Vec<(u64, Way, u32)>,
    blocks: Vec<u64>,
}

/// Afterwards the region has a pad for jumps to `root`, and one for `way`.
pub fn emit(plan: &Plan, root: u64, way: Way, target: Target) -> Output {
    let mut emitter = Emitter {
        asm: Assembler::new(target.offset),
        target,
        plan,
        links: Vec::new(),
        stubs: Vec::new(),
        pads: Vec::new(),
        blocks: Vec::new(),
    };
    if !emitter.target.region.has_block(root) {
        let waiting = emitter.target.region.waiting.get(&root);
        let likeliest = waiting.map_or(Entry::Pad(way), |links| links[0].entry);
        emitter.start_entry(root, likeliest);
        emitter.chain(root);
    }
    plan.starts.iter().for_each(|start| emitter.chain(*start));
    emitter.finish(root, way)
}

impl Emitter<'_> {
    fn is_system(&self) -> bool {
        self.target.region.source.origin == Origin::System
    }

    fn is_due(&self, address: u64) -> bool {
        self.plan.steps.contains_key(&address) && !self.target.region.has_block(address)
    }

    /// The block at `address`, and those that it falls into.
    fn chain(&mut self, mut address: u64) {
        while self.is_due(address) {
            let block = Block::at(address, self.plan, self.target.region);
            self.blocks.push(address);
            self.block(&block);
            let last = block.last();
            let next = match last.flow {
                Flow::Next | Flow::Branch(_) => self.go(address, last.end()),
                Flow::Jump(target) => self.go(address, target),
                Flow::Call(_) | Flow::CallThrough => self.come_back(last.end(), Way::Return),
                Flow::Routine(_) => self.come_back(last.end(), Way::Jump),
                _ => None,
            };
            let Some(next) = next else { break };
            address = next;
        }
    }

    fn finish(mut self, root: u64, way: Way) -> Output {
        while let Some(stub) = self.stubs.pop() {
            match stub {
                Stub::Missed(missed) => self.finish_look(&missed),
                Stub::Leave { site, from, target } => {
                    self.asm.aim_here(site);
                    self.go(from, target);
                }
                Stub::CallThrough {
                    site,
                    from,
                    returns_to,
                } => {
                    self.asm.aim_here(site);
                    self.finish_call_through(from, returns_to);
                }
                Stub::Spent { site, address } => {
                    self.asm.aim_here(site);
                    self.report_spent(address);
                }
                Stub::Stale { sites, address } => {
                    sites.iter().for_each(|site| self.asm.aim_here(*site));
                    self.report_stale(address);
                }
            }
        }
        for link in std::mem::take(&mut self.links) {
            let offset = match self.target.region.has_block(link.target) {
                true => self.entry(link.target, link.entry),
                false => self.wait_for_target(link),
            };
            self.asm.aim(link.site, offset);
        }
        let mut relinks = Vec::new();
        for address in std::mem::take(&mut self.blocks) {
            for link in self
                .target
                .region
                .waiting
                .remove(&address)
                .unwrap_or_default()
            {
                relinks.push((link.site, self.entry(address, link.entry)));
            }
        }
        self.entry(root, Entry::Pad(Way::Jump));
        self.entry(root, Entry::Pad(way));
        Output {
            code: self.asm.bytes,
            marks: self.asm.marks,
            pads: self.pads,
            relinks,
        }
    }
}
