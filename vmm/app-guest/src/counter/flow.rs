//! Follows a function's control flow, to tell its instructions from data that lies among them.

use std::collections::BTreeSet;
use std::ops::Range;

use iced_x86::{Code, Decoder, FlowControl, Instruction, Mnemonic, OpKind, Register};

use super::bytes::{decoder, is_pause, is_reading};
use super::image::Function;
use super::trampoline::{JUMP_BYTES, can_move};
use crate::to_usize;

const LONGEST_INSTRUCTION: u64 = 15;
/// Compilers pad between functions up to a multiple of this.
pub const ALIGNMENT: u64 = 16;

pub struct Flow<'a> {
    decoder: Decoder<'a>,
    range: Range<u64>,
    /// For each byte, the length of the instruction that is known to begin there, or zero.
    lengths: Vec<u8>,
    /// Where direct jumps lead.
    targets: BTreeSet<u64>,
    /// Addresses in the function that its operands name, and that may therefore hold data.
    named: BTreeSet<u64>,
    readings: BTreeSet<u64>,
    pauses: BTreeSet<u64>,
    jumps_indirectly: bool,
}

pub fn falls_through(instruction: &Instruction) -> bool {
    use FlowControl::{Exception, IndirectBranch, Return, UnconditionalBranch};
    let flow = instruction.flow_control();
    !matches!(
        flow,
        UnconditionalBranch | IndirectBranch | Return | Exception
    ) && !matches!(instruction.code(), Code::Int3 | Code::Hlt)
}

pub fn is_padding(instruction: &Instruction) -> bool {
    matches!(instruction.mnemonic(), Mnemonic::Nop | Mnemonic::Int3)
}

fn target(instruction: &Instruction) -> Option<u64> {
    (instruction.op0_kind() == OpKind::NearBranch64).then(|| instruction.near_branch64())
}

fn named_address(instruction: &Instruction) -> Option<u64> {
    match (instruction.memory_base(), instruction.code()) {
        (_, Code::Mov_r32_imm32 | Code::Mov_r64_imm64 | Code::Mov_rm64_imm32) => {
            Some(instruction.immediate(1))
        }
        (Register::RIP | Register::None, _) => {
            let has_memory = instruction.op_kinds().any(|kind| kind == OpKind::Memory);
            has_memory.then(|| instruction.memory_displacement64())
        }
        _ => None,
    }
}

impl<'a> Flow<'a> {
    /// `code` begins with the function, and may go on past its end.
    pub fn of(function: &Function, code: &'a [u8]) -> Self {
        let Range { start, end } = function.range;
        let is_sized = start < end;
        let available = start + code.len() as u64;
        let end = if is_sized {
            end.min(available)
        } else {
            available
        };
        let mut flow = Self {
            decoder: decoder(code, start),
            range: start..end,
            lengths: vec![0; code.len()],
            targets: BTreeSet::new(),
            named: BTreeSet::new(),
            readings: BTreeSet::new(),
            pauses: BTreeSet::new(),
            jumps_indirectly: false,
        };
        flow.descend(is_sized);
        if is_sized {
            if flow.jumps_indirectly || function.has_landing_pads {
                flow.sweep();
            }
            flow.add_padding();
        }
        flow
    }

    fn decode(&mut self, address: u64) -> Option<Instruction> {
        let position = to_usize(address.checked_sub(self.range.start)?);
        self.decoder.set_position(position).ok()?;
        self.decoder.set_ip(address);
        Some(self.decoder.decode()).filter(|instruction| !instruction.is_invalid())
    }

    fn length_at(&self, address: u64) -> u64 {
        let index = to_usize(address.wrapping_sub(self.range.start));
        self.lengths.get(index).map_or(0, |&length| length.into())
    }

    fn add(&mut self, instruction: &Instruction) {
        let length = instruction.len().try_into().unwrap_or(0);
        self.lengths[to_usize(instruction.ip() - self.range.start)] = length;
        let is_inside = |address: &u64| self.range.contains(address);
        self.targets.extend(target(instruction).filter(is_inside));
        self.named
            .extend(named_address(instruction).filter(is_inside));
        if is_reading(instruction) {
            self.readings.insert(instruction.ip());
        } else if is_pause(instruction) {
            self.pauses.insert(instruction.ip());
        }
    }

    /// Adds all that direct jumps reach from the start.
    fn descend(&mut self, is_sized: bool) {
        let mut pending = vec![self.range.start];
        while let Some(mut address) = pending.pop() {
            while self.range.contains(&address)
                && self.length_at(address) == 0
                && let Some(instruction) = self.decode(address)
                && instruction.next_ip() <= self.range.end
            {
                self.add(&instruction);
                let (flow, target) = (instruction.flow_control(), target(&instruction));
                self.jumps_indirectly |= flow == FlowControl::IndirectBranch;
                pending.extend(target);
                // A call within the function may be there to step over data. With no known end,
                // a call that never returns may be the function's last instruction.
                let is_local = |to: u64| to > self.range.start && to < self.range.end;
                let is_call = instruction.mnemonic() == Mnemonic::Call;
                if !falls_through(&instruction)
                    || (is_call && (!is_sized || target.is_some_and(is_local)))
                {
                    break;
                }
                address = instruction.next_ip();
            }
        }
    }

