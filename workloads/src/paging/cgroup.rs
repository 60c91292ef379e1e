//! A cgroup of version 2 for this process.

use std::fs;
use std::path::{Path, PathBuf};

use crate::error::Error;

const ROOT: &str = "/sys/fs/cgroup";
const MEMBERS: &str = "cgroup.procs";
/// Written to a list of members, it stands for the writer.
const SELF: &str = "0";

/// Dropping it takes the process back to where it was, and removes the cgroup.
pub struct Cgroup {
    own: PathBuf,
    before: PathBuf,
}

impl Cgroup {
    pub fn enter(limit: Option<usize>) -> Result<Self, Error> {
        let enter = || {
            let listed = fs::read_to_string("/proc/self/cgroup")?;
            let before = listed.lines().find_map(|line| line.strip_prefix("0::/"));
            let cgroup = Self {
                own: Path::new(ROOT).join(format!("tiervm-paging-{}", std::process::id())),
                before: Path::new(ROOT).join(before.unwrap_or_default()),
            };
            fs::create_dir(&cgroup.own)?;
            if let Some(limit) = limit {
                fs::write(cgroup.file("memory.max"), limit.to_string())?;
            }
            fs::write(cgroup.file(MEMBERS), SELF).map(|()| cgroup)
        };
        enter().map_err(Error::io(
            "make the cgroup that --limit and --senpai need; use --guest linux, or leave their \
             work to the profile",
        ))
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.own.join(name)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // Neither step has anything to undo if the cgroup could not be made.
        let _ = fs::write(self.before.join(MEMBERS), SELF);
        let _ = fs::remove_dir(&self.own);
    }
}
