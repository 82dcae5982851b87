//! What the gateway does about an error or an answer that has come back along one of its paths.

use crate::shared::own_paths::{OwnPath, PathNotice};
use crate::shared::path_standing;
use std::sync::Arc;

use tracing::info;
use waybill_config::gateway::{Origin, Route};
use waybill_icing::health::PathHealth;
use waybill_wire::bucket::Bucket;
use waybill_wire::icmp::Problem;
use waybill_wire::path::{Path, PathId};
use waybill_wire::report::ErrorPayload;

use super::path_choice::PathChoice;
use crate::context::Context;

/// An error that has come back to the hop that sent its packet.
pub struct PathError {
    pub path: PathId,
    pub counter: u64,
    pub reporter: usize,
    pub report: ErrorPayload,
}

/// What to do about the packet that met an error.
pub enum Remedy {
    Resend(Vec<u8>),
    TellSender(Vec<u8>, Problem),
}

/// Updates the path's health and MTU. There is a remedy only if the packet was one of those that are kept as samples.
///
/// `resends` limits the packets that are sent again for being too big.
#[cold]
pub fn handle(context: &Context, error: PathError, resends: &mut Bucket) -> Option<Remedy> {
    let PathError { path, counter, reporter, report } = error;
    let own = context.router.own_paths.find(path)?;
    let was_asked = own.state.handle_echo(path, counter, reporter, report);
    let hop = own.state.names.get(reporter - 1).map_or("", String::as_str);
    // Whoever reads it must see the path's health as it is after this error.
    let notify = || {
        let notice = PathNotice { state: Arc::clone(&own.state), reporter, counter, error: report };
        context.router.path_notices.try_send(own.worker, notice);
    };
    let problem = match report {
        ErrorPayload::NoKey { .. }
        | ErrorPayload::HasKey { .. }
        | ErrorPayload::Offer { .. }
        | ErrorPayload::Stale { .. }
        | ErrorPayload::TrialDropped { .. }
        | ErrorPayload::Refused { .. } => {
            notify();
            return None;
        }
        ErrorPayload::Answer if reporter + 1 == own.hops.len() => {
            count_answer(context, &own, counter);
            // A command's probe passes a draining hop.
            if !was_asked && own.state.standing.set_draining(false, context.now) {
                info!("gateway: no site on the path {:?} is draining any more", own.state.names);
            }
            return None;
        }
        ErrorPayload::Draining => {
            count_answer(context, &own, counter);
            if own.state.standing.set_draining(true, context.now) {
                info!("gateway: {hop:?} is draining, so other paths come before {:?}", own.state.names);
            }
            return None;
        }
        ErrorPayload::Opened => {
            own.state.update("", PathHealth::settle_sealed_probes);
            return None;
        }
        ErrorPayload::Undeliverable { .. } => return None,
        ErrorPayload::FunctionDown => Some((Problem::NoRoute, "has a function that is down or hung")),
        ErrorPayload::Answer => {
            own.state.reach(reporter);
            return None;
        }
        ErrorPayload::TooBig { mtu } => {
            own.state.lower_mtu(mtu, context.now);
            None
        }
        ErrorPayload::NoRoute => Some((Problem::NoRoute, "has no way on")),
        ErrorPayload::Policy => Some((Problem::Prohibited, "does not allow it")),
    };
    let (router, sample) = (Arc::clone(&context.router), own.state.take_sample(counter));
    let gateway = router.gateway.as_ref()?;
    // Only probes or the control plane revive a path, so a path that has neither is never marked dead.
    let is_this = |place: &usize| Arc::ptr_eq(&router.path_states[*place], &own.state);
    let is_watched = |route: &Route| route.paths.len() > 1 || route.origin == Origin::Found;
    let is_watched =
        gateway.route_list.iter().any(|route| is_watched(route) && route.all_paths().any(|it| is_this(&it)));
    if let Some((_, cause)) = problem.filter(|_| is_watched) {
        own.state.set_failed_hop(reporter);
        own.state.update(&format!("{hop:?} {cause}"), PathHealth::fail);
        router.control_queue.notify.notify_one();
    }
    problem.inspect(|_| notify());
    let sample = sample?;
    let choice = PathChoice::again(context, &sample);
    // Without this check, an error with an MTU that the packet already fits would have it resent for ever.
    let is_worth_trying = choice.is_some_and(|choice| match problem {
        Some(_) => !is_this(&choice.path) && choice.works(context),
        None => resends.take_one(context.now),
    });
    if is_worth_trying { Some(Remedy::Resend(sample)) } else { Some(Remedy::TellSender(sample, problem?.0)) }
}

fn count_answer(context: &Context, own: &OwnPath, counter: u64) {
    own.state.quality(|quality| quality.record_answer(counter, context.now));
    let was_dead = own.state.is_dead();
    own.state.update("", PathHealth::answer);
    let way_back = || Path(&own.hops).realms().collect::<Vec<_>>().into_iter().rev();
    let is_inspected = |last| context.router.reverse_paths.contains_key(&(last, path_standing::tag(way_back())));
    if was_dead && !own.state.is_dead() && way_back().next().is_some_and(is_inspected) {
        own.state.standing.mark_returned(context.now);
    }
}
