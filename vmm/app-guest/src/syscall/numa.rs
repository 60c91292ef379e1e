//! System calls that place pages on NUMA nodes.

use std::sync::Arc;

use rustix::io::{Errno, Result};
use tiervm_units::PAGE_BYTES;

use super::valid;
use crate::base::{page_floor, to_usize};
use crate::process::Process;
use crate::space::{EVERYTHING, MemoryPolicy, Mode, Nodes, page_range};
use crate::thread::Thread;

const BALANCING: i32 = 1 << 13;
/// Those and static and relative, which change nothing while all nodes are always allowed.
const MODE_FLAGS: i32 = 0b111 << 13;
const STRICT: u32 = 1;
const MOVES: u32 = 0b110;
const PAGES_AT_ONCE: u64 = 512;

impl Thread {
    fn all_nodes(&self) -> Nodes {
        Nodes((1 << self.kernel.nodes().len()) - 1)
    }

    /// As on Linux, the count is one more than the bits. Nodes that do not exist are left out.
    fn read_nodes(&self, address: u64, count: u64) -> Result<Nodes> {
        valid(count <= PAGE_BYTES * 8 + 1)?;
        if address == 0 || count <= 1 {
            return Ok(Nodes(0));
        }
        let given =
            self.space().get::<u64>(address)? & u64::MAX >> 64_u64.saturating_sub(count - 1);
        valid(given == 0 || given & self.all_nodes().0 != 0)?;
        Ok(Nodes(given & self.all_nodes().0))
    }

    fn read_policy(&self, mode: i32, nodes: u64, count: u64) -> Result<MemoryPolicy> {
        if mode & BALANCING != 0 && self.kernel.nodes().len() > 1 {
            self.ignores(
                "MPOL_F_NUMA_BALANCING",
                "no page moves between its nodes unasked",
            );
        }
        let mode = usize::try_from(mode & !MODE_FLAGS)
            .ok()
            .and_then(|it| Mode::ALL.get(it));
        let (mode, nodes) = (*mode.ok_or(Errno::INVAL)?, self.read_nodes(nodes, count)?);
        valid(
            mode == Mode::Preferred
                || matches!(mode, Mode::Default | Mode::Local) == (nodes.0 == 0),
        )?;
        Ok(MemoryPolicy { mode, nodes })
    }

    pub fn set_memory_policy(&self, mode: i32, nodes: u64, count: u64) -> Result<()> {
        let policy = self.read_policy(mode, nodes, count)?;
        if policy != self.space().own_policy() && self.process.signals.thread_ids().len() > 1 {
            self.kernel.warn("thread's policy", || {
                "a thread set its own memory policy, which in the app guest holds for its whole \
                 process; to place only some memory, use mbind or numa_alloc_onnode"
                    .into()
            });
        }
        self.space().set_own_policy(policy);
        Ok(())
    }

    pub fn bind_memory(
        &self,
        address: u64,
        bytes: u64,
        mode: i32,
        nodes: u64,
        count: u64,
        flags: u32,
    ) -> Result<()> {
        valid(flags & !(STRICT | MOVES) == 0)?;
        let (policy, space) = (self.read_policy(mode, nodes, count)?, self.space());
        let range = page_range(address, bytes).ok_or(Errno::INVAL)?;
        space.is_mapped(&range).then_some(()).ok_or(Errno::FAULT)?;
        space.set_policy(&range, Some(policy).filter(|it| it.mode != Mode::Default))?;
        let left = match flags {
            0 => 0,
            STRICT => space.misplaced(&range, policy).len(),
            _ => space.migrate(space.misplaced(&range, policy)),
        };
        (left == 0 || flags & STRICT == 0)
            .then_some(())
            .ok_or(Errno::IO)
    }

