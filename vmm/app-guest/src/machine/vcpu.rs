//! One vCPU, seen as the program's registers and the reasons why the program stopped.
//!
//! The stubs hold part of the program's state in the vCPU's page. This module hides that: callers
//! read and write only what the program itself would see.

#![expect(unsafe_code, reason = "KVM's requests and unions")]

use super::Machine;
use super::door::Door;
use super::driver::Driver;
use super::protection::Protection;
use super::system_memory::SystemPage;
use crate::base::Error;
use std::os::fd::AsRawFd;
use std::sync::LazyLock;

use kvm_bindings::{
    KVM_EXIT_INTR, KVM_EXIT_IO, KVM_EXIT_IO_OUT, KVM_VCPU_TSC_CTRL, KVM_VCPU_TSC_OFFSET, KVMIO,
    kvm_device_attr, kvm_regs, kvm_sregs, kvm_xsave,
};
use kvm_ioctls::{SyncReg, VcpuFd};
use tiervm_clock::ClockPage;
use tiervm_firmware::long_mode::{self, USER_FLAGS};
use tiervm_firmware::memory_map::{self, STUBS, VDSO};
use tiervm_guest_kernel::{stubs, thread_page};
use tiervm_host::kvm::{self, failed_to};
use vmm_sys_util::ioctl::{ioctl, ioctl_with_ref};
use zerocopy::{FromBytes, Immutable, IntoBytes};

mod ioctls {
    use super::KVMIO;
    use super::kvm_device_attr;
    vmm_sys_util::ioctl_io_nr!(KVM_RUN, KVMIO, 0x80);
    vmm_sys_util::ioctl_iow_nr!(KVM_SET_DEVICE_ATTR, KVMIO, 0xe1, kvm_device_attr);
}

/// The arithmetic flags, DF, AC and ID: those that a program may choose.
const PROGRAM_FLAGS: u64 = 0x24_0cd5;

/// QEMU's software emulation reads the bitmap of ports only from a task that is not marked busy, and
/// KVM marks it so whenever it reports the segments. A real processor insists on the mark.
fn keep_ports_open(sregs: &mut kvm_sregs) {
    const BUSY: u8 = 2;
    static IS_EMULATED: LazyLock<bool> = LazyLock::new(|| {
        let name = std::arch::x86_64::__cpuid(0x4000_0000);
        [name.ebx, name.ecx, name.edx].as_bytes() == b"TCGTCGTCGTCG"
    });
    if *IS_EMULATED {
        sregs.tr.type_ &= !BUSY;
    }
}

pub type Outcome = Result<(), vmm_sys_util::errno::Error>;

pub enum Trap {
    SystemCall,
    Exception(Exception),
    /// Translated code has asked for its translator.
    Translator,
    /// A host signal ended the run: a timer's, or a kick.
    Interrupted,
}

#[derive(Clone, Copy)]
pub struct Exception {
    pub vector: u64,
    pub error_code: u64,
    /// CR2, which only a page fault sets.
    pub address: u64,
}

impl Exception {
    pub const PAGE_FAULT: u64 = 14;
    const BY_WRITE: u64 = 1 << 1;
    const IN_RING_3: u64 = 1 << 2;
    const BY_FETCH: u64 = 1 << 4;
    const GENERAL_PROTECTION: Self = Self {
        vector: 13,
        error_code: 0,
        address: 0,
    };

    pub fn of_fetch(address: u64) -> Self {
        Self {
            vector: Self::PAGE_FAULT,
            error_code: Self::IN_RING_3 | Self::BY_FETCH,
            address,
        }
    }

    /// What a page fault's instruction tried.
    pub fn access(&self) -> Protection {
        match self.error_code {
            code if code & Self::BY_FETCH != 0 => Protection::EXECUTE,
            code if code & Self::BY_WRITE != 0 => Protection::WRITE,
            _ => Protection::READ,
        }
    }
}

