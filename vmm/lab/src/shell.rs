//! Users' text in a shell's command line.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

/// One word for the shell, whatever it holds.
pub fn quote(word: &OsStr) -> Vec<u8> {
    let parts: Vec<&[u8]> = word.as_bytes().split(|&byte| byte == b'\'').collect();
    [b"'", &parts.join(&b"'\\''"[..])[..], b"'"].concat()
}
