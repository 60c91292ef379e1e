//! How `top` and `ctl` talk to a run: one JSON line each way, over a Unix socket.

pub mod nested;
mod socket;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub use socket::{ask, socket_of};
pub(crate) use socket::{exchange, refusal, serve, serve_lines};

const VERSION: u64 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "lowercase", deny_unknown_fields)]
pub enum Request {
    Stats {
        vm: Option<String>,
    },
    Reclaim {
        vm: Option<String>,
        bytes: u64,
    },
    Set {
        vm: Option<String>,
        assignments: Vec<String>,
    },
    Warm,
    Pause,
    Resume,
    Stop,
}

/// A JSON object, or why the request was refused.
pub type Reply = Result<Value, String>;

/// Adds the version to a JSON object, and ends its line.
fn seal(mut message: Value) -> String {
    message["version"] = VERSION.into();
    format!("{message}\n")
}

/// Reads a line, and takes its version off.
fn unseal(line: &[u8]) -> Reply {
    let mut message: serde_json::Map<String, Value> = serde_json::from_slice(line)
        .map_err(|error| format!("the message is not a JSON object: {error}"))?;
    match message.shift_remove("version") {
        Some(version) if version == VERSION => Ok(message.into()),
        other => Err(format!(
            "the message has version {}, and this tiervm speaks version {VERSION}",
            json!(other)
        )),
    }
}

fn read_request(line: &[u8]) -> Result<Request, String> {
    serde_json::from_value(unseal(line)?)
        .map_err(|error| format!("the request is not valid: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_version_of_requests_stays_readable() {
        let line = br#"{"version": 1, "command": "reclaim", "bytes": 4096}"#;
        let request = Request::Reclaim {
            vm: None,
            bytes: 4096,
        };
        assert_eq!(read_request(line).as_ref(), Ok(&request));
        assert_eq!(read_request(seal(json!(request)).as_bytes()), Ok(request));
    }

    #[test]
    fn other_versions_and_shapes_are_refused() {
        for (line, cause) in [
            (r#"{"version": 2, "command": "stop"}"#, "has version 2"),
            (r#"{"command": "stop"}"#, "has version null"),
            (
                r#"{"version": 1, "command": "reclaim", "bytes": -1}"#,
                "not valid",
            ),
            ("[1]", "not a JSON object"),
        ] {
            assert!(
                read_request(line.as_bytes()).unwrap_err().contains(cause),
                "{line}"
            );
        }
    }
}
