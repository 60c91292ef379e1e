//! Serves a thread's system calls and its translator's stops from another core, while the thread waits in
//! the guest, and reads its log while it runs.
//!
//! An exit may cost tens of microseconds, and the processor's model as much as the program. So while
//! calls are dense or logs are long, and the host has a core to spare, a helper polls for them. It
//! takes the [`Thread`] for each call, which the vCPU's own thread lets go of while it is in the guest.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::Scope;
use std::time::{Duration, Instant};

use kvm_bindings::kvm_regs;
use parking_lot::Mutex;
use tiervm_clock::{Reader, SpareCore};

use super::Thread;
use crate::base::Error;
use crate::machine::Door;

// These times are in units of an exit's cost.
/// Calls are dense if they come closer than this.
const DENSE: u32 = 48;
/// The helper stops after this long with no call.
const PATIENCE: u32 = 128;
/// A call saves an exit and the cold core after it. Time for which a call may have waited while the
/// helper was off its core is lost. With its savings gone, the host has no core to spare after all.
const SAVED_A_CALL: u32 = 3;
const MOST_SAVINGS: u32 = 1024;
const FIRST_SAVINGS: u32 = 64;

/// A part of the log takes no longer unless the helper has been set aside.
const SLOWEST_READ: u32 = 16;

const PAUSES_A_LOOK: u32 = 12;
/// A look at the log takes a line from the guest's core, so it comes only after this long.
const BETWEEN_READS: Duration = Duration::from_micros(5);
/// So many records in one log count as a dense call.
const LONG_LOG: usize = 2048;

/// So many dense calls start a helper. Each turn of its that did not pay doubles the number.
const FEWEST_DENSE_CALLS: u32 = 16;
const MOST_DENSE_CALLS: u32 = 1 << 14;

/// When a thread gets its helper.
#[derive(Default)]
pub struct Demand {
    last_call: Option<Instant>,
    dense_calls: u32,
    needed: u32,
    is_helped: bool,
}

/// What was served in place, though its thread had to leave the guest all the same. Of the registers, only
/// RIP, R10 and R11 count.
pub enum Served {
    Call {
        result: u64,
        interrupted: Option<u64>,
    },
    /// The log has been read, for the clock or because it was full.
    Log(kvm_regs),
    /// With the address that the program cannot execute, if that is why it stopped.
    Stop(kvm_regs, Option<u64>),
}

pub struct Helper<'scope, 'env> {
    scope: &'scope Scope<'scope, 'env>,
    thread: &'env Mutex<Thread>,
    /// None until it is first needed. It ends when this is dropped.
    turns: Option<SyncSender<SpareCore>>,
}

impl<'scope, 'env> Helper<'scope, 'env> {
    pub fn new(scope: &'scope Scope<'scope, 'env>, thread: &'env Mutex<Thread>) -> Self {
        Self {
            scope,
            thread,
            turns: None,
        }
    }

    /// To be called after each system call or stop that left the guest and need not have.
    pub fn note_exit(&mut self, thread: &mut Thread) {
        let (now, demand) = (Instant::now(), &mut thread.demand);
        let gap = demand.last_call.replace(now).map(|last| now - last);
        demand.dense_calls = match gap.is_some_and(|gap| gap < thread.clock.exit_cost() * DENSE) {
            true => demand.dense_calls + 1,
            false => demand.dense_calls / 2,
        };
        self.start_if_needed(thread);
    }

    /// To be called after each exit, with the records that a helper could have read.
    pub fn note_log(&mut self, thread: &mut Thread, records: usize) {
        if let Ok(calls @ 1..) = u32::try_from(records / LONG_LOG) {
            thread.demand.dense_calls = thread.demand.dense_calls.saturating_add(calls);
            self.start_if_needed(thread);
        }
    }

    fn start_if_needed(&mut self, thread: &mut Thread) {
        let demand = &mut thread.demand;
        if demand.is_helped || demand.dense_calls < demand.needed.max(FEWEST_DENSE_CALLS) {
            return;
        }
        demand.dense_calls = 0;
        if let Some(core) = thread.clock.core_for_helper() {
            let (scope, shared, door) = (self.scope, self.thread, thread.vcpu.door());
            let turns = self.turns.get_or_insert_with(|| {
                let (sender, turns) = mpsc::sync_channel(1);
                let builder = std::thread::Builder::new().name("tiervm-calls".into());
                // Without the thread, nothing can be sent and every call leaves the guest.
                let _ = builder.spawn_scoped(scope, move || live(shared, &door, &turns));
                sender
            });
            demand.is_helped = turns.try_send(core).is_ok();
        }
    }
}

fn live(thread: &Mutex<Thread>, door: &Door, turns: &Receiver<SpareCore>) {
    let (kernel, reader, exit) = {
        let thread = thread.lock();
        thread.clock.helper_starts();
        (
            thread.kernel.clone(),
            thread.clock.reader(),
            thread.clock.exit_cost(),
        )
    };
    for core in turns {
        core.enter();
        let turn = || listen(thread, (door, &reader), &core, exit);
        let Ok(has_paid) = catch_unwind(AssertUnwindSafe(turn)) else {
            kernel.fail(Error::ThreadDied);
            return;
        };
        reader.leave();
        drop(core);
        let demand = &mut thread.lock().demand;
        demand.is_helped = false;
        demand.needed = match has_paid {
            true => 0,
            false => (demand.needed.max(FEWEST_DENSE_CALLS) * 2).min(MOST_DENSE_CALLS),
        };
    }
}

