//! Starting and ending threads, and what each can ask about itself.

use kvm_bindings::kvm_regs;
use rustix::io::{Errno, Result};
use tiervm_firmware::memory_map::PROGRAM_END;

use super::{Argument, valid};
use crate::cpu::FloatState;
use crate::process::{Family, Process};
use crate::signal::{AlternateStack, Signal};
use crate::thread::{NewThread, Thread, ThreadId};

/// What a new thread must share with its parent.
const A_THREAD: [i32; 4] = [
    libc::CLONE_VM,
    libc::CLONE_FILES,
    libc::CLONE_SIGHAND,
    libc::CLONE_THREAD,
];

const ARCH_SET_GS: i32 = 0x1001;
const ARCH_SET_FS: i32 = 0x1002;
const ARCH_GET_FS: i32 = 0x1003;

/// The arguments of `clone` and `clone3`.
pub struct CloneRequest {
    pub flags: u64,
    pub exit_signal: i32,
    stack: u64,
    parent_word: u64,
    child_word: u64,
    thread_pointer: u64,
}

impl CloneRequest {
    /// Whether it has any of these flags.
    pub fn has(&self, flags: i32) -> bool {
        self.flags & u64::from(flags.cast_unsigned()) != 0
    }

    fn given(&self, flag: i32, value: u64) -> Option<u64> {
        self.has(flag).then_some(value)
    }
}

/// What a new thread starts with.
pub struct Start {
    regs: kvm_regs,
    float_state: FloatState,
    thread_pointer: u64,
    /// Where its id is to be written, in its parent's memory and in its own.
    words: [Option<u64>; 2],
    clear_on_exit: u64,
    alternate_stack: AlternateStack,
}

impl Start {
    pub fn spawn(self, parent: &Thread, child: NewThread) -> Result<()> {
        let (id, name, [in_parent, in_child]) = (child.id, parent.name, self.words);
        // Linux ignores a bad pointer here too.
        let _ = in_parent.map(|word| parent.space().put(word, &id));
        let prepare = move |thread: &mut Thread| {
            let _ = in_child.map(|word| thread.space().put(word, &id));
            (thread.regs, thread.name) = (self.regs, name);
            (thread.clear_on_exit, thread.alternate_stack) =
                (self.clear_on_exit, self.alternate_stack);
            thread.vcpu.set_thread_pointer(self.thread_pointer);
            thread.vcpu.set_float_state(&self.float_state)
        };
        child
            .spawn(prepare)
            .map_err(|error| parent.kernel.fail(error))
    }
}

impl Thread {
    pub(super) fn clone_thread(
        &mut self,
        flags: i32,
        stack: u64,
        parent_word: u64,
        child_word: u64,
        thread_pointer: u64,
    ) -> Result<ThreadId> {
        self.clone_as(&CloneRequest {
            flags: (flags & !libc::CSIGNAL).cast_unsigned().into(),
            exit_signal: flags & libc::CSIGNAL,
            stack,
            parent_word,
            child_word,
            thread_pointer,
        })
    }

    pub(super) fn clone_with_arguments(&mut self, address: u64, size: usize) -> Result<ThreadId> {
        valid(size >= size_of::<[u64; 8]>())?;
        let [
            flags,
            _,
            child_word,
            parent_word,
            signal,
            stack,
            stack_bytes,
            thread_pointer,
        ]: [u64; 8] = self.space().get(address)?;
        self.clone_as(&CloneRequest {
            flags,
            exit_signal: signal.try_into().map_err(|_| Errno::INVAL)?,
            stack: stack.wrapping_add(stack_bytes),
            parent_word,
            child_word,
            thread_pointer,
        })
    }

    fn clone_as(&mut self, request: &CloneRequest) -> Result<ThreadId> {
        if !A_THREAD.into_iter().all(|flag| request.has(flag)) {
            return self.clone_process(request);
        }
        let (start, table) = (self.start_of_child(request)?, &self.kernel.processes);
        let (id, mask) = (table.new_id(), self.process.signals.mask(self.id));
        let child = NewThread::new(&self.process, id, self.clock.now(), mask);
        let Some(child) = child.map_err(|error| self.kernel.fail(error))? else {
            table.forget_thread(id);
            return Err(self.lacks("more threads than KVM and `ulimit -n` allow", Errno::AGAIN));
        };
        start.spawn(self, child).map(|()| id)
    }

    pub(super) fn start_of_child(&self, request: &CloneRequest) -> Result<Start> {
        let shares_stack = request.has(libc::CLONE_VM) && !request.has(libc::CLONE_VFORK);
        Ok(Start {
            thread_pointer: match request.given(libc::CLONE_SETTLS, request.thread_pointer) {
                Some(PROGRAM_END..) => return Err(Errno::PERM),
                Some(address) => address,
                None => self.vcpu.thread_pointer(),
            },
            float_state: (self.vcpu.float_state()).map_err(|error| self.kernel.fail(error))?,
            regs: kvm_regs {
                rax: 0,
                rsp: if request.stack == 0 {
                    self.regs.rsp
                } else {
                    request.stack
                },
                ..self.regs
            },
            words: [
                request.given(libc::CLONE_PARENT_SETTID, request.parent_word),
                request.given(libc::CLONE_CHILD_SETTID, request.child_word),
            ],
            clear_on_exit: (request.given(libc::CLONE_CHILD_CLEARTID, request.child_word))
                .unwrap_or(0),
            alternate_stack: if shares_stack {
                AlternateStack::default()
            } else {
                self.alternate_stack
            },
        })
    }

