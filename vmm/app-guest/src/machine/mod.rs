//! The virtual machine under the app guest: its memory slots, kernel pages and vCPUs.

mod dax;
mod door;
mod driver;
mod numa;
mod protection;
mod system_memory;
pub mod tables;
mod translations;
mod translator;
mod vcpu;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use kvm_bindings::{CpuId, KVM_MAX_CPUID_ENTRIES, kvm_userspace_memory_region};
use kvm_ioctls::VmFd;
use parking_lot::Mutex;
use tiervm_clock::dax::Port;
use tiervm_cpu::Spec;
use tiervm_firmware::{long_mode, memory_map};
use tiervm_guest_kernel::{stubs, vdso};
use tiervm_host::kvm::{self, failed_to};
use tiervm_memory::Memory;
use tiervm_units::{PageRange, Place};
use vm_memory::{GuestAddress, GuestMemoryBackend};

use crate::base::Error;
pub use dax::Dax;
pub use door::Door;
pub use numa::{NumaNode, numa_nodes};
pub use protection::Protection;
use system_memory::SystemPage;
pub use system_memory::{SystemMemory, physical_bytes};
pub use tables::{Entry, Leaf, PageTables, WINDOW};
pub use translator::Translator;
pub use vcpu::{Exception, FloatState, Trap, Vcpu};

/// x87, SSE, AVX and AVX-512: the state that fits the 4 KiB of `KVM_GET_XSAVE`.
const SAVED_STATE: u32 = 0xe7;

pub struct Machine {
    vm: VmFd,
    pub memory: Arc<Memory>,
    /// They map only the kernel's pages, which every process's tables share.
    tables: PageTables,
    spare_tables: Mutex<Vec<PageTables>>,
    system: Arc<SystemMemory>,
    cpuid: CpuId,
    /// The value of XCR0; zero on a host without XSAVE.
    pub saved_state: u32,
    /// How many CPUs the guest is told that it has.
    pub cpus: u32,
    pub nodes: Vec<NumaNode>,
    pub dax: Option<Dax>,
    /// None on the real clock, where programs run as they are.
    pub translator: Option<Arc<Translator>>,
    slots: AtomicU32,
    vcpus: Mutex<Vcpus>,
}

/// KVM cannot destroy a vCPU, so those of finished threads wait for the next, with their drivers.
struct Vcpus {
    spare: Vec<Vcpu>,
    created: u32,
    limit: u32,
}

impl Machine {
    pub fn new(
        memory: Arc<Memory>,
        cpus: u32,
        cpu: Option<&Arc<Spec>>,
        dax: Option<Port>,
    ) -> Result<Self, Error> {
        let kvm = kvm::open()?;
        let cpuid = kvm
            .get_supported_cpuid(KVM_MAX_CPUID_ENTRIES)
            .map_err(failed_to("list the processor's features"))?;
        let apart = cpu.map_or(0, |_| translator::MOST_BYTES);
        let system = Arc::new(SystemMemory::above(ram_bytes(&memory), apart)?);
        let mut machine = Self {
            translator: None,
            dax: None,
            vm: kvm.create_vm().map_err(failed_to("create a VM"))?,
            nodes: numa_nodes(memory.pool()),
            memory,
            tables: PageTables::new(system.clone())?,
            spare_tables: Mutex::default(),
            saved_state: kvm::extended_state(&cpuid) & SAVED_STATE,
            system,
            cpuid,
            cpus,
            slots: AtomicU32::new(0),
            vcpus: Mutex::new(Vcpus {
                spare: Vec::new(),
                created: 0,
                limit: u32::try_from(kvm.get_max_vcpus())
                    .map_or(0, |it| it.min(memory_map::MOST_VCPUS)),
            }),
        };
        let (address, bytes, host) = machine.system.extent();
        machine.add_slot(address, bytes, host)?;
        machine.dax = dax.map(|it| machine.attach_dax(it)).transpose()?;
        machine.load_kernel()?;
        machine.translator = cpu.map(|it| Translator::new(&machine, it)).transpose()?;
        machine.memory.spill_to_nodes();
        Ok(machine)
    }