/// Floating-point and vector registers, in XSAVE's standard layout.
#[derive(Clone, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct FloatState(pub [u32; 1024]);

impl FloatState {
    /// The index of the word that says which components are not in their initial state.
    pub const COMPONENTS: usize = 128;

    /// What a new program and a signal handler start with.
    pub fn initial() -> Self {
        let mut words = [0; 1024];
        let (control_word, mxcsr, x87_and_sse) = (0, 6, 3);
        words[control_word] = 0x37f;
        words[mxcsr] = 0x1f80;
        words[Self::COMPONENTS] = x87_and_sse;
        Self(words)
    }
}

pub struct Vcpu {
    pub fd: VcpuFd,
    pub driver: Driver,
    pub page: SystemPage,
    page_address: u64,
    pub index: u32,
    /// Then the program's calls come by a jump, in ring 3 on any KVM.
    is_translated: bool,
}

impl Vcpu {
    pub fn new(machine: &Machine, index: u32) -> Result<Self, Error> {
        let page_address = memory_map::thread_page(index);
        let page = machine.map_system_page(page_address, Protection::DATA)?;
        let task_state = long_mode::task_state(page_address + thread_page::STACK_TOP);
        page.write(thread_page::TASK_STATE, &task_state);
        page.set(thread_page::DOOR, thread_page::Door::Closed as u64);

        let mut fd = (machine.vm.create_vcpu(index.into())).map_err(failed_to("create a vCPU"))?;
        fd.set_cpuid2(&machine.cpuid)
            .map_err(failed_to("set the processor's features"))?;
        // Registers travel with each run: a call of their own costs almost as much as an exit.
        fd.set_sync_valid_reg(SyncReg::Register);
        fd.set_sync_valid_reg(SyncReg::SystemRegister);
        fd.set_sync_valid_reg(SyncReg::VcpuEvents);
        let mut vcpu = Self {
            fd,
            driver: Driver::start()?,
            page,
            page_address,
            index,
            is_translated: machine.translator.is_some(),
        };
        vcpu.enter_long_mode(machine)?;
        vcpu.share_host_tsc();
        Ok(vcpu)
    }

    fn enter_long_mode(&mut self, machine: &Machine) -> Result<(), Error> {
        let entry = long_mode::Entry {
            page_tables: machine.tables.root(),
            task_state: self.page_address + thread_page::TASK_STATE,
            gs_base: self.page_address,
            xsave: machine.saved_state != 0,
        };
        let registers = long_mode::system_call_registers(STUBS + stubs::SYSTEM_CALL);
        kvm::set_msrs(&self.fd, &registers)?;
        let failed = failed_to("enter long mode");
        let mut sregs = self.fd.get_sregs().map_err(&failed)?;
        long_mode::enter(&mut sregs, &entry);
        keep_ports_open(&mut sregs);
        self.fd.set_sregs(&sregs).map_err(&failed)?;
        self.fd.sync_regs_mut().sregs = sregs;
        Ok(kvm::enable_extended_state(&self.fd, machine.saved_state)?)
    }

    /// The real clock takes the guest's time stamps for the host's. A KVM that cannot offset the
    /// counter may refuse this, and then has nothing to undo.
    fn share_host_tsc(&self) {
        let offset = 0_u64;
        let attribute = kvm_device_attr {
            group: KVM_VCPU_TSC_CTRL,
            attr: KVM_VCPU_TSC_OFFSET.into(),
            addr: &raw const offset as u64,
            flags: 0,
        };
        // SAFETY: KVM reads the attribute and the word that it points at, and writes nothing.
        unsafe { ioctl_with_ref(&self.fd, ioctls::KVM_SET_DEVICE_ATTR(), &attribute) };
    }

    pub fn clock_page(&self) -> ClockPage {
        // SAFETY: the page's first 1,024 bytes are the clock's alone, and a thread drops its
        // clock before it gives up its vCPU.
        unsafe { ClockPage::new(self.page.host_address()) }
    }

