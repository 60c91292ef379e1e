//! Joins connections from QEMU's forwarded ports to servers that listen on loopback only.

use std::io;
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use super::super::NESTED_ADDRESS;

/// The host's port accepts at once, so a client cannot tell that the server is still starting.
const SERVER_PATIENCE: Duration = Duration::from_secs(60);

pub(super) fn start(port: u16) -> io::Result<()> {
    let listener = TcpListener::bind((NESTED_ADDRESS, port))?;
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            thread::spawn(move || join(&client, &connect(port)?));
        }
    });
    Ok(())
}

fn connect(port: u16) -> io::Result<TcpStream> {
    let deadline = Instant::now() + SERVER_PATIENCE;
    loop {
        match TcpStream::connect((Ipv4Addr::LOCALHOST, port)) {
            Err(_) if Instant::now() < deadline => thread::sleep(Duration::from_millis(50)),
            result => return result,
        }
    }
}

fn join(client: &TcpStream, server: &TcpStream) -> io::Result<()> {
    let copy = |mut from: &TcpStream, mut to: &TcpStream| {
        to.set_nodelay(true)?;
        let copied = io::copy(&mut from, &mut to);
        to.shutdown(Shutdown::Write).and(copied.map(drop))
    };
    thread::scope(|scope| {
        scope.spawn(|| copy(client, server));
        copy(server, client)
    })
}
