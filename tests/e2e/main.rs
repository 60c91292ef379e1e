//! End-to-end tests, which run the `tiervm` binary as its users do.

mod advise;
mod app_guest;
mod applications;
mod architecture;
mod commands;
mod common;
mod counter;
mod dax;
mod huge_pages;
mod idle;
mod import;
mod lab;
mod linux_guest;
mod phase;
mod policies;
mod released;
mod repeats;
mod slowdown;
mod spinning;
mod threads;
mod tiering;
mod timing;
mod translated;
mod tutorial;

// `released/v1/idle.rs` was written for the policies' crate, and looks for these at the root.
use tiervm_policies::{Action, Context, Demotion, Policy, Scan, Status};
