//! The Linux guest: a whole system, booted on the tiers.
//!
//! It either runs one [`Program`] of the host's, under tiervm's own init, or boots the user's own
//! system with its serial console on the standard streams.

mod board;
mod boot;
mod cpuid;
pub mod kernel;
mod layout;
mod log;
mod paging;
mod pci;
mod program;
mod relay;
mod swap;
mod tap;
mod terminal;
mod vcpu;

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use kvm_bindings::{KVM_CAP_HALT_POLL, kvm_enable_cap, kvm_userspace_memory_region};
use kvm_ioctls::{Kvm, VmFd};
use rustix::process::{Resource, getrlimit, setrlimit};
use tiervm_devices::virtio::{Balloon, Block, Console, Device, Disk, Folders};
use tiervm_guest::{Guest, GuestEvent, Platform};
use tiervm_guest_kernel::linux::ROOT_TAG;
use tiervm_guest_kernel::linux::channel::Setup;
use tiervm_host::kvm::{self, failed_to};
use tiervm_sandbox::Reach;
use tiervm_units::{PAGE_BYTES, Page, PageRange};
use vm_memory::{GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestRegionMmap, MmapRegion};

use board::Board;
pub use boot::{Kernel, open_initrd};
pub use layout::{Dram, Layout};
pub use log::last_lines;
pub use program::{Program, find_program};
pub use relay::{Notice, Patience, Relay};
use swap::Swap;
pub use tap::Tap;
use terminal::Terminal;

/// The limit of the kernel that `tiervm kernel build` makes.
pub const MOST_VCPUS: u32 = 64;
/// Three pages that Intel's KVM wants, outside RAM.
const TASK_STATE_ADDRESS: usize = 0xfffb_d000;

