//! The process's ids and limits, and facts about the machine.

use rustix::io::{Errno, Result};

use super::io::{Buffers, PIECE, in_pieces};
use super::valid;
use crate::base::Ids;
use crate::machine::Protection;
use crate::process::RELEASE;
use crate::thread::Thread;

impl Thread {
    pub fn user_id(&self, which: usize) -> Result<u32> {
        Ok(self.process.ids().user[which])
    }

    pub fn group_id(&self, which: usize) -> Result<u32> {
        Ok(self.process.ids().group[which])
    }

    pub fn user_ids(&self, real: u64, effective: u64, saved: u64) -> Result<()> {
        let ids = self.process.ids().user;
        self.put_ids([real, effective, saved], ids)
    }

    pub fn group_ids(&self, real: u64, effective: u64, saved: u64) -> Result<()> {
        let ids = self.process.ids().group;
        self.put_ids([real, effective, saved], ids)
    }

    fn put_ids(&self, addresses: [u64; 3], ids: [u32; 3]) -> Result<()> {
        (addresses.into_iter().zip(ids)).try_for_each(|(to, id)| self.space().put(to, &id))
    }

    pub fn set_user_ids(&self, real: u32, effective: u32, saved: u32) -> Result<()> {
        self.set_ids([real, effective, saved], |ids| &mut ids.user)
    }

    pub fn set_group_ids(&self, real: u32, effective: u32, saved: u32) -> Result<()> {
        self.set_ids([real, effective, saved], |ids| &mut ids.group)
    }

    pub fn set_two_user_ids(&self, real: u32, effective: u32) -> Result<()> {
        self.set_two_ids(real, effective, |ids| &mut ids.user)
    }

    pub fn set_two_group_ids(&self, real: u32, effective: u32) -> Result<()> {
        self.set_two_ids(real, effective, |ids| &mut ids.group)
    }

    /// The saved id follows the effective one, unless the call only goes back to the real id.
    fn set_two_ids(
        &self,
        real: u32,
        effective: u32,
        which: fn(&mut Ids) -> &mut [u32; 3],
    ) -> Result<()> {
        let [old_real, old_effective, _] = *which(&mut self.process.ids());
        let saved = match (real, effective) {
            (u32::MAX, _) if [u32::MAX, old_real].contains(&effective) => u32::MAX,
            (_, u32::MAX) => old_effective,
            _ => effective,
        };
        self.set_ids([real, effective, saved], which)
    }

    pub fn groups(&self, room: i32, address: u64) -> Result<usize> {
        let groups = self.process.settings.lock().groups.clone();
        if room != 0 {
            valid(usize::try_from(room).is_ok_and(|room| room >= groups.len()))?;
            self.space().put(address, &groups[..])?;
        }
        Ok(groups.len())
    }

    pub fn set_groups(&self, count: u32, address: u64) -> Result<()> {
        const MOST_GROUPS: u32 = 1 << 16;
        valid(count <= MOST_GROUPS)?;
        let groups = self.space().get_many(address, count as usize)?;
        self.process.settings.lock().groups = groups;
        Ok(())
    }

    /// An id of -1 stays as it is.
    fn set_ids(&self, new: [u32; 3], which: fn(&mut Ids) -> &mut [u32; 3]) -> Result<()> {
        let mut settings = self.process.settings.lock();
        let is_root = settings.ids.user[1] == 0 || settings.ids.keeps_privilege;
        let ids = which(&mut settings.ids);
        let new = std::array::from_fn(|n| if new[n] == u32::MAX { ids[n] } else { new[n] });
        if !is_root && !new.iter().all(|id| ids.contains(id)) {
            return Err(Errno::PERM);
        }
        *ids = new;
        Ok(())
    }

