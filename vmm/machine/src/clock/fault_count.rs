//! KVM's count of the faults that a vCPU has taken on guest memory.
//!
//! The host's own count misses those on pages that it has mapped and KVM has not, which cost nearly
//! as much.

use std::fs::File;
use std::os::fd::FromRawFd;
use std::os::unix::fs::FileExt;

use kvm_bindings::{KVMIO, kvm_stats_desc};
use kvm_ioctls::VcpuFd;
use zerocopy::{FromZeros, IntoBytes};

mod ioctls {
    vmm_sys_util::ioctl_io_nr!(KVM_GET_STATS_FD, super::KVMIO, 0xce);
}

const NAME: &[u8] = b"pf_fixed\0";

pub struct FaultCount {
    statistics: File,
    offset: u64,
}

impl FaultCount {
    /// None if this KVM keeps no such count, or the VMM has no descriptor left.
    pub fn of(vcpu: &VcpuFd) -> Option<Self> {
        // SAFETY: the request has no argument, and only creates a descriptor.
        let fd = unsafe { vmm_sys_util::ioctl::ioctl(vcpu, ioctls::KVM_GET_STATS_FD()) };
        // SAFETY: the descriptor is new, and nothing else owns it.
        let statistics = (fd >= 0).then(|| unsafe { File::from_raw_fd(fd) })?;
        let mut header = [0_u32; 6];
        statistics.read_exact_at(header.as_mut_bytes(), 0).ok()?;
        let [_, name_bytes, count, _, descriptions, data] = header;
        let (name, place) = (
            size_of::<kvm_stats_desc>(),
            std::mem::offset_of!(kvm_stats_desc, offset),
        );
        let each = name + name_bytes as usize;
        let mut all = vec![0; each * count as usize];
        statistics
            .read_exact_at(&mut all, descriptions.into())
            .ok()?;
        let found = all.chunks(each).find(|it| it[name..].starts_with(NAME))?;
        let offset =
            u64::from(data) + u64::from(u32::from_ne_bytes(*found[place..].first_chunk()?));
        Some(Self { statistics, offset })
    }

    pub fn read(&self) -> Option<u64> {
        let mut count = u64::new_zeroed();
        let read = (self.statistics).read_exact_at(count.as_mut_bytes(), self.offset);
        read.ok().map(|()| count)
    }
}
