//! A page's rights.

/// `PROT_*` bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protection(u8);

impl Protection {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(1);
    pub const WRITE: Self = Self(2);
    pub const EXECUTE: Self = Self(4);
    pub const DATA: Self = Self(3);
    pub const CODE: Self = Self(5);

    /// On x86 whatever can be written or run can be read.
    pub fn new(read: bool, write: bool, execute: bool) -> Self {
        Self(u8::from(read || write || execute) | u8::from(write) << 1 | u8::from(execute) << 2)
    }

    pub fn allows(self, access: Self) -> bool {
        self.0 & access.0 == access.0
    }
}
