//! Reports figures to standard output and to the file that `$TIERVM_METRICS` names.

use std::fs::File;
use std::io::{self, Write};

use crate::error::Error;

pub struct Metrics(Option<File>);

impl Metrics {
    pub fn open() -> Result<Self, Error> {
        std::env::var_os("TIERVM_METRICS")
            .map(|path| File::options().append(true).create(true).open(path))
            .transpose()
            .map(Self)
            .map_err(Error::io("open the file that TIERVM_METRICS names"))
    }

    /// Marks the end of the warm-up.
    pub fn warm(&self) -> Result<(), Error> {
        self.send("warm\n")
    }

    pub fn report(&self, name: &str, value: f64) -> Result<(), Error> {
        let line = format!("{name} {}\n", (value * 1e6).round() / 1e6);
        self.send(&line)?;
        io::stdout()
            .write_all(line.as_bytes())
            .map_err(Error::io("print a metric"))
    }

    fn send(&self, line: &str) -> Result<(), Error> {
        self.0.as_ref().map_or(Ok(()), |mut file| {
            file.write_all(line.as_bytes())
                .map_err(Error::io("report a metric"))
        })
    }
}
