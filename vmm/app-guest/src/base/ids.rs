//! What names threads, processes and users.

pub type ThreadId = i32;

pub type ProcessId = i32;

/// Real, effective and saved ids. They are only reported: the host checks the VMM's own.
#[derive(Clone, Copy)]
pub struct Ids {
    pub user: [u32; 3],
    pub group: [u32; 3],
    /// Until its next program it may change them as root may, whatever they are.
    pub keeps_privilege: bool,
}
