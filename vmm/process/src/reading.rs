//! The kernel's files of `name: value` lines, or of one value.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;

/// A file that is kept open, so that it can be read again even once the VMM is confined.
pub struct Gauge(File);

/// Empty if the file could not be read.
#[derive(Default)]
pub struct Reading(pub String);

impl Gauge {
    pub fn open(path: impl AsRef<Path>) -> Option<Self> {
        File::open(path).ok().map(Self)
    }

    pub fn read(&self) -> Reading {
        let (mut file, mut bytes) = (&self.0, Vec::new());
        let _ = file.rewind().and_then(|()| file.read_to_end(&mut bytes));
        Reading(String::from_utf8_lossy(&bytes).into_owned())
    }
}

impl Reading {
    pub fn of(path: impl AsRef<Path>) -> Self {
        Gauge::open(path).map_or_else(Self::default, |it| it.read())
    }

    /// The first value of that name. Cgroups' files have no colon.
    pub fn value(&self, name: &str) -> Option<&str> {
        self.0.lines().find_map(|line| {
            let (key, value) = line.split_once(':').or_else(|| line.split_once(' '))?;
            (key.trim() == name).then(|| value.trim())
        })
    }

    pub fn bytes(&self, name: &str) -> Option<u64> {
        bytes_of(self.value(name)?)
    }

    /// Of a file that holds one number. None for `max`.
    pub fn number(&self) -> Option<u64> {
        self.0.trim().parse().ok()
    }
}

pub fn bytes_of(size: &str) -> Option<u64> {
    match size.trim().strip_suffix(" kB") {
        Some(kibibytes) => kibibytes.parse::<u64>().ok()?.checked_mul(1024),
        None => size.trim().parse().ok(),
    }
}
