//! Opening KVM, and what both guests need from it.

use std::io;

use kvm_bindings::{CpuId, Msrs, kvm_msr_entry, kvm_xcrs};
use kvm_ioctls::{Cap, Kvm, VcpuFd};

const API_VERSION: i32 = 12;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "this host has no KVM ({0}); turn on virtualization in its firmware and load kvm_intel or \
         kvm_amd, give the container /dev/kvm, or run with --nested, which needs no KVM"
    )]
    Missing(io::Error),
    #[error(
        "no permission to open /dev/kvm; join its group (`sudo usermod -aG kvm $USER`, then log \
         in again), or run with --nested, which needs no KVM"
    )]
    Denied,
    #[error("/dev/kvm lacks {0}; use a newer Linux kernel, or run with --nested")]
    Unsupported(&'static str),
    #[error("KVM could not {action} ({cause}); `tiervm doctor` shows what this host can do")]
    Call {
        action: &'static str,
        cause: kvm_ioctls::Error,
    },
}

/// For `map_err`: says what a KVM call was meant to do, as in "create a vCPU".
pub fn failed_to(action: &'static str) -> impl Fn(kvm_ioctls::Error) -> Error {
    move |cause| Error::Call { action, cause }
}

/// Opens /dev/kvm and checks that it offers what the guests use.
pub fn open() -> Result<Kvm, Error> {
    let kvm = Kvm::new().map_err(|cause| match cause.errno() {
        libc::EACCES | libc::EPERM => Error::Denied,
        libc::EMFILE | libc::ENFILE | libc::ENOMEM => failed_to("be opened")(cause),
        errno => Error::Missing(io::Error::from_raw_os_error(errno)),
    })?;
    if kvm.get_api_version() != API_VERSION {
        return Err(Error::Unsupported("version 12 of the KVM interface"));
    }
    let needed = [
        (Cap::UserMemory, "KVM_CAP_USER_MEMORY"),
        (Cap::ImmediateExit, "KVM_CAP_IMMEDIATE_EXIT"),
        (Cap::SyncRegs, "KVM_CAP_SYNC_REGS"),
        (Cap::Xsave, "KVM_CAP_XSAVE"),
    ];
    match needed.iter().find(|(cap, _)| !kvm.check_extension(*cap)) {
        Some((_, name)) => Err(Error::Unsupported(name)),
        None => Ok(kvm),
    }
}

/// Sets model-specific registers, each an index and a value.
pub fn set_msrs(vcpu: &VcpuFd, registers: &[(u32, u64)]) -> Result<(), Error> {
    let entry = |&(index, data)| kvm_msr_entry {
        index,
        data,
        reserved: 0,
    };
    let entries = Msrs::from_entries(&Vec::from_iter(registers.iter().map(entry)));
    let set = vcpu.set_msrs(&entries.expect("a few registers fit"));
    // KVM stops at the first one that it refuses, and reports that only by its count.
    match set.map_err(failed_to("set a vCPU's registers"))? == registers.len() {
        true => Ok(()),
        false => Err(Error::Unsupported(
            "a model-specific register that guests need",
        )),
    }
}

/// The XSAVE components that KVM offers; none on a host without XSAVE.
pub fn extended_state(supported: &CpuId) -> u32 {
    let mut leaves = supported.as_slice().iter();
    let list = leaves.find(|leaf| leaf.function == 0xd && leaf.index == 0);
    list.map_or(0, |list| list.eax)
}

/// Sets XCR0, unless there is no component to enable.
pub fn enable_extended_state(vcpu: &VcpuFd, components: u32) -> Result<(), Error> {
    if components == 0 {
        return Ok(());
    }
    let mut registers = kvm_xcrs {
        nr_xcrs: 1,
        ..Default::default()
    };
    registers.xcrs[0].value = components.into();
    (vcpu.set_xcrs(&registers)).map_err(failed_to("enable vector registers"))
}

/// In the order in which instructions number them.
pub fn general_registers(r: &kvm_bindings::kvm_regs) -> [u64; 16] {
    [
        r.rax, r.rcx, r.rdx, r.rbx, r.rsp, r.rbp, r.rsi, r.rdi, r.r8, r.r9, r.r10, r.r11, r.r12,
        r.r13, r.r14, r.r15,
    ]
}

pub fn set_general_registers(r: &mut kvm_bindings::kvm_regs, values: [u64; 16]) {
    [
        r.rax, r.rcx, r.rdx, r.rbx, r.rsp, r.rbp, r.rsi, r.rdi, r.r8, r.r9, r.r10, r.r11, r.r12,
        r.r13, r.r14, r.r15,
    ] = values;
}
