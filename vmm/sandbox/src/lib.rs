//! Takes from the VMM whatever a running guest does not need, for every thread and for good.
//!
//! A guest is kept in by KVM and by the VMM's own checks. This is the line behind those, for a
//! guest that finds a bug in the VMM: Landlock limits the files and ports that the process can
//! reach, and seccomp the system calls that it can make.

mod calls;
mod every_thread;
mod paths;
pub mod readable;

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("Landlock refused the VMM's rules: {0}")]
    Rules(#[from] landlock::RulesetError),
    #[error("a thread could not enter its Landlock domain: {0}")]
    Thread(io::Error),
    #[error("the VMM's seccomp filter is malformed: {0}")]
    Filter(#[from] seccompiler::BackendError),
    #[error("the kernel refused the VMM's seccomp filter: {0}")]
    Seccomp(#[from] seccompiler::Error),
}

/// What the VMM must still be able to open. Descriptors that are open already stay usable.
#[derive(Clone, Debug, Default)]
pub struct Reach {
    pub readable: Vec<PathBuf>,
    pub writable: Vec<PathBuf>,
    /// For listening and for connecting.
    pub ports: Vec<u16>,
}

/// Confines the process to the sum of `needs`. On a host without Landlock only seccomp applies.
pub fn confine(needs: &[Reach]) -> Result<(), Error> {
    // rustix reads the auxiliary vector at its first use of the vDSO, which must not come later.
    let _ = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
    let limited = paths::limit(needs);
    calls::limit().and(limited)
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind::{PermissionDenied, Unsupported};
    use std::net::{TcpListener, TcpStream};
    use std::process::Command;
    use std::sync::mpsc;
    use std::{env, fs, thread};

    use super::*;

    const FOLDER: &str = "TIERVM_CONFINED_FOLDER";

    #[test]
    #[ignore = "needs Landlock with its network rules, from Linux 6.7"]
    fn a_thread_that_was_already_running_loses_its_reach() {
        // Confinement is for good, so the test runs itself again in a process of its own.
        let Some(folder) = env::var_os(FOLDER).map(PathBuf::from) else {
            let folder = tempfile::tempdir().unwrap();
            let name = thread::current().name().unwrap().to_owned();
            let mut again = Command::new(env::current_exe().unwrap());
            again.args(["--ignored", "--exact", &name]);
            let output = again.env(FOLDER, folder.path()).output().unwrap();
            assert!(output.status.success(), "{output:?}");
            assert!(folder.path().join("writable/new").exists());
            return;
        };
        let [readable, writable, hidden] = ["readable", "writable", "hidden"].map(|name| {
            fs::create_dir(folder.join(name)).unwrap();
            folder.join(name)
        });
        let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [given, other] = listeners.each_ref().map(|l| l.local_addr().unwrap());
        let reach = Reach {
            readable: vec![readable.clone()],
            writable: vec![writable.clone()],
            ports: vec![given.port()],
        };
        let (go, confined) = mpsc::channel();
        let earlier = thread::spawn(move || {
            confined.recv().unwrap();
            fs::read_dir(&readable).unwrap();
            fs::write(writable.join("new"), "").unwrap();
            TcpStream::connect(given).unwrap();
            let refusals = [
                fs::write(readable.join("new"), "").err(),
                fs::read_dir(hidden).err(),
                TcpStream::connect(other).err(),
                Command::new("true").spawn().err(),
            ];
            refusals.map(|refusal| refusal.unwrap().kind())
        });
        confine(&[reach]).unwrap();
        go.send(()).unwrap();
        let expected = [
            PermissionDenied,
            PermissionDenied,
            PermissionDenied,
            Unsupported,
        ];
        assert_eq!(earlier.join().unwrap(), expected);
    }
}
