//! `stream --ring`: one end of a ring in a DAX device. The sender's array goes through it to the receiver's.

use std::fs::File;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Instant;

use crate::error::{Error, check};
use crate::mapping::{SharedWords, flush};
use crate::metrics::Metrics;
use crate::options;
use crate::words::{Aligned, below, mix};

/// A device is mapped in pages of this size.
const MAPPED_BYTES: usize = 2 << 20;
const LINE_WORDS: usize = 8;
/// A slot is a line that says whose turn it is, and a message.
const MESSAGE_WORDS: usize = 3 * LINE_WORDS;
const SLOTS: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum End {
    Send,
    Receive,
}

#[derive(clap::Args)]
pub struct Ring {
    /// Pass random rows of the array through a DAX device, to or from another VM with the same options
    #[arg(long = "ring", conflicts_with_all = ["passes", "mode"])]
    pub end: Option<End>,
    /// The ring's device, whose first 2 MiB must hold zeros
    #[arg(long, requires = "end", default_value = "/dev/dax0.0")]
    device: PathBuf,
    /// The ring's messages, of 192 bytes each
    #[arg(long, requires = "end", default_value = "1M", value_parser = options::count)]
    messages: usize,
    /// Flush lines as a device that is not coherent needs
    #[arg(long, requires = "end")]
    flush: bool,
}

pub fn run(
    options: &Ring,
    end: End,
    size: usize,
    seed: u64,
    metrics: &Metrics,
) -> Result<(), Error> {
    let device = File::options().read(true).write(true).open(&options.device);
    let device = device.map_err(Error::io(
        "open the DAX device, which --profile cxl-pool has",
    ))?;
    let ring = SharedWords::new(&device, MAPPED_BYTES).map_err(Error::io("map the DAX device"))?;
    let (sends, rows, salt) = (end == End::Send, size / 8 / MESSAGE_WORDS, mix(seed));
    let word = |index: usize| mix(salt ^ index as u64);
    let row = |number: usize| below(mix(!salt ^ number as u64), rows) * MESSAGE_WORDS;
    let mut table = Aligned::new(rows * MESSAGE_WORDS, |it| {
        if sends { word(it) } else { !word(it) }
    })?;
    let flush_lines = |words: &[AtomicU64]| {
        (words.iter().step_by(LINE_WORDS).filter(|_| options.flush)).for_each(flush);
    };

    metrics.warm()?;
    let (start, slots) = (
        Instant::now(),
        ring.words().chunks_exact(LINE_WORDS + MESSAGE_WORDS),
    );
    for (number, slot) in (0..options.messages).zip(slots.take(SLOTS).cycle()) {
        let (head, message) = slot.split_at(LINE_WORDS);
        let turn = (number / SLOTS * 2 + usize::from(!sends)) as u64;
        while head[0].load(Acquire) != turn {
            flush_lines(head);
            std::hint::spin_loop();
        }
        for (index, shared) in (row(number)..).zip(message) {
            if sends {
                shared.store(table[index], Relaxed);
            } else {
                table[index] = shared.load(Relaxed);
                check(table[index] == word(index), || format!("message {number}"))?;
            }
        }
        // The sender's stores go out, and the receiver keeps nothing that the next would make stale.
        flush_lines(message);
        head[0].store(turn + 1, Release);
        flush_lines(head);
    }
    let elapsed = start.elapsed();

    let mut is_sent = vec![sends; rows];
    (0..options.messages).for_each(|number| is_sent[row(number) / MESSAGE_WORDS] = true);
    for (index, found) in table.iter().enumerate() {
        let expected = if is_sent[index / MESSAGE_WORDS] {
            word(index)
        } else {
            !word(index)
        };
        check(*found == expected, || format!("word {index} of the array"))?;
    }
    let rate = options.messages as f64 / elapsed.as_secs_f64();
    metrics.report("messages_per_second", rate.round())
}
