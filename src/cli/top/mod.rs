mod panels;
mod screen;

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use waybill_admin::client::{ask, ask_status};
use waybill_admin::request::Request;

use self::panels::{History, Sample};
use self::screen::Screen;
use super::interrupt::Interrupt;
use super::{Daemon, UsageError, seconds};

/// How often to check for a signal while waiting for a key.
const SIGNAL_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Watch the running daemon's ports, drops, paths, vnodes and functions
///
/// Tab shows one panel at a time, and q quits.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill top")]
pub struct Args {
    /// The time between two looks
    #[arg(short, long, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    interval: Duration,
    /// Hides the global --json from this command's help, since it is refused
    #[arg(long, hide = true)]
    json: bool,
    #[command(flatten)]
    daemon: Daemon,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let history = History::new(self.sample()?);
        if self.json || !io::stdout().is_terminal() {
            bail!(UsageError("top draws on a terminal; use `waybill status` in a script".into()));
        }
        let interrupt = Interrupt::catch()?;
        let outcome = ratatui::try_init().and_then(|mut terminal| self.watch(&mut terminal, history, &interrupt));
        let _ = ratatui::try_restore();
        outcome.context("cannot use the terminal")
    }

    fn sample(&self) -> Result<Sample> {
        let socket = self.daemon.socket();
        Ok(Sample { status: ask_status(&socket)?, time: Instant::now(), paths: ask(&socket, &Request::Paths)? })
    }

    fn watch(&self, terminal: &mut DefaultTerminal, mut history: History, interrupt: &Interrupt) -> io::Result<()> {
        let (mut screen, mut due) = (Screen::default(), Instant::now() + self.interval);
        while interrupt.sleep_until(Instant::now()) {
            if Instant::now() >= due {
                screen.error = self.sample().map(|sample| history.add(sample)).err().map(|error| error.to_string());
                due = Instant::now() + self.interval;
            }
            terminal.draw(|frame| screen.draw(frame, &history))?;
            if event::poll(due.saturating_duration_since(Instant::now()).min(SIGNAL_POLL_INTERVAL))?
                && let Event::Key(KeyEvent { code, modifiers, .. }) = event::read()?
            {
                match code {
                    KeyCode::Char('q') | KeyCode::Esc => break,
                    KeyCode::Char('c') if modifiers == KeyModifiers::CONTROL => break,
                    KeyCode::Tab => screen.next_panel(history.panels().len()),
                    _ => {}
                }
            }
        }
        Ok(())
    }
}
