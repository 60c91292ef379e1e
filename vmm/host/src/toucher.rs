//! The least guest there is: one loop in ring 3 that writes a byte to each of some pages.

use std::time::Instant;

use kvm_bindings::{KVM_MAX_CPUID_ENTRIES, kvm_regs, kvm_userspace_memory_region};
use kvm_ioctls::{VcpuExit, VcpuFd, VmFd};
use tiervm_firmware::long_mode;
use tiervm_timing::Span;
use tiervm_units::{PAGE_BYTES, PageRange};
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};

use crate::kvm::{self, failed_to};

pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// The code and its page tables follow RAM, which may be this large.
pub const MOST_RAM: u64 = 1 << 30;
const CODE: u64 = MOST_RAM;
const TABLES: u64 = CODE + PAGE_BYTES;
/// Mapped, with no memory behind it: a write there leaves the guest.
const NOWHERE: u64 = CODE + LARGE_PAGE;
const LARGE_PAGE: u64 = 2 << 20;
/// Present, writable, user, accessed and dirty; and the bit that makes a page large.
const TABLE_FLAGS: u64 = 0x67;
const LARGE: u64 = 0x80;

/// `inc byte [rdi]; add rdi, 4096; dec rcx; jnz start; mov [rsi], al`
const LOOP: [u8; 16] = [
    0xfe, 0x07, 0x48, 0x81, 0xc7, 0, 0x10, 0, 0, 0x48, 0xff, 0xc9, 0x75, 0xf2, 0x88, 0x06,
];

pub struct Toucher {
    pub vcpu: VcpuFd,
    _vm: VmFd,
    _memory: [GuestMemoryMmap; 2],
}

/// What is told of the guest's entries and exits.
pub trait Checkpoints {
    fn entering(&mut self) {}
    fn exited(&mut self) {}
    fn interrupted(&mut self, _vcpu: &mut VcpuFd) {}
}

impl Checkpoints for () {}

impl Toucher {
    #[expect(unsafe_code, reason = "gives KVM memory")]
    pub fn new(ram: &GuestMemoryMmap) -> Result<Self, Error> {
        let kvm = kvm::open()?;
        let vm = kvm.create_vm().map_err(failed_to("create a VM"))?;
        let memory = [ram.clone(), system_memory()?];
        for (slot, region) in (0..).zip(memory.iter().flat_map(|memory| memory.iter())) {
            let region = kvm_userspace_memory_region {
                slot,
                flags: 0,
                guest_phys_addr: region.start_addr().0,
                memory_size: region.len(),
                userspace_addr: region.as_ptr() as u64,
            };
            // SAFETY: `Self` keeps the mapping for as long as the VM.
            unsafe { vm.set_user_memory_region(region) }.map_err(failed_to("add memory"))?;
        }
        let vcpu = vm.create_vcpu(0).map_err(failed_to("create a vCPU"))?;
        let failed = failed_to("enter long mode");
        let cpuid = (kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES)).map_err(&failed)?;
        vcpu.set_cpuid2(&cpuid).map_err(&failed)?;
        let mut sregs = vcpu.get_sregs().map_err(&failed)?;
        let entry = long_mode::Entry {
            page_tables: TABLES,
            task_state: 0,
            gs_base: 0,
            xsave: false,
        };
        long_mode::enter(&mut sregs, &entry);
        vcpu.set_sregs(&sregs).map_err(&failed)?;
        Ok(Self {
            vcpu,
            _vm: vm,
            _memory: memory,
        })
    }

    /// Returns the wall time that it took.
    pub fn touch(&mut self, pages: PageRange, clock: &mut impl Checkpoints) -> Result<Span, Error> {
        let registers = kvm_regs {
            rip: CODE,
            rflags: long_mode::USER_FLAGS,
            rdi: pages.start.address(),
            rcx: pages.count.into(),
            rsi: NOWHERE,
            ..Default::default()
        };
        (self.vcpu.set_regs(&registers)).map_err(failed_to("set registers"))?;
        let began = Instant::now();
        loop {
            clock.entering();
            let exit = self
                .vcpu
                .run()
                .map(|exit| matches!(exit, VcpuExit::MmioWrite(..)));
            clock.exited();
            match exit {
                Ok(true) => return Ok(began.elapsed().into()),
                Ok(false) => return Err("the benchmark's guest crashed".into()),
                Err(error) if error.errno() != libc::EINTR => {
                    return Err(failed_to("run a vCPU")(error).into());
                }
                Err(_) => clock.interrupted(&mut self.vcpu),
            }
        }
    }
}

/// The loop, and page tables that map the first 2 GiB to themselves.
fn system_memory() -> Result<GuestMemoryMmap, Error> {
    let memory = GuestMemoryMmap::from_ranges(&[(GuestAddress(CODE), 5 << 12)])?;
    memory.write_slice(&LOOP, GuestAddress(CODE))?;
    let table = |level: u64| TABLES + level * PAGE_BYTES;
    let upper = [
        (table(0), table(1)),
        (table(1), table(2)),
        (table(1) + 8, table(3)),
    ];
    let leaves = (0..1024).map(|index| (table(2) + 8 * index, (index * LARGE_PAGE) | LARGE));
    for (entry, target) in upper.into_iter().chain(leaves) {
        memory.write_obj(target | TABLE_FLAGS, GuestAddress(entry))?;
    }
    Ok(memory)
}