    /// Has the thread told that it runs on one of the CPUs in `mask`. The vCPUs take them in turn.
    pub fn show_cpu_among(&self, mask: &[u8]) {
        let is_allowed = |cpu: &usize| mask[cpu / 8] >> (cpu % 8) & 1 != 0;
        let allowed = Vec::from_iter((0..mask.len() * 8).filter(is_allowed));
        if let Some(turn) = (self.index as usize).checked_rem(allowed.len()) {
            self.page.set(thread_page::CPU, allowed[turn] as u64);
        }
    }

    pub fn cpu(&self) -> u64 {
        self.page.get(thread_page::CPU)
    }

    /// What runs the vCPU until the program needs the VMM. It borrows nothing, so that a helper can
    /// have the thread meanwhile, and must not outlive the vCPU.
    pub fn runner(&self) -> impl Fn() -> Outcome + use<> {
        let fd = self.fd.as_raw_fd();
        // SAFETY: the request has no argument. KVM writes only to the vCPU's own mapping, to which
        // no reference is held over a run.
        move || match unsafe { ioctl(&fd, ioctls::KVM_RUN()) } {
            0 => Ok(()),
            _ => Err(vmm_sys_util::errno::Error::last()),
        }
    }

    /// Why a run has ended. Except after [`Trap::Interrupted`], `regs` then holds the program's
    /// registers, and [`Self::resume`] must come before the next run.
    pub fn trap(&mut self, outcome: Outcome, regs: &mut kvm_regs) -> Result<Trap, Error> {
        let run = self.fd.get_kvm_run();
        let port = match (outcome, run.exit_reason) {
            (Ok(()), KVM_EXIT_IO) => {
                // SAFETY: the reason says which member of the union is filled in.
                let io = unsafe { run.__bindgen_anon_1.io };
                (u32::from(io.direction) == KVM_EXIT_IO_OUT).then_some(io.port)
            }
            (Ok(()), KVM_EXIT_INTR) => return Ok(Trap::Interrupted),
            (Ok(()), other) => return Err(Error::Exit(format!("KVM's exit reason {other}"))),
            (Err(cause), _) if matches!(cause.errno(), libc::EINTR | libc::EAGAIN) => {
                return Ok(Trap::Interrupted);
            }
            (Err(cause), _) => return Err(failed_to("run a vCPU")(cause).into()),
        };
        *regs = self.fd.sync_regs_mut().regs;
        Ok(match port.filter(|_| Self::is_stub(regs.rip)) {
            Some(stubs::SYSTEM_CALL_PORT) => self.system_call(regs),
            Some(stubs::EXCEPTION_PORT) => self.exception(regs),
            Some(stubs::TRANSLATOR_PORT) => {
                self.door().forget(thread_page::Door::Stopped);
                Trap::Translator
            }
            _ => Trap::Exception(Exception::GENERAL_PROTECTION),
        })
    }

    pub fn is_stub(address: u64) -> bool {
        (STUBS..VDSO).contains(&address)
    }

    fn system_call(&mut self, regs: &mut kvm_regs) -> Trap {
        (regs.rax, regs.rip) = (
            self.page.get(thread_page::RAX),
            self.page.get(thread_page::RIP),
        );
        (regs.rcx, regs.r11) = (regs.rip, regs.rflags);
        // A paravirtual KVM stays in ring 3.
        let is_in_ring_3 = self.fd.sync_regs_mut().sregs.cs.selector == long_mode::USER_CODE;
        let way_back = match is_in_ring_3 || self.is_translated {
            true => stubs::BACK_FROM_RING_3,
            false => stubs::BACK_FROM_RING_0,
        };
        self.page.set(thread_page::WAY_BACK, STUBS + way_back);
        self.door().forget(thread_page::Door::Posted);
        Trap::SystemCall
    }

