//! The network device (section 5.1), over a tap device, with no offloads.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;

use virtio_bindings::virtio_ids::VIRTIO_ID_NET;
use virtio_bindings::virtio_net::VIRTIO_NET_F_MAC;

use super::{Description, Device, Error, Queues, unless_blocked};

const RECEIVE: usize = 0;
const TRANSMIT: usize = 1;
/// No checksum or segmentation, and the frame takes one buffer.
const HEADER: [u8; 12] = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0];
const LONGEST_FRAME: usize = 65_550;

pub struct Net {
    tap: File,
    address: [u8; 6],
    frame: Vec<u8>,
}

impl Net {
    /// `tap` must not block, and carries one bare Ethernet frame a call.
    pub fn new(tap: File, address: [u8; 6]) -> Self {
        Self {
            tap,
            address,
            frame: vec![0; LONGEST_FRAME],
        }
    }

    fn transmit(&mut self, queues: &mut Queues) -> Result<(), Error> {
        while let Some(mut request) = queues.pop(TRANSMIT)? {
            request.read(&mut [0; HEADER.len()])?;
            match self.tap.write(&request.read_all(LONGEST_FRAME)?) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    queues.put_back(TRANSMIT);
                    break;
                }
                // As on a wire, a runt or a frame sent while the link is down is lost.
                _ => queues.complete(TRANSMIT, request.head, 0)?,
            }
        }
        Ok(())
    }

    fn receive(&mut self, queues: &mut Queues) -> Result<(), Error> {
        while let Some(mut request) = queues.pop(RECEIVE)? {
            let Some(length) = unless_blocked(self.tap.read(&mut self.frame))? else {
                queues.put_back(RECEIVE);
                break;
            };
            if HEADER.len() + length > request.output.available_bytes() {
                // The frame is over the guest's MTU, and is dropped whole.
                queues.put_back(RECEIVE);
                continue;
            }
            request.write(&HEADER)?;
            request.write(&self.frame[..length])?;
            queues.complete(RECEIVE, request.head, request.output.bytes_written())?;
        }
        Ok(())
    }
}

impl Device for Net {
    fn description(&self) -> Description {
        Description {
            id: VIRTIO_ID_NET,
            features: vec![VIRTIO_NET_F_MAC],
            queues: 2,
            configuration: self.address.to_vec(),
            source: Some(self.tap.as_raw_fd()),
        }
    }

    fn serve(&mut self, queues: &mut Queues) -> Result<(), Error> {
        self.transmit(queues)?;
        self.receive(queues)
    }
}
