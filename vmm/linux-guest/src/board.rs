//! Everything round the vCPUs: which device answers at which address, and how the machine ends.

use std::io::{IsTerminal, stdout};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use kvm_ioctls::{IoEventAddress, NoDatamatch, VmFd};
use parking_lot::Mutex;
use tiervm_clock::Waker;
use tiervm_devices::serial::Serial;
use tiervm_devices::virtio::{self, REGISTER_BYTES, Transport};
use tiervm_firmware::acpi;
use tiervm_guest::awaited::{AwaitedText, StandardStream};
use tiervm_guest::{GuestEvent, Platform};
use tiervm_host::kvm::failed_to;
use vm_memory::GuestMemoryMmap;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::log::Log;
use crate::pci::{self, EmptyBus};
use crate::terminal::{self, Terminal};
use crate::{Config, Error, NamedDevice, host_failed_to, relay, spawn};

/// The I/O APIC's lines above the serial port's: one for each virtio device.
const INTERRUPTS: Range<u32> = 5..24;
pub(super) const MOST_DEVICES: usize = (INTERRUPTS.end - INTERRUPTS.start) as usize;
const FIRST_WINDOW: u32 = 0xd000_0000;
/// The keyboard controller's reset line is what a kernel uses that panics before it has read ACPI.
const KEYBOARD_PORT: u16 = 0x64;
const KEYBOARD_RESET: u8 = 0xfe;
/// Ctrl-], since Ctrl-C on the console belongs to the guest.
const ESCAPE: u8 = 0x1d;

pub(super) struct Board {
    pub vm: VmFd,
    serial: Serial<Log>,
    pci: EmptyBus,
    virtio: Vec<Arc<Transport>>,
    runs_program: bool,
    /// The serial port prints to a terminal.
    is_on_terminal: bool,
    awaited: Option<Arc<AwaitedText>>,
    life: Arc<Life>,
}

/// Lets out the first event that ends the machine, and no later one.
struct Life {
    events: Arc<dyn Fn(GuestEvent) + Send + Sync>,
    has_stopped: AtomicBool,
    vcpus: Mutex<Vec<Waker>>,
}

impl Life {
    /// Returns whether it was running until now.
    fn stop(&self) -> bool {
        let was_running = !self.has_stopped.swap(true, SeqCst);
        self.vcpus.lock().iter().for_each(Waker::kick);
        was_running
    }

    fn end(&self, event: GuestEvent) {
        if self.stop() {
            (self.events)(event);
        }
    }
}

fn windows() -> impl Iterator<Item = acpi::Virtio> {
    INTERRUPTS.map(|interrupt| {
        let start = FIRST_WINDOW + (interrupt - INTERRUPTS.start) * REGISTER_BYTES;
        acpi::Virtio {
            registers: start..start + REGISTER_BYTES,
            interrupt,
        }
    })
}

