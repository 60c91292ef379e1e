//! Turns signals and panics into events, so that the run's folder is always completed.

use std::sync::mpsc::Sender;
use std::{io, panic, thread};

use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;
use tiervm_process::Failure;

use crate::ending::Ending;
use crate::session::Event;

/// `timeout` and terminals can deliver one signal twice, so only a third means "now".
const SIGNALS_BEFORE_DYING: usize = 2;

pub fn forward(events: &Sender<Event>) -> io::Result<()> {
    let mut signals = Signals::new(tiervm_process::signals::stopping())?;
    let to_session = events.clone();
    thread::Builder::new()
        .name("signals".into())
        .spawn(move || {
            for (count, signal) in signals.forever().enumerate() {
                if count >= SIGNALS_BEFORE_DYING {
                    let _ = emulate_default_handler(signal);
                }
                let _ = to_session.send(Event::EndAll(Ending::interrupted(signal)));
            }
        })?;

    let (to_session, report) = (events.clone(), panic::take_hook());
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        let failure = Failure::host("a thread died; this is a bug in tiervm, please report it");
        let _ = to_session.send(Event::EndAll(failure.into()));
    }));
    Ok(())
}
