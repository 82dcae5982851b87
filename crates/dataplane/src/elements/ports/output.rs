//! Output: sends what each port can take of its queue.
//!
//! Drops: `output_full`, `congestion`, `send_failed`. They count against the port that the packet was leaving by.

use std::time::Duration;

use waybill_config::router::RouterConfig;

use crate::context::Context;
use crate::element::{Element, Event, Polled, Turn};
use crate::port_queues::PortQueues;
use crate::router::MAX_BACKLOG;

pub struct Output;

pub struct NoOutputs {}

impl Element for Output {
    const JOB: &'static str = "queue and send";
    type Input = PortQueues;
    type Outputs<'a> = NoOutputs;

    fn new(_: &Context) -> Self {
        Self
    }

    #[inline]
    fn run(&mut self, Turn { context, state, input, .. }: Turn<'_, Self>) {
        input.flush(context);
        if context.router.config.rbf.is_some() {
            state.congestion = input.fullness(context);
        }
    }

    fn handle(&mut self, event: &Event, Turn { context, input, .. }: Turn<'_, Self>) {
        if let Event::Configuration = event {
            input.reconfigure(context);
        }
    }

    #[inline]
    fn poll(&mut self, turn: Turn<'_, Self>) -> Polled {
        self.run(turn);
        Polled::NOTHING
    }

    fn due_in(&self, context: &Context, input: &PortQueues) -> Option<Duration> {
        input.due_in(context)
    }

    fn frames_held(config: &RouterConfig) -> usize {
        (config.port_count() * config.port_queue_len()).min(2 * MAX_BACKLOG)
    }
}
