//! Input: takes a batch from each port in turn, and counts the packets that the kernel lost before it could.

use std::time::Duration;

use waybill_linux::frames::Packet;
use waybill_wire::time::UnixTime;

use crate::context::Context;
use crate::element::{Element, Polled, Turn};
use crate::queue::Queue;

/// How often a worker with traffic asks the kernel what it missed.
const MISSED_INTERVAL: Duration = Duration::from_millis(100);

pub struct Input {
    /// The place, among the polled ports, of the next to read in this step.
    next: usize,
    /// The time of the first packet since the kernel's drop counts were read.
    busy_since: Option<UnixTime>,
}

pub struct Outputs<'a> {
    pub next: &'a mut Queue<Packet>,
    pub guest_frames: &'a mut Queue<Packet>,
}

impl Element for Input {
    const JOB: &'static str = "receive a batch from each port";
    type Input = ();
    type Outputs<'a> = Outputs<'a>;

    fn new(_: &Context) -> Self {
        Self { next: 0, busy_since: None }
    }

    fn run(&mut self, _: Turn<'_, Self>) {}

    #[inline]
    fn poll(&mut self, Turn { context, state, outputs, .. }: Turn<'_, Self>) -> Polled {
        if self.next == 0 {
            self.count_missed(context);
        }
        while let Some(&id) = context.ports.polled().get(self.next) {
            self.next += 1;
            let Some(port) = context.ports.get_mut(id) else { continue };
            if state.holds_back_udp(context.now) && port.peer().is_some() {
                continue;
            }
            let queue =
                if context.router.config.is_guests_port(id) { &mut *outputs.guest_frames } else { &mut *outputs.next };
            let packets = queue.fill(|batch| port.receive(&mut context.pool, batch));
            if packets > 0 {
                if port.peer().is_none() {
                    queue.iter_mut().for_each(|packet| packet.set_ingress(id));
                }
                context.count_taken(packets);
                self.busy_since.get_or_insert(context.now);
                return Polled { packets, has_more: true };
            }
        }
        self.next = 0;
        Polled::NOTHING
    }

    fn due_in(&self, _: &Context, (): &()) -> Option<Duration> {
        self.busy_since.map(|_| MISSED_INTERVAL)
    }
}

impl Input {
    #[inline]
    fn count_missed(&mut self, context: &mut Context) {
        if self.busy_since.take_if(|since| context.now.distance(*since) >= MISSED_INTERVAL).is_some() {
            for at in 0..context.ports.polled().len() {
                let id = context.ports.polled()[at];
                let missed = context.ports.get_mut(id).map_or(0, |port| port.take_missed());
                context.counters().port(id).missed.add(missed as usize);
            }
        }
    }
}