    pub fn memory_policy(
        &self,
        mode: u64,
        nodes: u64,
        count: u64,
        address: u64,
        flags: u64,
    ) -> Result<()> {
        const NODE: u64 = 1;
        const ADDRESS: u64 = 2;
        const ALLOWED: u64 = 4;
        valid(flags <= ALLOWED && (flags & ADDRESS != 0 || address == 0))?;
        let (space, page) = (
            self.space(),
            page_range(page_floor(address), 1).ok_or(Errno::FAULT)?,
        );
        let policy = match flags {
            ALLOWED => MemoryPolicy {
                mode: Mode::Default,
                nodes: self.all_nodes(),
            },
            _ if flags & ADDRESS == 0 => space.own_policy(),
            _ => space
                .areas(&page)
                .first()
                .ok_or(Errno::FAULT)?
                .wishes
                .policy
                .unwrap_or_default(),
        };
        let answer = match flags {
            _ if flags & NODE == 0 => Mode::ALL.iter().position(|it| *it == policy.mode),
            NODE => policy
                .nodes
                .iter()
                .next()
                .filter(|_| policy.mode == Mode::Interleave),
            _ => space
                .get::<u8>(address)
                .map(|_| Some(space.nodes_of(page).first().map_or(0, |it| it.1)))?,
        };
        space.put_optional(
            mode,
            &answer
                .and_then(|it| i32::try_from(it).ok())
                .ok_or(Errno::INVAL)?,
        )?;
        if nodes != 0 {
            valid((self.kernel.nodes().len() as u64..=PAGE_BYTES * 8 + 1).contains(&count))?;
            let mut mask = vec![0_u64; to_usize((count - 1).div_ceil(64).max(1))];
            mask[0] = policy.nodes.0;
            space.put(nodes, &mask[..])?;
        }
        Ok(())
    }

    fn process_or_own(&self, id: i32) -> Result<Arc<Process>> {
        self.kernel.processes.find(self.id_or_own(id))
    }

    /// With no nodes it only says where the pages are.
    pub fn move_pages(
        &self,
        id: i32,
        count: u64,
        pages: u64,
        nodes: u64,
        status: u64,
        flags: u32,
    ) -> Result<usize> {
        valid(flags & !MOVES == 0)?;
        let (process, own) = (self.process_or_own(id)?, self.space());
        for done in (0..count).step_by(to_usize(PAGES_AT_ONCE)) {
            let (now, at) = (
                to_usize(PAGES_AT_ONCE.min(count - done)),
                |list: u64, size| list.wrapping_add(done * size),
            );
            let addresses: Vec<u64> = own.get_many(at(pages, 8), now)?;
            let mut targets = vec![None; now];
            if nodes != 0 {
                let known = |node: u32| (node as usize) < self.kernel.nodes().len();
                let given: Vec<u32> = own.get_many(at(nodes, 4), now)?;
                given
                    .iter()
                    .copied()
                    .all(known)
                    .then_some(())
                    .ok_or(Errno::NODEV)?;
                targets = given.iter().map(|node| Some(*node as usize)).collect();
                process.space.migrate(
                    addresses
                        .iter()
                        .copied()
                        .zip(targets.iter().copied().flatten()),
                );
            }
            let outcome = |(address, target): (&u64, Option<usize>)| {
                let page =
                    page_range(page_floor(*address), 1).filter(|it| process.space.is_mapped(it));
                match page.map(|page| process.space.nodes_of(page).pop()) {
                    None => -libc::EFAULT,
                    Some(None) => -libc::ENOENT,
                    Some(Some((_, node))) if target.is_some_and(|it| it != node) => -libc::ENOMEM,
                    Some(Some((_, node))) => i32::try_from(node).unwrap_or(0),
                }
            };
            own.put(
                at(status, 4),
                &Vec::from_iter(addresses.iter().zip(targets).map(outcome))[..],
            )?;
        }
        Ok(0)
    }

    /// Returns how many pages could not be moved.
    pub fn migrate_pages(&self, id: i32, count: u64, from: u64, to: u64) -> Result<usize> {
        let (from, to) = (self.read_nodes(from, count)?, self.read_nodes(to, count)?);
        valid(to.0 != 0)?;
        // The nth of the old nodes goes to the nth of the new.
        let pairs = Vec::from_iter(from.iter().zip(to.iter().cycle()));
        let space = &self.process_or_own(id)?.space;
        Ok(space.migrate(
            space
                .nodes_of(EVERYTHING)
                .into_iter()
                .filter_map(|(address, node)| {
                    pairs
                        .iter()
                        .find(|(old, _)| *old == node)
                        .map(|(_, new)| (address, *new))
                }),
        ))
    }
}
