//! The first thread's stack: arguments, environment and the auxiliary vector.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use rustix::io::Result;
use tiervm_firmware::memory_map::PROGRAM_END;
use zerocopy::IntoBytes;

use super::program::Program;
use crate::machine::Protection;
use crate::process::Process;
use crate::space::Space;

struct Stack<'a> {
    space: &'a Space,
    top: u64,
}

impl Stack<'_> {
    fn push(&mut self, bytes: &[u8]) -> Result<u64> {
        self.top -= bytes.len() as u64;
        self.space.write(self.top, bytes).map(|()| self.top)
    }

    /// Returns their addresses, then a null. Programs that set their title rely on the strings
    /// lying in order with no gaps.
    fn push_strings(&mut self, strings: &[OsString]) -> Result<Vec<u64>> {
        let mut addresses = vec![0];
        for string in strings.iter().rev() {
            addresses.push(self.push(&[string.as_bytes(), b"\0"].concat())?);
        }
        addresses.reverse();
        Ok(addresses)
    }
}

/// Returns the stack pointer.
pub fn build(process: &Process, program: &Program, facts: &[(u64, u64)]) -> Result<u64> {
    let protection = Protection::new(true, true, program.image.elf.runs_stack);
    process.grow_stack(protection)?;
    let mut stack = Stack {
        space: &process.space,
        top: PROGRAM_END - 8,
    };
    let name = stack.push_strings(&[program.files[0].clone().into()])?[0];
    let environment = stack.push_strings(&program.environment)?;
    process.command.environment.get_or_init(|| stack.top..name);
    let arguments = stack.push_strings(&program.arguments)?;
    let mut random = [0; 16];
    process.kernel.chance.fill(&mut random)?;
    let pointers = [
        (libc::AT_EXECFN, name),
        (libc::AT_PLATFORM, stack.push(b"x86_64\0")?),
        (libc::AT_RANDOM, stack.push(&random)?),
        (libc::AT_NULL, 0),
    ];

    let mut words = vec![program.arguments.len() as u64];
    words.extend(arguments.iter().chain(&environment));
    words.extend((facts.iter().chain(&pointers)).flat_map(|&(key, value)| [key, value]));
    stack.top -= (stack.top - words.as_bytes().len() as u64) % 16;
    stack.push(words.as_bytes())
}
