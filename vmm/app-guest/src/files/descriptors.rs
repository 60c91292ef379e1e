//! A process's table of file descriptors.

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::AsFd;
use std::sync::Arc;

use parking_lot::RwLock;
use rustix::io::{Errno, Result};
use tiervm_guest::awaited::StandardStream;

use super::file::OpenFile;

#[derive(Clone)]
struct Descriptor {
    file: Arc<OpenFile>,
    close_on_exec: bool,
}

#[derive(Clone, Default)]
struct Table {
    open: BTreeMap<i32, Descriptor>,
    /// Every number below `unused_from` that is not open.
    holes: BTreeSet<i32>,
    unused_from: i32,
    limit: i32,
}

impl Table {
    fn lowest_free(&mut self, least: i32) -> i32 {
        if let Some(&hole) = self.holes.range(least..).next() {
            return hole;
        }
        while self.open.contains_key(&self.unused_from) {
            self.unused_from += 1;
        }
        let mut numbers = least.max(self.unused_from)..self.limit;
        (numbers.find(|number| !self.open.contains_key(number))).unwrap_or(self.limit)
    }

    fn put(&mut self, number: i32, file: Arc<OpenFile>, close_on_exec: bool) -> Option<Descriptor> {
        self.holes.remove(&number);
        let descriptor = Descriptor {
            file,
            close_on_exec,
        };
        self.open.insert(number, descriptor)
    }
}

pub struct Descriptors(RwLock<Table>);

impl Descriptors {
    /// Starts with copies of the VMM's standard streams.
    pub fn standard(limit: u64) -> std::io::Result<Self> {
        let descriptors = Self(RwLock::default());
        descriptors.set_limit(limit);
        for (stream, path, standard) in [
            (std::io::stdin().as_fd(), "/dev/stdin", None),
            (
                std::io::stdout().as_fd(),
                "/dev/stdout",
                Some(StandardStream::Output),
            ),
            (
                std::io::stderr().as_fd(),
                "/dev/stderr",
                Some(StandardStream::Errors),
            ),
        ] {
            descriptors.add(
                OpenFile::inherit(stream.try_clone_to_owned()?, path, standard)?,
                false,
            )?;
        }
        Ok(descriptors)
    }

    pub fn fork(&self) -> Self {
        Self(RwLock::new(self.0.read().clone()))
    }

    pub fn set_limit(&self, limit: u64) {
        self.0.write().limit = i32::try_from(limit).unwrap_or(i32::MAX);
    }

    pub fn get(&self, number: i32) -> Result<Arc<OpenFile>> {
        let table = self.0.read();
        Ok(table.open.get(&number).ok_or(Errno::BADF)?.file.clone())
    }

    /// What Linux's table would have grown to for the descriptors that are open.
    pub fn table_size(&self) -> usize {
        let highest = self.0.read().open.keys().next_back().copied().unwrap_or(0);
        (highest.unsigned_abs() as usize + 1)
            .next_power_of_two()
            .max(64)
    }

    pub fn numbers(&self) -> Vec<i32> {
        self.0.read().open.keys().copied().collect()
    }

    /// Gives the file the lowest free number.
    pub fn add(&self, file: impl Into<Arc<OpenFile>>, close_on_exec: bool) -> Result<i32> {
        self.add_from(0, file.into(), close_on_exec)
    }

    pub fn add_from(&self, least: i32, file: Arc<OpenFile>, close_on_exec: bool) -> Result<i32> {
        let mut table = self.0.write();
        if least < 0 {
            return Err(Errno::INVAL);
        }
        let number = table.lowest_free(least);
        if number >= table.limit {
            return Err(Errno::MFILE);
        }
        table.put(number, file, close_on_exec);
        Ok(number)
    }

    /// Returns the file that had the number.
    pub fn replace(
        &self,
        number: i32,
        file: Arc<OpenFile>,
        close_on_exec: bool,
    ) -> Result<Option<Arc<OpenFile>>> {
        let mut table = self.0.write();
        if !(0..table.limit).contains(&number) {
            return Err(Errno::BADF);
        }
        Ok(table.put(number, file, close_on_exec).map(|old| old.file))
    }

    pub fn remove(&self, number: i32) -> Result<Arc<OpenFile>> {
        let mut table = self.0.write();
        let descriptor = table.open.remove(&number).ok_or(Errno::BADF)?;
        if number < table.unused_from {
            table.holes.insert(number);
        }
        Ok(descriptor.file)
    }

    pub fn remove_all(&self) -> Vec<Arc<OpenFile>> {
        self.numbers()
            .into_iter()
            .flat_map(|number| self.remove(number))
            .collect()
    }

    pub fn remove_those_closed_on_exec(&self) -> Vec<Arc<OpenFile>> {
        let closed =
            (self.numbers().into_iter()).filter(|it| self.close_on_exec(*it, None) == Ok(true));
        closed.flat_map(|number| self.remove(number)).collect()
    }

    /// Returns the flag, after setting it if a value is given.
    pub fn close_on_exec(&self, number: i32, value: Option<bool>) -> Result<bool> {
        let mut table = self.0.write();
        let descriptor = table.open.get_mut(&number).ok_or(Errno::BADF)?;
        descriptor.close_on_exec = value.unwrap_or(descriptor.close_on_exec);
        Ok(descriptor.close_on_exec)
    }
}
