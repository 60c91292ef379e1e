//! Runs code on the host's processor, translated and not, and compares what it did.

#![expect(unsafe_code, reason = "runs code on the host")]

/// Machine code from lines of assembly.
macro_rules! code {
    ($($line:literal),* $(,)?) => {{
        let (start, end): (*const u8, *const u8);
        // SAFETY: the lines are assembled as read-only data between the labels, and are not run here.
        unsafe {
            std::arch::asm!(
                "lea {0}, [rip + 88f]",
                "lea {1}, [rip + 99f]",
                ".pushsection .rodata",
                "88:",
                $($line,)*
                "99:",
                ".popsection",
                out(reg) start,
                out(reg) end,
            );
            std::slice::from_raw_parts(start, end.offset_from_unsigned(start))
        }
    }};
}

mod accesses;
mod cases;
mod changes;
mod clock;
mod filter;
mod fuzz;
mod machine;
mod memory;
mod processor;
mod random;
