//! Using a socket once it has its address: accepting, options, sending and receiving.

use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;

use rustix::event::PollFlags;
use rustix::io::{Errno, Result};
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, Shutdown, SocketAddrAny,
};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::io::{Buffers, PIECE, in_pieces};
use super::network::NEVER_BLOCKS;
use super::valid;
use crate::base::{Record, host, to_usize};
use crate::net::Channel;
use crate::objects::Files;
use crate::thread::Thread;

/// `struct msghdr`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Message {
    name: u64,
    name_length: u32,
    padding: u32,
    buffers: u64,
    buffer_count: usize,
    control: u64,
    control_length: u64,
    flags: i32,
    more_padding: u32,
}

struct Received {
    /// What the call returns.
    length: usize,
    sender: Option<SocketAddrAny>,
    was_cut: bool,
    files: Files,
}

/// Room for the control data of one descriptor.
type ControlSpace = [MaybeUninit<u8>; rustix::cmsg_space!(ScmRights(1))];
const NO_CONTROL: ControlSpace = [MaybeUninit::uninit(); _];

/// Options that hold no pointer, and cannot change what a socket reaches.
fn is_plain_option(level: i32, name: i32) -> bool {
    use libc::*;
    match level {
        SOL_SOCKET => {
            (SO_REUSEADDR..=SO_SNDTIMEO).contains(&name) && name != SO_PASSCRED
                || matches!(name, SO_ACCEPTCONN | SO_PROTOCOL | SO_DOMAIN)
        }
        IPPROTO_TCP => {
            (TCP_NODELAY..=TCP_QUICKACK).contains(&name)
                || matches!(name, TCP_USER_TIMEOUT | TCP_NOTSENT_LOWAT | TCP_FASTOPEN)
        }
        IPPROTO_IP => matches!(name, IP_TOS | IP_TTL),
        IPPROTO_IPV6 => matches!(name, IPV6_V6ONLY | IPV6_TCLASS),
        _ => false,
    }
}

impl Thread {
    /// Fills a buffer whose size the guest gave at `length`, and leaves the value's size there.
    fn put_sized(&self, address: u64, length: u64, value: &[u8]) -> Result<()> {
        if address == 0 {
            return Ok(());
        }
        let room = usize::try_from(self.space().get::<i32>(length)?).map_err(|_| Errno::INVAL)?;
        self.space()
            .write(address, &value[..value.len().min(room)])?;
        (self.space()).put(length, &value.len().to_le_bytes()[..4])
    }

    fn put_address(&self, fd: i32, to: u64, length: u64, it: Option<SocketAddrAny>) -> Result<()> {
        let file = self.file(fd)?;
        let encoded = file
            .socket()
            .map(|socket| self.kernel.network.encode(socket, it));
        self.put_sized(to, length, &encoded.unwrap_or_default())
    }

    pub fn accept(&mut self, fd: i32, address: u64, length: u64, flags: i32) -> Result<i32> {
        let file = self.file(fd)?;
        let socket = file.socket()?.sibling();
        let loopback = self.kernel.network.loopback.clone();
        let accept = || loop {
            let (host, peer) = rustix::net::acceptfrom_with(&file.host, NEVER_BLOCKS)?;
            let from = peer.clone().and_then(|peer| peer.try_into().ok());
            if from.is_none_or(|from| loopback.admits(&host, from)) {
                return Ok((host, peer));
            }
        };
        let (host, peer) = self.when_ready(&file, PollFlags::IN, file.blocks(), accept)?;
        self.put_address(fd, address, length, peer)?;
        self.add_socket(host, socket, flags)
    }

    pub fn shut_down(&mut self, descriptor: i32, how: i32) -> Result<()> {
        let how = match how {
            libc::SHUT_RD => Shutdown::Read,
            libc::SHUT_WR => Shutdown::Write,
            libc::SHUT_RDWR => Shutdown::Both,
            _ => return Err(Errno::INVAL),
        };
        let file = self.file(descriptor)?;
        Channel::of(&file, true)
            .into_iter()
            .for_each(|channel| self.sending_on(channel));
        self.clock.waking(|| rustix::net::shutdown(&file.host, how))
    }

    pub fn socket_name(&self, descriptor: i32, address: u64, length: u64) -> Result<()> {
        let name = rustix::net::getsockname(&self.file(descriptor)?.host)?;
        self.put_address(descriptor, address, length, Some(name))
    }

    pub fn peer_name(&self, descriptor: i32, address: u64, length: u64) -> Result<()> {
        let name = rustix::net::getpeername(&self.file(descriptor)?.host)?;
        self.put_address(descriptor, address, length, name)
    }