impl Board {
    pub(super) fn new(
        vm: VmFd,
        ram: &GuestMemoryMmap,
        devices: Vec<NamedDevice>,
        config: &Config,
        platform: &Platform,
    ) -> Result<Arc<Self>, Error> {
        let life = Arc::new(Life {
            events: platform.events.clone(),
            has_stopped: AtomicBool::new(false),
            vcpus: Mutex::default(),
        });
        let wiring_failed = failed_to("wire up a device");
        let mut virtio = Vec::new();
        for ((name, device), window) in devices.into_iter().zip(windows()) {
            let transport = Transport::new(device, ram.clone(), on_error(name, life.clone()));
            let transport = transport.map_err(host_failed_to("make an eventfd"))?;
            let notify =
                IoEventAddress::Mmio((window.registers.start + Transport::NOTIFY_REGISTER).into());
            vm.register_ioevent(transport.notifier(), &notify, NoDatamatch)
                .map_err(&wiring_failed)?;
            vm.register_irqfd(transport.interrupt_line(), window.interrupt)
                .map_err(&wiring_failed)?;
            virtio.push(Arc::new(transport));
        }
        let line =
            EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC).map_err(host_failed_to("make an eventfd"))?;
        vm.register_irqfd(&line, acpi::SERIAL_INTERRUPT)
            .map_err(&wiring_failed)?;
        let runs_program = config.program.is_some();
        let log = Log::new(config.log.as_deref(), !runs_program);
        let serial = Serial::new(
            line,
            log.map_err(host_failed_to("create the console's log"))?,
        );
        Ok(Arc::new(Self {
            vm,
            serial,
            pci: EmptyBus::default(),
            virtio,
            runs_program,
            is_on_terminal: !runs_program && stdout().is_terminal(),
            awaited: platform.awaited.clone(),
            life,
        }))
    }

    pub(super) fn virtio_windows(&self) -> Vec<acpi::Virtio> {
        windows().take(self.virtio.len()).collect()
    }

    pub(super) fn start_devices(self: &Arc<Self>) -> Result<(), Error> {
        self.virtio
            .iter()
            .cloned()
            .try_for_each(|device| spawn("device", self, |_| device.run()))
    }

    /// Types standard input into the serial port.
    pub(super) fn attach_input(self: &Arc<Self>, terminal: &Terminal) -> Result<(), Error> {
        let is_interactive = terminal.is_present();
        if is_interactive {
            eprintln!("tiervm: this is the guest's console; Ctrl-] ends the run");
            terminal.set(terminal::RAW);
        }
        // Two threads, so that the escape works even if the guest takes no input.
        let (typed, to_send) = std::sync::mpsc::sync_channel::<Vec<u8>>(4096);
        spawn("keys", self, move |_| {
            let mut buffer = [0; 256];
            while let count @ 1.. = relay::read_input(&mut buffer) {
                if is_interactive && buffer[..count].contains(&ESCAPE) {
                    signal_hook::low_level::raise(libc::SIGINT).ok();
                } else if typed.send(buffer[..count].to_vec()).is_err() {
                    return;
                }
            }
        })?;
        spawn("serial", self, move |board| {
            if let Err(cause) = to_send.iter().try_for_each(|keys| board.serial.send(&keys)) {
                board.end(GuestEvent::Failed(
                    host_failed_to("type on the console")(cause).into(),
                ));
            }
        })
    }

    pub(super) fn add_vcpu(&self, waker: Waker) {
        self.life.vcpus.lock().push(waker);
    }

    pub(super) fn read_port(&self, port: u16, data: &mut [u8]) {
        match (serial_register(port), data) {
            (Some(register), [byte]) => *byte = self.serial.read(register),
            (_, data) if port == KEYBOARD_PORT => data.fill(0),
            (_, data) if pci::PORTS.contains(&port) => self.pci.read(port, data),
            (_, data) => data.fill(0xff),
        }
    }

    pub(super) fn write_port(&self, port: u16, data: &[u8]) -> Result<(), Error> {
        match (port, serial_register(port), data) {
            (_, Some(register), &[byte]) => {
                if register == 0 && self.is_on_terminal {
                    // Never the end of a line: the console keeps the terminal to itself.
                    self.report(GuestEvent::TerminalOutput { ends_line: false });
                }
                if register == 0 && !self.runs_program {
                    self.look_for_text(StandardStream::Output, &[byte]);
                }
                self.serial
                    .write(register, byte)
                    .map_err(host_failed_to("print the console"))
            }
            (pci::ADDRESS_PORT, _, &[a, b, c, d]) => {
                self.pci.select(u32::from_le_bytes([a, b, c, d]));
                Ok(())
            }
            (acpi::POWER_PORT, _, [acpi::POWER_OFF]) => self.power_down("powered off"),
            (acpi::POWER_PORT, _, [acpi::RESET]) | (KEYBOARD_PORT, _, [KEYBOARD_RESET]) => {
                self.power_down("rebooted")
            }
            _ => Ok(()),
        }
    }

    pub(super) fn read_register(&self, address: u64, data: &mut [u8]) {
        match self.device_at(address) {
            Some((device, offset)) => device.read(offset, data),
            None => data.fill(0xff),
        }
    }

    pub(super) fn write_register(&self, address: u64, data: &[u8]) {
        if let Some((device, offset)) = self.device_at(address) {
            device.write(offset, data);
        }
    }

    fn device_at(&self, address: u64) -> Option<(&Transport, u32)> {
        let offset = u32::try_from(address).ok()?.checked_sub(FIRST_WINDOW)?;
        Some((
            self.virtio.get((offset / REGISTER_BYTES) as usize)?,
            offset % REGISTER_BYTES,
        ))
    }

    fn power_down(&self, how: &str) -> Result<(), Error> {
        if let Some(reason) = self.serial.with_output(Log::panic_reason) {
            let lacks_drivers = self.runs_program && reason.contains("Unable to mount root");
            let hint = match lacks_drivers {
                true => {
                    "; to run a program, its kernel needs the virtio and 9p options of \
                         `tiervm kernel config` built in"
                }
                false => "",
            };
            return Err(self.crash(&format!("panicked ({reason}){hint}")));
        }
        if self.runs_program {
            return Err(self.crash(&format!("{how} before its program had ended")));
        }
        self.end(GuestEvent::Exited(0));
        Ok(())
    }

    pub(super) fn has_run_out_of_memory(&self) -> bool {
        self.serial.with_output(Log::tells_of_an_oom_kill)
    }

    pub(super) fn crash(&self, what: &str) -> Error {
        Error::Crashed {
            what: what.into(),
            log: self.serial.with_output(Log::last_lines),
        }
    }

    pub(super) fn report(&self, event: GuestEvent) {
        (self.life.events)(event);
    }

    pub(super) fn look_for_text(&self, stream: StandardStream, written: &[u8]) {
        if let Some(event) = (self.awaited.as_ref()).and_then(|text| text.find(stream, written)) {
            self.report(event);
        }
    }

    pub(super) fn end(&self, event: GuestEvent) {
        self.life.end(event);
    }

    pub(super) fn stop(&self) {
        self.life.stop();
    }

    pub(super) fn has_stopped(&self) -> bool {
        self.life.has_stopped.load(SeqCst)
    }
}

fn serial_register(port: u16) -> Option<u8> {
    let register = u8::try_from(port.checked_sub(acpi::SERIAL_PORT)?).ok()?;
    (register < acpi::SERIAL_REGISTERS).then_some(register)
}

/// A driver's mistakes are reported once, so that a guest cannot flood the run with them.
fn on_error(name: String, life: Arc<Life>) -> impl Fn(virtio::Error) + Send + Sync {
    let has_warned = AtomicBool::new(false);
    move |error| match error {
        virtio::Error::Host(cause) => {
            life.end(GuestEvent::Failed(
                host_failed_to(format!("serve {name}"))(cause).into(),
            ));
        }
        virtio::Error::Driver(_) if has_warned.swap(true, SeqCst) => {}
        virtio::Error::Driver(_) => {
            (life.events)(GuestEvent::Warning(format!(
                "the device for {name} stopped: {error}"
            )));
        }
    }
}