    fn exception(&mut self, regs: &mut kvm_regs) -> Trap {
        let [vector, error_code, rip, _, rflags, rsp] =
            [0, 1, 2, 3, 4, 5].map(|n| self.page.get(thread_page::EXCEPTION_FRAME + 8 * n));
        (regs.rip, regs.rflags, regs.rsp) = (rip, rflags, rsp);
        Trap::Exception(Exception {
            vector,
            error_code,
            address: self.fd.sync_regs_mut().sregs.cr2,
        })
    }

    /// The program's registers after [`Trap::Interrupted`]; none if it is on its way to a trap.
    pub fn interrupted_at(&mut self) -> Option<kvm_regs> {
        let exception = self.fd.sync_regs_mut().events.exception;
        let regs = self.fd.sync_regs_mut().regs;
        (exception.injected == 0 && exception.pending == 0 && !Self::is_stub(regs.rip))
            .then_some(regs)
    }

    /// Makes the next run continue the program with these registers.
    pub fn resume(&mut self, regs: &kvm_regs) {
        let kvm_sregs { cs, gs, .. } = self.fd.sync_regs_mut().sregs;
        let page_address = self.page_address;
        if cs.selector != long_mode::USER_CODE || gs.base != page_address {
            let sregs = self.segments_to_change();
            sregs.gs.base = page_address;
            long_mode::return_to_ring_3(sregs);
        }
        self.fd.sync_regs_mut().regs = kvm_regs {
            rflags: regs.rflags & PROGRAM_FLAGS | USER_FLAGS,
            ..*regs
        };
        self.fd.set_sync_dirty_reg(SyncReg::Register);
    }

    pub fn page_words(&self) -> tiervm_translate::Words {
        self.page.words()
    }

    pub fn page_address(&self) -> u64 {
        self.page_address
    }

    /// Lets the thread's next system calls take the stub's shorter ways.
    pub fn show_ids(&self, process: i32, thread: i32) {
        (self.page).set(thread_page::PROCESS_ID, process.cast_unsigned().into());
        (self.page).set(thread_page::THREAD_ID, thread.cast_unsigned().into());
        (self.page).set(thread_page::WAY_IN, STUBS + stubs::KNOWN_OR_POSTED);
    }

    /// How many calls the stub has answered by itself since this was last asked, if the guest is honest.
    pub fn take_known_calls(&self) -> u32 {
        let count = self.page.get(thread_page::KNOWN_CALLS);
        self.page.set(thread_page::KNOWN_CALLS, 0);
        count.try_into().unwrap_or(0)
    }

    pub fn door(&self) -> Door {
        Door(self.page.clone())
    }

    fn segments_to_change(&mut self) -> &mut kvm_sregs {
        self.fd.set_sync_dirty_reg(SyncReg::SystemRegister);
        let sregs = &mut self.fd.sync_regs_mut().sregs;
        keep_ports_open(sregs);
        sregs
    }

    /// For a new thread or program, whose ids the stub does not know yet.
    pub fn switch_to(&mut self, tables: u64) {
        self.page.set(thread_page::WAY_IN, STUBS + stubs::LEAVE);
        self.segments_to_change().cr3 = tables;
    }

    pub fn thread_pointer(&self) -> u64 {
        self.fd.sync_regs().sregs.fs.base
    }

    pub fn set_thread_pointer(&mut self, address: u64) {
        self.segments_to_change().fs.base = address;
    }

    pub fn float_state(&self) -> Result<FloatState, Error> {
        let state = self.fd.get_xsave();
        let state = state.map_err(failed_to("read vector registers"))?;
        Ok(FloatState(state.region))
    }

    /// Fails if the state is malformed.
    pub fn set_float_state(&self, state: &FloatState) -> Result<(), Error> {
        let state = kvm_xsave {
            region: state.0,
            ..Default::default()
        };
        // SAFETY: KVM reads past these 4 KiB only if the process has asked for dynamic XSAVE
        // features for its guests, which this one never does.
        Ok(unsafe { self.fd.set_xsave(&state) }.map_err(failed_to("set vector registers"))?)
    }
}
