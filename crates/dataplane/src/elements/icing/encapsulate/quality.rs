//! Has a route leave a path that loses packets, and a found route take its quickest path.

use tracing::{info, warn};
use waybill_config::gateway::{GatewayConfig, Origin, Route};
use waybill_icing::quality::Loss;
use waybill_icing::vnodes::BOOKED;

use crate::context::Context;
use crate::elements::icing::path_choice::PathChoice;
use crate::shared::path_standing::{self, Standing};

fn is_reserved(gateway: &GatewayConfig, place: usize) -> bool {
    BOOKED.contains(gateway.paths[place].keyed.hops[0].vnode)
}

/// The two ends of an inspected route must choose alike, and their measurements differ.
pub fn chooses_by_delay(gateway: &GatewayConfig, route: &Route) -> bool {
    let has_choice =
        route.origin == Origin::Found && !route.is_ranked && route.split.is_none() && route.paths.len() > 1;
    has_choice && !is_reserved(gateway, route.paths[0]) && !path_standing::is_inspected(gateway, route)
}

/// Call it before each round of the route's probes.
pub fn assess(context: &Context, gateway: &GatewayConfig, route: &Route) {
    // A split has its shares and a reservation its rate, and one path leaves no choice.
    if route.split.is_some() || route.paths.len() < 2 {
        return;
    }
    let (states, now) = (&context.router.path_states, context.now);
    let is_inspected = path_standing::is_inspected(gateway, route);
    let places = || route.paths.iter().copied().filter(|it| !is_reserved(gateway, *it));
    for state in places().map(|place| &states[place]) {
        let loss = state.quality(|quality| quality.assess(state.traffic()[1], now));
        match (state.standing.set_loss(loss, is_inspected, now), loss) {
            (false, _) => {}
            (true, Loss::Low) => info!("gateway: the path {:?} no longer loses packets", state.names),
            (true, _) => warn!("gateway: the path {:?} loses packets, so others come before it", state.names),
        }
    }
    if !chooses_by_delay(gateway, route) {
        return;
    }
    let is_good = |place: &usize| {
        let works = PathChoice::by(context, gateway, *place, route.is_sealed).is_some_and(|it| it.works(context));
        works && states[*place].standing.get(now) <= Standing::Slower
    };
    let delays = places().filter(is_good).filter_map(|it| Some((states[it].quality(|it| it.base_delay())?, it)));
    let current = places().filter(is_good).min_by_key(|place| states[*place].standing.get(now));
    let Some(((least, quickest), current)) = delays.min().zip(current) else { return };
    let is_as_quick = |first: &usize| {
        let delay = states[*first].quality(|quality| quality.base_delay());
        *first != current && delay.is_some_and(|it| states[current].quality(|quality| quality.is_matched_by(it, now)))
    };
    if states[current].quality(|quality| quality.is_beaten_by(least, now)) {
        info!("gateway: the path {:?} is quicker than {:?}", states[quickest].names, states[current].names);
        states[quickest].quality(|quality| quality.record_chosen(now));
        places().for_each(|place| states[place].standing.set_slower(place != quickest));
    } else if let Some(first) = places().find(is_good).filter(is_as_quick) {
        info!("gateway: the path {:?} is as quick as {:?} again", states[first].names, states[current].names);
        states[first].quality(|quality| quality.record_chosen(now));
        places().for_each(|place| states[place].standing.set_slower(false));
    } else if states[current].standing.get(now) == Standing::Slower {
        // The path that was chosen has failed, or is gone.
        places().for_each(|place| states[place].standing.set_slower(false));
    }
}
