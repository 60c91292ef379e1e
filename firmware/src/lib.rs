//! Entry to long mode, the memory map and ACPI tables.

pub mod acpi;
