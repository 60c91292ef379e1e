//! The host's end of the channel to init: hands over the job and carries its streams.

use std::io::{self, BufReader, IsTerminal, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use tiervm_guest::awaited::StandardStream;
use tiervm_guest_kernel::linux::channel::{CHUNK, Ending, FromInit, Job, ToInit};

use crate::terminal::{self, Terminal};

/// More than an init that reads its port ever leaves waiting.
const MOST_WAITING: usize = 16;
const BACKGROUND_CHECK_PERIOD: Duration = Duration::from_millis(200);

/// What the relay tells its owner as the job runs.
pub enum Notice<'a> {
    /// The program wrote this to its report file.
    Report(&'a [u8]),
    /// This is about to appear on the terminal.
    TerminalOutput(&'a [u8]),
    /// This has come for a standard stream.
    Output(StandardStream, &'a [u8]),
}

/// How long a machine that nothing else watches may be silent.
#[derive(Clone, Copy)]
pub struct Patience {
    pub for_boot: Duration,
    pub for_answer: Duration,
    /// A nudge asks for an answer. Its interrupt also revives an emulated processor that has missed
    /// its timer's, and so would never set the timer again.
    pub nudge_period: Duration,
}

pub struct Relay {
    port: UnixStream,
    /// Takes messages for init once it has its job.
    outbox: Mutex<Option<mpsc::SyncSender<ToInit>>>,
    /// Where init's next answer goes.
    asker: Mutex<Option<mpsc::Sender<Vec<u8>>>>,
    terminal: Terminal,
}

impl Relay {
    /// Returns the relay and the socket for the machine's serial port.
    pub fn new() -> io::Result<(Self, UnixStream)> {
        let (port, machine_end) = UnixStream::pair()?;
        let relay = Self {
            port,
            outbox: Mutex::new(None),
            asker: Mutex::new(None),
            terminal: Terminal::borrow(),
        };
        Ok((relay, machine_end))
    }

    /// Runs `job` on this process's standard streams. Fails if the machine goes away, or is
    /// silent for longer than `patience` allows.
    pub fn run(
        &self,
        job: Job,
        patience: Option<Patience>,
        mut notify: impl FnMut(Notice),
    ) -> io::Result<Ending> {
        let mut port = BufReader::new(&self.port);
        self.port.set_read_timeout(patience.map(|it| it.for_boot))?;
        FromInit::receive(&mut port)?;
        self.port
            .set_read_timeout(patience.map(|it| it.for_answer))?;
        let outbox = self.hand_over(job)?;
        if let Some(Patience { nudge_period, .. }) = patience {
            let outbox = outbox.clone();
            thread::Builder::new().name("nudge".into()).spawn(move || {
                thread::sleep(nudge_period);
                while outbox.send(ToInit::Nudge).is_ok() {
                    thread::sleep(nudge_period);
                }
            })?;
        }
        let (want_input, requests) = mpsc::sync_channel(1);
        let for_input = outbox.clone();
        thread::Builder::new()
            .name("input".into())
            .spawn(move || send_input(&requests, &for_input))?;
        let mut is_closed = [false; 3];
        let mut if_unread = |stream: u8, printed: io::Result<()>| match printed {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                if !std::mem::replace(&mut is_closed[usize::from(stream)], true) {
                    outbox
                        .send(ToInit::Closed(stream))
                        .map_err(io::Error::other)?;
                }
                Ok(())
            }
            other => other,
        };
        loop {
            match FromInit::receive(&mut port)? {
                // One request at a time is all that init makes.
                FromInit::WantInput => drop(want_input.try_send(())),
                FromInit::Output(bytes) => if_unread(
                    1,
                    print(io::stdout(), StandardStream::Output, &bytes, &mut notify),
                )?,
                FromInit::Errors(bytes) => if_unread(
                    2,
                    print(io::stderr(), StandardStream::Errors, &bytes, &mut notify),
                )?,
                FromInit::Report(bytes) => notify(Notice::Report(&bytes)),
                FromInit::Terminal(mode) => self.terminal.set(mode),
                FromInit::Answer(line) => drop(self.asker.lock().take().map(|to| to.send(line))),
                FromInit::Ready => {}
                FromInit::Ended(ending) => return Ok(ending),
            }
        }
    }

    /// Signals the program. False if there is none yet.
    pub fn signal(&self, signal: u8) -> bool {
        let outbox = self.outbox.lock();
        outbox
            .as_ref()
            .is_some_and(|outbox| outbox.try_send(ToInit::Signal(signal)).is_ok())
    }

    /// Passes a control request to the program, for one thread at a time. None if it does not listen
    /// yet. If the machine ends instead of answering, this never returns.
    pub fn ask(&self, line: &[u8]) -> Option<Vec<u8>> {
        let (asker, answer) = mpsc::channel();
        *self.asker.lock() = Some(asker);
        let outbox = self.outbox.lock().clone()?;
        outbox.send(ToInit::Ask(line.to_vec())).ok()?;
        answer.recv().ok().filter(|answer| !answer.is_empty())
    }

    /// Restores the terminal, and makes [`Self::run`] fail if it has not returned.
    pub fn close(&self) {
        self.terminal.restore();
        self.port.shutdown(std::net::Shutdown::Both).ok();
    }

    fn hand_over(&self, mut job: Job) -> io::Result<mpsc::SyncSender<ToInit>> {
        job.terminals = [
            self.terminal.is_present(),
            io::stdout().is_terminal(),
            io::stderr().is_terminal(),
        ];
        let window = rustix::termios::tcgetwinsize(io::stdout())
            .or_else(|_| rustix::termios::tcgetwinsize(io::stderr()));
        job.window = window.map_or((0, 0), |window| (window.ws_row, window.ws_col));
        let (outbox, messages) = mpsc::sync_channel(MOST_WAITING);
        outbox.send(ToInit::Run(job)).map_err(io::Error::other)?;
        let port = self.port.try_clone()?;
        thread::Builder::new()
            .name("to init".into())
            .spawn(move || messages.iter().try_for_each(|message| message.send(&port)))?;
        *self.outbox.lock() = Some(outbox.clone());
        Ok(outbox)
    }
}

fn print(
    mut stream: impl Write + IsTerminal,
    which: StandardStream,
    bytes: &[u8],
    mut notify: impl FnMut(Notice),
) -> io::Result<()> {
    notify(Notice::Output(which, bytes));
    if stream.is_terminal() {
        notify(Notice::TerminalOutput(bytes));
    }
    stream.write_all(bytes).and_then(|()| stream.flush())
}

fn send_input(requests: &mpsc::Receiver<()>, outbox: &mpsc::SyncSender<ToInit>) {
    let mut buffer = vec![0; CHUNK];
    for () in requests {
        let count = read_input(&mut buffer);
        if outbox
            .send(ToInit::Input(buffer[..count].to_vec()))
            .is_err()
        {
            return;
        }
    }
}

/// Blocks for standard input; an error counts as its end.
pub(super) fn read_input(buffer: &mut [u8]) -> usize {
    loop {
        if terminal::is_in_background() {
            thread::sleep(BACKGROUND_CHECK_PERIOD);
            continue;
        }
        match io::stdin().read(buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result.unwrap_or(0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn init_is_nudged_and_given_up_once_it_no_longer_answers() {
        let (relay, port) = Relay::new().unwrap();
        let patience = Patience {
            for_boot: Duration::from_secs(60),
            for_answer: Duration::from_secs(1),
            nudge_period: Duration::from_millis(10),
        };
        FromInit::Ready.send(&port).unwrap();
        let error = relay.run(Job::default(), Some(patience), |_| {});
        assert_eq!(error.unwrap_err().kind(), io::ErrorKind::WouldBlock);
        assert!(matches!(ToInit::receive(&port), Ok(ToInit::Run(_))));
        assert_eq!(ToInit::receive(&port).unwrap(), ToInit::Nudge);
    }
}
