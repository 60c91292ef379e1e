//! The policy's process, and an exchange of lines with it that never blocks past a deadline.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::Signal;
use serde::Serialize;

use super::Error;

/// Enough to name every page of a guest of 16 GiB.
const LONGEST_LINE: u64 = 64 << 20;
/// A process that dies closes its pipes a moment before it has a status.
const TIME_TO_DIE: Duration = Duration::from_millis(200);

struct TimedOutput {
    pipe: ChildStdout,
    deadline: Instant,
}

fn is_ready(pipe: impl AsFd, event: PollFlags, deadline: Instant) -> io::Result<bool> {
    let left = deadline.saturating_duration_since(Instant::now());
    let left = left.try_into().map_err(io::Error::other)?;
    Ok(poll(&mut [PollFd::new(&pipe, event)], Some(&left))? > 0)
}

impl Read for TimedOutput {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match is_ready(&self.pipe, PollFlags::IN, self.deadline)? {
            true => self.pipe.read(buffer),
            false => Err(ErrorKind::TimedOut.into()),
        }
    }
}

/// The kernel kills the process when the thread that spawned it ends, however tiervm exits.
pub struct Process {
    child: Child,
    input: ChildStdin,
    output: BufReader<TimedOutput>,
    timeout: Duration,
}

impl Process {
    pub fn spawn(program: &str, args: &[String], timeout: Duration) -> io::Result<Self> {
        let mut command = Command::new(program);
        // In a group of its own it is spared Ctrl-C, which is for tiervm to act on.
        command
            .args(args)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .process_group(0);
        tiervm_process::end_with_parent(&mut command, Signal::KILL);
        let mut child = command.spawn()?;
        let (input, pipe) =
            (child.stdin.take().zip(child.stdout.take())).ok_or(ErrorKind::BrokenPipe)?;
        rustix::io::ioctl_fionbio(&input, true)?;
        let output = BufReader::new(TimedOutput {
            pipe,
            deadline: Instant::now(),
        });
        Ok(Self {
            child,
            input,
            output,
            timeout,
        })
    }

    fn send(&mut self, mut bytes: &[u8], deadline: Instant) -> io::Result<()> {
        while !bytes.is_empty() {
            if !is_ready(&self.input, PollFlags::OUT, deadline)? {
                return Err(ErrorKind::WouldBlock.into());
            }
            bytes = &bytes[self.input.write(bytes)?..];
        }
        Ok(())
    }

    /// Sends a line and returns the line that answers it.
    pub fn ask(&mut self, question: &impl Serialize) -> Result<Vec<u8>, Error> {
        let mut question = serde_json::to_vec(question).unwrap_or_default();
        question.push(b'\n');
        let deadline = Instant::now() + self.timeout;
        self.output.get_mut().deadline = deadline;
        let mut line = Vec::new();
        let read = self.send(&question, deadline).and_then(|()| {
            (&mut self.output)
                .take(LONGEST_LINE)
                .read_until(b'\n', &mut line)
        });
        match read.map_err(|error| error.kind()) {
            Ok(_) if line.ends_with(b"\n") => Ok(line),
            Ok(length) if length as u64 == LONGEST_LINE => {
                Err(Error::Wrong("it wrote a line of over 64MiB".into()))
            }
            Err(ErrorKind::TimedOut) => Err(Error::Silent(self.timeout)),
            Err(ErrorKind::WouldBlock) => Err(Error::Wrong("it does not read its input".into())),
            Ok(_) | Err(_) => Err(self.why_closed()),
        }
    }

    /// Fails if it could not take another question.
    pub fn check(&mut self) -> Result<(), Error> {
        // A poll for no event still tells of a closed pipe.
        let pipes = [self.input.as_fd(), self.output.get_ref().pipe.as_fd()];
        let is_closed = |pipe| is_ready(pipe, PollFlags::empty(), Instant::now()).unwrap_or(false);
        match pipes.iter().copied().any(is_closed) {
            true => Err(self.why_closed()),
            false => Ok(()),
        }
    }

    fn why_closed(&mut self) -> Error {
        let deadline = Instant::now() + TIME_TO_DIE;
        loop {
            match self.child.try_wait() {
                Ok(Some(status)) => return Error::Ended(status),
                Ok(None) if Instant::now() < deadline => std::thread::sleep(TIME_TO_DIE / 40),
                _ => return Error::Closed,
            }
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.child.kill().is_ok() {
            let _ = self.child.wait();
        }
    }
}