/// One turn. Returns whether it saved more time than it took from the host.
fn listen(
    thread: &Mutex<Thread>,
    (door, reader): (&Door, &Reader),
    core: &SpareCore,
    exit: Duration,
) -> bool {
    let began = Instant::now();
    while !door.open() {
        if began.elapsed() > exit * PATIENCE {
            return false;
        }
        std::hint::spin_loop();
    }
    let mut account = Account::new(exit);
    let (mut last_work, mut last_look, mut next_read) = (began, Instant::now(), began);
    loop {
        let now = Instant::now();
        let away = now - std::mem::replace(&mut last_look, now);
        if door.has_call() {
            reader.leave();
            if away > exit {
                account.lose(away);
            }
            let thread = &mut *thread.lock();
            thread.take_log_back();
            let stop = door.stop();
            let regs = match stop {
                Some(regs) => thread.serve_stop_in_place(regs),
                None => thread.serve_in_place(door.call()),
            };
            if regs.is_some() {
                thread.lend_log();
                account.save(exit * SAVED_A_CALL);
            }
            let goes_on = regs.is_some() && !account.is_spent() && core.is_still_spare();
            match stop {
                Some(_) => door.answer_stop(regs, goes_on),
                None => door.answer(regs.map(|it| it.rax), goes_on),
            }
            if !goes_on {
                break;
            }
            last_work = Instant::now();
            last_look = last_work;
        } else if now >= next_read {
            let (records, has_more) = reader.read_part();
            last_look = Instant::now();
            match last_look - now + away {
                // It has kept the thread waiting, and another from the core that it has had since.
                time if time > exit * SLOWEST_READ => account.lose(2 * time),
                _ if records > 0 => account.save(last_look - now),
                _ => {}
            }
            last_work = if records > 0 { last_look } else { last_work };
            next_read = last_look + BETWEEN_READS * u32::from(!has_more);
            let is_over = now - last_work > exit * PATIENCE || account.is_spent();
            if (is_over || !has_more && records > 0 && !core.is_still_spare()) && door.close() {
                break;
            }
            continue;
        }
        // The core may share its units with the guest's.
        (0..PAUSES_A_LOOK).for_each(|_| std::hint::spin_loop());
    }
    account.has_paid()
}

/// What a turn has saved the thread, and lost it.
struct Account {
    exit: Duration,
    saved: Duration,
    lost: Duration,
    savings: Duration,
}

impl Account {
    fn new(exit: Duration) -> Self {
        Self {
            exit,
            saved: Duration::ZERO,
            lost: Duration::ZERO,
            savings: exit * FIRST_SAVINGS,
        }
    }

    fn save(&mut self, time: Duration) {
        self.saved += time;
        if !self.is_spent() {
            self.savings = (self.savings + time).min(self.exit * MOST_SAVINGS);
        }
    }

    fn lose(&mut self, time: Duration) {
        (self.lost, self.savings) = (self.lost + time, self.savings.saturating_sub(time));
    }

    fn is_spent(&self) -> bool {
        self.savings.is_zero()
    }

    fn has_paid(&self) -> bool {
        self.saved > self.lost.max(self.exit * SAVED_A_CALL * FEWEST_DENSE_CALLS)
    }
}

impl Thread {
    /// Whether the call needs no register but its arguments, and is not there to wait.
    pub fn may_serve_in_place(&self, call: &kvm_regs) -> bool {
        use libc::*;
        #[expect(non_upper_case_globals, reason = "the names of system calls")]
        match call.rax.cast_signed() {
            SYS_clone | SYS_clone3 | SYS_fork | SYS_vfork | SYS_execve | SYS_execveat
            | SYS_exit | SYS_exit_group | SYS_arch_prctl | SYS_rt_sigreturn | SYS_sigaltstack
            | SYS_nanosleep | SYS_clock_nanosleep | SYS_pause | SYS_rt_sigsuspend => false,
            // An allocation's site is found from the stack.
            _ => !self.kernel.platform.memory.wants_sites(),
        }
    }

    /// None if the thread must leave the guest, for this call or after it.
    fn serve_in_place(&mut self, call: kvm_regs) -> Option<kvm_regs> {
        self.regs = call;
        if self.has_to_stop() {
            return None;
        } else if self.is_clocks_call() {
            return self.serve_log_in_place();
        } else if !self.may_serve_in_place(&call) {
            return None;
        }
        self.take_call();
        let interrupted = self.system_call();
        let is_plain = interrupted.is_none() && self.saved_mask.is_none() && !self.has_to_stop();
        if is_plain && !self.clock.must_hold() && self.resumes_in_place() {
            return Some(self.regs);
        }
        self.served = Some(Served::Call {
            result: self.regs.rax,
            interrupted,
        });
        None
    }

    fn serve_log_in_place(&mut self) -> Option<kvm_regs> {
        self.read_log();
        if self.clock.must_hold() {
            self.served = Some(Served::Log(self.regs));
            return None;
        }
        self.go_on_inside();
        Some(self.regs)
    }

    /// The same for a stop of translated code.
    fn serve_stop_in_place(&mut self, regs: kvm_regs) -> Option<kvm_regs> {
        if self.has_to_stop() || !self.may_serve_stop_in_place() {
            return None;
        }
        self.regs = regs;
        if self.is_log_full() {
            return self.serve_log_in_place();
        }
        let refused = (self.serve_translator()).map_err(|error| self.kernel.fail(error));
        self.settle_chores();
        let is_plain = refused == Ok(None) && !self.has_to_stop() && !self.clock.must_hold();
        let inside = is_plain.then(|| self.enter_in_place()).flatten();
        if inside.is_none() {
            self.served = Some(Served::Stop(self.regs, refused.unwrap_or(None)));
        }
        inside
    }
}
