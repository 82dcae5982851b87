//! Execute: runs a packet's rule, and writes what it has changed back into the headers.
//!
//! The rule runs again when it sends the packet to another of this router's addresses, and the destination
//! rule takes over where the source rule would deliver.
//!
//! Drops: `rule_drop`, `not_proxy`, `wrong_family`, `no_function`, `invocation_loop`.

use std::net::IpAddr;
use std::sync::Arc;

use waybill_config::router::RouterConfig;
use waybill_functions::{Chain, FunctionConfig, FunctionId};
use waybill_rbf::attributes::{Fields, LocalRouter};
use waybill_rbf::certificate::Rule;
use waybill_rbf::program::Action;
use waybill_rbf::routes::{Place, PlaceId};
use waybill_rbf::tree::Field;
use waybill_rbf::value::{Symbol, Value};
use waybill_wire::drop::DropReason;
use waybill_wire::ip::IpView;

use super::sources::is_in_transit;
use crate::context::Context;
use crate::element::{Element, Event, Turn};
use crate::items::{ForFunction, FunctionInput, Routed, WithRule};
use crate::queue::Queue;
use crate::worker_state::{WorkerState, rules_of};

/// How often one router runs a packet's rules again, for functions and for its own addresses together.
const MAX_RERUNS: u8 = 12;

enum RunResult {
    Forward(PlaceId),
    Deliver,
    Invoke { function: FunctionId, arrived_from: IpAddr, router_address: Option<IpAddr> },
}

pub struct Execute {
    fields: Fields,
    functions: Vec<(Symbol, Arc<FunctionConfig>)>,
}

pub struct Outputs<'a> {
    pub next: &'a mut Queue<Routed>,
    pub ends_here: &'a mut Queue<WithRule>,
    pub for_function: &'a mut Queue<ForFunction>,
}

impl Element for Execute {
    const JOB: &'static str = "run the rule";
    type Input = Queue<WithRule>;
    type Outputs<'a> = Outputs<'a>;

    fn new(context: &Context) -> Self {
        let named = |function: &Arc<FunctionConfig>| (Symbol::of(&function.name), Arc::clone(function));
        Self { fields: Fields::default(), functions: context.router.config.functions.iter().map(named).collect() }
    }

    fn run(&mut self, Turn { context, state, input, outputs }: Turn<'_, Self>) {
        for mut item in input.drain() {
            match self.execute(context, state, &mut item) {
                Ok(RunResult::Forward(place)) => {
                    let label = item.layout.label(&item.packet);
                    outputs.next.push(Routed { packet: item.packet, place, label });
                }
                Ok(RunResult::Deliver) => outputs.ends_here.push(item),
                Ok(RunResult::Invoke { function, arrived_from, router_address }) => {
                    // The cache may change while it waits for the function.
                    let rules = rules_of(&state.rules, &item.rules, item.cached_at).map(|rule| Arc::clone(rule));
                    let (invoker, item) = (rules.in_force().terms.id.owner.0, WithRule { rules: Some(rules), ..item });
                    let input = FunctionInput::Rbf { item, arrived_from, router_address };
                    outputs.for_function.push(ForFunction { chain: Chain::of(&[function]), invoker, input });
                }
                Err(reason) => context.discard(item.packet, reason),
            }
        }
    }

    fn handle(&mut self, event: &Event, turn: Turn<'_, Self>) {
        if let Event::Configuration = event {
            *self = Self::new(turn.context);
        }
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.rbf.is_some()
    }
}

