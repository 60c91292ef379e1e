//! What one VM runs.

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;

#[derive(Clone, Debug, Default)]
pub struct Job {
    pub workload: Option<String>,
    /// The program and its arguments, or the workload's arguments.
    pub words: Vec<OsString>,
    pub shares: Vec<PathBuf>,
    /// Folders that it may only read.
    pub reads: Vec<PathBuf>,
    pub ports: Vec<u16>,
}

impl Job {
    pub fn check_shares(&self) -> Result<(), String> {
        if let Some(share) = self.shares.iter().find(|share| !share.is_dir()) {
            return Err(format!(
                "cannot share {}: it is not a folder; create it first",
                share.display()
            ));
        }
        for folder in &self.reads {
            let is_kernels =
                |real: PathBuf| ["/proc", "/sys"].iter().any(|top| real.starts_with(top));
            let problem = match folder.is_dir() {
                false => "it is not a folder; give the folder that holds the data",
                true if folder.canonicalize().is_ok_and(is_kernels) => {
                    "it describes the host's kernel; copy what the program needs to another folder"
                }
                true => continue,
            };
            return Err(format!(
                "cannot let the guest read {}: {problem}",
                folder.display()
            ));
        }
        Ok(())
    }

    /// Finds the mistakes that would otherwise show only once a guest had started.
    pub fn check(&self) -> Result<(), String> {
        match &self.workload {
            Some(name) => tiervm_workloads::headline(name, &self.words).map(drop),
            None => Ok(()),
        }
    }

    /// The guest's program and its arguments. The built-in workloads live in this binary.
    pub fn command(&self) -> io::Result<Vec<OsString>> {
        Ok(match &self.workload {
            Some(name) => {
                let start = [
                    std::env::current_exe()?.into(),
                    "workload".into(),
                    name.into(),
                ];
                start.into_iter().chain(self.words.clone()).collect()
            }
            None => self.words.clone(),
        })
    }

    /// What its guest may read wherever it is: those folders, and the files that a workload's
    /// arguments name.
    pub fn inputs(&self) -> Vec<PathBuf> {
        let paths = self.words.iter().map(PathBuf::from);
        paths
            .filter(|path| self.workload.is_some() && path.is_file())
            .chain(self.reads.iter().cloned())
            .collect()
    }

    /// The command as a user would type it outside a VM.
    pub fn shown(&self) -> Vec<String> {
        let start = self
            .workload
            .iter()
            .flat_map(|name| ["tiervm", "workload", name]);
        let words = self
            .words
            .iter()
            .map(|word| word.to_string_lossy().into_owned());
        start.map(str::to_owned).chain(words).collect()
    }
}
