//! Servers in a guest, with real clients on the host and most of their data in a far tier.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use super::paged;
use crate::common::{Call, Running, free_port, wait_for};

/// Together 24 MB, twice the guest's DRAM.
const VALUES: usize = 3000;
const VALUE_BYTES: usize = 8000;

struct Server {
    running: Running,
    port: u16,
    connection: BufReader<TcpStream>,
}

impl Server {
    /// `command` is followed by the port.
    fn start(command: &str) -> Self {
        let port = free_port();
        let call = paged(12).words(&format!("--share . --port {port} -- {command} {port}"));
        let running = call.spawn();
        let connection = wait_for("the server", || {
            TcpStream::connect(("127.0.0.1", port)).ok()
        });
        Self {
            running,
            port,
            connection: BufReader::new(connection),
        }
    }

    fn send(&mut self, request: &str) {
        let connection = self.connection.get_mut();
        connection.write_all(request.as_bytes()).unwrap();
    }

    #[track_caller]
    fn expect(&mut self, request: &str, reply: &str) {
        self.send(request);
        let mut found = String::new();
        self.connection.read_line(&mut found).unwrap();
        assert!(reply.starts_with(&found), "{request:.40} got {found}");
        let mut rest = (&mut self.connection).take((reply.len() - found.len()) as u64);
        rest.read_to_string(&mut found).unwrap();
        assert!(found == reply, "{request:.40} got a wrong value");
    }

    fn finish(mut self, request: &str) {
        self.send(request);
        let finished = self.running.finish().exited(0);
        let half = (VALUES * VALUE_BYTES / 2 / 4096) as f64;
        assert!(finished.figure("tiers/far/peak_pages") > half);
        assert!(finished.figure("tiers/far/promotions") > half);
    }
}

fn values() -> impl Iterator<Item = (usize, String)> {
    (0..VALUES).map(|key| (key, format!("{key:08}").repeat(VALUE_BYTES / 8)))
}

#[test]
#[ignore = "needs KVM"]
fn memcached() {
    let mut server = Server::start("memcached -u nobody -m 256 -A -p");
    for (key, value) in values() {
        let request = format!("set k{key} 0 0 {VALUE_BYTES}\r\n{value}\r\n");
        server.expect(&request, "STORED\r\n");
    }
    let load = format!("-s 127.0.0.1:{} -t get -c 4 -e 500", server.port);
    let report = Call::of("memcslap").words(&load).succeeds().stdout;
    let hits = ["get", "2000", "keys"];
    let has_hits = |line: &str| hits.iter().all(|word| line.contains(word));
    assert!(report.lines().any(has_hits), "{report}");
    for (key, value) in values() {
        let reply = format!("VALUE k{key} 0 {VALUE_BYTES}\r\n{value}\r\nEND\r\n");
        server.expect(&format!("get k{key}\r\n"), &reply);
    }
    server.finish("shutdown graceful\r\n");
}

#[test]
#[ignore = "needs KVM"]
fn redis() {
    let mut server = Server::start("redis-server --port");
    for (key, value) in values() {
        server.expect(&format!("SET k{key} {value}\r\n"), "+OK\r\n");
    }
    let load = format!(
        "-h 127.0.0.1 -p {} -q -n 2000 -c 10 -r 1000 -t set,get",
        server.port
    );
    let report = Call::of("redis-benchmark").words(&load).succeeds().stdout;
    assert_eq!(report.matches("requests per second").count(), 2, "{report}");
    server.expect("BGSAVE\r\n", "+Background saving started\r\n");
    let dump = server.running.path("dump.rdb");
    wait_for("the dump", || dump.exists().then_some(()));
    let checked = Call::of("redis-check-rdb").arg(dump).succeeds().stdout;
    assert!(checked.contains("RDB looks OK"), "{checked}");
    for (key, value) in values() {
        let reply = format!("${VALUE_BYTES}\r\n{value}\r\n");
        server.expect(&format!("GET k{key}\r\n"), &reply);
    }
    server.finish("SHUTDOWN NOSAVE\r\n");
}
