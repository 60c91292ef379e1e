//! A private temporary folder that goes however this process ends.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

/// Waits until its input closes, as it does however the VMM ends, and then removes the folder.
const JANITOR: &str = r#"
    trap '' HUP INT TERM
    read _
    rm -rf "$1" || { chmod -R u+rwx "$1"; rm -rf "$1"; }
"#;

/// Names the folder of the process outside a nested host. A janitor inside would die with that host.
pub const OUTER_VARIABLE: &str = "TIERVM_SCRATCH";
/// Set inside the nested host, to the accelerator's name.
pub const LEVEL_VARIABLE: &str = "TIERVM_NESTED";

pub struct Scratch {
    path: PathBuf,
    /// None on a host with no shell, where the folder may stay behind.
    janitor: Option<Child>,
}

impl Scratch {
    pub fn create() -> io::Result<Self> {
        let mut folder = tempfile::Builder::new();
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let usual = std::path::absolute(std::env::temp_dir())?;
        let outer = std::env::var_os(OUTER_VARIABLE).map(PathBuf::from);
        let outer = outer.filter(|outer| outer.parent() == Some(&usual) && outer.is_dir());
        let folder = folder.prefix("tiervm-").permissions(private);
        let folder = folder.tempdir_in(outer.unwrap_or(usual))?;
        let path = folder.keep();
        let janitor = Command::new("/bin/sh")
            .args(["-c", JANITOR, "tiervm-janitor"])
            .arg(&path)
            .env_clear()
            .current_dir("/")
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn();
        Ok(Self {
            path,
            janitor: janitor.ok(),
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Waiting closes the janitor's input. It is not confined, as the VMM by now is.
        let _ = match &mut self.janitor {
            Some(janitor) => janitor.wait().map(drop),
            None => std::fs::remove_dir_all(&self.path),
        };
    }
}
