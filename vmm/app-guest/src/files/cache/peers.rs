//! The page caches that a run's VMs have of one host file.
//!
//! A thread holds no file's state while it works on a peer's.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Weak};

use parking_lot::Mutex;

use super::Identity;
use super::file::CachedFile;

/// One run is one process.
static FILES: LazyLock<Mutex<HashMap<Identity, Vec<Weak<CachedFile>>>>> =
    LazyLock::new(Mutex::default);

pub fn join(file: &Arc<CachedFile>) {
    (FILES.lock().entry(file.identity).or_default()).push(Arc::downgrade(file));
}

/// To be called when one of the file's caches has gone.
pub fn prune(identity: Identity) {
    let mut files = FILES.lock();
    if let Some(caches) = files.get_mut(&identity) {
        caches.retain(|it| it.strong_count() > 0);
        if caches.is_empty() {
            files.remove(&identity);
        }
    }
}

/// In every VM.
pub fn all(identity: Identity) -> Vec<Arc<CachedFile>> {
    let files = FILES.lock();
    (files.get(&identity).into_iter().flatten())
        .filter_map(Weak::upgrade)
        .collect()
}

pub fn of(file: &CachedFile) -> Vec<Arc<CachedFile>> {
    let mut files = all(file.identity);
    files.retain(|other| !std::ptr::eq(&**other, file));
    files
}
