//! Opening KVM, and what both guests need from it.
