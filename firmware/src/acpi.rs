//! The ACPI tables of the Linux guest: a hardware-reduced machine with no PCI.

use std::ops::Range;
use std::time::Duration;

use acpi_tables::fadt::{FADTBuilder, Flags};
use acpi_tables::gas::{AccessSize, AddressSpace, GAS};
use acpi_tables::hmat::{
    DataType, LocalityType, MemoryProximityDomain, MinTransferSize, SystemLocality,
};
use acpi_tables::madt::{
    EnabledStatus, IoApic, LocalInterruptController, MADT, ProcessorLocalApic,
};
use acpi_tables::rsdp::Rsdp;
use acpi_tables::sdt::Sdt;
use acpi_tables::slit::SLIT;
use acpi_tables::srat::MemoryAffinity;
use acpi_tables::xsdt::XSDT;
use acpi_tables::{Aml, aml};

/// Where the tables go: the BIOS area, in which a kernel searches for their root.
pub const TABLES: Range<u64> = 0xe_0000..0x10_0000;

pub const SERIAL_PORT: u16 = 0x3f8;
pub const SERIAL_REGISTERS: u8 = 8;
pub const SERIAL_INTERRUPT: u32 = 4;
/// The guest writes [`POWER_OFF`] or [`RESET`] here.
pub const POWER_PORT: u16 = 0x600;
/// The sleep-enable bit, and the sleep type of S5.
pub const POWER_OFF: u8 = 1 << 5 | SOFT_OFF << 2;
pub const RESET: u8 = 1;

const SOFT_OFF: u8 = 5;
const LOCAL_APIC: u32 = 0xfee0_0000;
const IO_APIC: u32 = 0xfec0_0000;
const NO_VGA_OR_CMOS: u16 = 1 << 2 | 1 << 5;
const OEM: [u8; 6] = *b"TIERVM";
const MODEL: [u8; 8] = *b"TIERVM  ";
const LOCAL_DISTANCE: u8 = 10;

pub struct Machine {
    pub cpus: u8,
    pub virtio: Vec<Virtio>,
    /// The first has the CPUs.
    pub nodes: Vec<Node>,
}

pub struct Virtio {
    pub registers: Range<u32>,
    pub interrupt: u32,
}

/// A NUMA node. Each pair is for reads, then writes.
pub struct Node {
    pub memory: Vec<Range<u64>>,
    pub latency: [Duration; 2],
    pub bytes_per_second: [u64; 2],
}

/// The bytes to load at the start of [`TABLES`].
pub fn tables(machine: &Machine) -> Vec<u8> {
    let mut image = vec![0; Rsdp::len()];
    let mut place = |table: &dyn Aml| {
        image.resize(image.len().next_multiple_of(16), 0);
        let address = TABLES.start + image.len() as u64;
        table.to_aml_bytes(&mut image);
        address
    };
    let mut root = XSDT::new(OEM, MODEL, 1);
    let devices = place(&dsdt(machine));
    root.add_entry(place(&fadt(devices)));
    root.add_entry(place(&madt(machine)));
    if machine.nodes.len() > 1 {
        root.add_entry(place(&srat(machine)));
        root.add_entry(place(&slit(&machine.nodes)));
        root.add_entry(place(&hmat(&machine.nodes)));
    }
    let pointer = bytes(&Rsdp::new(OEM, place(&root)));
    image[..pointer.len()].copy_from_slice(&pointer);
    image
}

fn bytes(part: &dyn Aml) -> Vec<u8> {
    let mut bytes = Vec::new();
    part.to_aml_bytes(&mut bytes);
    bytes
}

fn table(signature: [u8; 4], revision: u8, body: &[u8]) -> Sdt {
    let mut table = Sdt::new(signature, 36, revision, OEM, MODEL, 1);
    table.append_slice(body);
    table
}

fn fadt(dsdt: u64) -> impl Aml {
    let port = GAS::new(
        AddressSpace::SystemIo,
        8,
        0,
        AccessSize::ByteAccess,
        POWER_PORT.into(),
    );
    let mut fadt = FADTBuilder::new(OEM, MODEL, 1)
        .dsdt_64(dsdt)
        .flag(Flags::HwReducedAcpi)
        .flag(Flags::ResetRegSup);
    fadt.iapc_boot_arch = NO_VGA_OR_CMOS.into();
    (fadt.sleep_control_reg, fadt.sleep_status_reg) = (port, port);
    (fadt.reset_reg, fadt.reset_value) = (port, RESET);
    fadt.finalize()
}

fn madt(machine: &Machine) -> MADT {
    let mut madt = MADT::new(OEM, MODEL, 1, LocalInterruptController::Address(LOCAL_APIC));
    for cpu in 0..machine.cpus {
        madt.add_structure(ProcessorLocalApic::new(cpu, cpu, EnabledStatus::Enabled));
    }
    madt.add_structure(IoApic::new(0, IO_APIC, 0));
    madt
}

fn dsdt(machine: &Machine) -> Sdt {
    let device = |name: &str, id: &dyn Aml, unit: usize, registers: &dyn Aml, interrupt: u32| {
        let edge_triggered = aml::Interrupt::new(true, true, false, false, interrupt);
        let resources = aml::ResourceTemplate::new(vec![registers, &edge_triggered]);
        let names = [("_HID", id), ("_UID", &unit), ("_CRS", &resources)];
        let names = names.map(|(name, value)| aml::Name::new(name.into(), value));
        let children = names.iter().map(|name| name as &dyn Aml).collect();
        bytes(&aml::Device::new(
            format!("_SB_.{name}").as_str().into(),
            children,
        ))
    };
    let ports = aml::IO::new(SERIAL_PORT, SERIAL_PORT, 1, SERIAL_REGISTERS);
    let mut body = device(
        "COM1",
        &aml::EISAName::new("PNP0501"),
        0,
        &ports,
        SERIAL_INTERRUPT,
    );
    for (
        unit,
        Virtio {
            registers,
            interrupt,
        },
    ) in machine.virtio.iter().enumerate()
    {
        let window =
            aml::Memory32Fixed::new(true, registers.start, registers.end - registers.start);
        body.extend(device(
            &format!("V{unit:03}"),
            &"LNRO0005",
            unit,
            &window,
            *interrupt,
        ));
    }
    body.extend(bytes(&aml::Name::new(
        "_S5_".into(),
        &aml::Package::new(vec![&SOFT_OFF]),
    )));
    table(*b"DSDT", 2, &body)
}

