//! The MMIO transport (section 4.2 of the specification), and the thread that serves a device.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use event_manager::{EventManager, EventOps, EventSet, EventSubscriber, Events, SubscriberOps};
use parking_lot::Mutex;
use virtio_bindings::virtio_config::{
    VIRTIO_CONFIG_S_DRIVER_OK, VIRTIO_CONFIG_S_FAILED, VIRTIO_CONFIG_S_FEATURES_OK,
    VIRTIO_CONFIG_S_NEEDS_RESET, VIRTIO_F_VERSION_1,
};
use virtio_bindings::virtio_mmio::*;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_INDIRECT_DESC;
use virtio_queue::{Queue, QueueState, QueueT};
use vm_memory::GuestMemoryMmap;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use super::queues::{LONGEST_QUEUE, Queues};
use super::{Description, Device, Error};

/// The size of a device's window of registers.
pub const REGISTER_BYTES: u32 = 0x1000;

const MAGIC: u32 = u32::from_le_bytes(*b"virt");
const VENDOR: u32 = u32::from_le_bytes(*b"tier");
const VERSION: u32 = 2;
const RUNNING: u32 = VIRTIO_CONFIG_S_DRIVER_OK | VIRTIO_CONFIG_S_FEATURES_OK;
const STOPPED: u32 = VIRTIO_CONFIG_S_NEEDS_RESET | VIRTIO_CONFIG_S_FAILED;

pub struct Transport {
    description: Description,
    ram: GuestMemoryMmap,
    /// Outside the lock, so that the guest's interrupt handler never waits for a slow request.
    interrupt: Interrupt,
    notified: EventFd,
    state: Mutex<State>,
    on_error: Box<dyn Fn(Error) + Send + Sync>,
}

pub(super) struct Interrupt {
    causes: AtomicU32,
    line: EventFd,
}

struct State {
    device: Box<dyn Device>,
    registers: Registers,
}

/// What the driver has written since the last reset.
#[derive(Default)]
struct Registers {
    status: u32,
    device_features_half: u32,
    driver_features_half: u32,
    features: u64,
    selected: usize,
    layouts: Vec<Layout>,
    queues: Vec<Option<Queue>>,
}

#[derive(Clone, Copy, Default)]
struct Layout {
    size: u32,
    descriptors: u64,
    available: u64,
    used: u64,
}

impl Interrupt {
    pub(super) fn raise(&self, cause: u32) -> io::Result<()> {
        self.causes.fetch_or(cause, Ordering::SeqCst);
        self.line.write(1)
    }
}

impl Transport {
    /// The offset of the register to which the driver writes to notify a queue.
    pub const NOTIFY_REGISTER: u32 = VIRTIO_MMIO_QUEUE_NOTIFY;

    pub fn new(
        device: Box<dyn Device>,
        ram: GuestMemoryMmap,
        on_error: impl Fn(Error) + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let description = device.description();
        let registers = Registers::new(description.queues);
        Ok(Self {
            description,
            ram,
            interrupt: Interrupt {
                causes: AtomicU32::new(0),
                line: EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?,
            },
            notified: EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?,
            state: Mutex::new(State { device, registers }),
            on_error: Box::new(on_error),
        })
    }

    /// Signalled for each interrupt.
    pub fn interrupt_line(&self) -> &EventFd {
        &self.interrupt.line
    }

    /// Signalling this does what a write to [`Self::NOTIFY_REGISTER`] does.
    pub fn notifier(&self) -> &EventFd {
        &self.notified
    }

    /// Serves the device on this thread for good. Each device gets a thread, so that one which
    /// waits for a far page or a disk holds up no other.
    pub fn run(self: Arc<Self>) {
        let run = || -> Result<(), event_manager::Error> {
            let mut events = EventManager::new()?;
            events.add_subscriber(self.clone());
            loop {
                events.run()?;
            }
        };
        if let Err(cause) = run() {
            (self.on_error)(io::Error::other(cause).into());
        }
    }

