//! Sends primers on a route's other paths while it moves, so that their firewalls know its connections in time.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashSet;
use waybill_wire::flow::{Datagram, Flow};
use waybill_wire::icing::PayloadType;
use waybill_wire::time::UnixTime;
use waybill_wire::{primer, rbf};

use super::Encapsulate;
use crate::context::Context;
use crate::elements::icing::path_choice::PathChoice;
use crate::port_queues::PortQueues;

/// Each flow gets several in one handover, since a primer can be lost, or come before the client's.
const INTERVAL: Duration = Duration::from_millis(200);
/// In each interval, on each worker. Other flows are picked up as after a failover.
const MAX_FLOWS: usize = 1 << 14;

/// The flows that have had a primer in this interval.
#[derive(Default)]
pub struct Primed {
    flows: HashSet<Flow>,
    since: UnixTime,
}

impl Encapsulate {
    #[cold]
    pub(super) fn prime_other_paths(
        &mut self,
        context: &mut Context,
        route: usize,
        taken: PathChoice,
        packet: &[u8],
        output: &mut PortQueues,
    ) {
        let (router, Primed { flows, since }) = (Arc::clone(&context.router), &mut self.primed);
        if context.now.distance(*since) >= INTERVAL {
            flows.clear();
            *since = context.now;
        }
        let inner = &packet[rbf::Layout::parse_start(packet).map_or(0, rbf::Layout::payload)..];
        let datagram = Datagram::parse(inner).ok().filter(|it| flows.len() < MAX_FLOWS && flows.insert(it.flow));
        let Some((gateway, bytes)) = router.gateway.as_ref().zip(datagram.and_then(|it| primer::emit(&it, inner)))
        else {
            return;
        };
        for &place in gateway.route_list[route].paths.iter().filter(|place| **place != taken.path) {
            let choice =
                PathChoice::by(context, gateway, place, true).filter(|it| it.works(context) && bytes.len() <= it.room);
            if let Some(choice) = choice.filter(|choice| self.sender(context, *choice).keys.key().is_some())
                && let Some(primer) = context.originate(&bytes)
            {
                self.put(context, primer, PayloadType::PRIMER, choice, output);
            }
        }
    }
}
