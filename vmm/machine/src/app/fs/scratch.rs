//! The private folder behind the guest's /tmp, /var/tmp and /dev/shm.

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

pub struct Scratch {
    path: PathBuf,
    /// None on a host with no shell, where the folder may stay behind.
    janitor: Option<Child>,
}

impl Scratch {
    pub fn create() -> io::Result<Self> {
        let mut folder = tempfile::Builder::new();
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let folder = folder.prefix("tiervm-").permissions(private).tempdir()?;
        let path = std::path::absolute(folder.keep())?;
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