impl Execute {
    #[inline(always)]
    fn execute(
        &mut self,
        context: &Context,
        state: &WorkerState,
        item: &mut WithRule,
    ) -> Result<RunResult, DropReason> {
        let (view, WithRule { packet, layout, rules: own_rules, cached_at, reruns, .. }) = (&state.view, item);
        let (fields, arrived_from) = (&mut self.fields, IpView(&packet[..]).map_addresses(Value::from)[0]);
        loop {
            let rules = rules_of(&state.rules, own_rules, *cached_at);
            let (before, rule) = (IpView(&packet[..]).map_addresses(Value::from), *rules.in_force());
            // It may have run out while the packet waited for a function.
            if rule.has_expired(context.now) {
                return Err(DropReason::RuleExpired);
            }
            let (protocol, ports) = layout.transport(packet);
            fields.set(before, protocol, ports);
            let (place, is_ipv4) = (view.routes.id_of(before[1]), IpView(&packet[..]).is_ipv4());
            let address =
                if matches!(view.routes.place(place), Place::Own) { before[1] } else { view.routes.own_value(is_ipv4) };
            let attributes = layout.source_rule(packet).unwrap_or(layout.destination_rule()).attributes(packet);
            rule.packing.read(&packet[attributes.clone()], fields);

            let here = LocalRouter { address, congested: state.congestion.into(), attributes: &view.attributes };
            let action = rule.program.run(fields, &here);
            if action == Action::Drop {
                return Err(DropReason::RuleDrop);
            }
            if rule.program.has_stores {
                rule.packing.write(fields, &mut packet[attributes]);
            }
            layout.set_ports(packet, fields.ports());
            let [source, target] = [fields[Field::SOURCE], fields[Field::DESTINATION]];
            if rules.source_rule.is_some() {
                let passes_by = source == before[0]
                    && matches!(action, Action::SendTo(_))
                    && *view.routes.place_of(target) != Place::Own;
                check_source_rule(context, rule, layout.origin(packet), passes_by || !is_in_transit(packet))?;
            }
            if [source, target] != before {
                IpView(&mut packet[..])
                    .set_addresses(source.address(), target.address())
                    .ok_or(DropReason::WrongFamily)?;
            }

            if let Action::Invoke(name) = action {
                let known = self.functions.iter().find(|(known, _)| *known == name);
                let (_, function) = known.ok_or(DropReason::NoFunction)?;
                count_rerun(reruns)?;
                // An introduction has no payload for a function, and must follow the same route as its flow.
                if layout.introducer(packet).is_none() {
                    let router_address = (address != Value::ZERO).then(|| address.address());
                    return Ok(RunResult::Invoke {
                        function: function.id,
                        arrived_from: arrived_from.address(),
                        router_address,
                    });
                } else if function.traits.delivers {
                    return Ok(RunResult::Deliver);
                }
                continue;
            }
            let place = if target == before[1] { place } else { view.routes.id_of(target) };
            match view.routes.place(place) {
                Place::Own if target != address => {}
                Place::Own if rules.source_rule.is_none() => return Ok(RunResult::Deliver),
                Place::Own => {
                    // From here on the packet comes from the waypoint, or the next router would take it for spoofed.
                    layout.finish_source_rule(packet);
                    // Otherwise a preset state, with the waypoint as source, would look like a visit that the
                    // destination rule had asked for.
                    let attributes = layout.destination_rule().attributes(packet);
                    rules.destination_rule.packing.clear_state(&mut packet[attributes]);
                    IpView(&mut packet[..]).set_addresses(target.address(), target.address());
                    own_rules.iter_mut().for_each(|rules| rules.source_rule = None);
                }
                _ => return Ok(RunResult::Forward(place)),
            }
            count_rerun(reruns)?;
        }
    }
}

/// Destination rules trust a router's address and its functions, so only the senders that the router lists may use
/// them.
#[cold]
fn check_source_rule(
    context: &Context,
    rule: &Rule,
    origin: Option<IpAddr>,
    asks_nothing: bool,
) -> Result<(), DropReason> {
    let is_listed = |origin| context.router.config.rbf.as_ref().is_some_and(|rbf| rbf.proxy_for.find(origin).is_some());
    let is_allowed = origin.is_some_and(|origin| rule.terms.covers(origin) && (asks_nothing || is_listed(origin)));
    is_allowed.then_some(()).ok_or(DropReason::NotProxy)
}

fn count_rerun(count: &mut u8) -> Result<(), DropReason> {
    *count += 1;
    if *count > MAX_RERUNS { Err(DropReason::InvocationLoop) } else { Ok(()) }
}
