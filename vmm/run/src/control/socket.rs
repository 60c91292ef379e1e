//! The run's socket.
//!
//! It is unlinked as soon as it is bound, so that nothing is left behind even after SIGKILL. The
//! run keeps a descriptor of the unlinked file, and clients connect through `/proc/PID/fd/N`. Only
//! the owner may follow that link, and the socket's own mode is 0600.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use rustix::fs::{Mode, OFlags};
use serde_json::json;

use super::{Reply, Request, read_request, seal, unseal};

/// The name by which clients tell the socket from a process's other descriptors.
const FILE_NAME: &str = "tiervm-control";
const LONGEST_REQUEST: u64 = 64 << 10;
/// Requests are served one by one, so a silent client must not hold up the next for long.
const CLIENT_PATIENCE: Duration = Duration::from_secs(2);
const RUN_PATIENCE: Duration = Duration::from_secs(30);

/// Answers requests until the process ends. `answer` gives `None` once the run is over.
pub fn serve(answer: impl Fn(Request) -> Option<Reply> + Send + 'static) -> io::Result<()> {
    serve_lines(move |line| {
        let reply = read_request(line)
            .and_then(|request| answer(request).unwrap_or(Err("the run has ended".into())));
        reply.map_or_else(|error| refusal(&error), |reply| seal(reply).into())
    })
}

pub fn refusal(error: &str) -> Vec<u8> {
    seal(json!({ "error": error })).into()
}

/// The same, for one who only carries the lines.
pub fn serve_lines(answer: impl Fn(&[u8]) -> Vec<u8> + Send + 'static) -> io::Result<()> {
    let private = || {
        let mut builder = tempfile::Builder::new();
        builder.permissions(Permissions::from_mode(0o700));
        builder
    };
    let folder = private()
        .tempdir_in("/dev/shm")
        .or_else(|_| private().tempdir())?;
    // A socket's path is limited to 108 bytes, and the folder's may be longer.
    let short = File::open(&folder)?;
    let path = format!("/proc/self/fd/{}/{FILE_NAME}", short.as_raw_fd());
    let listener = UnixListener::bind(&path)?;
    fs::set_permissions(&path, Permissions::from_mode(0o600))?;
    let link = rustix::fs::open(&path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    folder.close()?;
    thread::Builder::new()
        .name("control".into())
        .spawn(move || {
            let _link = link;
            for client in listener.incoming() {
                if client
                    .and_then(|client| converse(&client, &answer))
                    .is_err()
                {
                    // Do not spin while the process is out of descriptors.
                    thread::sleep(Duration::from_millis(10));
                }
            }
        })?;
    Ok(())
}

fn converse(mut client: &UnixStream, answer: &impl Fn(&[u8]) -> Vec<u8>) -> io::Result<()> {
    client.set_read_timeout(Some(CLIENT_PATIENCE))?;
    client.set_write_timeout(Some(CLIENT_PATIENCE))?;
    let mut line = Vec::new();
    BufReader::new(client.take(LONGEST_REQUEST)).read_until(b'\n', &mut line)?;
    client.write_all(&answer(&line))
}

/// The socket of the run in this process, if it has one.
pub fn socket_of(pid: u32) -> Option<PathBuf> {
    let unlinked = format!("{FILE_NAME} (deleted)");
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten();
    (descriptors.map(|entry| entry.path()))
        .find(|path| fs::read_link(path).is_ok_and(|target| target.ends_with(&unlinked)))
}

pub fn exchange(path: &Path, request: &[u8]) -> io::Result<Vec<u8>> {
    let mut run = UnixStream::connect(path)?;
    run.set_read_timeout(Some(RUN_PATIENCE))?;
    run.write_all(request)?;
    run.shutdown(std::net::Shutdown::Write)?;
    let mut line = Vec::new();
    BufReader::new(run).read_until(b'\n', &mut line)?;
    match line.ends_with(b"\n") {
        true => Ok(line),
        false => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

/// Sends one request. It is an `UnexpectedEof` if the run ends before it replies.
pub fn ask(path: &Path, request: &Request) -> io::Result<Reply> {
    let line = exchange(path, seal(json!(request)).as_bytes())?;
    Ok(
        unseal(&line).and_then(|reply| match reply["error"].as_str() {
            Some(error) => Err(error.to_owned()),
            None => Ok(reply),
        }),
    )
}
