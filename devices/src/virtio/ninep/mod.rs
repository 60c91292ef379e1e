//! The 9p device: host folders, served over 9P2000.L as the guest asks for them.
//!
//! Nothing is copied ahead, so a share may be of any size, and the guest holds its files as page
//! cache, as it would a disk's.

mod listing;
mod nodes;
mod server;
mod view;
mod wire;

use virtio_bindings::virtio_ids::VIRTIO_ID_9P;

use super::{Description, Device, Error, Queues};
use server::Server;
pub use view::View;

const FEATURE_MOUNT_TAG: u32 = 0;

pub struct Folders {
    tag: &'static str,
    server: Server,
}

impl Folders {
    pub fn new(tag: &'static str, view: View) -> Self {
        Self {
            tag,
            server: Server::new(view),
        }
    }
}

impl Device for Folders {
    fn description(&self) -> Description {
        Description {
            id: VIRTIO_ID_9P,
            features: vec![FEATURE_MOUNT_TAG],
            queues: 1,
            configuration: wire::Encoder::default().text(self.tag.as_bytes()).finish(),
            source: None,
        }
    }

    fn serve(&mut self, queues: &mut Queues) -> Result<(), Error> {
        while let Some(mut request) = queues.pop(0)? {
            let message = request.read_all(wire::LONGEST_MESSAGE as usize)?;
            let reply = self.server.answer(&message);
            request.write(&reply.ok_or(Error::Driver("sent a 9p message with no header"))?)?;
            queues.complete(0, request.head, request.output.bytes_written())?;
        }
        Ok(())
    }

    fn reset(&mut self) {
        self.server.forget_session();
    }
}
