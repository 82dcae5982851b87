//! The reservations of a route that is split. Each of its paths has one, for its share of the route's rate.

use waybill_config::route_plan::{RoutePlan, RouteService};
use waybill_config::router::RouterConfig;
use waybill_dataplane::shared::control_state::FoundPath;
use waybill_wire::path::RealmId;
use waybill_wire::rate::Rate;
use waybill_wire::time::UnixTime;

use super::Reservations;
use super::own_reservation::{OwnReservation, Plan};

const fn rate(route: &RoutePlan) -> Option<Rate> {
    if let RouteService::Split { rate, .. } = route.service { rate } else { None }
}

/// Whether the file still has the plan's route. Its next split then decides whether the path stays.
pub fn is_wanted(router: &RouterConfig, plan: &Plan) -> bool {
    let mut routes = router.gateway.iter().flat_map(|gateway| &gateway.plans);
    routes.any(|route| route.prefixes == plan.prefixes && rate(route).is_some())
}

fn is_for(own: &OwnReservation, route: &RoutePlan) -> bool {
    own.plan.is_for_split() && own.plan.prefixes == route.prefixes && !own.has_ended(UnixTime(0))
}

impl Reservations {
    /// Reserves on these paths by their shares, and ends the route's reservations on any others.
    pub fn set_split(&self, route: &RoutePlan, paths: impl Iterator<Item = (Vec<RealmId>, f64)>) {
        let plan = |(path, share): (_, f64)| {
            let whole = Plan::for_route(route, rate(route)?)?;
            let rate = Rate((whole.rate.0 as f64 * share).round() as u64).max(Rate::MIN);
            Some(Plan { rate, avoid: Vec::new(), path, is_pinned: true, ..whole })
        };
        let (state, mut wanted) = (&mut *self.state.borrow_mut(), Vec::from_iter(paths.filter_map(plan)));
        for own in state.own.values_mut().filter(|own| is_for(own, route)) {
            let same = wanted.iter().position(|plan| plan.path == own.plan.path);
            own.change(same.map(|place| wanted.remove(place)));
        }
        wanted.into_iter().for_each(|plan| _ = state.add(plan));
    }

    /// One of the route's paths with its reservation's consent, while that is in force.
    pub fn split_path(&self, route: &RoutePlan, path: &[RealmId]) -> Option<FoundPath> {
        let state = rate(route).map(|_| self.state.borrow())?;
        let own = state.own.values().find(|own| own.plan.path == path && is_for(own, route))?;
        own.current.as_ref().map(|granted| granted.found.clone())
    }
}