    pub fn read(&self, offset: u32, data: &mut [u8]) {
        data.fill(0);
        if let Some(start) = offset.checked_sub(VIRTIO_MMIO_CONFIG) {
            let configuration = self.description.configuration.iter().skip(start as usize);
            data.iter_mut()
                .zip(configuration)
                .for_each(|(to, from)| *to = *from);
        } else if let Ok(word) = <&mut [u8; 4]>::try_from(data) {
            *word = self.read_register(offset).to_le_bytes();
        }
    }

    /// Only whole registers can be written; no device has writable configuration.
    pub fn write(&self, offset: u32, data: &[u8]) {
        let Ok(value) = data.try_into().map(u32::from_le_bytes) else {
            return;
        };
        let result = match offset {
            VIRTIO_MMIO_INTERRUPT_ACK => {
                self.interrupt.causes.fetch_and(!value, Ordering::SeqCst);
                Ok(())
            }
            VIRTIO_MMIO_QUEUE_NOTIFY => self.notified.write(1).map_err(Error::from),
            VIRTIO_MMIO_STATUS => self.set_status(value),
            _ => self.state.lock().registers.write(offset, value, &self.ram),
        };
        if let Err(error) = result {
            self.stop(&mut self.state.lock().registers, error);
        }
    }

    pub(super) fn serve(&self) {
        let State { device, registers } = &mut *self.state.lock();
        if registers.status & (RUNNING | STOPPED) != RUNNING {
            return;
        }
        let mut queues = Queues {
            ram: &self.ram,
            queues: &mut registers.queues,
            interrupt: &self.interrupt,
            features: registers.features,
        };
        if let Err(error) = device.serve(&mut queues) {
            self.stop(registers, error);
        }
    }

    fn offered_features(&self) -> u64 {
        let common = [VIRTIO_F_VERSION_1, VIRTIO_RING_F_INDIRECT_DESC];
        common
            .iter()
            .chain(&self.description.features)
            .fold(0, |all, bit| all | 1 << bit)
    }

    fn read_register(&self, offset: u32) -> u32 {
        match offset {
            VIRTIO_MMIO_MAGIC_VALUE => return MAGIC,
            VIRTIO_MMIO_VERSION => return VERSION,
            VIRTIO_MMIO_DEVICE_ID => return self.description.id,
            VIRTIO_MMIO_VENDOR_ID => return VENDOR,
            VIRTIO_MMIO_INTERRUPT_STATUS => return self.interrupt.causes.load(Ordering::SeqCst),
            // There are no shared memory regions.
            VIRTIO_MMIO_SHM_LEN_LOW..=VIRTIO_MMIO_SHM_BASE_HIGH => return u32::MAX,
            _ => {}
        }
        let registers = &self.state.lock().registers;
        let queue = registers.queues.get(registers.selected);
        match (offset, queue) {
            (VIRTIO_MMIO_DEVICE_FEATURES, _) => {
                half(self.offered_features(), registers.device_features_half)
            }
            (VIRTIO_MMIO_QUEUE_NUM_MAX, Some(_)) => LONGEST_QUEUE.into(),
            (VIRTIO_MMIO_QUEUE_READY, Some(Some(_))) => 1,
            (VIRTIO_MMIO_STATUS, _) => registers.status,
            _ => 0,
        }
    }

    fn set_status(&self, mut status: u32) -> Result<(), Error> {
        let State { device, registers } = &mut *self.state.lock();
        if status == 0 {
            device.reset();
            *registers = Registers::new(self.description.queues);
            self.interrupt.causes.store(0, Ordering::SeqCst);
            return Ok(());
        }
        let is_modern = registers.features & 1 << VIRTIO_F_VERSION_1 != 0;
        if !is_modern || registers.features & !self.offered_features() != 0 {
            status &= !VIRTIO_CONFIG_S_FEATURES_OK;
        }
        // Only a reset clears a bit.
        registers.status |= status;
        // The driver may have filled its queues before it said that it was ready.
        Ok(self.notified.write(1)?)
    }

    fn stop(&self, registers: &mut Registers, error: Error) {
        registers.status |= VIRTIO_CONFIG_S_NEEDS_RESET;
        (self.on_error)(error);
        if registers.status & VIRTIO_CONFIG_S_DRIVER_OK != 0
            && let Err(cause) = self.interrupt.raise(VIRTIO_MMIO_INT_CONFIG)
        {
            (self.on_error)(cause.into());
        }
    }
}

