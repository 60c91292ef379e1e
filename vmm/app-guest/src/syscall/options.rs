//! `prctl` and `personality`: what a thread or its process can switch on and off.

use rustix::io::{Errno, Result};

use super::{Argument, valid};
use crate::process::Family;
use crate::signal::Signal;
use crate::thread::Thread;

impl Thread {
    pub fn control_thread(&mut self, request: i32, value: u64) -> Result<u64> {
        let settings = &self.process.settings;
        match request {
            libc::PR_GET_THP_DISABLE => Ok(self.space().shuns_huge_pages().into()),
            libc::PR_GET_DUMPABLE => Ok(settings.lock().is_dumpable.into()),
            libc::PR_GET_TIMERSLACK => Ok(self.traits(0)?.timer_slack.max(1)),
            libc::PR_GET_NO_NEW_PRIVS => Ok(self.traits(0)?.gains_no_privileges.into()),
            _ => self.exchange_option(request, value).map(|()| 0),
        }
    }

    fn exchange_option(&self, request: i32, value: u64) -> Result<()> {
        match request {
            libc::PR_SET_NAME => {
                let mut name = match self.space().string(value, 16) {
                    Err(Errno::NAMETOOLONG) => self.space().get_many(value, 15)?,
                    name => name?,
                };
                name.resize(16, 0);
                self.change_traits(0, |it| it.name.copy_from_slice(&name))
            }
            libc::PR_GET_NAME => self.space().put(value, &self.traits(0)?.name),
            libc::PR_SET_PDEATHSIG => {
                let number = i32::from_register(value);
                let signal = (number != 0).then(|| Signal::new(number)).transpose()?;
                self.change_family(|family| family.orphan_signal = signal)
            }
            libc::PR_SET_CHILD_SUBREAPER => self.change_family(|it| it.adopts = value != 0),
            libc::PR_GET_PDEATHSIG | libc::PR_GET_CHILD_SUBREAPER => {
                let family = self.kernel.processes.family(self.process.id)?;
                let setting = match request {
                    libc::PR_GET_PDEATHSIG => family.orphan_signal.map_or(0, Signal::number),
                    _ => family.adopts.into(),
                };
                self.space().put(value, &setting)
            }
            libc::PR_SET_KEEPCAPS => {
                let ids = &mut self.process.settings.lock().ids;
                ids.keeps_privilege = value != 0 && ids.user[1] == 0;
                Ok(())
            }
            libc::PR_SET_THP_DISABLE => {
                self.space().shun_huge_pages(value != 0);
                Ok(())
            }
            libc::PR_SET_DUMPABLE => {
                valid(value <= 1).map(|()| self.process.settings.lock().is_dumpable = value == 1)
            }
            libc::PR_SET_TIMERSLACK => self.change_traits(0, |it| it.timer_slack = value),
            // No program gains any, since set-user-id bits have no effect.
            libc::PR_SET_NO_NEW_PRIVS => {
                valid(value == 1)?;
                self.change_traits(0, |it| it.gains_no_privileges = true)
            }
            // Nothing can trace a process.
            libc::PR_SET_PTRACER => Ok(()),
            _ => Err(Errno::INVAL),
        }
    }

    fn change_family(&self, change: impl FnOnce(&mut Family)) -> Result<()> {
        self.kernel.processes.change_family(self.process.id, change)
    }

    /// Returns the old one, and with -1 only that.
    pub fn set_personality(&self, new: i32) -> Result<u32> {
        let old = self.process.settings.lock().personality;
        if new != -1 {
            self.process.settings.lock().personality = new;
            // Addresses are never randomised.
            if new & !libc::ADDR_NO_RANDOMIZE != 0 {
                self.ignores("personalities", "programs run as plain x86-64 Linux ones");
            }
        }
        Ok(old.cast_unsigned())
    }
}