    /// Pages on a tier that the guest does not see count as DRAM's.
    pub fn node_of(&self, place: Place) -> usize {
        self.nodes
            .iter()
            .position(|it| it.place == place)
            .unwrap_or(0)
    }

    pub fn ram_bytes(&self) -> u64 {
        ram_bytes(&self.memory)
    }

    /// Reads within one page at a guest-physical address. False if that is tiered RAM.
    pub fn read_system(&self, address: u64, into: &mut [u8]) -> bool {
        let is_system = address >= self.ram_bytes();
        for (address, byte) in (address..).zip(into).filter(|_| is_system) {
            let word = self.system.word(address).load(Ordering::Relaxed);
            *byte = word.to_le_bytes()[crate::base::to_usize(address % 8)];
        }
        is_system
    }

    /// Lets vCPUs reach more of guest RAM. A slot costs KVM memory by its size, touched or not.
    pub fn attach(&self, frames: PageRange) -> Result<(), Error> {
        let first = GuestAddress(frames.start.address());
        if frames.end().address() > self.ram_bytes() {
            return Err(Error::Exhausted);
        }
        let host = self.memory.ram().get_host_address(first);
        self.add_slot(first.0, frames.bytes(), host.map_err(|_| Error::Exhausted)?)
    }

    #[expect(unsafe_code, reason = "gives KVM memory")]
    fn add_slot(&self, address: u64, bytes: u64, host: *mut u8) -> Result<(), Error> {
        let region = kvm_userspace_memory_region {
            slot: self.slots.fetch_add(1, Ordering::Relaxed),
            flags: 0,
            guest_phys_addr: address,
            memory_size: bytes,
            userspace_addr: host as u64,
        };
        // SAFETY: all callers pass part of a mapping that `self` keeps alive, and vCPUs run
        // only on threads that hold `self`.
        unsafe { self.vm.set_user_memory_region(region) }.map_err(failed_to("add memory"))?;
        Ok(())
    }

    fn load_kernel(&self) -> Result<(), Error> {
        let tables = long_mode::descriptor_tables(|n| memory_map::STUBS + stubs::handler(n));
        for (address, contents) in [
            (memory_map::DESCRIPTOR_TABLES, &tables[..]),
            (memory_map::STUBS, stubs::code()),
            (memory_map::VDSO, &vdso::image()),
        ] {
            self.map_system_page(address, Protection::CODE)?
                .write(0, contents);
        }
        Ok(())
    }

    fn map_system_page(&self, address: u64, protection: Protection) -> Result<SystemPage, Error> {
        let page = SystemPage::allocate(&self.system)?;
        self.tables
            .create(address)?
            .set(Entry::new(page.frame(), protection));
        Ok(page)
    }

    /// Page tables with no page of a program's in them.
    pub fn take_tables(&self) -> Result<PageTables, Error> {
        let spare = self.spare_tables.lock().pop();
        spare.map_or_else(|| self.tables.sharing(memory_map::DESCRIPTOR_TABLES), Ok)
    }

    pub fn return_tables(&self, tables: PageTables) {
        self.spare_tables.lock().push(tables);
    }

    /// A vCPU for a new thread; none when KVM's limit is reached.
    pub fn take_vcpu(&self) -> Result<Option<Vcpu>, Error> {
        let mut vcpus = self.vcpus.lock();
        if vcpus.spare.is_empty() && vcpus.created < vcpus.limit {
            vcpus.created += 1;
            return Vcpu::new(self, vcpus.created - 1).map(Some);
        }
        Ok(vcpus.spare.pop())
    }

    pub fn return_vcpu(&self, vcpu: Vcpu) {
        self.vcpus.lock().spare.push(vcpu);
    }
}

fn ram_bytes(memory: &Memory) -> u64 {
    memory.ram().last_addr().0 + 1
}
