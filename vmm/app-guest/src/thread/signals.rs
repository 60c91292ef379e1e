//! Turns exceptions into signals, and signals into a handler's call or the program's end.

use super::Thread;
use crate::base::Error;
use crate::machine::Exception;
use crate::process::Change;
use crate::signal::{Action, Info, Signal, SignalSet};
use crate::space::Fault;
const INVALID_OPCODE: u64 = 6;
const SYSCALL_BYTES: u64 = 2;

// Values of `si_code`.
const SEGV_MAPERR: i32 = 1;
const SEGV_ACCERR: i32 = 2;
const ILL_ILLOPN: i32 = 2;
const FPE_INTDIV: i32 = 1;
/// The flags of invalid, division by zero, overflow, underflow and inexact, and the code of each.
const FLOAT_CAUSES: [(u32, i32); 5] = [(0x01, 7), (0x04, 3), (0x08, 4), (0x12, 5), (0x20, 6)];

impl Thread {
    pub fn mend_page_fault(&mut self, fault: Exception) -> Result<(), Fault> {
        self.space().fault(fault.address, fault.access())?;
        self.stamp_after_fault(fault.address, fault.access());
        Ok(())
    }

    pub fn exception(&mut self, exception: Exception) -> Result<(), Error> {
        let here = self.regs.rip;
        let (number, code, address) = match exception.vector {
            Exception::PAGE_FAULT => {
                let (number, code) = match self.mend_page_fault(exception) {
                    Ok(()) => return Ok(()),
                    Err(Fault::Failed(error)) => return Err(error),
                    Err(Fault::Unmapped) => (libc::SIGSEGV, SEGV_MAPERR),
                    Err(Fault::Forbidden) => (libc::SIGSEGV, SEGV_ACCERR),
                    Err(Fault::BeyondEndOfFile) => (libc::SIGBUS, libc::BUS_ADRERR),
                };
                (number, code, Some(exception.address))
            }
            0 => (libc::SIGFPE, FPE_INTDIV, Some(here)),
            1 | 3 => (libc::SIGTRAP, libc::SI_KERNEL, None),
            INVALID_OPCODE => (libc::SIGILL, ILL_ILLOPN, Some(here)),
            11 | 12 | 17 => (libc::SIGBUS, libc::SI_KERNEL, None),
            vector @ (16 | 19) => {
                let state = self.vcpu.float_state()?.0;
                // The x87's or SSE's flags, less their masks.
                let raised = match vector {
                    16 => state[0] >> 16 & !state[0],
                    _ => state[6] & !(state[6] >> 7),
                };
                let cause = FLOAT_CAUSES.iter().find(|(flags, _)| raised & flags != 0);
                (
                    libc::SIGFPE,
                    cause.unwrap_or(&FLOAT_CAUSES[0]).1,
                    Some(here),
                )
            }
            _ => (libc::SIGSEGV, libc::SI_KERNEL, None),
        };

        let signal = Signal(number);
        let signals = &self.process.signals;
        let action = signals.use_action(signal);
        if signals.mask(self.id).has(signal) || action.handler <= Action::IGNORE {
            self.die(number, address);
            return Ok(());
        }
        let info = Info::new(signal, code, [address.unwrap_or(0), 0]);
        self.call_handler(&info, &action, Some(exception), address)
    }

    /// Acts on pending signals, then lets the program go on. `interrupted` is the number of a
    /// system call that may have to start again.
    pub fn deliver_signals(&mut self, mut interrupted: Option<u64>) -> Result<(), Error> {
        loop {
            self.sit_out_stop();
            let next = (!self.process.has_ended()).then(|| self.process.signals.next(self.id));
            let Some(info) = next.flatten() else {
                break;
            };
            self.catch_up(self.process.signals.latest());
            let action = self.process.signals.use_action(info.signal());
            if action.ignores(info.signal()) {
                continue;
            }
            if action.handler == Action::DEFAULT && info.signal().stops_by_default() {
                // It came a moment ago, and the next turn takes it.
                let _ = self
                    .process
                    .signals
                    .send(Some(self.id), info, self.clock.now());
                continue;
            } else if action.handler == Action::DEFAULT {
                self.die(info.number, None);
                break;
            }
            self.restart(interrupted.take().filter(|_| action.has(libc::SA_RESTART)));
            self.call_handler(&info, &action, None, None)?;
        }
        self.restart(interrupted);
        if let Some(mask) = self.saved_mask.take() {
            self.set_mask(mask);
        }
        self.resume_program()
    }

    /// Stops the process if a signal says so, and waits while it is stopped. Returns whether it was.
    /// Nobody would let the first process go on, so that one never stops.
    pub fn sit_out_stop(&mut self) -> bool {
        let (process, now) = (self.process.clone(), || self.clock.now());
        if let Some(signal) = process.signals.take_stop(self.id, !process.is_first(), now) {
            (self.kernel.processes).report(process.id, Change::Stopped(signal.0), now());
        }
        let was_stopped = process.signals.is_stopped();
        while process.signals.is_stopped() && !process.has_ended() {
            self.clock.wait(&mut [], None);
        }
        was_stopped && !process.has_ended()
    }

    fn restart(&mut self, call: Option<u64>) {
        if let Some(number) = call {
            self.regs.rax = number;
            self.regs.rip = self.regs.rip.wrapping_sub(SYSCALL_BYTES);
        }
    }

    pub fn set_mask(&mut self, mask: SignalSet) {
        let now = self.clock.now();
        self.process.signals.set_mask(self.id, mask, now);
    }

    fn call_handler(
        &mut self,
        info: &Info,
        action: &Action,
        exception: Option<Exception>,
        address: Option<u64>,
    ) -> Result<(), Error> {
        let mask = self.process.signals.mask(self.id);
        self.clock.count_traps(1);
        self.clock.kernel_work(|kernel| kernel.signal);
        let to_restore = self.saved_mask.take().unwrap_or(mask);
        if !self.push_frame(info, action, exception, to_restore)? {
            self.die(libc::SIGSEGV, address.or(Some(self.regs.rsp)));
        }
        let own = match action.has(libc::SA_NODEFER) {
            true => SignalSet::EMPTY,
            false => SignalSet::of(info.signal()),
        };
        self.set_mask(mask | action.mask | own);
        Ok(())
    }
}
