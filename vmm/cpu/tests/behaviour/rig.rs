//! A thread that runs loops of real instructions on addresses that a test chooses.

use std::sync::Arc;

use iced_x86::{Decoder, DecoderOptions, InstructionInfoFactory, Mnemonic, OpAccess};
use tiervm_cpu::{Access, Block, Device, Event, Kind, LINE, LastLevel, Mapping, Miss, Op, Pages};
use tiervm_cpu::{Processor, Spec, Turn};
use tiervm_units::{PAGE_BYTES, Page, Place, TierId};

pub const DRAM: Device = Device {
    read: 100.0,
    write: 100.0,
    block: LINE,
};
pub const FAR: Device = Device {
    read: 300.0,
    write: 500.0,
    block: LINE,
};
pub const IN_BLOCKS: Device = Device { block: 256, ..FAR };
pub const ON_FAR: Place = Place::Tier(TierId(0));
pub const ON_BLOCKS: Place = Place::Tier(TierId(1));

pub const CODE: u64 = 0x40_0000;
pub const DATA: u64 = 1 << 32;
const LONGEST_STRETCH: u64 = 5000;

/// The bytes of these instructions, which are parted by semicolons. The label 8 is their start.
macro_rules! assemble {
    ($($text:expr),+) => {{
        let (start, end): (*const u8, *const u8);
        // SAFETY: the instructions are jumped over, and are only read.
        unsafe {
            std::arch::asm!(
                "lea {}, [rip + 8f]; lea {}, [rip + 9f]; jmp 9f; 8:", $($text),+, "9:",
                out(reg) start, out(reg) end,
            );
            std::slice::from_raw_parts(start, end.addr() - start.addr())
        }
    }};
}

/// An endless loop of these instructions.
macro_rules! looped {
    ($($text:literal),+) => {
        $crate::rig::Code::new($crate::rig::CODE, assemble!($($text),+, "jmp 8b"))
    };
}

/// A block, and its accesses without their addresses.
pub struct Code {
    block: Block,
    accesses: Vec<Access>,
}

impl Code {
    pub fn new(address: u64, bytes: &[u8]) -> Self {
        let mut factory = InstructionInfoFactory::new();
        let (mut ops, mut accesses) = (Vec::new(), Vec::new());
        for instruction in Decoder::with_ip(64, bytes, address, DecoderOptions::NONE) {
            let info = factory.info(&instruction);
            ops.push(Op::new(&instruction, info));
            let memory = info.used_memory().first().map(|it| it.access());
            let (kind, reads, writes) = match (instruction.mnemonic(), memory) {
                (Mnemonic::Sfence, _) => (Kind::Fence, false, false),
                (Mnemonic::Clwb, _) => (Kind::WriteBack, false, false),
                (Mnemonic::Movnti, _) => (Kind::NonTemporal, false, true),
                (_, Some(it)) => (Kind::Plain, it != OpAccess::Write, it != OpAccess::Read),
                (_, None) => continue,
            };
            let instruction = instruction.ip();
            accesses.push(Access {
                instruction,
                address: 0,
                bytes: 8,
                reads,
                writes,
                kind,
                is_near: false,
            });
        }
        Self {
            block: Block::new(address, ops),
            accesses,
        }
    }
}

/// Every page is mapped, and all are alike.
pub struct Space {
    pub place: Place,
    pub is_huge: bool,
}

impl Pages for Space {
    fn id(&self) -> u64 {
        1
    }

    fn touch(&self, address: u64, _: bool) -> Option<Mapping> {
        self.peek(address)
    }

    fn peek(&self, address: u64) -> Option<Mapping> {
        let page = Page((address / PAGE_BYTES).try_into().ok()?);
        Some(Mapping {
            page,
            place: self.place,
            is_huge: self.is_huge,
            machine_frame: None,
            fault: None,
        })
    }
}

/// The means for one block of a run, and the run's samples. Times are in nanoseconds.
#[derive(Debug, Default)]
pub struct Cost {
    pub windows: u64,
    pub time: f64,
    pub cycles: f64,
    pub dram_stall: f64,
    pub tier_delay: f64,
    /// Bytes, in DRAM and on each tier.
    pub read: [f64; 3],
    pub written: [f64; 3],
    pub samples: Vec<Miss>,
}

pub struct Thread {
    pub processor: Processor,
    pub space: Space,
}

