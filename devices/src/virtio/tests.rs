//! A driver, well-behaved or not, against the transport and the block device.

use std::fs;
use std::sync::Arc;

use parking_lot::Mutex;
use proptest::prelude::*;
use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_config::{VIRTIO_CONFIG_S_FEATURES_OK, VIRTIO_CONFIG_S_NEEDS_RESET};
use virtio_bindings::virtio_mmio::*;
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use super::*;

const RAM_BYTES: u64 = 0x1_0000;
const DISK_BYTES: usize = 4096;
const QUEUE_SIZE: u32 = 8;
const TABLE: u32 = 0x1000;
const AVAILABLE: u32 = 0x2000;
const USED: u32 = 0x3000;
const HEADER: u64 = 0x4000;
const DATA: u64 = 0x5000;
const STATUS: u64 = 0x6000;
const NEXT: u16 = 1;
const WRITE: u16 = 2;
const INDIRECT: u16 = 4;

/// Address, length, flags and next.
type Link = (u64, u32, u16, u16);

const WRITE_A_SECTOR: [Link; 3] = [
    (HEADER, 16, NEXT, 1),
    (DATA, 512, NEXT, 2),
    (STATUS, 1, WRITE, 0),
];

struct Driver {
    transport: Transport,
    ram: GuestMemoryMmap,
    errors: Arc<Mutex<Vec<Error>>>,
    image: tempfile::NamedTempFile,
    submitted: u16,
}

impl Driver {
    fn of_disk() -> Self {
        Self::new(|image| Box::new(Block::new("", Box::new(Disk::open(image).unwrap())).unwrap()))
    }

    fn new(device: impl FnOnce(&std::path::Path) -> Box<dyn Device>) -> Self {
        let image = tempfile::NamedTempFile::new().unwrap();
        fs::write(&image, [0; DISK_BYTES]).unwrap();
        let region = (GuestAddress(0), usize::try_from(RAM_BYTES).unwrap());
        let ram = GuestMemoryMmap::from_ranges(&[region]).unwrap();
        let errors = Arc::new(Mutex::new(Vec::new()));
        let log = errors.clone();
        let transport = Transport::new(device(image.path()), ram.clone(), move |e| {
            log.lock().push(e)
        });
        let mut driver = Self {
            transport: transport.unwrap(),
            ram,
            errors,
            image,
            submitted: 0,
        };
        driver.initialise(0, TABLE);
        driver
    }

    fn initialise(&mut self, queue: u32, table: u32) {
        self.submitted = 0;
        for (register, value) in [
            (VIRTIO_MMIO_STATUS, 0),
            (VIRTIO_MMIO_DRIVER_FEATURES_SEL, 1),
            (VIRTIO_MMIO_DRIVER_FEATURES, 1),
            (VIRTIO_MMIO_STATUS, 0b1011),
            (VIRTIO_MMIO_QUEUE_SEL, queue),
            (VIRTIO_MMIO_QUEUE_NUM, QUEUE_SIZE),
            (VIRTIO_MMIO_QUEUE_DESC_LOW, table),
            (VIRTIO_MMIO_QUEUE_AVAIL_LOW, AVAILABLE),
            (VIRTIO_MMIO_QUEUE_USED_LOW, USED),
            (VIRTIO_MMIO_QUEUE_READY, 1),
            (VIRTIO_MMIO_STATUS, 0b1111),
        ] {
            self.set(register, value);
        }
    }

    fn set(&self, register: u32, value: u32) {
        self.transport.write(register, &value.to_le_bytes());
    }

    fn get(&self, register: u32) -> u32 {
        let mut value = [0; 4];
        self.transport.read(register, &mut value);
        u32::from_le_bytes(value)
    }