pub struct Config {
    pub kernel: Kernel,
    pub initrd: Option<std::fs::File>,
    /// Added to the kernel's command line.
    pub append: String,
    pub vcpus: u32,
    pub layout: Layout,
    pub disks: Vec<Disk>,
    pub tap: Option<Tap>,
    /// None boots the initrd or the first disk, on the console.
    pub program: Option<Program>,
    /// Where to keep what the serial port prints.
    pub log: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Kvm(#[from] kvm::Error),
    #[error("found no program {0:?}; give its path, or add its folder to PATH")]
    NoProgram(PathBuf),
    #[error("{0:?} is not an executable file; `chmod +x` it, or name its interpreter")]
    NotExecutable(PathBuf),
    /// The user asked for a machine that cannot be built.
    #[error("{0}")]
    Invalid(String),
    #[error("could not {action}: {cause}")]
    Host { action: String, cause: io::Error },
    #[error("the guest {what}; its log ends:\n{log}")]
    Crashed { what: String, log: String },
}

impl Error {
    pub fn exit_status(&self) -> u8 {
        match self {
            Self::Invalid(_) => 2,
            Self::NotExecutable(_) => 126,
            Self::NoProgram(_) => 127,
            Self::Kvm(_) | Self::Host { .. } | Self::Crashed { .. } => 125,
        }
    }
}

fn host_failed_to(action: impl Into<String>) -> impl FnOnce(io::Error) -> Error {
    let action = action.into();
    |cause| Error::Host { action, cause }
}

/// Says whether KVM here runs a guest's kernel in hardware, as a paravirtual KVM does not.
pub fn has_hardware_virtualization() -> bool {
    let processors = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let flags = processors
        .lines()
        .find(|line| line.starts_with("flags"))
        .unwrap_or_default();
    flags
        .split_whitespace()
        .any(|flag| flag == "vmx" || flag == "svm")
        && !std::path::Path::new("/sys/module/kvm_pvm").exists()
}

/// Refuses a machine that cannot be built, before anything is created.
pub fn check(config: &Config) -> Result<(), Error> {
    plan(config).map(drop)
}

fn plan(config: &Config) -> Result<boot::Loader, Error> {
    if !(1..=MOST_VCPUS).contains(&config.vcpus) {
        return Err(Error::Invalid(format!(
            "set vm.vcpus between 1 and {MOST_VCPUS}"
        )));
    }
    let others = usize::from(config.tap.is_some()) + 2 * usize::from(config.program.is_some());
    let room = board::MOST_DEVICES - others;
    if config.disks.len() + config.layout.swaps.len() > room {
        return Err(Error::Invalid(format!(
            "the guest has room for {room} disks and swap tiers together; give fewer"
        )));
    }
    boot::Loader::plan(config)
}

/// The size of the guest-physical address space.
pub fn span(config: &Config) -> u64 {
    config.layout.ram().last().map_or(0, |range| range.end)
}

pub fn start(mut config: Config, platform: Platform) -> Result<Box<dyn Guest>, Error> {
    let loader = plan(&config)?;
    let kvm = kvm::open()?;
    let vm = create_vm(&kvm)?;
    let ram = attach_ram(&vm, &config.layout, &platform)?;

    let mut setup = Vec::new();
    let mut devices = storage_devices(&mut config, &platform, &mut setup)?;
    if config.layout.nodes.len() > 1 {
        setup.push(Setup::Demotion);
    }
    if let Some(tap) = config.tap.take() {
        devices.push(("the network".into(), Box::new(tap.device)));
    }
    let (mut relay, mut reach) = (None, Reach::default());
    if let Some(program) = &config.program {
        reach
            .readable
            .extend(program.view.readable().map(Into::into));
        reach
            .writable
            .extend(program.view.writable().map(Into::into));
        raise_descriptor_limit();
        let (host_end, port) = Relay::new().map_err(host_failed_to("make a socket"))?;
        let console = Console::new(port).map_err(host_failed_to("make a socket"))?;
        let folders = Folders::new(ROOT_TAG, program.view.clone());
        devices.push(("the standard streams".into(), Box::new(console)));
        devices.push(("the host's folders".into(), Box::new(folders)));
        relay = Some(Arc::new(host_end));
    }
    if devices.len() < board::MOST_DEVICES {
        devices.push(("free pages".into(), free_page_reports(&platform)));
    } else {
        let warning = "no device is left to report free pages, so what the guest frees will count \
                       as cold memory; give fewer disks";
        (platform.events)(GuestEvent::Warning(warning.into()));
    }
    let board = Board::new(vm, &ram, devices, &config, &platform)?;
    let processors = vcpu::create(&kvm, &board, config.vcpus)?;

    let terminal = Terminal::borrow();
    let running = Box::new(Running {
        board: board.clone(),
        relay: relay.clone(),
        terminal,
        reach,
    });
    board.start_devices()?;
    match config.program.take().zip(relay) {
        Some((program, relay)) => program.supervise(setup, relay, board.clone())?,
        None => board.attach_input(&running.terminal)?,
    }
    let tables = config.layout.describe(config.vcpus, board.virtio_windows());
    let load = move || loader.load(&ram, config, &tables);
    vcpu::start(processors, load, &board, &platform)?;
    Ok(running)
}

/// Each file that the guest has open or mapped takes one of ours.
fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    // If this fails the guest only meets EMFILE sooner.
    setrlimit(Resource::Nofile, limit).ok();
}

fn create_vm(kvm: &Kvm) -> Result<VmFd, kvm::Error> {
    let vm = kvm.create_vm().map_err(failed_to("create a VM"))?;
    vm.set_tss_address(TASK_STATE_ADDRESS)
        .map_err(failed_to("place its task state"))?;
    vm.create_irq_chip()
        .map_err(failed_to("create an interrupt controller"))?;
    // The time that KVM spins for an idle vCPU would count as the guest's work.
    let no_polling = kvm_enable_cap {
        cap: KVM_CAP_HALT_POLL,
        ..Default::default()
    };
    vm.enable_cap(&no_polling)
        .map_err(failed_to("turn off halt polling"))?;
    Ok(vm)
}