    pub(super) fn exit_thread(&mut self, code: i32) -> Result<()> {
        self.exit_code = Some(code & 0xff);
        Ok(())
    }

    pub(super) fn exit(&mut self, code: i32) -> Result<()> {
        self.exit_process(code & 0xff);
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
            libc::PR_SET_PDEATHSIG => {
                let number = i32::from_register(address);
                let signal = (number != 0).then(|| Signal::new(number)).transpose()?;
                self.change_family(|family| family.orphan_signal = signal)
            }
            libc::PR_SET_CHILD_SUBREAPER => {
                self.change_family(|family| family.adopts = address != 0)
            }
            libc::PR_GET_PDEATHSIG | libc::PR_GET_CHILD_SUBREAPER => {
                let family = self.kernel.processes.family(self.process.id)?;
                let value = match request {
                    libc::PR_GET_PDEATHSIG => family.orphan_signal.map_or(0, Signal::number),
                    _ => family.adopts.into(),
                };
                self.space().put(address, &value).map(|()| 0)
            }
            libc::PR_SET_KEEPCAPS => {
                let ids = &mut self.process.settings.lock().ids;
                ids.keeps_privilege = address != 0 && ids.user[1] == 0;
                Ok(0)
            }
            libc::PR_SET_THP_DISABLE => {
                self.space().shun_huge_pages(address != 0);
                Ok(0)
            }
            libc::PR_GET_THP_DISABLE => Ok(self.space().shuns_huge_pages().into()),
            libc::PR_GET_DUMPABLE | libc::PR_GET_TIMERSLACK => Ok(1),
            libc::PR_SET_DUMPABLE
            | libc::PR_SET_PTRACER
            | libc::PR_SET_TIMERSLACK
            | libc::PR_SET_NO_NEW_PRIVS => Ok(0),
            _ => Err(Errno::INVAL),
        }
    }

    fn change_family(&self, change: impl FnOnce(&mut Family)) -> Result<u32> {
        (self.kernel.processes.change_family(self.process.id, change)).map(|()| 0)
    }

    /// Each thread has a CPU of its own, so there is nobody to yield to.
    pub(super) fn yield_now(&mut self) -> Result<()> {
        if let Some(until) = self.yields.rest_until(self.clock.now()) {
            self.clock.wait(&mut [], Some(until));
            self.yields.rested(self.clock.now());
        }
        Ok(())
    }

    fn all_cpus(&self) -> Vec<u8> {
        let cpus = self.kernel.machine.cpus as usize;
        let mut mask = vec![0_u8; cpus.div_ceil(64) * 8];
        (0..cpus).for_each(|cpu| mask[cpu / 8] |= 1 << (cpu % 8));
        mask
    }

    pub(crate) fn cpus_of(&self, process: &Process) -> Vec<u8> {
        let chosen = process.settings.lock().affinity.clone();
        chosen.unwrap_or_else(|| self.all_cpus())
    }

    pub(super) fn affinity(&self, id: ThreadId, room: u32, address: u64) -> Result<usize> {
        let mask = self.cpus_of(&*self.kernel.processes.find(self.id_or_own(id))?);
        valid(room as usize >= mask.len() && room.is_multiple_of(8))?;
        self.space().write(address, &mask).map(|()| mask.len())
    }

    /// It binds nothing, but programs size their pools by it. A thread's own wish is left out,
    /// since there is one mask for the process.
    pub(super) fn set_affinity(&self, id: ThreadId, bytes: u32, address: u64) -> Result<()> {
        let process = self.kernel.processes.find(self.id_or_own(id))?;
        let mut mask = self.all_cpus();
        let given: Vec<u8> = self
            .space()
            .get_many(address, mask.len().min(bytes as usize))?;
        let given = given.into_iter().chain(std::iter::repeat(0));
        mask.iter_mut()
            .zip(given)
            .for_each(|(own, given)| *own &= given);
        valid(mask.iter().any(|byte| *byte != 0))?;
        if [0, self.id].contains(&id) {
            self.vcpu.show_cpu_among(&mask);
        }
        if process.signals.thread_ids().len() == 1 {
            process.settings.lock().affinity = Some(mask);
        }
        Ok(())
    }

    pub(super) fn priority(&self) -> Result<i32> {
        Ok(20 - self.process.settings.lock().niceness)
    }

    pub(super) fn set_priority(&self, id: i32, niceness: i32) -> Result<()> {
        if self.id_or_own(id) == self.process.id {
            self.process.settings.lock().niceness = niceness.clamp(-20, 19);
        }
        Ok(())
    }

    pub(super) fn scheduling_parameters(&self, address: u64) -> Result<()> {
        self.space().put(address, &0_i32)
    }

    pub(super) fn current_cpu(&self, cpu: u64, node: u64) -> Result<()> {
        (self.space()).put_optional(cpu, &u32::from_register(self.vcpu.cpu()))?;
        self.space().put_optional(node, &0_u32)
    }
}