    /// Returns the status byte, which stays 0xff if the device did not answer.
    fn submit(&mut self, kind: u32, sector: u64, chain: &[Link]) -> u32 {
        self.ram
            .write_obj([u64::from(kind), sector], GuestAddress(HEADER))
            .unwrap();
        self.ram
            .write_slice(&[0xab; 512], GuestAddress(DATA))
            .unwrap();
        self.ram.write_obj(0xff_u8, GuestAddress(STATUS)).unwrap();
        for (&(address, length, flags, next), slot) in chain.iter().zip(0..) {
            let place = GuestAddress(u64::from(TABLE) + 16 * slot);
            self.ram
                .write_obj(Descriptor::new(address, length, flags, next), place)
                .unwrap();
        }
        self.submitted += 1;
        self.ram
            .write_obj(self.submitted, GuestAddress(u64::from(AVAILABLE) + 2))
            .unwrap();
        self.transport.serve();
        self.ram
            .read_obj::<u8>(GuestAddress(STATUS))
            .unwrap()
            .into()
    }

    fn needs_reset(&self) -> bool {
        self.get(VIRTIO_MMIO_STATUS) & VIRTIO_CONFIG_S_NEEDS_RESET != 0
    }

    fn disk_is_blank(&self) -> bool {
        fs::read(&self.image).unwrap() == [0; DISK_BYTES]
    }
}

#[test]
fn a_request_may_be_split_anywhere_and_is_answered_with_an_interrupt() {
    let mut driver = Driver::of_disk();
    assert_eq!(
        driver.submit(VIRTIO_BLK_T_OUT, 7, &WRITE_A_SECTOR),
        VIRTIO_BLK_S_OK
    );
    assert_eq!(
        driver.get(VIRTIO_MMIO_INTERRUPT_STATUS),
        VIRTIO_MMIO_INT_VRING
    );
    let odd = [
        (HEADER, 3, NEXT, 1),
        (HEADER + 3, 13, NEXT, 2),
        (STATUS - 512, 513, WRITE, 0),
    ];
    assert_eq!(driver.submit(VIRTIO_BLK_T_IN, 7, &odd), VIRTIO_BLK_S_OK);
    assert_eq!(
        driver.ram.read_obj::<u8>(GuestAddress(STATUS - 1)).unwrap(),
        0xab
    );
}

#[test]
fn requests_past_the_end_or_of_unknown_kinds_get_a_status() {
    let mut driver = Driver::of_disk();
    for sector in [8, u64::MAX, 1 << 55] {
        assert_eq!(
            driver.submit(VIRTIO_BLK_T_OUT, sector, &WRITE_A_SECTOR),
            VIRTIO_BLK_S_IOERR
        );
    }
    assert_eq!(driver.submit(99, 0, &WRITE_A_SECTOR), VIRTIO_BLK_S_UNSUPP);
    assert!(driver.disk_is_blank() && !driver.needs_reset());
}

#[test]
fn bad_descriptors_stop_the_device_until_it_is_reset() {
    let [header, data, status] = WRITE_A_SECTOR;
    let chains: [&[Link]; 8] = [
        &[header, (RAM_BYTES - 1, 512, NEXT, 2), status],
        &[header, (u64::MAX - 8, 512, NEXT, 2), status],
        &[header, (DATA, u32::MAX, NEXT, 2), status],
        &[header, data, (STATUS, 1, WRITE | NEXT, 2)],
        &[header, data, (STATUS, 1, WRITE | NEXT, 999)],
        &[header, (STATUS, 1, WRITE | NEXT, 2), (DATA, 512, 0, 0)],
        &[header, (DATA, 512, 0, 0)],
        &[(TABLE.into(), 16, INDIRECT, 0)],
    ];
    for chain in chains {
        let mut driver = Driver::of_disk();
        assert_eq!(
            driver.submit(VIRTIO_BLK_T_OUT, 0, chain),
            0xff,
            "{chain:x?}"
        );
        assert!(matches!(driver.errors.lock()[..], [Error::Driver(_)]) && driver.needs_reset());
        assert_eq!(
            driver.get(VIRTIO_MMIO_INTERRUPT_STATUS),
            VIRTIO_MMIO_INT_CONFIG
        );
        assert_eq!(driver.submit(VIRTIO_BLK_T_OUT, 0, &WRITE_A_SECTOR), 0xff);
        assert!(driver.disk_is_blank());
        driver.initialise(0, TABLE);
        assert_eq!(
            driver.submit(VIRTIO_BLK_T_OUT, 0, &WRITE_A_SECTOR),
            VIRTIO_BLK_S_OK
        );
    }
}