/// Skylake, with every instruction timed and a last level that is quick to fill, unless `keys` differ.
pub fn spec(keys: &[(&str, &str)]) -> Spec {
    let usual = [
        ("preset", "skylake"),
        ("detail", "full"),
        ("last_level_cache", "8MiB"),
    ];
    let kept = usual
        .iter()
        .filter(|it| keys.iter().all(|key| key.0 != it.0));
    Spec::of(&Vec::from_iter(kept.chain(keys).copied()))
}

impl Thread {
    /// Its pages are in DRAM, and huge, so that the TLB hardly matters.
    pub fn new(spec: &Spec) -> Self {
        Self::sharing(spec, &LastLevel::new(spec), 0)
    }

    pub fn sharing(spec: &Spec, last_level: &Arc<LastLevel>, vm: u64) -> Self {
        let mut processor = Processor::new(Arc::new(spec.clone()), last_level.clone(), vm, 1);
        processor.set_devices(&[DRAM, FAR, IN_BLOCKS]);
        Self {
            processor,
            space: Space {
                place: Place::Dram,
                is_huge: true,
            },
        }
    }

    pub fn on(mut self, place: Place) -> Self {
        self.space.place = place;
        self
    }

    /// Goes round a loop. All accesses of a round go to `address` of its number.
    pub fn repeat(&mut self, code: &Code, rounds: u64, address: impl Fn(u64) -> u64) -> Cost {
        self.run((0..rounds).map(|round| (code, address(round))))
    }

    /// The same, after as many rounds to warm the caches.
    pub fn repeat_warm(&mut self, code: &Code, rounds: u64, address: impl Fn(u64) -> u64) -> Cost {
        self.repeat(code, rounds, &address);
        self.repeat(code, rounds, |round| address(rounds + round))
    }

    /// Runs blocks, each with the address of its accesses.
    pub fn run<'a>(&mut self, blocks: impl Iterator<Item = (&'a Code, u64)>) -> Cost {
        let (mut cost, blocks) = (Cost::default(), Vec::from_iter(blocks));
        let (share, mut blocks) = (1.0 / blocks.len() as f64, blocks.into_iter().peekable());
        while let Some((next, _)) = blocks.peek() {
            let turn = self.processor.turn(next.block.address);
            let (Turn::Count(most) | Turn::Warm(most) | Turn::Time(most)) = turn;
            let mut instructions = 0;
            while instructions < most.min(LONGEST_STRETCH)
                && let Some((code, address)) = blocks.next()
            {
                self.record(turn, code, address);
                instructions += code.block.ops.len() as u64;
            }
            self.processor
                .finish(&self.space, instructions, 0, |spent| {
                    cost.windows += spent.windows;
                    cost.time += spent.total() * share;
                    cost.dram_stall += spent.dram_stall * share;
                    cost.tier_delay += spent.tier_delay * share;
                    for (place, traffic) in spent.traffic.iter().enumerate() {
                        cost.read[place] += traffic.read as f64 * share;
                        cost.written[place] += traffic.written as f64 * share;
                    }
                    cost.samples.extend(&spent.misses);
                });
        }
        cost.cycles = cost.time * self.processor.spec().hertz as f64 / 1e9;
        cost
    }

    fn record(&mut self, turn: Turn, code: &Code, address: u64) {
        let mut observe = |event| self.processor.observe(&self.space, event);
        if !matches!(turn, Turn::Count(_)) {
            (code.accesses.iter()).for_each(|it| observe(Event::Access(Access { address, ..*it })));
        }
        if let Turn::Time(_) = turn {
            observe(Event::Block(code.block.address, &code.block.ops));
        }
    }
}

/// Visits every number below `count`, a power of two, in an order that no prefetcher can follow.
pub fn shuffled(round: u64, count: u64) -> u64 {
    let mix = |number: u64, _| {
        let product = number.wrapping_mul(0x9e37_79b9_7f4a_7c15) % count;
        product ^ product >> count.ilog2().div_ceil(2)
    };
    (0..3).fold(round, mix)
}

/// The lines of so many bytes, at random.
pub fn scattered(bytes: u64) -> impl Fn(u64) -> u64 {
    move |round| DATA + shuffled(round, bytes / LINE) * LINE
}

pub fn in_order(round: u64) -> u64 {
    DATA + round * LINE
}

/// Asserts that `found` is within a share of `expected`.
macro_rules! assert_near {
    ($found:expr, $expected:expr, $share:expr, $($case:tt)+) => {{
        let (found, expected): (f64, f64) = ($found, $expected);
        assert!(
            (found - expected).abs() <= expected * $share,
            "{}: {found:.3}, not {expected:.3}", format!($($case)+),
        );
    }};
}
