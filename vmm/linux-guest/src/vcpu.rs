//! The vCPUs and their threads.

use std::sync::Arc;
use std::time::{Duration, Instant};

use kvm_bindings::{CpuId, KVM_MAX_CPUID_ENTRIES, KVM_MP_STATE_RUNNABLE};
use kvm_ioctls::{Kvm, VcpuExit, VcpuFd};
use tiervm_clock::Ticket;
use tiervm_guest::{GuestEvent, Platform};
use tiervm_host::kvm::{self, failed_to};
use tiervm_memory::Memory;

use crate::board::Board;
use crate::paging::PageTables;
use crate::{Error, boot, cpuid, host_failed_to, spawn};

/// What firmware would have set: fast string instructions, and write-back as the memory type.
const FIRMWARE_MSRS: [(u32, u64); 2] = [(0x1a0, 1), (0x2ff, 0x806)];

pub(super) fn create(kvm: &Kvm, board: &Board, count: u32) -> Result<Vec<VcpuFd>, Error> {
    let supported = kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES);
    let supported = supported.map_err(failed_to("list the processor's features"))?;
    let too_long = |cause| host_failed_to("describe a vCPU")(std::io::Error::other(cause));
    let create = |id: u32| {
        let vcpu = board
            .vm
            .create_vcpu(id.into())
            .map_err(failed_to("create a vCPU"))?;
        let leaves =
            CpuId::from_entries(&cpuid::for_vcpu(&supported, id, count)).map_err(too_long)?;
        vcpu.set_cpuid2(&leaves)
            .map_err(failed_to("set a vCPU's features"))?;
        kvm::set_msrs(&vcpu, &FIRMWARE_MSRS)?;
        // As Linux will choose. QEMU's emulated AMD-V never shows KVM the guest's own `xsetbv`,
        // which would leave the guest without AVX.
        kvm::enable_extended_state(&vcpu, kvm::extended_state(&leaves))?;
        Ok(vcpu)
    };
    (0..count).map(create).collect()
}

/// The first vCPU's thread calls `load` for its entry point: whoever touches guest memory may
/// block for good, so the caller must not. The others wait in KVM for the kernel to wake them.
pub(super) fn start(
    vcpus: Vec<VcpuFd>,
    load: impl FnOnce() -> Result<u64, Error> + Send + 'static,
    board: &Arc<Board>,
    platform: &Platform,
) -> Result<(), Error> {
    let mut load = Some(load);
    for vcpu in vcpus {
        let ticket = platform.clock.ticket(platform.clock.now());
        board.add_vcpu(ticket.waker());
        let (load, memory) = (load.take(), platform.memory.clone());
        // KVM cannot destroy a VM while one of its workers waits for a page, and that wait ends
        // only when the userfaultfd closes: the process would hang, unkillable, as it exits. A
        // vCPU that stays mapped keeps the VM until the worker has let go of the address space.
        let vcpu = Box::leak(Box::new(vcpu));
        spawn("vcpu", board, move |board| {
            let prepared = load.map_or(Ok(()), |load| point_at(vcpu, load()?));
            if let Err(error) = prepared.and_then(|()| run(vcpu, ticket, &memory, board)) {
                board.end(GuestEvent::Failed(error.into()));
            }
        })?;
    }
    Ok(())
}

fn point_at(vcpu: &VcpuFd, entry: u64) -> Result<(), Error> {
    let failed = failed_to("set a vCPU's registers");
    let mut sregs = vcpu.get_sregs().map_err(&failed)?;
    let regs = boot::enter(entry, &mut sregs);
    Ok(vcpu
        .set_sregs(&sregs)
        .and_then(|()| vcpu.set_regs(&regs))
        .map_err(&failed)?)
}

fn run(
    vcpu: &mut VcpuFd,
    ticket: Ticket,
    memory: &Arc<Memory>,
    board: &Board,
) -> Result<(), Error> {
    let mut thread = ticket
        .start(vcpu, memory.clone(), None)
        .map_err(host_failed_to("start a vCPU's clock"))?;
    let mut since_sample = Duration::ZERO;
    while !board.has_stopped() {
        thread.entering();
        let entered = Instant::now();
        let exit = vcpu.run();
        since_sample += entered.elapsed();
        thread.exited();
        match exit {
            Ok(VcpuExit::IoIn(port, data)) => board.read_port(port, data),
            Ok(VcpuExit::IoOut(port, data)) => board.write_port(port, data)?,
            Ok(VcpuExit::MmioRead(address, data)) => board.read_register(address, data),
            Ok(VcpuExit::MmioWrite(address, data)) => board.write_register(address, data),
            Ok(VcpuExit::Shutdown) => return Err(board.crash("took a triple fault")),
            Ok(other) => return Err(board.crash(&format!("made KVM stop with {other:x?}"))),
            Err(cause) if cause.errno() == libc::EINTR => {
                let failed = failed_to("read a vCPU's state");
                let sregs = vcpu.get_sregs().map_err(&failed)?;
                let is_idle =
                    vcpu.get_mp_state().map_err(&failed)?.mp_state != KVM_MP_STATE_RUNNABLE;
                // KVM hides a halt from us, so each sample stands for the time since the last.
                let sampled = std::mem::take(&mut since_sample);
                thread.was_halted(is_idle.then_some(sampled));
                thread.interrupted(vcpu, &PageTables::of(&sregs, is_idle, memory));
            }
            // A waiting vCPU has just been woken.
            Err(cause) if cause.errno() == libc::EAGAIN => {}
            Err(cause) => return Err(failed_to("run a vCPU")(cause).into()),
        }
    }
    Ok(())
}