impl EventSubscriber for Transport {
    fn init(&self, ops: &mut EventOps) {
        let either_way = EventSet::IN | EventSet::OUT | EventSet::EDGE_TRIGGERED;
        let source = self
            .description
            .source
            .map(|fd| Events::new_raw(fd, either_way));
        for events in source
            .into_iter()
            .chain([Events::new(&self.notified, EventSet::IN)])
        {
            if let Err(cause) = ops.add(events) {
                (self.on_error)(io::Error::other(cause).into());
            }
        }
    }

    fn process(&self, _: Events, _: &mut EventOps) {
        // It is empty if the source woke us.
        self.notified.read().ok();
        self.serve();
    }
}

impl Registers {
    fn new(queues: usize) -> Self {
        Self {
            layouts: vec![Layout::default(); queues],
            queues: (0..queues).map(|_| None).collect(),
            ..Self::default()
        }
    }

    fn write(&mut self, offset: u32, value: u32, ram: &GuestMemoryMmap) -> Result<(), Error> {
        let is_negotiating = self.status & VIRTIO_CONFIG_S_FEATURES_OK == 0;
        match (offset, self.layouts.get_mut(self.selected)) {
            (VIRTIO_MMIO_DEVICE_FEATURES_SEL, _) => self.device_features_half = value,
            (VIRTIO_MMIO_DRIVER_FEATURES_SEL, _) => self.driver_features_half = value,
            (VIRTIO_MMIO_DRIVER_FEATURES, _) if is_negotiating => {
                set_half(&mut self.features, self.driver_features_half, value);
            }
            (VIRTIO_MMIO_QUEUE_SEL, _) => self.selected = value as usize,
            (VIRTIO_MMIO_QUEUE_NUM, Some(queue)) => queue.size = value,
            (VIRTIO_MMIO_QUEUE_DESC_LOW, Some(queue)) => set_half(&mut queue.descriptors, 0, value),
            (VIRTIO_MMIO_QUEUE_DESC_HIGH, Some(queue)) => {
                set_half(&mut queue.descriptors, 1, value)
            }
            (VIRTIO_MMIO_QUEUE_AVAIL_LOW, Some(queue)) => set_half(&mut queue.available, 0, value),
            (VIRTIO_MMIO_QUEUE_AVAIL_HIGH, Some(queue)) => set_half(&mut queue.available, 1, value),
            (VIRTIO_MMIO_QUEUE_USED_LOW, Some(queue)) => set_half(&mut queue.used, 0, value),
            (VIRTIO_MMIO_QUEUE_USED_HIGH, Some(queue)) => set_half(&mut queue.used, 1, value),
            (VIRTIO_MMIO_QUEUE_READY, Some(_)) if value == 0 => self.queues[self.selected] = None,
            (VIRTIO_MMIO_QUEUE_READY, Some(layout)) if self.queues[self.selected].is_none() => {
                let misplaced = Error::Driver("set up a queue of a bad size, or outside RAM");
                self.queues[self.selected] = Some(layout.queue(ram).ok_or(misplaced)?);
            }
            _ => {}
        }
        Ok(())
    }
}

impl Layout {
    fn queue(&self, ram: &GuestMemoryMmap) -> Option<Queue> {
        let state = QueueState {
            max_size: LONGEST_QUEUE,
            size: self.size.try_into().ok()?,
            ready: true,
            desc_table: self.descriptors,
            avail_ring: self.available,
            used_ring: self.used,
            ..QueueState::default()
        };
        Queue::try_from(state)
            .ok()
            .filter(|queue| queue.is_valid(ram))
    }
}

fn half(whole: u64, which: u32) -> u32 {
    let bytes = whole.to_le_bytes();
    bytes
        .as_chunks()
        .0
        .get(which as usize)
        .copied()
        .map_or(0, u32::from_le_bytes)
}

fn set_half(whole: &mut u64, which: u32, value: u32) {
    let mut bytes = whole.to_le_bytes();
    if let Some(half) = bytes.as_chunks_mut().0.get_mut(which as usize) {
        *half = value.to_le_bytes();
    }
    *whole = u64::from_le_bytes(bytes);
}
