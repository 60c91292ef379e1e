//! Folders' names, kept while a guest reads them, within a limit for all of its handles together.

use std::ffi::OsString;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::io::{Errno, Result};

const MOST_BYTES: usize = 256 << 20;

/// The bytes that a server's listings hold.
pub(super) type Total = Arc<AtomicUsize>;

#[derive(Default)]
pub(super) struct Listing {
    pub names: Vec<OsString>,
    bytes: usize,
    total: Total,
}

impl Listing {
    pub fn new(names: Vec<OsString>, total: &Total) -> Result<Self> {
        let bytes = names
            .iter()
            .map(|name| size_of::<OsString>() + name.len())
            .sum();
        let fits = total.fetch_add(bytes, Relaxed) + bytes <= MOST_BYTES;
        let listing = Self {
            names,
            bytes,
            total: total.clone(),
        };
        fits.then_some(listing).ok_or(Errno::NOMEM)
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listing_past_the_limit_is_refused_until_another_goes() {
        let total = Total::new(AtomicUsize::new(MOST_BYTES - 40));
        let list = || Listing::new(vec!["name".into()], &total);
        let first = list().unwrap();
        assert_eq!(list().err(), Some(Errno::NOMEM));
        drop(first);
        assert!(list().is_ok());
    }
}
