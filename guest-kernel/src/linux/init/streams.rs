//! The program's standard streams and report file, carried over the channel.
//!
//! A stream that is a terminal on the host is a pseudo-terminal here. The host's terminal edits
//! and echoes input, in whatever mode the program sets on this one (`EXTPROC`).

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{CWD, FileType, Mode, mknodat};
use rustix::termios::{self, LocalModes, OptionalActions, Winsize};

use super::super::channel::{CHUNK, FromInit, Job, TerminalMode};
use super::{Host, sys};

const MODE_CHECK_PERIOD: Duration = Duration::from_millis(100);
const END_OF_INPUT: u8 = 0x04;

type Wrap = fn(Vec<u8>) -> FromInit;

enum Source {
    Terminal,
    /// Once the flag is set the pipe is closed, and its writers meet `EPIPE`.
    Pipe(Arc<AtomicBool>),
}

pub(super) struct Streams {
    host: Host,
    senders: Vec<JoinHandle<()>>,
    /// Keeps the report file from ending between one writer and the next.
    report_writer: Option<File>,
}

pub(super) struct Input {
    pub chunks: mpsc::Sender<Vec<u8>>,
    /// The terminal's master, if the input comes from one.
    pub keyboard: Option<OwnedFd>,
    /// For each standard stream, whether its reader on the host has gone.
    pub is_closed: [Arc<AtomicBool>; 3],
}

impl Streams {
    pub(super) fn new(host: &Host) -> Self {
        Self {
            host: host.clone(),
            senders: Vec::new(),
            report_writer: None,
        }
    }

    pub(super) fn add_report_file(&mut self, path: &Path) -> io::Result<()> {
        mknodat(CWD, path, FileType::Fifo, Mode::from_raw_mode(0o666), 0)?;
        self.report_writer = Some(File::options().read(true).write(true).open(path)?);
        self.send_all(
            File::open(path)?.into(),
            FromInit::Report,
            Source::Pipe(Arc::default()),
        );
        Ok(())
    }

    /// Returns where the host's input goes, and the program's three streams.
    pub(super) fn standard(&mut self, job: &Job) -> io::Result<(Input, [OwnedFd; 3])> {
        let terminal = match job.terminals.contains(&true) {
            true => Some(open_terminal(job.window)?),
            false => None,
        };
        let terminal_for = |stream: usize| terminal.as_ref().filter(|_| job.terminals[stream]);
        if let Some((master, _)) = &terminal {
            let wrap = match job.terminals[1] {
                true => FromInit::Output,
                false => FromInit::Errors,
            };
            self.send_all(master.try_clone()?, wrap, Source::Terminal);
        }
        let is_closed: [Arc<AtomicBool>; 3] = Default::default();
        let mut output = |stream: usize, wrap: Wrap| match terminal_for(stream) {
            Some((_, slave)) => slave.try_clone(),
            None => io::pipe().map(|(reader, writer)| {
                self.send_all(reader.into(), wrap, Source::Pipe(is_closed[stream].clone()));
                writer.into()
            }),
        };
        let (stdout, stderr) = (output(1, FromInit::Output)?, output(2, FromInit::Errors)?);
        let (stdin, sink) = match terminal_for(0) {
            Some((master, slave)) => (slave.try_clone()?, master.try_clone()?),
            None => io::pipe().map(|(reader, writer)| (reader.into(), writer.into()))?,
        };
        let (sender, chunks) = mpsc::channel();
        let keyboard = terminal_for(0)
            .map(|(master, _)| master.try_clone())
            .transpose()?;
        let input = Input {
            chunks: sender,
            keyboard,
            is_closed,
        };
        let (host, is_terminal) = (self.host.clone(), job.terminals[0]);
        thread::spawn(move || feed(&host, &chunks, sink.into(), is_terminal));
        Ok((input, [stdin, stdout, stderr]))
    }

    /// Waits until all that was written has gone to the host. No writer may be left running.
    pub(super) fn finish(mut self) {
        self.report_writer = None;
        self.senders
            .into_iter()
            .for_each(|sender| drop(sender.join()));
    }

    fn send_all(&mut self, source: OwnedFd, wrap: Wrap, kind: Source) {
        let host = self.host.clone();
        // A pipe ends with no bytes and a terminal with an error: either way it is over.
        let send = move || drop(copy_out(source.into(), &host, wrap, &kind));
        self.senders.push(thread::spawn(send));
    }
}

fn open_terminal((rows, columns): (u16, u16)) -> io::Result<(OwnedFd, OwnedFd)> {
    let (master, slave) = sys::open_pseudo_terminal()?;
    let mut modes = termios::tcgetattr(&slave)?;
    modes.local_modes |= LocalModes::EXTPROC;
    termios::tcsetattr(&slave, OptionalActions::Now, &modes)?;
    let window = Winsize {
        ws_row: rows,
        ws_col: columns,
        ws_xpixel: 0,
        ws_ypixel: 0,
    };
    termios::tcsetwinsize(&slave, window)?;
    // The program inherits the session, and with it /dev/tty.
    rustix::process::setsid()?;
    rustix::process::ioctl_tiocsctty(&slave)?;
    Ok((master, slave))
}

fn copy_out(mut source: File, host: &Host, wrap: Wrap, kind: &Source) -> io::Result<()> {
    let period = Timespec::try_from(MODE_CHECK_PERIOD).map_err(io::Error::other)?;
    let mut buffer = vec![0; CHUNK];
    let mut known_mode = None;
    loop {
        if let Source::Pipe(is_closed) = kind {
            if is_closed.load(Relaxed) {
                return Ok(());
            }
        } else {
            let ready = poll(&mut [PollFd::new(&source, PollFlags::IN)], Some(&period))?;
            let mode = terminal_mode(&source)?;
            if known_mode.replace(mode) != Some(mode) {
                host.send(&FromInit::Terminal(mode))?;
            }
            if ready == 0 {
                continue;
            }
        }
        match source.read(&mut buffer)? {
            0 => return Ok(()),
            count => host.send(&wrap(buffer[..count].to_vec()))?,
        }
    }
}

fn terminal_mode(terminal: &File) -> io::Result<TerminalMode> {
    let modes = termios::tcgetattr(terminal)?.local_modes;
    Ok(TerminalMode {
        edits_lines: modes.contains(LocalModes::ICANON),
        echoes: modes.contains(LocalModes::ECHO),
        sends_signals: modes.contains(LocalModes::ISIG),
    })
}

fn feed(
    host: &Host,
    chunks: &mpsc::Receiver<Vec<u8>>,
    mut sink: File,
    is_terminal: bool,
) -> io::Result<()> {
    loop {
        host.send(&FromInit::WantInput)?;
        match chunks.recv() {
            Ok(bytes) if !bytes.is_empty() => sink.write_all(&bytes)?,
            Ok(_) if is_terminal => sink.write_all(&[END_OF_INPUT])?,
            _ => return Ok(()),
        }
    }
}
