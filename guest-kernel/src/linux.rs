//! The Linux guest's kernel configuration and init.
