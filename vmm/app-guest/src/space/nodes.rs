//! Which NUMA node a page goes to, and the other wishes that a program may have for its pages.
//!
//! Frames are handed out before they are touched, so each is told at once where its first touch is
//! to put it, and again whenever its policy changes.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use rustix::io::Result;
use tiervm_memory::Wish;
use tiervm_units::{HUGE_PAGES, PAGE_BYTES, Page, PageRange, Place};

use super::areas::Area;
use super::{EVERYTHING, Layout, Space};
use crate::machine::NumaNode;

/// A bit for each node.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Nodes(pub u64);

impl Nodes {
    pub fn iter(self) -> impl Iterator<Item = usize> + Clone {
        (0..=self.0.checked_ilog2().unwrap_or(0) as usize)
            .filter(move |node| self.0 >> node & 1 != 0)
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Default,
    Preferred,
    Bind,
    Interleave,
    Local,
    PreferredMany,
    WeightedInterleave,
}

impl Mode {
    /// In the order of Linux's numbers.
    pub const ALL: [Self; 7] = [
        Self::Default,
        Self::Preferred,
        Self::Bind,
        Self::Interleave,
        Self::Local,
        Self::PreferredMany,
        Self::WeightedInterleave,
    ];
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct MemoryPolicy {
    pub mode: Mode,
    pub nodes: Nodes,
}

impl Space {
    pub fn own_policy(&self) -> MemoryPolicy {
        self.layout.read().policy
    }

    /// Pages that are there already stay where they are.
    pub fn set_own_policy(&self, policy: MemoryPolicy) {
        let mut layout = self.layout.write();
        if std::mem::replace(&mut layout.policy, policy) != policy {
            let follows = |area: &&Area| area.wishes.policy.is_none() && !area.is_shared();
            (layout.areas.overlapping(&EVERYTHING).filter(follows))
                .for_each(|area| self.direct_all(&layout, area));
        }
    }

    /// With none, the range follows the process's.
    pub fn set_policy(&self, range: &Range<u64>, policy: Option<MemoryPolicy>) -> Result<()> {
        self.change_wishes(
            range,
            |it| it.policy = policy,
            |layout, area| self.direct_all(layout, area),
        )
    }

    pub fn set_locked(&self, range: &Range<u64>, is_locked: bool) -> Result<()> {
        self.change_wishes(
            range,
            |it| it.is_locked = is_locked,
            |layout, area| self.direct_all(layout, area),
        )
    }

    pub fn lock_new_areas(&self, locks: bool, fills: bool) {
        let mut layout = self.layout.write();
        (layout.locks_new_areas, layout.fills_locked_areas) = (locks, fills);
    }

    pub fn fills_locked_areas(&self) -> bool {
        self.layout.read().fills_locked_areas
    }

    /// Where a policy wants the page at this offset of an area.
    fn place_by(&self, policy: MemoryPolicy, offset: u64) -> Option<Place> {
        let nodes = policy
            .nodes
            .iter()
            .filter_map(|node| self.machine.nodes.get(node));
        let weight = |node: &NumaNode| match policy.mode {
            Mode::WeightedInterleave => node.weight,
            _ => 1,
        };
        let mut turns = nodes.flat_map(|node| std::iter::repeat_n(node.place, weight(node)));
        match policy.mode {
            Mode::Interleave | Mode::WeightedInterleave => {
                let turn = crate::base::to_usize(offset / PAGE_BYTES)
                    .checked_rem(turns.clone().count())?;
                turns.nth(turn)
            }
            _ => turns.next(),
        }
    }