/// Gives the VM the parts of the span that are RAM, and returns the devices' view of just those.
#[expect(unsafe_code, reason = "gives KVM memory")]
fn attach_ram(vm: &VmFd, layout: &Layout, platform: &Platform) -> Result<GuestMemoryMmap, Error> {
    let too_large = || Error::Invalid("the guest is too large; lower vm.memory".into());
    // Threads that are never joined use these mappings, so the memory must outlive them all.
    let memory = Box::leak(Box::new(platform.memory.clone()));
    layout.bind_nodes(memory);
    let mut regions = Vec::new();
    for (slot, range) in (0..).zip(layout.ram()) {
        let (start, bytes) = (GuestAddress(range.start), range.end - range.start);
        let length = usize::try_from(bytes).map_err(|_| too_large())?;
        let host = memory
            .ram()
            .get_slice(start, length)
            .map_err(|_| too_large())?;
        let host = host.ptr_guard_mut().as_ptr();
        let region = kvm_userspace_memory_region {
            slot,
            flags: 0,
            guest_phys_addr: range.start,
            memory_size: bytes,
            userspace_addr: host as u64,
        };
        // SAFETY: the range lies in guest RAM, which is never unmapped, and no two slots overlap.
        unsafe { vm.set_user_memory_region(region) }.map_err(failed_to("map guest RAM"))?;
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: as above, and the region does not take ownership of the mapping.
        let mapping = unsafe { MmapRegion::build_raw(host, length, protection, libc::MAP_SHARED) };
        let region = mapping
            .ok()
            .and_then(|mapping| GuestRegionMmap::new(mapping, start));
        regions.push(region.ok_or_else(too_large)?);
    }
    GuestMemoryMmap::from_regions(regions).map_err(|_| too_large())
}

type NamedDevice = (String, Box<dyn Device>);

fn free_page_reports(platform: &Platform) -> Box<dyn Device> {
    let memory = platform.memory.clone();
    Box::new(Balloon::new(move |free: Range<u64>| {
        let first = Page::containing(free.start.next_multiple_of(PAGE_BYTES));
        if let Some((first, end)) = first.zip(Page::containing(free.end)) {
            memory.release(PageRange::new(first, end.0.saturating_sub(first.0)));
        }
    }))
}

/// The disks and then the swap tiers, which Linux names vda, vdb and so on in that order.
fn storage_devices(
    config: &mut Config,
    platform: &Platform,
    setup: &mut Vec<Setup>,
) -> Result<Vec<NamedDevice>, Error> {
    let mut devices: Vec<NamedDevice> = Vec::new();
    let mut paths = ('a'..='z').map(|letter| format!("/dev/vd{letter}"));
    for (disk, path) in config.disks.drain(..).zip(&mut paths) {
        let block = Block::new("", Box::new(disk)).map_err(host_failed_to("make a timer"))?;
        devices.push((path, Box::new(block)));
    }
    for (tier, path) in config.layout.swaps.iter().zip(paths) {
        let swap = Box::new(Swap::new(tier.clone(), platform));
        let block = Block::new(&tier.name, swap).map_err(host_failed_to("make a timer"))?;
        devices.push((format!("tier {:?}", tier.name), Box::new(block)));
        setup.push(Setup::Swap(path.into()));
    }
    Ok(devices)
}

fn spawn(
    name: &str,
    board: &Arc<Board>,
    work: impl FnOnce(&Board) + Send + 'static,
) -> Result<(), Error> {
    let (board, role) = (board.clone(), name.to_owned());
    let guarded = move || {
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(&board))).is_err() {
            let message = format!("the {role} thread died; this is a bug in tiervm");
            board.end(GuestEvent::Failed(message.into()));
        }
    };
    let thread = std::thread::Builder::new()
        .name(format!("tiervm-{name}"))
        .spawn(guarded);
    thread.map(drop).map_err(host_failed_to("start a thread"))
}

struct Running {
    board: Arc<Board>,
    relay: Option<Arc<Relay>>,
    terminal: Terminal,
    reach: Reach,
}

impl Guest for Running {
    fn reach(&self) -> Reach {
        self.reach.clone()
    }

    fn stop(&self) {
        self.board.stop();
        self.relay.iter().for_each(|relay| relay.close());
        self.terminal.restore();
    }
}
