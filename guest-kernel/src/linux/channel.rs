//! The messages between the host and init, over one virtio serial port.
//!
//! A frame is a kind byte, a little-endian 32-bit length and that many bytes. Init speaks first,
//! because Linux drops what arrives at a port that nobody has opened. Input is sent only on
//! request, so a program that never reads it cannot hold up a signal.

use std::ffi::{OsStr, OsString};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// The most bytes of a stream that one message carries.
pub const CHUNK: usize = 16 * 1024;
/// Room for the arguments and environment that Linux allows a program.
const LONGEST_FRAME: usize = 8 << 20;

/// What init is to run.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Job {
    pub program: PathBuf,
    /// Starts with the program's name.
    pub arguments: Vec<OsString>,
    pub environment: Vec<(OsString, OsString)>,
    pub folder: PathBuf,
    /// Which of standard input, output and error are terminals on the host.
    pub terminals: [bool; 3],
    /// The terminal's rows and columns.
    pub window: (u16, u16),
    pub setup: Vec<Setup>,
}

/// A step that init takes before it starts the program.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Setup {
    /// Keep what is written to /tmp in memory, away from the host.
    PrivateTmp,
    /// Make a FIFO whose lines go to the host.
    ReportFile(PathBuf),
    /// Swap to this device, after those named before it.
    Swap(PathBuf),
    /// Let reclaim move pages to far NUMA nodes.
    Demotion,
    /// Pass connections that come from the host on to this loopback port.
    Forward(u16),
}

#[derive(Debug, PartialEq, Eq)]
pub enum ToInit {
    Run(Job),
    /// Empty at the end of the input.
    Input(Vec<u8>),
    Signal(u8),
    /// Nobody reads the host's standard output (1) or error (2) any more.
    Closed(u8),
    /// Init runs on every processor in turn, and answers that it is ready.
    Nudge,
    /// A control request for the program, which is a run. Each gets one `Answer`.
    Ask(Vec<u8>),
}

#[derive(Debug, PartialEq, Eq)]
pub enum FromInit {
    Ready,
    WantInput,
    Output(Vec<u8>),
    Errors(Vec<u8>),
    Report(Vec<u8>),
    Terminal(TerminalMode),
    /// Empty if the program does not listen yet.
    Answer(Vec<u8>),
    Ended(Ending),
}

/// What the program has asked of its terminal, which the host's terminal then does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TerminalMode {
    pub edits_lines: bool,
    pub echoes: bool,
    pub sends_signals: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Ending {
    Exited(u8),
    Killed(u8),
    /// Init could not prepare the system.
    Failed(String),
}

impl ToInit {
    pub fn send(&self, port: impl Write) -> io::Result<()> {
        match self {
            Self::Run(job) => write_frame(port, b'J', &job.encode()),
            Self::Input(bytes) => write_frame(port, b'I', bytes),
            Self::Signal(signal) => write_frame(port, b'S', &[*signal]),
            Self::Closed(stream) => write_frame(port, b'C', &[*stream]),
            Self::Nudge => write_frame(port, b'N', &[]),
            Self::Ask(line) => write_frame(port, b'?', line),
        }
    }

    pub fn receive(port: impl Read) -> io::Result<Self> {
        let (kind, body) = read_frame(port)?;
        Ok(match (kind, &body[..]) {
            (b'J', _) => Self::Run(Job::decode(&body).ok_or_else(malformed)?),
            (b'I', _) => Self::Input(body),
            (b'S', &[signal]) => Self::Signal(signal),
            (b'C', &[stream @ 1..=2]) => Self::Closed(stream),
            (b'N', []) => Self::Nudge,
            (b'?', _) => Self::Ask(body),
            _ => return Err(malformed()),
        })
    }
}

impl FromInit {
    pub fn send(&self, port: impl Write) -> io::Result<()> {
        match self {
            Self::Ready => write_frame(port, b'R', &[]),
            Self::WantInput => write_frame(port, b'W', &[]),
            Self::Output(bytes) => write_frame(port, b'1', bytes),
            Self::Errors(bytes) => write_frame(port, b'2', bytes),
            Self::Report(bytes) => write_frame(port, b'M', bytes),
            Self::Answer(line) => write_frame(port, b'A', line),
            Self::Terminal(mode) => {
                let flags = [mode.edits_lines, mode.echoes, mode.sends_signals];
                write_frame(port, b'T', &flags.map(u8::from))
            }
            Self::Ended(Ending::Exited(status)) => write_frame(port, b'X', &[*status]),
            Self::Ended(Ending::Killed(signal)) => write_frame(port, b'K', &[*signal]),
            Self::Ended(Ending::Failed(cause)) => write_frame(port, b'F', cause.as_bytes()),
        }
    }

