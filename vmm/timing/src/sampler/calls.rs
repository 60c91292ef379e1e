//! The calls and returns of a trace, which lead from the stack at the stop to each instruction's.

use tiervm_lookahead::{AccessKind, BranchKind, Step};

#[derive(Clone, Debug, Default)]
pub struct CallPath {
    /// How many of the frames at the stop have returned.
    pub returns: usize,
    /// The calls that are open on top of the rest, the outermost first.
    pub calls: Vec<u64>,
}

#[derive(Default)]
pub struct Calls {
    /// The last is the present one. It stays the only one unless they are wanted.
    paths: Vec<CallPath>,
    are_wanted: bool,
    /// The path of the latest instruction, which a call or a return changes only for the next.
    latest: usize,
}

impl Calls {
    pub fn start(&mut self, are_wanted: bool) {
        self.paths.clear();
        self.paths.push(CallPath::default());
        (self.are_wanted, self.latest) = (are_wanted, 0);
    }

    pub fn see(&mut self, step: &Step) {
        if !self.are_wanted {
            return;
        }
        self.latest = self.paths.len() - 1;
        let pushes = || {
            step.accesses()
                .iter()
                .any(|it| it.kind == AccessKind::Store)
        };
        let is_call = match step.branch.map(|branch| branch.kind) {
            Some(BranchKind::Return) => false,
            Some(BranchKind::Direct | BranchKind::Indirect) if pushes() => true,
            _ => return,
        };
        let mut path = self.paths[self.latest].clone();
        if is_call {
            path.calls.push(step.address);
        } else if path.calls.pop().is_none() {
            path.returns += 1;
        }
        self.paths.push(path);
    }

    pub fn path(&self) -> usize {
        self.latest
    }

    pub fn take_paths(&mut self) -> Vec<CallPath> {
        std::mem::take(&mut self.paths)
    }
}
