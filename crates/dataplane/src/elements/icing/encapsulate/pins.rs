//! Sends return requests for the flows to handles, and keeps answers back while consent to their path is sought.

use waybill_config::gateway::{GatewayConfig, Origin, Route};
use waybill_linux::frames::Packet;
use waybill_wire::flow::Flow;
use waybill_wire::icing::PayloadType;
use waybill_wire::path::RealmId;
use waybill_wire::return_request;

use super::Encapsulate;
use super::hold::FOR_RETURNS;
use crate::context::Context;
use crate::elements::icing::path_choice::{PathChoice, places_of};
use crate::port_queues::PortQueues;
use crate::queue::Queue;
use crate::shared::handles::Realms;
use crate::shared::pinned_flows::Pin;

/// Whether the control plane has yet to say if there is consent to this path.
fn is_undecided(context: &Context, path: &[RealmId]) -> bool {
    let findings = &context.router.control_state.findings;
    let mut found = path.last().and_then(|last| findings.pinned_paths.get(last)).into_iter().flatten();
    !findings.refused_paths.contains(path)
        && !found.any(|it| it.keyed.hops.iter().map(|hop| hop.realm).eq(path.iter().copied()))
}

/// The path that an answer must wait for, if any.
#[inline(never)]
pub fn awaited_return(context: &Context, gateway: &GatewayConfig, route: &Route, pin: &Pin) -> Option<Realms> {
    let Pin::Return(path, since) = pin else { return None };
    let waits = route.origin == Origin::Found
        && context.now.distance(*since) < FOR_RETURNS.timeout
        && places_of(gateway, route, path).next().is_none()
        && is_undecided(context, path);
    waits.then(|| path.clone())
}

impl Encapsulate {
    /// A request counts as received from the local port.
    #[inline(never)]
    pub(super) fn request_return(
        &mut self,
        context: &mut Context,
        flow: &Flow,
        choice: PathChoice,
        output: &mut PortQueues,
    ) {
        let bytes = context.router.pinned_flows.take_request(flow, context.now).then(|| return_request::emit(flow));
        if let Some(request) = bytes.filter(|it| it.len() <= choice.room).and_then(|it| context.originate(&it)) {
            self.put(context, request, PayloadType::RETURN_REQUEST, choice, output);
        }
    }

    /// An answer that has waited too long takes the usual path.
    #[cold]
    pub(super) fn release_answers(&mut self, context: &Context, input: &mut Queue<Packet>) {
        input.extend(self.awaiting_returns.take_if(|_, path| !is_undecided(context, path)));
        input.extend(self.awaiting_returns.take_overdue(context.now));
    }
}
