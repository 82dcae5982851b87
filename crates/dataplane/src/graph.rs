//! The pipeline: every element, and every edge between them.
//!
//! An entry is an element's name, its type, and its edges as `output -> element`. `=>` joins the output called `next` to
//! the entry that follows. Elements run in the order in which they stand here.

use waybill_config::router::RouterConfig;
use waybill_linux::frames::REFILL_BATCH;
use waybill_wire::BATCH;

use crate::elements::{functions, groups, icing, ports, rbf};
use crate::graph_macro::graph;

graph! {
    input: ports::input::Input { guest_frames -> guests }
    => steer: ports::steer::Steer {}
    => classify: ports::classify::Classify { hellos -> hello, rbf -> filter, from_host -> translate, for_guests -> from_peers }
    => relay: icing::relay::Relay { relayed -> output }
    => lookup: icing::lookup::Lookup { errors -> report }
    => hash: icing::hash::Hash {}
    => verify: icing::verify::Verify { stale -> report }
    => route: icing::route::Route {
        next -> stamp, ends_here -> deliver, for_reader -> open, for_function -> invoke, to_report -> report
    };
    open: icing::open::Open { ends_here -> deliver, for_function -> invoke, to_report -> report }
    => stamp: icing::stamp::Stamp { stamped -> output };

    deliver: icing::deliver::Deliver { ip -> host, rbf -> filter, probes -> report };
    report: icing::report::Reporter { errors -> output, resent -> wrap, icmp -> host, icmp_for_rbf -> filter };
    hello: icing::hello::Hello { hellos -> output };
    control: icing::control::Control { messages -> output };

    guests: groups::guests::Guests { checked -> police, answers -> output };
    from_peers: groups::from_peers::FromPeers {}
    => to_guests: groups::to_guests::ToGuests { checked -> police };
    police: groups::police::Police { for_gateway -> attach, for_peers -> to_peers, for_host -> host, for_guests -> output };
    to_peers: groups::to_peers::ToPeers { for_host -> host };

    translate: ports::translate::Translate {}
    => attach: rbf::attach::Attach { with_rule -> admit }
    => outbound: functions::outbound::Outbound { for_function -> invoke }
    => wrap: icing::encapsulate::Encapsulate { encapsulated -> output, icmp -> host, icmp_for_rbf -> filter };

    filter: rbf::filter::Filter { icmp -> errors }
    => admit: rbf::admit::Admit { refused -> errors }
    => execute: rbf::execute::Execute { ends_here -> strip, for_function -> invoke }
    => forward: rbf::forward::Forward { by_link -> output, by_icing -> wrap, refused -> errors };

    strip: rbf::decapsulate::Decapsulate { ip -> host };
    errors: rbf::errors::Errors { onward -> forward, translated -> host };

    invoke: functions::invoke::Invoke {
        onward -> stamp, ends_here -> deliver, outbound -> wrap, rerun -> execute, delivered -> strip, made -> filter,
        to_report -> report
    };

    host: ports::host::Host { for_kernel -> output, for_guests -> to_guests };
    output: ports::output::Output {};
}

/// How many frames the workers can hold when every queue is full.
pub fn frames_needed(config: &RouterConfig) -> usize {
    let held: usize = NODES.iter().map(|node| (node.frames_held)(config)).sum();
    config.pipeline.workers * (held + 2 * REFILL_BATCH + 2 * BATCH)
}

#[cfg(any(test, feature = "fuzzing"))]
impl Graph {
    /// Runs one batch from each port, and leaves the other threads' answers unread.
    pub fn poll_ports(&mut self, context: &mut Context, state: &mut WorkerState) -> bool {
        let polled = self.elements.input.poll(self.inputs.input(context, state));
        self.run(context, state);
        polled.has_more && self.poll_ports(context, state) || polled.packets > 0
    }
}
