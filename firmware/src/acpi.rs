//! ACPI tables for the Linux guest.