/// Built by hand, as the crate's SRAT has no entry for an x86 processor.
fn srat(machine: &Machine) -> Sdt {
    let mut body = vec![1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    for apic in 0..machine.cpus {
        let (kind, length, domain, enabled) = (0, 16, 0, 1);
        body.extend(
            [kind, length, domain, apic, enabled]
                .into_iter()
                .chain([0; 11]),
        );
    }
    for (domain, node) in (0..).zip(&machine.nodes) {
        for Range { start, end } in &node.memory {
            body.extend(bytes(
                &MemoryAffinity::new(domain, *start, end - start).enabled(),
            ));
        }
    }
    table(*b"SRAT", 3, &body)
}

/// Distances are read latencies, with DRAM's as 10.
fn slit(nodes: &[Node]) -> SLIT {
    let local = nodes[0].latency[0].as_nanos().max(1);
    let distance = |node: &Node| {
        let scaled = (node.latency[0].as_nanos() * u128::from(LOCAL_DISTANCE) + local / 2) / local;
        // Linux rejects the table if a remote node is as near as the local one; 255 is no route.
        u8::try_from(scaled)
            .unwrap_or(u8::MAX)
            .clamp(LOCAL_DISTANCE + 1, u8::MAX - 1)
    };
    let count = u32::try_from(nodes.len()).expect("a node for DRAM and one for each tier");
    let mut slit = SLIT::new(OEM, MODEL, 1, count);
    for (index, node) in nodes.iter().enumerate() {
        for (other_index, other) in nodes[..index].iter().enumerate() {
            slit.set_distance(index, other_index, distance(node).max(distance(other)));
        }
    }
    slit
}

/// Linux ranks nodes into tiers by these figures. The crate's HMAT claims revision 1, whose units
/// differ, so only its entries are used.
fn hmat(nodes: &[Node]) -> Sdt {
    let mut body = vec![0; 4];
    for (domain, _) in (0..).zip(nodes) {
        body.extend(bytes(&MemoryProximityDomain::new(0, domain)));
    }
    let kinds = [
        (DataType::ReadLatency, DataType::ReadBandwidth),
        (DataType::WriteLatency, DataType::WriteBandwidth),
    ];
    for (direction, (latency, bandwidth)) in kinds.into_iter().enumerate() {
        let nanos = |node: &Node| {
            node.latency[direction]
                .as_nanos()
                .try_into()
                .unwrap_or(u64::MAX)
        };
        let megabytes = |node: &Node| node.bytes_per_second[direction] / 1_000_000;
        // Latency is in picoseconds.
        body.extend(locality(latency, 1000, nodes.iter().map(nanos).collect()));
        body.extend(locality(
            bandwidth,
            1,
            nodes.iter().map(megabytes).collect(),
        ));
    }
    table(*b"HMAT", 2, &body)
}

/// One figure for each node, as seen from the CPUs. Entries have 16 bits, and 0 means unknown.
fn locality(kind: DataType, unit: u64, figures: Vec<u64>) -> Vec<u8> {
    let largest_entry = u16::MAX - 1;
    let step = figures
        .iter()
        .max()
        .map_or(1, |most| most.div_ceil(largest_entry.into()).max(1));
    let (memory, any_size) = (LocalityType::Memory, MinTransferSize::SizeByteAligned);
    let mut locality = SystemLocality::new(
        memory,
        kind,
        any_size,
        unit.saturating_mul(step),
        1,
        figures.len(),
    );
    for ((index, figure), domain) in figures.iter().enumerate().zip(0..) {
        locality.set_target_value(index, domain);
        locality.set_entry_value(
            0,
            index,
            u16::try_from(figure / step).unwrap_or(largest_entry).max(1),
        );
    }
    bytes(&locality)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_table_sums_to_zero_and_a_far_node_gets_its_distance() {
        let node = |memory: Range<u64>, nanos| Node {
            memory: vec![memory],
            latency: [Duration::from_nanos(nanos); 2],
            bytes_per_second: [100_000_000_000; 2],
        };
        let image = tables(&Machine {
            cpus: 2,
            virtio: vec![Virtio {
                registers: 0xd000_0000..0xd000_1000,
                interrupt: 5,
            }],
            nodes: vec![node(0..1 << 28, 100), node(1 << 28..1 << 29, 250)],
        });
        let find = |signature: &str| {
            let start = (0..image.len())
                .step_by(16)
                .find(|&at| image[at..].starts_with(signature.as_bytes()));
            let table = &image[start.unwrap()..];
            &table[..u32::from_le_bytes(table[4..8].try_into().unwrap()) as usize]
        };
        for signature in ["XSDT", "FACP", "DSDT", "APIC", "SRAT", "SLIT", "HMAT"] {
            let sum = find(signature)
                .iter()
                .fold(0_u8, |sum, byte| sum.wrapping_add(*byte));
            assert_eq!(sum, 0, "{signature}");
        }
        assert_eq!(find("SLIT")[44..], [10, 25, 25, 10]);
    }
}
