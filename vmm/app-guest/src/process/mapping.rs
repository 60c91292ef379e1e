//! Mapping a file, and what must then reach every process that has.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use rustix::io::Result;

use super::kernel::Kernel;
use crate::files::{CachedFile, MappedPages, Mappers, OpenFile};
use crate::space::Backing;

impl Kernel {
    /// What stands behind a mapping of a regular file, even one that is not read through the cache.
    pub fn backing_for(self: &Arc<Self>, file: &Arc<OpenFile>, is_shared: bool) -> Result<Backing> {
        let cached = match file.cached() {
            Ok(cached) => cached.clone(),
            Err(_) => {
                let status = rustix::fs::fstat(&file.host)?.into();
                self.cache.open(&file.host, &status, false)?
            }
        };
        cached
            .mapped_in
            .get_or_init(|| Arc::<Self>::downgrade(self));
        cached.name_as(&file.path());
        cached.catch_up()?;
        if !is_shared {
            cached.host.note_private_mapping();
        }
        let new = || {
            Arc::new(MappedPages {
                file: cached.clone(),
                held: Mutex::default(),
            })
        };
        Ok(match &cached.segment {
            Some(segment) if is_shared => Backing::Segment(Some(file.clone()), segment.clone()),
            None if is_shared => {
                cached.may_have_stores.fetch_or(file.is_writable(), SeqCst);
                Backing::SharedFile(file.clone(), new())
            }
            // Neighbouring areas join only if they have the same.
            _ => Backing::PrivateFile(file.clone(), file.private_pages(new)),
        })
    }
}

impl Mappers for Kernel {
    fn cut_off(&self, file: &CachedFile, size: u64) {
        (self.processes.living().iter()).for_each(|it| it.space.cut_off(file, size));
    }

    fn forget_code_of(&self, file: &CachedFile) {
        (self.processes.living().iter()).for_each(|it| it.space.forget_code_of(file));
    }
}
