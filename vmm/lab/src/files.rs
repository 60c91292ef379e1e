//! Reading and writing whole files.

use std::fs::{self, Permissions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use crate::Error;

/// Replaces a file in one step, so that no reader and no kill ever meets half of it.
pub fn write(path: &Path, content: impl AsRef<[u8]>) -> Result<(), Error> {
    let failed = Error::io("write", path);
    let folder = path.parent().unwrap_or(Path::new("."));
    let mut file = tempfile::Builder::new()
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(folder)
        .map_err(&failed)?;
    file.write_all(content.as_ref()).map_err(&failed)?;
    file.persist(path)
        .map(drop)
        .map_err(|error| failed(error.error))
}

/// A file's JSON, or none if there is no such file.
pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    match fs::read(path) {
        Ok(bytes) => serde_json::from_slice(&bytes).map(Some).map_err(|error| {
            Error::in_file(
                path,
                format!("{error}; it is damaged, or from a newer tiervm"),
            )
        }),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(Error::io("read", path)(error)),
    }
}

/// A folder's entries, sorted.
pub fn entries(folder: &Path) -> Result<Vec<PathBuf>, Error> {
    let list = || {
        fs::read_dir(folder)?
            .map(|entry| Ok(entry?.path()))
            .collect::<Result<Vec<_>, _>>()
    };
    let mut paths = list().map_err(Error::io("list", folder))?;
    paths.sort();
    Ok(paths)
}