    /// Adds the cases of jump tables and the landing pads, which no direct jump reaches. They count
    /// only if the whole function decodes in one row, and every jump in it lands on that row.
    fn sweep(&mut self) -> Option<()> {
        let (mut address, mut unreached) = (self.range.start, Vec::new());
        let mut starts = vec![false; self.lengths.len()];
        while address < self.range.end {
            starts[to_usize(address - self.range.start)] = true;
            address += match self.length_at(address) {
                0 => {
                    unreached.push(self.decode(address)?);
                    unreached.last()?.len() as u64
                }
                length => length,
            };
        }
        let targets = unreached.iter().filter_map(target);
        let mut targets = targets.chain(self.targets.iter().copied());
        let is_on_row =
            |to: u64| !self.range.contains(&to) || starts[to_usize(to - self.range.start)];
        (address == self.range.end && targets.all(is_on_row)).then_some(())?;
        self.named
            .extend(unreached.iter().filter_map(named_address));
        // Data may reach from an address that is named up to the next known instruction.
        for run in unreached.chunk_by(|a, b| a.next_ip() == b.ip()) {
            for block in run.chunk_by(|a, _| falls_through(a)) {
                let bytes = block.first()?.ip()..block.last()?.next_ip();
                if self.named.range(bytes).next().is_some() {
                    break;
                }
                block.iter().for_each(|instruction| self.add(instruction));
            }
        }
        Some(())
    }

    /// Adds the filling after the function, which gives a reading at its very end room for a jump.
    fn add_padding(&mut self) -> Option<()> {
        let (mut address, mut padding) = (self.range.end, Vec::new());
        let end = address.next_multiple_of(ALIGNMENT);
        while address < end {
            padding.push(self.decode(address).filter(is_padding)?);
            address = padding.last()?.next_ip();
        }
        (address == end).then(|| padding.iter().for_each(|filling| self.add(filling)))
    }

    /// The starts of the known instructions that hold the byte at `address`.
    fn holders(&self, address: u64) -> impl Iterator<Item = u64> {
        let starts = address.saturating_sub(LONGEST_INSTRUCTION)..=address;
        starts.filter(move |&start| start + self.length_at(start) > address)
    }

    /// The known instruction at `address`, unless another shares a byte with it.
    fn instruction(&mut self, address: u64) -> Option<Instruction> {
        let bytes = address..address + self.length_at(address);
        let is_alone =
            !bytes.is_empty() && bytes.into_iter().all(|at| self.holders(at).count() == 1);
        self.decode(address).filter(|_| is_alone)
    }

    /// Whether the byte at `address` is part of known instructions, none of them a reading.
    pub fn is_other_code(&self, address: u64) -> bool {
        let mut holders = self.holders(address).peekable();
        holders.peek().is_some() && holders.all(|start| !self.readings.contains(&start))
    }

    /// Whether the function takes an address at or shortly before this one.
    pub fn names(&self, address: u64) -> bool {
        let near = address.saturating_sub(ALIGNMENT)..=address;
        self.named.range(near).next().is_some()
    }

    /// A row of instructions for each reading and pause, in order and apart. It has room for a
    /// jump, or else it is a reading alone.
    pub fn windows(&mut self) -> Vec<Range<u64>> {
        let mut windows: Vec<Range<u64>> = Vec::new();
        for address in &self.readings | &self.pauses {
            let floor = windows.last().map_or(self.range.start, |last| last.end);
            if address >= floor
                && let Some(reading) = self.instruction(address)
            {
                let alone = address..reading.next_ip();
                let widened = self.widen(alone.clone(), floor);
                windows.extend(widened.or(is_reading(&reading).then_some(alone)));
            }
        }
        windows
    }

    /// Takes in neighbours that can move, and never a place that is known to be jumped to.
    fn widen(&mut self, mut window: Range<u64>, floor: u64) -> Option<Range<u64>> {
        let is_short = |window: &Range<u64>| window.end - window.start < JUMP_BYTES as u64;
        let is_entered = |flow: &Self, at| flow.targets.contains(&at) || flow.named.contains(&at);
        let mut has_left = false;
        while is_short(&window)
            && !is_entered(self, window.end)
            && let Some(next) = self.instruction(window.end)
            && may_cover(&next, has_left)
        {
            window.end = next.next_ip();
            has_left |= !falls_through(&next);
        }
        while is_short(&window) {
            let start = self.holders(window.start.checked_sub(1)?).next()?;
            let before = self.instruction(start)?;
            let fits = start >= floor && !is_entered(self, window.start);
            (fits && can_move(&before) && falls_through(&before)).then_some(())?;
            window.start = start;
        }
        Some(window)
    }
}

