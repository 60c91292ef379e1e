//! `tiervm top`: asks the run for its figures twice a second, and draws them.

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use tiervm_process::output::tell;
use tiervm_process::{Failure, Outcome};
use tiervm_run::control::Request;

use super::discovery::{Error, Run, Target};
use super::screen::Screen;

const REFRESH: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
}

pub fn run(Args { target }: Args) -> Outcome {
    if !io::stdout().is_terminal() {
        return Err(Failure::usage(
            "`top` needs a terminal; scripts can read `tiervm ctl stats`",
        ));
    }
    let run = target.run()?;
    run.ask(&Request::Stats {
        vm: target.vm.clone(),
    })?;
    let is_signalled = Arc::new(AtomicBool::new(false));
    for signal in [SIGHUP, SIGINT, SIGQUIT, SIGTERM] {
        signal_hook::flag::register(signal, is_signalled.clone()).map_err(Failure::host)?;
    }
    let screen = Screen::new(run.pid, target.vm);
    let ending =
        ratatui::try_init().and_then(|terminal| watch(terminal, screen, &run, &is_signalled));
    let _ = ratatui::try_restore();
    match ending.map_err(Failure::host)? {
        Err(Error::Ended) => tell(Error::Ended),
        other => other?,
    }
    Ok(0)
}

/// The outer error is the terminal's, the inner one the run's.
fn watch(
    mut terminal: DefaultTerminal,
    mut screen: Screen,
    run: &Run,
    is_signalled: &AtomicBool,
) -> io::Result<Result<(), Error>> {
    while !is_signalled.load(Ordering::Relaxed) {
        match run.ask(&Request::Stats { vm: None }) {
            Ok(stats) => screen.update(stats),
            Err(error) => return Ok(Err(error)),
        }
        terminal.draw(|frame| screen.draw(frame))?;
        if event::poll(REFRESH)?
            && let Event::Key(key) = event::read()?
        {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => break,
                KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => break,
                KeyCode::Tab | KeyCode::Right => screen.show_next_vm(),
                KeyCode::Char('p') => {
                    let request = if screen.is_paused() {
                        Request::Resume
                    } else {
                        Request::Pause
                    };
                    // A run that has ended shows at the next refresh.
                    let _ = run.ask(&request);
                }
                _ => {}
            }
        }
    }
    Ok(Ok(()))
}
