use anyhow::Result;
use waybill_config::lab::conditions::Condition;
use waybill_lab::links::{self, LinkChange, LinkState};
use waybill_wire::rate::Rate;
use waybill_wire::text::rounded_to;

use crate::cli::output::Format;

/// Change a link of the running lab both ways, or show it. What is not given stays as it is
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  waybill lab link r1 r2 --delay 20ms --loss 1%\n  waybill lab link r1 r2 --down")]
pub struct Args {
    /// The node at one end
    #[arg(value_name = "NODE")]
    one: String,
    /// The node at the other
    #[arg(value_name = "NODE")]
    other: String,
    /// In each direction, as in 20ms
    #[arg(long, value_name = "TIME")]
    delay: Option<String>,
    /// How much more or less a frame may be delayed
    #[arg(long, value_name = "TIME")]
    jitter: Option<String>,
    /// In each direction, as in 0.5%
    #[arg(long, value_name = "PERCENT")]
    loss: Option<String>,
    /// As in 50Mbit, or none
    #[arg(long)]
    rate: Option<String>,
    /// Take both ends down
    #[arg(long, conflicts_with = "up")]
    down: bool,
    /// Bring both ends up
    #[arg(long)]
    up: bool,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let texts = Condition::ALL.into_iter().zip([self.delay, self.jitter, self.loss, self.rate]);
        let change = LinkChange {
            conditions: texts.filter_map(|(condition, text)| Some((condition, text?))).collect(),
            is_down: (self.down || self.up).then_some(self.down),
        };
        let state = links::change([&self.one, &self.other], &change)?;
        let is_question = change.conditions.is_empty() && change.is_down.is_none();
        if is_question || format == Format::Json { format.print(&state, describe) } else { Ok(()) }
    }
}

fn describe(LinkState { between: [one, other], up, delay_ms, jitter_ms, loss, rate, shaped_by }: &LinkState) -> String {
    let (state, rate) = (if *up { "up" } else { "down" }, rate.map_or("none".into(), |rate| Rate(rate).to_string()));
    let (loss, means) =
        (rounded_to(100.0 * loss, 6), shaped_by.as_ref().map(|it| format!(" ({it})")).unwrap_or_default());
    format!("{one} to {other} is {state}: delay {delay_ms}ms, jitter {jitter_ms}ms, loss {loss}%, rate {rate}{means}")
}