/// Whether a patch may cover the next instruction. Once control `has_left`, only padding is free.
pub(super) fn may_cover(next: &Instruction, has_left: bool) -> bool {
    match has_left {
        true => is_padding(next),
        false => can_move(next),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const START: u64 = 0x1000;

    /// The windows of a function that fills `bytes` of `code`, as offsets.
    fn windows_of(code: &[u8], bytes: usize) -> Vec<(u64, u64)> {
        let windows = Flow::of(&Function::new(START, bytes as u64), code).windows();
        Vec::from_iter(windows.iter().map(|w| (w.start - START, w.end - START)))
    }

    fn windows(code: &[u8]) -> Vec<(u64, u64)> {
        windows_of(code, code.len())
    }

    #[test]
    fn a_window_takes_the_instructions_after_the_reading() {
        // rdtsc; shl rdx, 32; rdtscp; mov esi, eax; ret
        let code = b"\x0f\x31\x48\xc1\xe2\x20\x0f\x01\xf9\x89\xc6\xc3";
        assert_eq!(windows(code), [(0, 6), (6, 11)]);
    }

    #[test]
    fn a_window_holds_no_target_of_a_jump() {
        // lfence; rdtsc; 1: dec rdi; jnz 1b; ret
        let code = b"\x0f\xae\xe8\x0f\x31\x48\xff\xcf\x75\xfb\xc3";
        assert_eq!(windows(code), [(0, 5)]);
        assert_eq!(windows(&code[3..]), [(0, 2)]);
    }

    #[test]
    fn a_window_may_take_padding_but_not_the_next_function() {
        let mut code = b"\x0f\x31\xc3".to_vec();
        code.resize(16, 0xcc);
        assert_eq!(windows_of(&code, 3), [(0, 5)]);
        code[3] = 0x55;
        assert_eq!(windows_of(&code, 3), [(0, 2)]);
    }

    #[test]
    fn bytes_that_only_look_like_a_reading_get_no_window() {
        for code in [
            // mov eax, 0x310f; ret
            &b"\xb8\x0f\x31\x00\x00\xc3"[..],
            // jmp 1f; data; 1: ret
            b"\xeb\x02\x0f\x31\xc3",
            // call 1f; data; 1: pop rax; ret
            b"\xe8\x02\x00\x00\x00\x0f\x31\x58\xc3",
            // lea rax, [1f]; jmp rdi; 1: data
            b"\x48\x8d\x05\x02\x00\x00\x00\xff\xe7\xc3\x0f\x31\xc3",
            // jz into the operand of: mov eax, 0xc390310f; ret
            b"\x74\x01\xb8\x0f\x31\x90\xc3\xc3",
        ] {
            assert_eq!(windows(code), [], "{code:x?}");
        }
    }

    #[test]
    fn a_reading_is_found_behind_data_and_in_the_case_of_a_jump_table() {
        // jmp 1f; a byte that would swallow the reading; 1: rdtsc; shl rdx, 32; ret
        assert_eq!(
            windows(b"\xeb\x01\xb8\x0f\x31\x48\xc1\xe2\x20\xc3"),
            [(3, 9)]
        );
        // jmp rdi; rdtsc; shl rdx, 32; ret
        assert_eq!(windows(b"\xff\xe7\x0f\x31\x48\xc1\xe2\x20\xc3"), [(2, 8)]);
        assert_eq!(windows(b"\xff\xe7\x0f\x31\x48\xc1\xe2\x20\xc3\x06"), []);
    }

    #[test]
    fn a_jump_into_a_case_does_not_make_it_data() {
        // jmp rdi; jmp 1f; rdtsc; 1: ret
        assert_eq!(windows(b"\xff\xe7\xeb\x02\x0f\x31\xc3"), [(4, 6)]);
    }

    proptest! {
        #[test]
        fn windows_in_any_bytes_lie_apart_and_hold_a_reading(
            pieces in prop::collection::vec((any::<[u8; 2]>(), 0..4_usize), 1..20),
            bytes in 0..50_usize,
        ) {
            let piece = |(any, kind): ([u8; 2], usize)| {
                [any, [0x0f, 0x31], [0x74, any[0] % 8], [0xff, 0xe7]][kind]
            };
            let code = Vec::from_iter(pieces.into_iter().flat_map(piece));
            let mut floor = 0;
            for (start, end) in windows_of(&code, bytes) {
                prop_assert!(start >= floor);
                let window = &code[to_usize(start)..to_usize(end)];
                prop_assert!(decoder(window, 0).iter().any(|one| is_reading(&one) || is_pause(&one)));
                floor = end;
            }
        }
    }
}
