//! Shell completions and manual pages, drawn from the command line's own definition.

use std::path::Path;

use clap_complete::Shell;
use tiervm_process::output::print;
use tiervm_process::{Failure, Outcome};

pub fn completions(shell: Shell, mut command: clap::Command) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "tiervm", &mut script);
    print(&String::from_utf8_lossy(&script))
}

/// Prints the main page, or writes it and one for each command to a folder.
pub fn pages(folder: Option<&Path>, command: clap::Command) -> Outcome {
    let Some(folder) = folder else {
        let mut page = Vec::new();
        clap_mangen::Man::new(command.disable_help_subcommand(true))
            .render(&mut page)
            .map_err(Failure::host)?;
        return print(&String::from_utf8_lossy(&page));
    };
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(command, folder))
        .map_err(|error| Failure::host(format!("cannot write to {}: {error}", folder.display())))?;
    Ok(0)
}