#[test]
fn misplaced_queues_and_unoffered_features_are_refused() {
    let mut driver = Driver::of_disk();
    for table in [TABLE + 1, 0xffff_0000] {
        driver.initialise(0, table);
        assert!(driver.needs_reset());
    }
    for high_features in [0, 0b11] {
        driver.set(VIRTIO_MMIO_STATUS, 0);
        driver.set(VIRTIO_MMIO_DRIVER_FEATURES_SEL, 1);
        driver.set(VIRTIO_MMIO_DRIVER_FEATURES, high_features);
        driver.set(VIRTIO_MMIO_STATUS, 0b1011);
        assert_eq!(
            driver.get(VIRTIO_MMIO_STATUS) & VIRTIO_CONFIG_S_FEATURES_OK,
            0
        );
    }
}

#[test]
fn a_balloon_passes_on_the_free_ranges_that_lie_in_ram() {
    let freed = Arc::new(Mutex::new(Vec::new()));
    let log = freed.clone();
    let mut driver = Driver::new(|_| Box::new(Balloon::new(move |range| log.lock().push(range))));
    driver.initialise(2, TABLE);
    let two_ranges = [
        (0x8000, 0x2000, WRITE | NEXT, 1),
        (0xc000, 0x1000, WRITE, 0),
    ];
    driver.submit(0, 0, &two_ranges);
    assert!(!driver.needs_reset());
    driver.submit(0, 0, &[(RAM_BYTES - 0x1000, 0x2000, WRITE, 0)]);
    assert!(driver.needs_reset());
    assert_eq!(*freed.lock(), [0x8000..0xa000, 0xc000..0xd000]);
}

fn any_link() -> impl Strategy<Value = Link> {
    let address = prop_oneof![Just(HEADER), 0..RAM_BYTES + 64, any::<u64>()];
    (
        address,
        prop_oneof![Just(16), 0..1024_u32, any::<u32>()],
        0..8_u16,
        0..10_u16,
    )
}

proptest! {
    #[test]
    fn no_driver_hurts_the_host(
        (device, queue) in (0..4_usize, 0..4_u32),
        chains in prop::collection::vec((0..16_u32, prop::collection::vec(any_link(), 1..8)), 1..4),
        pokes in prop::collection::vec((0..0x50_u32, any::<u32>()), 0..3),
    ) {
        let (socket, _peer) = std::os::unix::net::UnixStream::pair().unwrap();
        socket.set_nonblocking(true).unwrap();
        let mut driver = match device {
            0 => Driver::of_disk(),
            1 => Driver::new(|_| Box::new(Net::new(std::os::fd::OwnedFd::from(socket).into(), [2; 6]))),
            2 => Driver::new(|_| Box::new(Console::new(socket).unwrap())),
            _ => Driver::new(|_| Box::new(Folders::new("", View::new()))),
        };
        driver.initialise(queue % [1, 2, 4, 1][device], TABLE);
        for (register, value) in pokes {
            driver.set(register * 4, value);
            driver.get(register * 4);
        }
        for (kind, chain) in chains {
            driver.submit(kind, 0, &chain);
        }
        prop_assert!(driver.errors.lock().iter().all(|error| matches!(error, Error::Driver(_))));
        prop_assert_eq!(fs::read(&driver.image).unwrap().len(), DISK_BYTES);
    }
}
