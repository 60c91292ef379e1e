//! The frame that a signal handler finds on its stack, laid out as Linux does it.

use kvm_bindings::kvm_regs;
use tiervm_firmware::long_mode::{USER_CODE, USER_DATA};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::Thread;
use crate::base::Error;
use crate::machine::{Exception, FloatState};
use crate::signal::{Action, AlternateStack, Info, SignalSet};

const RED_ZONE: u64 = 128;
const DIRECTION_FLAG: u64 = 1 << 10;

// The words with which Linux marks extended state, and where the first of them goes.
const FIRST_MAGIC: u32 = 0x4650_5853;
const SECOND_MAGIC: u32 = 0x4650_5845;
const SOFTWARE_WORDS: usize = 116;
const UC_FP_XSTATE: u64 = 1;

/// `ucontext_t`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Context {
    flags: u64,
    link: u64,
    stack: AlternateStack,
    registers: [u64; 18],
    selectors: [u16; 4],
    error_code: u64,
    vector: u64,
    old_mask: SignalSet,
    fault_address: u64,
    float_state: u64,
    reserved: [u64; 8],
    mask: SignalSet,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Frame {
    return_address: u64,
    context: Context,
    info: Info,
}

#[rustfmt::skip]
fn in_context_order(r: &mut kvm_regs) -> [&mut u64; 18] {
    [
        &mut r.r8, &mut r.r9, &mut r.r10, &mut r.r11, &mut r.r12, &mut r.r13, &mut r.r14,
        &mut r.r15, &mut r.rdi, &mut r.rsi, &mut r.rbp, &mut r.rbx, &mut r.rdx, &mut r.rax,
        &mut r.rcx, &mut r.rsp, &mut r.rip, &mut r.rflags,
    ]
}

impl Thread {
    /// The XSAVE components that a frame holds, and the number of 32-bit words that they take.
    fn float_layout(&self) -> (u32, u16) {
        let (x87_and_sse, with_avx) = (3, 7);
        let components = self.kernel.machine.saved_state | x87_and_sse;
        let bytes = match components {
            _ if components == x87_and_sse => 576,
            _ if components == with_avx => 832,
            _ => 2688,
        };
        (components, bytes / 4)
    }

    /// Saves the thread's state and points it at the handler. False if the stack has no room.
    pub fn push_frame(
        &mut self,
        info: &Info,
        action: &Action,
        exception: Option<Exception>,
        mask: SignalSet,
    ) -> Result<bool, Error> {
        let (components, words) = self.float_layout();
        let (bytes, words) = (4 * u32::from(words), usize::from(words));
        let mut float = self.vcpu.float_state()?.0;
        float[FloatState::COMPONENTS] &= components;
        float[SOFTWARE_WORDS..][..5].copy_from_slice(&[
            FIRST_MAGIC,
            bytes + 4,
            components,
            0,
            bytes,
        ]);
        float[words] = SECOND_MAGIC;

        let (alternate, pointer) = (self.alternate_stack, self.regs.rsp);
        let switches = action.has(libc::SA_ONSTACK) && alternate.seen_from(pointer).flags == 0;
        let top = match switches {
            true => alternate.base.wrapping_add(alternate.size),
            false => pointer.wrapping_sub(RED_ZONE),
        };
        let float_address = top.wrapping_sub(u64::from(bytes) + 4) & !63;
        let address = (float_address.wrapping_sub(size_of::<Frame>() as u64) & !15).wrapping_sub(8);
        let frame = Frame {
            return_address: action.restorer,
            context: Context {
                flags: UC_FP_XSTATE,
                stack: alternate.seen_from(pointer),
                registers: in_context_order(&mut self.regs).map(|register| *register),
                selectors: [USER_CODE, 0, 0, USER_DATA],
                error_code: exception.map_or(0, |e| e.error_code),
                vector: exception.map_or(0, |e| e.vector),
                old_mask: mask,
                fault_address: exception.map_or(0, |e| e.address),
                float_state: float_address,
                mask,
                ..Context::new_zeroed()
            },
            info: *info,
        };
        let overflows = (switches || alternate.holds(pointer)) && !alternate.holds(address);
        if overflows
            || self.space().put(float_address, &float[..=words]).is_err()
            || self.space().put(address, &frame).is_err()
        {
            return Ok(false);
        }
        self.regs = kvm_regs {
            rip: action.handler,
            rsp: address,
            rdi: info.number.cast_unsigned().into(),
            rsi: address + std::mem::offset_of!(Frame, info) as u64,
            rdx: address + std::mem::offset_of!(Frame, context) as u64,
            rax: 0,
            rflags: self.regs.rflags & !DIRECTION_FLAG,
            ..self.regs
        };
        self.vcpu.set_float_state(&FloatState::initial())?;
        Ok(true)
    }

    /// `rt_sigreturn`. A frame that cannot be restored kills the program, as it does on Linux.
    pub fn return_from_handler(&mut self) {
        if self.pop_frame().is_none() {
            self.die(libc::SIGSEGV, Some(self.regs.rsp));
        }
    }

    fn pop_frame(&mut self) -> Option<()> {
        let context: Context = self.space().get(self.regs.rsp).ok()?;
        let (components, words) = self.float_layout();
        let mut float = FloatState::initial();
        if context.float_state != 0 {
            let saved = float.0[..words.into()].as_mut_bytes();
            self.space().read(context.float_state, saved).ok()?;
            float.0[FloatState::COMPONENTS] &= components;
        }
        self.vcpu.set_float_state(&float).ok()?;
        let registers = in_context_order(&mut self.regs).into_iter();
        (registers.zip(context.registers)).for_each(|(register, saved)| *register = saved);
        self.set_mask(context.mask);
        Some(())
    }
}
