//! The `tiervm` command.

fn main() {}