    pub fn receive(port: impl Read) -> io::Result<Self> {
        let (kind, body) = read_frame(port)?;
        Ok(match (kind, &body[..]) {
            (b'R', []) => Self::Ready,
            (b'W', []) => Self::WantInput,
            (b'1', _) => Self::Output(body),
            (b'2', _) => Self::Errors(body),
            (b'M', _) => Self::Report(body),
            (b'A', _) => Self::Answer(body),
            (b'T', &[edits_lines, echoes, sends_signals]) => Self::Terminal(TerminalMode {
                edits_lines: edits_lines != 0,
                echoes: echoes != 0,
                sends_signals: sends_signals != 0,
            }),
            (b'X', &[status]) => Self::Ended(Ending::Exited(status)),
            (b'K', &[signal @ 1..=64]) => Self::Ended(Ending::Killed(signal)),
            (b'F', _) => Self::Ended(Ending::Failed(String::from_utf8_lossy(&body).into_owned())),
            _ => return Err(malformed()),
        })
    }
}

impl Job {
    /// A run of fields, each a letter and a string that ends in a zero byte.
    fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut field = |letter: u8, value: &dyn AsRef<OsStr>| {
            bytes.push(letter);
            bytes.extend(value.as_ref().as_bytes());
            bytes.push(0);
        };
        field(b'p', &self.program);
        field(b'f', &self.folder);
        field(b'r', &self.window.0.to_string());
        field(b'c', &self.window.1.to_string());
        for argument in &self.arguments {
            field(b'a', argument);
        }
        for (name, value) in &self.environment {
            field(b'n', name);
            field(b'v', value);
        }
        for stream in (0..3).filter(|&stream| self.terminals[stream]) {
            field(b't', &stream.to_string());
        }
        for step in &self.setup {
            match step {
                Setup::PrivateTmp => field(b'T', &""),
                Setup::ReportFile(path) => field(b'R', path),
                Setup::Swap(device) => field(b'S', device),
                Setup::Demotion => field(b'D', &""),
                Setup::Forward(port) => field(b'F', &port.to_string()),
            }
        }
        bytes
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut job = Self::default();
        for field in bytes.strip_suffix(&[0])?.split(|&byte| byte == 0) {
            let (letter, value) = field.split_first()?;
            let value = OsStr::from_bytes(value);
            let number = || value.to_str()?.parse::<u16>().ok();
            match letter {
                b'p' => job.program = value.into(),
                b'f' => job.folder = value.into(),
                b'r' => job.window.0 = number()?,
                b'c' => job.window.1 = number()?,
                b'a' => job.arguments.push(value.into()),
                b'n' => job.environment.push((value.into(), OsString::new())),
                b'v' => job.environment.last_mut()?.1 = value.into(),
                b't' => *job.terminals.get_mut(usize::from(number()?))? = true,
                b'T' => job.setup.push(Setup::PrivateTmp),
                b'R' => job.setup.push(Setup::ReportFile(value.into())),
                b'S' => job.setup.push(Setup::Swap(value.into())),
                b'D' => job.setup.push(Setup::Demotion),
                b'F' => job.setup.push(Setup::Forward(number()?)),
                _ => return None,
            }
        }
        Some(job)
    }
}

fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a malformed message")
}

fn write_frame(mut port: impl Write, kind: u8, body: &[u8]) -> io::Result<()> {
    let length = u32::try_from(body.len()).map_err(|_| malformed())?;
    port.write_all(&[&[kind], &length.to_le_bytes()[..], body].concat())
}

fn read_frame(mut port: impl Read) -> io::Result<(u8, Vec<u8>)> {
    let mut header = [0; 5];
    port.read_exact(&mut header)?;
    let [kind, length @ ..] = header;
    let length = u32::from_le_bytes(length) as usize;
    if length > LONGEST_FRAME {
        return Err(malformed());
    }
    let mut body = vec![0; length];
    port.read_exact(&mut body)?;
    Ok((kind, body))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_arrives_as_it_was_sent() {
        let job = ToInit::Run(Job {
            program: "/bin/a b".into(),
            arguments: vec!["".into(), OsStr::from_bytes(b"\xff\n\"").into()],
            environment: vec![("A".into(), "b=c".into()), ("EMPTY".into(), "".into())],
            folder: "/".into(),
            terminals: [true, false, true],
            window: (24, 80),
            setup: vec![Setup::Swap("/dev/vda".into()), Setup::Forward(6379)],
        });
        let mut wire = Vec::new();
        job.send(&mut wire).unwrap();
        assert_eq!(ToInit::receive(&wire[..]).unwrap(), job);
    }

    #[test]
    fn oversized_short_and_unknown_frames_are_errors() {
        let frames: [&[u8]; 4] = [
            b"1\xff\xff\xff\xff",
            b"1\x09\0\0\0abc",
            b"?\0\0\0\0",
            b"K\x01\0\0\0\xff",
        ];
        for frame in frames {
            assert!(FromInit::receive(frame).is_err(), "{frame:?}");
        }
    }
}