    /// Like the ids they are only reported: all for root, and none for others.
    pub fn capabilities(&self, header: u64, sets: u64) -> Result<()> {
        const FIRST_VERSION: u32 = 0x1998_0330;
        const LATER_VERSIONS: [u32; 2] = [0x2007_1026, 0x2008_0522];
        let version = self.space().get(header)?;
        let all = u32::MAX * u32::from(self.process.ids().user[1] == 0);
        let (low, high) = ([all, all, 0], [all >> 23, all >> 23, 0]);
        match version {
            FIRST_VERSION => self.space().put_optional(sets, &low),
            _ if LATER_VERSIONS.contains(&version) => self.space().put_optional(sets, &[low, high]),
            _ => (self.space().put(header, &LATER_VERSIONS[1])).and(valid(sets == 0)),
        }
    }

    /// The limits on descriptors, processes and the stack take effect; the others are only remembered.
    pub fn resource_limit(&self, id: i32, resource: u32, new: u64, old: u64) -> Result<()> {
        let new = self.space().get_optional::<[u64; 2]>(new)?;
        let process = self.kernel.processes.find(self.id_or_own(id))?;
        let mut settings = process.settings.lock();
        let is_bounded = [libc::RLIMIT_NOFILE, libc::RLIMIT_NPROC].contains(&resource);
        let may_raise = settings.ids.user[1] == 0 && !is_bounded;
        let limit = settings
            .limits
            .get_mut(resource as usize)
            .ok_or(Errno::INVAL)?;
        let previous = *limit;
        if let Some([soft, hard]) = new {
            valid(soft <= hard)?;
            if hard > previous[1] && !may_raise {
                return Err(Errno::PERM);
            }
            *limit = [soft, hard];
            drop(settings);
            match resource {
                libc::RLIMIT_NOFILE => process.descriptors.set_limit(soft),
                // With a mapping in its way, the stack stays as it is.
                libc::RLIMIT_STACK => drop(process.grow_stack(Protection::DATA)),
                _ if soft < previous[0] => self.warn_of_limit(resource),
                _ => {}
            }
        }
        self.space().put_optional(old, &previous)
    }

    /// Linux too ignores those that are not named here, or the guest lacks what they limit.
    fn warn_of_limit(&self, resource: u32) {
        let name = match resource {
            libc::RLIMIT_AS => "address space (RLIMIT_AS)",
            libc::RLIMIT_CPU | libc::RLIMIT_RTTIME => "CPU time (RLIMIT_CPU, RLIMIT_RTTIME)",
            libc::RLIMIT_DATA => "data (RLIMIT_DATA)",
            libc::RLIMIT_FSIZE => "files' sizes (RLIMIT_FSIZE)",
            libc::RLIMIT_MEMLOCK => "locked memory (RLIMIT_MEMLOCK)",
            libc::RLIMIT_SIGPENDING => "queued signals (RLIMIT_SIGPENDING)",
            _ => return,
        };
        self.ignores(&format!("limits on {name}"), "a process may exceed its own");
    }

    pub fn system_name(&self, address: u64) -> Result<()> {
        let names = ["Linux", "tiervm", RELEASE, "#1 SMP", "x86_64", "(none)"];
        let fields = names.map(|name| format!("{name:\0<65}"));
        self.space().write(address, fields.concat().as_bytes())
    }

    pub fn system_information(&self, address: u64) -> Result<()> {
        let (held, limit) = (
            self.kernel.usage().held,
            self.kernel.platform.memory.limit(),
        );
        let (uptime, total, free, processes, unit) = (0, 4, 5, 10, 13);
        let mut words = [0; 14];
        words[uptime] = self.kernel.uptime().as_secs();
        (words[total], words[free]) = (limit, limit.saturating_sub(held));
        (words[processes], words[unit]) = (self.kernel.processes.living().len() as u64, 1);
        self.space().put(address, &words)
    }

    pub fn random_bytes(&mut self, address: u64, bytes: usize) -> Result<usize> {
        let mut buffer = Buffers::one(address, bytes as u64)?;
        in_pieces(|_| {
            let mut data = vec![0; buffer.left.min(PIECE)];
            self.kernel.chance.fill(&mut data)?;
            buffer.fill(self, &data)?;
            Ok((data.len(), buffer.left > 0))
        })
    }
}
