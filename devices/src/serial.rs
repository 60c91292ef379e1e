//! The Linux guest's 16550 serial port.

use std::io::{self, Write};

use parking_lot::{Condvar, Mutex};
use vm_superio::Trigger;
use vm_superio::serial::NoEvents;
use vmm_sys_util::eventfd::EventFd;

const RECEIVE_INTERRUPT: u8 = 0x01;
const REQUEST_TO_SEND: u8 = 0x02;

struct Line(EventFd);

impl Trigger for Line {
    type E = io::Error;

    fn trigger(&self) -> io::Result<()> {
        self.0.write(1)
    }
}

pub struct Serial<W: Write> {
    uart: Mutex<vm_superio::Serial<Line, NoEvents, W>>,
    may_have_room: Condvar,
}

impl<W: Write> Serial<W> {
    pub fn new(interrupt: EventFd, output: W) -> Self {
        Self {
            uart: Mutex::new(vm_superio::Serial::new(Line(interrupt), output)),
            may_have_room: Condvar::new(),
        }
    }

    pub fn read(&self, register: u8) -> u8 {
        let value = self.uart.lock().read(register);
        self.may_have_room.notify_one();
        value
    }

    pub fn write(&self, register: u8, value: u8) -> io::Result<()> {
        let result = self.uart.lock().write(register, value);
        self.may_have_room.notify_one();
        result.map_err(io::Error::other)
    }

    /// Types `input`, waiting while the port is full or no driver listens, so that none is lost.
    pub fn send(&self, mut input: &[u8]) -> io::Result<()> {
        let mut uart = self.uart.lock();
        while !input.is_empty() {
            let state = uart.state();
            let is_listening = state.interrupt_enable & RECEIVE_INTERRUPT != 0
                && state.modem_control & REQUEST_TO_SEND != 0;
            let taken = match is_listening && uart.fifo_capacity() > 0 {
                true => uart.enqueue_raw_bytes(input).map_err(io::Error::other)?,
                false => 0,
            };
            input = &input[taken..];
            if taken == 0 {
                self.may_have_room.wait(&mut uart);
            }
        }
        Ok(())
    }

    pub fn with_output<T>(&self, look: impl FnOnce(&W) -> T) -> T {
        look(self.uart.lock().writer())
    }
}
