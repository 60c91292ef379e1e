//! The console device (section 5.3) with one port, joined to a socket.
//!
//! It offers several ports only to get the control queues: without them Linux takes the port for
//! a terminal, which would neither be binary-clean nor wait for a slow reader.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use virtio_bindings::virtio_ids::VIRTIO_ID_CONSOLE;

use super::{Description, Device, Error, Queues, unless_blocked};

const RECEIVE: usize = 0;
const TRANSMIT: usize = 1;
const CONTROL_RECEIVE: usize = 2;
const CONTROL_TRANSMIT: usize = 3;

const FEATURE_MULTIPORT: u32 = 1;
const DEVICE_READY: u8 = 0;
const DEVICE_ADD: u8 = 1;
const PORT_READY: u8 = 3;
const PORT_OPEN: u8 = 6;

const LONGEST_WRITE: usize = 1 << 20;
const LONGEST_READ: usize = 4096;

pub struct Console {
    socket: UnixStream,
    /// What the guest has written and the socket has not taken yet.
    unsent: VecDeque<u8>,
    announcements: VecDeque<u8>,
    /// A port that exists must not be added again.
    has_port: bool,
}

impl Console {
    pub fn new(socket: UnixStream) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket,
            unsent: VecDeque::new(),
            announcements: VecDeque::new(),
            has_port: false,
        })
    }

    /// Messages are a 32-bit port, a 16-bit event and a 16-bit value.
    fn control(&mut self, queues: &mut Queues) -> Result<(), Error> {
        while let Some(mut request) = queues.pop(CONTROL_TRANSMIT)? {
            let mut message = [0; 8];
            request.read(&mut message)?;
            let answer = match message {
                [.., DEVICE_READY, 0, 1, 0] => {
                    (!std::mem::replace(&mut self.has_port, true)).then_some(DEVICE_ADD)
                }
                [0, 0, 0, 0, PORT_READY, 0, 1, 0] => Some(PORT_OPEN),
                _ => None,
            };
            self.announcements
                .extend(answer.filter(|event| !self.announcements.contains(event)));
            queues.complete(CONTROL_TRANSMIT, request.head, 0)?;
        }
        while let Some(&event) = self.announcements.front()
            && let Some(mut request) = queues.pop(CONTROL_RECEIVE)?
        {
            request.write(&[0, 0, 0, 0, event, 0, 1, 0])?;
            queues.complete(
                CONTROL_RECEIVE,
                request.head,
                request.output.bytes_written(),
            )?;
            self.announcements.pop_front();
        }
        Ok(())
    }

    fn transmit(&mut self, queues: &mut Queues) -> Result<(), Error> {
        loop {
            while !self.unsent.is_empty() {
                match unless_blocked(self.socket.write(self.unsent.as_slices().0)) {
                    Ok(Some(count)) => drop(self.unsent.drain(..count)),
                    Ok(None) => return Ok(()),
                    // The other end has gone, and knows why.
                    Err(_) => self.unsent.clear(),
                }
            }
            let Some(mut request) = queues.pop(TRANSMIT)? else {
                return Ok(());
            };
            self.unsent = request.read_all(LONGEST_WRITE)?.into();
            queues.complete(TRANSMIT, request.head, 0)?;
        }
    }

    fn receive(&mut self, queues: &mut Queues) -> Result<(), Error> {
        let mut buffer = [0; LONGEST_READ];
        while let Some(mut request) = queues.pop(RECEIVE)? {
            let room = request.output.available_bytes().min(LONGEST_READ);
            let Ok(count @ 1..) = self.socket.read(&mut buffer[..room]) else {
                queues.put_back(RECEIVE);
                break;
            };
            request.write(&buffer[..count])?;
            queues.complete(RECEIVE, request.head, count)?;
        }
        Ok(())
    }
}

impl Device for Console {
    fn description(&self) -> Description {
        Description {
            id: VIRTIO_ID_CONSOLE,
            features: vec![FEATURE_MULTIPORT],
            queues: 4,
            // No columns or rows, and one port.
            configuration: vec![0, 0, 0, 0, 1, 0, 0, 0],
            source: Some(self.socket.as_raw_fd()),
        }
    }

    fn serve(&mut self, queues: &mut Queues) -> Result<(), Error> {
        self.control(queues)?;
        self.transmit(queues)?;
        self.receive(queues)
    }

    fn reset(&mut self) {
        self.announcements.clear();
        self.has_port = false;
    }
}
