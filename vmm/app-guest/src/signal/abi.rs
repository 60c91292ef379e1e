//! Signals, their sets, their `siginfo_t` and their actions, as programs know them.

use std::ops::{BitOr, Sub};

use rustix::io::{Errno, Result};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// A number from 1 to 64.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Signal(pub i32);

impl Signal {
    pub const ALARM: Self = Self(libc::SIGALRM);
    pub const CHILD: Self = Self(libc::SIGCHLD);
    pub const PIPE: Self = Self(libc::SIGPIPE);

    pub fn new(number: i32) -> Result<Self> {
        ((1..=64).contains(&number).then_some(Self(number))).ok_or(Errno::INVAL)
    }

    pub fn number(self) -> i32 {
        self.0
    }

    pub fn is_ignored_by_default(self) -> bool {
        [libc::SIGCHLD, libc::SIGCONT, libc::SIGURG, libc::SIGWINCH].contains(&self.0)
    }

    pub fn stops_by_default(self) -> bool {
        (libc::SIGSTOP..=libc::SIGTTOU).contains(&self.0)
    }
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct SignalSet(pub u64);

impl SignalSet {
    pub const EMPTY: Self = Self(0);
    pub const UNBLOCKABLE: Self = Self(1 << (libc::SIGKILL - 1) | 1 << (libc::SIGSTOP - 1));

    pub fn of(signal: Signal) -> Self {
        Self(1 << (signal.0 - 1))
    }

    pub fn has(self, signal: Signal) -> bool {
        self.0 & Self::of(signal).0 != 0
    }
}

impl BitOr for SignalSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Sub for SignalSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

/// `siginfo_t`.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Info {
    pub number: i32,
    errno: i32,
    pub code: i32,
    padding: i32,
    pub fields: [u64; 14],
}

impl Info {
    /// The words are an address, or the sender's ids, a value and a child's CPU time.
    pub fn new<const N: usize>(signal: Signal, code: i32, words: [u64; N]) -> Self {
        let mut fields = [0; 14];
        fields[..N].copy_from_slice(&words);
        Self {
            number: signal.0,
            errno: 0,
            code,
            padding: 0,
            fields,
        }
    }

    pub fn signal(&self) -> Signal {
        Signal(self.number)
    }

    /// The timer that has sent it, if one has, and its expirations that sent no signal.
    pub fn timer(&self) -> Option<(u64, u64)> {
        let word = self.fields[0];
        (self.code == libc::SI_TIMER).then_some((word & 0xffff_ffff, word >> 32))
    }

    /// With so many more, if it is a timer's.
    pub fn with_overruns(mut self, more: u64) -> Self {
        if let Some((timer, overruns)) = self.timer() {
            self.fields[0] = timer | overruns.saturating_add(more).min(i32::MAX as u64) << 32;
        }
        self
    }

    /// As a `struct signalfd_siginfo`.
    pub fn as_read(&self) -> [u64; 16] {
        let pair = |low: i32, high: u64| u64::from(low.cast_unsigned()) | high << 32;
        let ([sender, value, cpu_time, ..], mut words) = (self.fields, [0; 16]);
        words[..3].copy_from_slice(&[pair(self.number, 0), pair(self.code, sender), sender >> 32]);
        // The same word is a child's status, or a value that was queued.
        (words[5], words[6]) = (value & 0xffff_ffff | value << 32, value);
        (words[3], words[4]) = self.timer().unwrap_or_default();
        words[7] = cpu_time;
        words
    }
}

/// The kernel's `struct sigaction`.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Action {
    pub handler: u64,
    pub flags: u64,
    pub restorer: u64,
    pub mask: SignalSet,
}

impl Action {
    pub const DEFAULT: u64 = 0;
    pub const IGNORE: u64 = 1;

    pub fn has(&self, flag: i32) -> bool {
        self.flags & u64::from(flag.cast_unsigned()) != 0
    }

    pub fn ignores(&self, signal: Signal) -> bool {
        self.handler == Self::IGNORE
            || (self.handler == Self::DEFAULT && signal.is_ignored_by_default())
    }
}
