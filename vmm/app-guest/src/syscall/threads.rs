//! Starting and ending threads, and what each can ask about itself.

use kvm_bindings::kvm_regs;
use rustix::io::{Errno, Result};
use tiervm_firmware::memory_map::PROGRAM_END;

use super::{Argument, valid};
use crate::thread::{NewThread, Thread, ThreadId};
use tiervm_machine::guest::GuestEvent;

/// What a new thread must share with its parent.
const A_THREAD: i32 = libc::CLONE_VM | libc::CLONE_FILES | libc::CLONE_SIGHAND | libc::CLONE_THREAD;

const ARCH_SET_GS: i32 = 0x1001;
const ARCH_SET_FS: i32 = 0x1002;
const ARCH_GET_FS: i32 = 0x1003;

impl Thread {
    pub(super) fn clone_thread(
        &mut self,
        flags: i32,
        stack: u64,
        parent_word: u64,
        child_word: u64,
        thread_pointer: u64,
    ) -> Result<ThreadId> {
        if flags & A_THREAD != A_THREAD {
            self.refuse_fork()?;
        }
        let given = |flag: i32, value: u64| (flags & flag != 0).then_some(value);
        let process = self.process.clone();
        let failed = |error| process.fail(error);
        let thread_pointer = match given(libc::CLONE_SETTLS, thread_pointer) {
            Some(PROGRAM_END..) => return Err(Errno::PERM),
            Some(address) => address,
            None => self.vcpu.thread_pointer(),
        };
        let float_state = self.vcpu.float_state().map_err(failed)?;
        let child = NewThread::new(&process, self.clock.now(), process.signals.mask(self.id));
        let child = (child.map_err(failed)?)
            .ok_or_else(|| self.lacks("more threads than KVM allows vCPUs", Errno::AGAIN))?;
        let (id, name) = (child.id, self.name);
        let words = [
            given(libc::CLONE_PARENT_SETTID, parent_word),
            given(libc::CLONE_CHILD_SETTID, child_word),
        ];
        for word in words.into_iter().flatten() {
            // Linux ignores a bad pointer here too.
            let _ = self.space().put(word, &id);
        }
        let clear_on_exit = given(libc::CLONE_CHILD_CLEARTID, child_word).unwrap_or(0);
        let regs = kvm_regs {
            rax: 0,
            rsp: if stack == 0 { self.regs.rsp } else { stack },
            ..self.regs
        };
        let prepare = move |thread: &mut Thread| {
            (thread.regs, thread.name, thread.clear_on_exit) = (regs, name, clear_on_exit);
            thread.vcpu.set_thread_pointer(thread_pointer);
            thread.vcpu.set_float_state(&float_state)
        };
        child.spawn(prepare).map_err(failed)?;
        Ok(id)
    }

    pub(super) fn clone_with_arguments(&mut self, address: u64, size: usize) -> Result<ThreadId> {
        valid(size >= size_of::<[u64; 8]>())?;
        let [
            flags,
            _,
            child_word,
            parent_word,
            _,
            stack,
            stack_bytes,
            thread_pointer,
        ]: [u64; 8] = self.space().get(address)?;
        let (flags, stack) = (i32::from_register(flags), stack.wrapping_add(stack_bytes));
        self.clone_thread(flags, stack, parent_word, child_word, thread_pointer)
    }

    pub(super) fn exit_thread(&mut self, code: i32) -> Result<()> {
        self.exit_code = Some(code & 0xff);
        Ok(())
    }

    pub(super) fn exit(&mut self, code: i32) -> Result<()> {
        self.clock.catch_up();
        self.process.end(Some(GuestEvent::Exited(code & 0xff)));
        Ok(())
    }

    pub(super) fn thread_id(&self) -> Result<ThreadId> {
        Ok(self.id)
    }

    pub(super) fn set_exit_word(&mut self, address: u64) -> Result<ThreadId> {
        self.clear_on_exit = address;
        Ok(self.id)
    }

    pub(super) fn set_robust_list(&mut self, head: u64) -> Result<()> {
        self.robust_list = head;
        Ok(())
    }

    pub(super) fn control_processor(&mut self, request: i32, address: u64) -> Result<()> {
        match request {
            ARCH_SET_FS if address >= PROGRAM_END => Err(Errno::PERM),
            ARCH_SET_FS => {
                self.vcpu.set_thread_pointer(address);
                Ok(())
            }
            ARCH_GET_FS => self.space().put(address, &self.vcpu.thread_pointer()),
            ARCH_SET_GS => Err(self.lacks("a GS register of the program's own", Errno::PERM)),
            _ => Err(Errno::INVAL),
        }
    }

    pub(super) fn control_thread(&mut self, request: i32, address: u64) -> Result<u32> {
        match request {
            libc::PR_SET_NAME => {
                let name = match self.space().string(address, 16) {
                    Err(Errno::NAMETOOLONG) => self.space().get_many(address, 15)?,
                    name => name?,
                };
                self.name = [0; 16];
                self.name[..name.len()].copy_from_slice(&name);
                Ok(0)
            }
            libc::PR_GET_NAME => self.space().put(address, &self.name).map(|()| 0),
            libc::PR_GET_DUMPABLE | libc::PR_GET_THP_DISABLE | libc::PR_GET_TIMERSLACK => Ok(1),
            libc::PR_SET_DUMPABLE
            | libc::PR_SET_PDEATHSIG
            | libc::PR_SET_THP_DISABLE
            | libc::PR_SET_TIMERSLACK
            | libc::PR_SET_NO_NEW_PRIVS => Ok(0),
            _ => Err(Errno::INVAL),
        }
    }

    /// Each thread has a CPU of its own, so there is nobody to yield to.
    pub(super) fn yield_now(&mut self) -> Result<()> {
        if let Some(until) = self.spin.rest_until(self.clock.now()) {
            self.clock.wait(&mut [], Some(until));
            self.spin.rested(self.clock.now());
        }
        Ok(())
    }

    pub(super) fn affinity(&self, room: u32, address: u64) -> Result<usize> {
        let cpus = self.process.machine.cpus as usize;
        let mut mask = vec![0_u8; cpus.div_ceil(64) * 8];
        valid(room as usize >= mask.len() && room.is_multiple_of(8))?;
        (0..cpus).for_each(|cpu| mask[cpu / 8] |= 1 << (cpu % 8));
        self.space().write(address, &mask).map(|()| mask.len())
    }

    pub(super) fn scheduling_parameters(&self, address: u64) -> Result<()> {
        self.space().put(address, &0_i32)
    }

    pub(super) fn current_cpu(&self, cpu: u64, node: u64) -> Result<()> {
        (self.space()).put_optional(cpu, &u32::from_register(self.vcpu.cpu()))?;
        self.space().put_optional(node, &0_u32)
    }
}
