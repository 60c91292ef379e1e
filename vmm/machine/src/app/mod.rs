//! The app guest: one Linux program in ring 3, whose system calls the VMM serves.
