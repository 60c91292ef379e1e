//! Starting and ending threads, and what each can ask about itself.

use kvm_bindings::kvm_regs;
use rustix::io::{Errno, Result};
use tiervm_firmware::memory_map::PROGRAM_END;

use super::valid;
use crate::base::ThreadId;
use crate::machine::FloatState;
use crate::signal::AlternateStack;
use crate::thread::{NewThread, Thread};

/// What a new thread must share with its parent.
const A_THREAD: [i32; 4] = [
    libc::CLONE_VM,
    libc::CLONE_FILES,
    libc::CLONE_SIGHAND,
    libc::CLONE_THREAD,
];

const NAMESPACES: i32 = libc::CLONE_NEWNS
    | libc::CLONE_NEWCGROUP
    | libc::CLONE_NEWUTS
    | libc::CLONE_NEWIPC
    | libc::CLONE_NEWUSER
    | libc::CLONE_NEWPID
    | libc::CLONE_NEWNET
    | libc::CLONE_NEWTIME;
pub const CLONE_CLEAR_SIGHAND: u64 = 1 << 32;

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
        let (id, [in_parent, in_child]) = (child.id, self.words);
        (parent.kernel.processes).add_thread(id, parent.traits(0)?.for_child(parent.clock.now()));
        // Linux ignores a bad pointer here too.
        let _ = in_parent.map(|word| parent.space().put(word, &id));
        let prepare = move |thread: &mut Thread| {
            let _ = in_child.map(|word| thread.space().put(word, &id));
            thread.regs = self.regs;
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
    pub fn clone_thread(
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

    pub fn clone_with_arguments(&mut self, address: u64, size: usize) -> Result<ThreadId> {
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
        let ids_to_set = (size >= size_of::<[u64; 10]>()).then(|| self.space().get(address + 72));
        if flags >= CLONE_CLEAR_SIGHAND << 1 || ids_to_set.unwrap_or(Ok(0_u64))? != 0 {
            return Err(self.lacks("a choice of a child's id or cgroup", Errno::INVAL));
        }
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
        if request.has(NAMESPACES) {
            return Err(self.lacks("namespaces", Errno::PERM));
        }
        // As on a kernel that has none, which programs are ready for.
        valid(!request.has(libc::CLONE_PIDFD))?;
        if !A_THREAD.into_iter().all(|flag| request.has(flag)) {
            return self.clone_process(request);
        }
        if !request.has(libc::CLONE_FS) {
            self.ignores(
                "a thread's wish for its own current folder",
                "all share one",
            );
        }
        if request.has(libc::CLONE_VFORK) {
            self.ignores("CLONE_VFORK for a thread", "its parent goes on at once");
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

    pub fn start_of_child(&self, request: &CloneRequest) -> Result<Start> {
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

    pub fn exit_thread(&mut self, code: i32) -> Result<()> {
        self.warn_of_shared_cpus(&[self.id]);
        self.exit_code = Some(code & 0xff);
        Ok(())
    }

    pub fn exit(&mut self, code: i32) -> Result<()> {
        self.warn_of_shared_cpus(&self.process.signals.thread_ids());
        self.exit_process(code & 0xff);
        Ok(())
    }

    pub fn thread_id(&self) -> Result<ThreadId> {
        Ok(self.id)
    }

    pub fn set_exit_word(&mut self, address: u64) -> Result<ThreadId> {
        self.clear_on_exit = address;
        Ok(self.id)
    }

    pub fn set_robust_list(&mut self, head: u64) -> Result<()> {
        self.robust_list = head;
        Ok(())
    }

    pub fn control_processor(&mut self, request: i32, address: u64) -> Result<()> {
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
}