    pub fn set_socket_option(
        &self,
        descriptor: i32,
        level: i32,
        name: i32,
        value: u64,
        length: u32,
    ) -> Result<()> {
        let file = self.file(descriptor)?;
        file.socket()?;
        valid(length as usize <= Record::BYTES)?;
        if !is_plain_option(level, name) {
            return Err(Errno::NOPROTOOPT);
        }
        let value = self.space().get_many(value, length as usize)?;
        let is_over_one = value
            .first_chunk()
            .is_some_and(|it| i32::from_le_bytes(*it) > 1);
        if (level, name) == (libc::SOL_SOCKET, libc::SO_RCVLOWAT) && is_over_one {
            self.ignores("SO_RCVLOWAT in reads", "they may return fewer bytes");
        }
        host::set_socket_option(&file.host, level, name, &value)
    }

    pub fn socket_option(
        &self,
        descriptor: i32,
        level: i32,
        name: i32,
        value: u64,
        length: u64,
    ) -> Result<()> {
        let file = self.file(descriptor)?;
        if !is_plain_option(level, name) {
            return Err(Errno::NOPROTOOPT);
        }
        let room = self.space().get::<u32>(length)? as usize;
        let mut found = host::socket_option(&file.host, level, name, room)?;
        // A peer in the guest is the VMM to the host. Its user is taken to be the asker's.
        if (level, name, found.len()) == (libc::SOL_SOCKET, libc::SO_PEERCRED, 12)
            && found[4..8] == rustix::process::geteuid().as_raw().to_le_bytes()
        {
            let ids = self.process.ids();
            found[4..].copy_from_slice([ids.user[1], ids.group[1]].as_bytes());
        }
        self.put_sized(value, length, &found)
    }

    pub fn send_to(
        &mut self,
        descriptor: i32,
        data: u64,
        bytes: u64,
        flags: u32,
        address: u64,
        length: u32,
    ) -> Result<usize> {
        self.send(
            descriptor,
            Buffers::one(data, bytes)?,
            flags,
            (address, length),
            Files::new(),
        )
    }

    pub fn send_message(&mut self, fd: i32, message: u64, flags: u32) -> Result<usize> {
        let message: Message = self.space().get(message)?;
        let files = self.files_to_send(message.control, message.control_length)?;
        let buffers = Buffers::vector(self.space(), message.buffers, message.buffer_count)?;
        let sent = self.send(
            fd,
            buffers,
            flags,
            (message.name, message.name_length),
            files,
        );
        self.drop_undeliverable_files();
        sent
    }

    fn send(
        &mut self,
        fd: i32,
        mut buffers: Buffers,
        flags: u32,
        to: (u64, u32),
        files: Files,
    ) -> Result<usize> {
        // As on a kernel where it is turned off.
        if flags.cast_signed() & libc::MSG_FASTOPEN != 0 {
            return Err(Errno::OPNOTSUPP);
        }
        let (file, flags) = (self.file(fd)?, SendFlags::from_bits_retain(flags));
        let is_stream = file.socket().map_or(true, |socket| socket.is_stream);
        if !is_stream && buffers.left > PIECE {
            return Err(Errno::MSGSIZE);
        }
        let is_addressed = !is_stream && to.0 != 0 && to.1 != 0;
        let to = (is_addressed.then(|| self.destination(&file, to.0, to.1))).transpose()?;
        let blocks = file.blocks() && !flags.contains(SendFlags::DONTWAIT);
        let passed = flags & (SendFlags::MORE | SendFlags::OOB | SendFlags::EOR);
        let passed = passed | SendFlags::NOSIGNAL | SendFlags::DONTWAIT;
        valid(files.is_empty() || file.socket()?.family == AddressFamily::UNIX)?;
        let token = (!files.is_empty()).then(|| self.kernel.network.in_flight.token_for(files));
        let (mut piece, mut token) = (Vec::new(), token.transpose()?);
        let sent = in_pieces(|_| {
            if piece.is_empty() {
                piece = buffers.take_piece(self)?;
            }
            let sent = self.when_ready(&file, PollFlags::OUT, blocks, || {
                let (mut space, tokens) = (NO_CONTROL, token.as_ref().map(AsFd::as_fd));
                let (mut control, data) =
                    (SendAncillaryBuffer::new(&mut space), [IoSlice::new(&piece)]);
                if tokens.is_some() {
                    control.push(SendAncillaryMessage::ScmRights(tokens.as_slice()));
                }
                match &to {
                    Some((to, _)) => {
                        rustix::net::sendmsg_addr(&file.host, to, &data, &mut control, passed)
                    }
                    None => rustix::net::sendmsg(&file.host, &data, &mut control, passed),
                }
            })?;
            token = None;
            piece.drain(..sent);
            Ok((sent, piece.len() + buffers.left > 0))
        });
        match flags.contains(SendFlags::NOSIGNAL) {
            true => sent,
            false => self.signal_broken_pipe(sent),
        }
    }