    fn wish(&self, layout: &Layout, area: &Area, address: u64, frame: Page) -> Wish {
        let policy = area.wishes.policy.unwrap_or(layout.policy);
        // Huge pages take their turns whole.
        let turn = match self.frames.memory().is_huge(frame) {
            true => address / u64::from(HUGE_PAGES),
            false => area.offset(address),
        };
        Wish {
            place: self.place_by(policy, turn),
            is_strict: policy.mode == Mode::Bind && policy.nodes.iter().count() == 1,
            is_interleaved: matches!(policy.mode, Mode::Interleave | Mode::WeightedInterleave),
            is_locked: area.wishes.is_locked,
        }
    }

    /// For frames that are about to be mapped from `address` on.
    pub fn direct_new(&self, layout: &Layout, area: &Area, address: u64, run: PageRange) {
        let addresses = (address..).step_by(tiervm_units::PAGE_SIZE);
        let wishes =
            (addresses.zip(run.pages())).map(|(at, frame)| self.wish(layout, area, at, frame));
        self.name_new(layout, area, address, run);
        // A shared frame keeps what another process has asked for it.
        let wished = run
            .pages()
            .zip(wishes)
            .filter(|(_, it)| *it != Wish::default());
        self.frames.memory().direct(&Vec::from_iter(wished));
        if area.file().is_none() {
            let mut hasher = DefaultHasher::new();
            (self.root(), area.range.start).hash(&mut hasher);
            #[expect(
                clippy::cast_possible_truncation,
                reason = "any bits of a hash will do"
            )]
            self.frames
                .memory()
                .label(run, hasher.finish() as u32, address);
        }
    }

    fn direct_all(&self, layout: &Layout, area: &Area) {
        let entries = self.tables.entries(area.range.clone());
        let direct = |(address, _, entry): (u64, _, crate::machine::Entry)| {
            (
                entry.frame(),
                self.wish(layout, area, address, entry.frame()),
            )
        };
        self.frames
            .memory()
            .direct(&Vec::from_iter(entries.map(direct)));
    }

    /// The node of each page of `range` that is in memory, and its address.
    pub fn nodes_of(&self, range: Range<u64>) -> Vec<(u64, usize)> {
        let _frames_stay = self.layout.read();
        let runs = self.runs(range.clone()).into_iter();
        let holdings = runs.flat_map(|run| self.frames.memory().holdings(run));
        let pages = self.tables.entries(range).zip(holdings);
        (pages
            .filter_map(|((address, ..), held)| Some((address, self.machine.node_of(held?.place)))))
        .collect()
    }

    /// Moves the pages at these addresses to these nodes. Returns how many could not go.
    pub fn migrate(&self, moves: impl IntoIterator<Item = (u64, usize)>) -> usize {
        let _frames_stay = self.layout.read();
        let to_place = |(address, node): (u64, usize)| -> Option<(Page, Place)> {
            Some((
                self.tables.get(address)?.frame(),
                self.machine.nodes.get(node)?.place,
            ))
        };
        self.frames
            .memory()
            .migrate(&Vec::from_iter(moves.into_iter().filter_map(to_place)))
    }

    /// The pages of `range` that are not where `policy` allows, each with the node that it wants.
    pub fn misplaced(&self, range: &Range<u64>, policy: MemoryPolicy) -> Vec<(u64, usize)> {
        let in_area = |area: Area| {
            let pages = self.nodes_of(area.within(range)).into_iter();
            let strays = pages.filter(|(_, node)| policy.nodes.0 >> node & 1 == 0);
            Vec::from_iter(strays.filter_map(|(address, node)| {
                let place = self
                    .place_by(policy, area.offset(address))
                    .unwrap_or(Place::Dram);
                Some((address, self.machine.node_of(place))).filter(|(_, to)| *to != node)
            }))
        };
        self.areas(range).into_iter().flat_map(in_area).collect()
    }

    /// Makes the pages of `range` the first to be reclaimed, or reclaims them `now`.
    pub fn cool(&self, range: &Range<u64>, now: bool) {
        let _frames_stay = self.layout.read();
        for run in self.runs(range.clone()) {
            self.frames.memory().cool(run, now);
        }
    }
}
