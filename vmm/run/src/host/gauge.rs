//! A file of the kernel's that is read again and again, even once the VMM is confined.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;

use super::{bytes_of, value_in};

pub(super) struct Gauge(File);

pub(super) struct Reading(pub String);

impl Gauge {
    pub fn open(path: impl AsRef<Path>) -> Option<Self> {
        File::open(path).ok().map(Self)
    }

    /// Empty if it cannot be read.
    pub fn read(&self) -> Reading {
        let (mut file, mut bytes) = (&self.0, Vec::new());
        let _ = file.rewind().and_then(|()| file.read_to_end(&mut bytes));
        Reading(String::from_utf8_lossy(&bytes).into_owned())
    }
}

impl Reading {
    pub fn bytes(&self, name: &str) -> Option<u64> {
        bytes_of(value_in(&self.0, name)?)
    }

    /// Of a file that holds one number. None for `max`.
    pub fn number(&self) -> Option<u64> {
        self.0.trim().parse().ok()
    }
}
