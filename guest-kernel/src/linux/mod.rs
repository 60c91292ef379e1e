//! What runs inside a Linux system that tiervm boots, be it a guest or the host of `--nested`.
//!
//! Both mount their root over 9p and start the tiervm binary as [`init`], which takes one job over
//! the [`channel`], runs it, and reports how it ended.

pub mod channel;
pub mod init;

use std::net::Ipv4Addr;
use std::path::Path;

/// The kernel's options, to be applied over `allnoconfig`.
pub const CONFIG: &str = include_str!("../../linux/config");

/// The 9p tag of the root file system.
pub const ROOT_TAG: &str = "tiervm";

/// The nested host's address on QEMU's private network, which exists only to forward ports.
pub const NESTED_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 15);

/// Kernel arguments that send dirty files out every second. The host then sees them as they grow,
/// and loses little when it stops the machine.
pub const PROMPT_WRITEBACK: &str =
    "sysctl.vm.dirty_expire_centisecs=100 sysctl.vm.dirty_writeback_centisecs=100";

/// The kernel arguments that mount the root and start `binary` as init; they go last.
///
/// None if the kernel's command line cannot spell the path.
pub fn boot_arguments(binary: &Path) -> Option<String> {
    let binary = binary.to_str().filter(|path| !path.contains(['"', '\n']))?;
    // Only `cache=loose` keeps inodes, which shared mappings and Landlock rules hang on.
    Some(format!(
        "root={ROOT_TAG} rw rootfstype=9p rootflags=trans=virtio,cache=loose,msize=262144,\
         access=any,noxattr init=\"{binary}\" -- {}",
        init::ARGUMENT
    ))
}
