//! Entry to long mode, the memory map and ACPI tables.

pub mod acpi;
pub mod long_mode;
pub mod memory_map;
