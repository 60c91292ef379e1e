//! TMO's swap algorithm: how reclaim is split between file and anonymous pages.

use tiervm_settings::{SettingError, Settings};
use tiervm_units::Age;

use crate::context::whole;
use crate::{Contents, Place, Scan, Status};

const COST_OF_A_PAGE_OF_IO: u64 = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Split {
    pub anon: u64,
    pub file: u64,
}

impl Split {
    fn total(self) -> u64 {
        self.anon + self.file
    }
}

pub enum Balance {
    /// Linux before TMO: swap stays idle while there is any file cache to take.
    FileFirst,
    ByRefaults(Costs),
}

#[derive(Default)]
pub struct Costs {
    swappiness: f64,
    /// Pages of I/O that each list had caused at the last reclaim.
    io: Split,
    file_refaults: u64,
    costs: Split,
    /// Cold pages in DRAM, which stand for the kernel's inactive lists.
    inactive: Split,
}

impl Balance {
    pub fn read(keys: &mut Settings) -> Result<Self, SettingError> {
        let doc =
            "Weigh file against anonymous pages by their refaults, or take all file pages first";
        if keys.choice("balance", "refaults", &["refaults", "file-first"], doc)? == "file-first" {
            keys.refuse("swappiness", "balance = \"file-first\" weighs nothing")?;
            return Ok(Self::FileFirst);
        }
        let doc = "Anonymous pages' weight out of 200, before refaults count";
        let swappiness = keys.number("swappiness", 100.0, 0.0..=200.0, doc)?;
        Ok(Self::ByRefaults(Costs {
            swappiness,
            ..Costs::default()
        }))
    }

    /// Starts in a running VM, where the I/O so far is not one period's.
    pub fn take_over(&mut self, replaced: Option<&Self>, status: &Status) {
        if let Self::ByRefaults(own) = self {
            own.note_io(status);
            own.file_refaults = status.file.refaults;
            (own.costs, own.inactive) = match replaced {
                Some(Self::ByRefaults(replaced)) => (replaced.costs, replaced.inactive),
                _ => Default::default(),
            };
        }
    }

    pub fn on_scan(&mut self, scan: &Scan) {
        if let Self::ByRefaults(costs) = self {
            costs.inactive = Split::default();
            for group in scan
                .groups
                .iter()
                .filter(|group| group.place == Place::Dram)
            {
                let cold = group.ages.at_least(Age::COLD);
                match group.contents {
                    Contents::File => costs.inactive.file += cold,
                    Contents::Anon | Contents::Incompressible => costs.inactive.anon += cold,
                }
            }
        }
    }

    pub fn split(&mut self, pages: u64, status: &Status) -> Split {
        let file = match self {
            Self::FileFirst => pages,
            Self::ByRefaults(costs) => costs.file_share(pages, status),
        };
        let file = file.min(status.file.dram_pages);
        let split = Split {
            anon: pages - file,
            file,
        };
        if let Self::ByRefaults(Costs { inactive, .. }) = self {
            inactive.anon = inactive.anon.saturating_sub(split.anon);
            inactive.file = inactive.file.saturating_sub(split.file);
        }
        split
    }
}

impl Costs {
    fn file_share(&mut self, pages: u64, status: &Status) -> u64 {
        self.note_io(status);
        let refaulted =
            std::mem::replace(&mut self.file_refaults, status.file.refaults) < status.file.refaults;
        if !refaulted && self.inactive.file > 0 {
            return pages.min(self.inactive.file);
        }
        let lists = if self.inactive.total() > 0 {
            self.inactive
        } else {
            Split {
                anon: status.anon.dram_pages,
                file: status.file.dram_pages,
            }
        };
        let (a, f) = (self.costs.anon as f64, self.costs.file as f64);
        let anon = lists.anon as f64 * self.swappiness / (2.0 * a + f + 1.0);
        let file = lists.file as f64 * (200.0 - self.swappiness) / (a + 2.0 * f + 1.0);
        if anon == 0.0 {
            pages
        } else {
            whole((pages as f64 * file / (anon + file)).round())
        }
    }

    fn note_io(&mut self, status: &Status) {
        let io = Split {
            anon: status.anon.refaults + status.anon.pages_written,
            file: status.file.refaults + status.file.pages_written,
        };
        self.costs.anon += COST_OF_A_PAGE_OF_IO * (io.anon - self.io.anon);
        self.costs.file += COST_OF_A_PAGE_OF_IO * (io.file - self.io.file);
        self.io = io;
        while self.costs.total() > status.dram_pages() / 4 {
            self.costs = Split {
                anon: self.costs.anon / 2,
                file: self.costs.file / 2,
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::status;

    fn after_refaults(balance: &mut Balance, anon: u64, file: u64) -> (u64, u64) {
        let mut scan = Scan::default();
        for contents in [Contents::Anon, Contents::File].repeat(5000) {
            scan.count(Place::Dram, contents, Age::COLD);
        }
        balance.on_scan(&scan);
        let mut status = status(0.0);
        status.file.dram_pages = 1_000_000;
        (status.anon.refaults, status.file.refaults) = (anon, file);
        let split = balance.split(300, &status);
        (split.anon, split.file)
    }

    #[test]
    fn swap_engages_when_file_pages_refault_and_swap_ins_push_back() {
        let mut balance = Balance::read(&mut Settings::of(&[])).unwrap();
        assert_eq!(after_refaults(&mut balance, 0, 0), (0, 300));
        assert_eq!(after_refaults(&mut balance, 0, 1000), (200, 100));
        assert_eq!(after_refaults(&mut balance, 1001, 1001), (150, 150));
        assert_eq!(after_refaults(&mut balance, 900_000, 1002), (100, 200));
    }

    #[test]
    fn the_old_behaviour_lets_the_file_cache_thrash() {
        assert_eq!(after_refaults(&mut Balance::FileFirst, 0, 1000), (0, 300));
        assert_eq!(
            Balance::FileFirst.split(300, &status(0.0)),
            Split { anon: 300, file: 0 }
        );
    }
}