    pub fn receive_from(
        &mut self,
        descriptor: i32,
        data: u64,
        bytes: u64,
        flags: u32,
        address: u64,
        length: u64,
    ) -> Result<usize> {
        let received = self.receive(descriptor, Buffers::one(data, bytes)?, flags)?;
        self.put_address(descriptor, address, length, received.sender)?;
        Ok(received.length)
    }

    pub fn receive_message(&mut self, fd: i32, address: u64, flags: u32) -> Result<usize> {
        let mut message: Message = self.space().get(address)?;
        let buffers = Buffers::vector(self.space(), message.buffers, message.buffer_count)?;
        let received = self.receive(fd, buffers, flags)?;
        let close_on_exec = flags.cast_signed() & libc::MSG_CMSG_CLOEXEC != 0;
        let (length, lost_files) = self.accept_files(
            received.files,
            message.control,
            message.control_length,
            close_on_exec,
        )?;
        message.control_length = length;
        message.flags = libc::MSG_TRUNC * i32::from(received.was_cut)
            + libc::MSG_CTRUNC * i32::from(lost_files);
        self.space().put(address, &message)?;
        let length = address + std::mem::offset_of!(Message, name_length) as u64;
        self.put_address(fd, message.name, length, received.sender)?;
        Ok(received.length)
    }

    fn receive(&mut self, descriptor: i32, mut buffers: Buffers, flags: u32) -> Result<Received> {
        let (file, flags) = (self.file(descriptor)?, RecvFlags::from_bits_retain(flags));
        let is_stream = file.socket().map_or(true, |socket| socket.is_stream);
        let is_inet = (file.socket()).is_ok_and(|socket| socket.family != AddressFamily::UNIX);
        if is_inet && flags.contains(RecvFlags::ERRQUEUE) {
            return Err(Errno::AGAIN);
        }
        let discards = is_inet && is_stream && flags.contains(RecvFlags::TRUNC);
        let blocks = file.blocks() && !flags.contains(RecvFlags::DONTWAIT);
        let wants_all =
            is_stream && flags & (RecvFlags::WAITALL | RecvFlags::PEEK) == RecvFlags::WAITALL;
        let mut passed = flags & (RecvFlags::PEEK | RecvFlags::OOB)
            | RecvFlags::DONTWAIT
            | RecvFlags::CMSG_CLOEXEC;
        passed.set(RecvFlags::TRUNC, !is_stream);
        let (mut sender, mut whole, mut files) = (None, 0, Files::new());
        let kept = in_pieces(|done| {
            let mut data = vec![0; buffers.left.min(PIECE)];
            let mut space = NO_CONTROL;
            let mut control = RecvAncillaryBuffer::new(&mut space);
            let receive = || {
                rustix::net::recvmsg(
                    &file.host,
                    &mut [IoSliceMut::new(&mut data)],
                    &mut control,
                    passed,
                )
            };
            let received = self.when_ready(&file, PollFlags::IN, blocks, receive)?;
            for message in control.drain() {
                if let RecvAncillaryMessage::ScmRights(tokens) = message {
                    files.extend(tokens.flat_map(|it| self.kernel.network.in_flight.redeem(&it)));
                }
            }
            let kept = received.bytes.min(data.len());
            (sender, whole) = (received.address, to_usize(done) + received.bytes);
            match discards {
                true => buffers.left -= kept,
                false => buffers.fill(self, &data[..kept])?,
            }
            Ok((
                kept,
                wants_all && files.is_empty() && kept > 0 && buffers.left > 0,
            ))
        })?;
        let is_short = is_stream && blocks && kept > 0 && buffers.left > 0;
        if is_short && flags.contains(RecvFlags::WAITALL | RecvFlags::PEEK) {
            self.ignores("MSG_WAITALL beside MSG_PEEK", "a peek may return less");
        }
        if !files.is_empty() {
            self.drop_undeliverable_files();
        }
        Ok(Received {
            files,
            length: if flags.contains(RecvFlags::TRUNC) {
                whole
            } else {
                kept
            },
            sender,
            was_cut: whole > kept,
        })
    }
}
