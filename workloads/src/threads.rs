//! Runs a piece of work on several threads.

use std::{panic, thread};

use crate::error::Error;

/// Gives each input its own thread, and returns the results in order. The first input runs on the
/// calling thread, so that one input starts no thread at all.
pub fn each<I: Send, O: Send>(
    mut inputs: impl Iterator<Item = I>,
    work: impl Fn(I) -> Result<O, Error> + Sync,
) -> Result<Vec<O>, Error> {
    thread::scope(|scope| {
        let (first, work) = (inputs.next(), &work);
        let others: Vec<_> = inputs
            .map(|input| scope.spawn(move || work(input)))
            .collect();
        let joined = others
            .into_iter()
            .map(|other| other.join().unwrap_or_else(|p| panic::resume_unwind(p)));
        first.map(work).into_iter().chain(joined).collect()
    })
}
