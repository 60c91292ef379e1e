//! `--guest linux`: its options, and whether this host can run it.

#[derive(clap::Args)]
pub struct Options {}

pub struct Fact {
    pub name: &'static str,
    pub found: Result<String, String>,
}

impl Options {
    pub fn first_given(&self) -> Option<&'static str> {
        None
    }
}

pub fn must_nest() -> bool {
    false
}

pub fn facts() -> Vec<Fact> {
    Vec::new()
}
