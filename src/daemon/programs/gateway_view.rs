//! The gateway as the programs' service sees it: its routes and paths, and the names of realms.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::sync::watch;
use waybill_admin::paths::PathReport;
use waybill_config::gateway::{GatewayConfig, Route};
use waybill_dataplane::router::{LinkState, Router};
use waybill_dataplane::shared::handles::Realms;
use waybill_linux::clock;
use waybill_services::routing::RoutingCommand;
use waybill_services::service::ServiceClient;
use waybill_wire::path::RealmId;
use waybill_wire::port::PortId;

const STOPPING: &str = "the daemon is stopping";
/// How long the main thread may take to pass on what the control plane has found.
const PUBLISHING_TIME: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub struct User {
    pub id: u32,
    /// Root and the daemon's own user may ask about all traffic.
    pub is_admin: bool,
}

pub struct Snapshot {
    pub router: Arc<Router>,
    links: Vec<(PortId, LinkState)>,
    pub routing: Option<ServiceClient<RoutingCommand>>,
    /// Those that the configuration gives.
    pub names: Arc<HashMap<RealmId, String>>,
}

impl Snapshot {
    pub fn new(
        router: &Arc<Router>,
        links: Vec<(PortId, LinkState)>,
        routing: Option<ServiceClient<RoutingCommand>>,
        old: Option<&Self>,
    ) -> Self {
        let names = match old.filter(|old| Arc::ptr_eq(&old.router.config, &router.config)) {
            Some(old) => Arc::clone(&old.names),
            None => Arc::new(router.config.realm_names().into_iter().map(|(id, name)| (id, name.into())).collect()),
        };
        Self { router: Arc::clone(router), links, routing, names }
    }

    pub fn links(&self) -> impl Iterator<Item = (PortId, LinkState)> {
        self.links.iter().copied()
    }

    pub fn gateway(&self) -> Result<&GatewayConfig, String> {
        self.router.gateway.as_deref().ok_or_else(|| "this router has no gateway; add [gateway] to its file".into())
    }

    /// The source and destination of this host's own packets to an address.
    pub fn ends(&self, destination: IpAddr) -> [IpAddr; 2] {
        let own = self.router.gateway.iter().flat_map(|it| it.addresses.iter().chain(&it.serves)).map(|it| it.addr());
        let none = if destination.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        [own.chain([none]).find(|it| it.is_ipv4() == destination.is_ipv4()).unwrap_or(none), destination]
    }

    pub fn route_to(&self, destination: IpAddr) -> Option<&Route> {
        Some(self.router.gateway.as_ref()?.route_between(self.ends(destination))?.1)
    }

    /// The paths that packets to an address may take. Those that only pinned flows take come last.
    pub fn paths_to(&self, destination: IpAddr) -> Vec<KnownPath> {
        let Some((gateway, route)) = self.router.gateway.as_ref().zip(self.route_to(destination)) else {
            return Vec::new();
        };
        let link = |id| self.links().find(|(other, _)| *other == id).map(|(_, state)| state).unwrap_or_default();
        let known = |place: usize| {
            let (realms, report) =
                (gateway.paths[place].realms().collect(), self.router.path(place, clock::now(), link)?);
            Some(KnownPath { realms, report, is_in_use: false })
        };
        let mut paths: Vec<_> = route.all_paths().filter_map(known).collect();
        let usual = paths.iter_mut().take(route.paths.len()).enumerate().filter(|(_, it)| it.report.works());
        match &route.split {
            Some(split) => usual.for_each(|(at, it)| it.is_in_use = split.shares.get(at).is_some_and(|it| *it > 0.0)),
            None => usual.min_by_key(|(_, it)| it.report.rank).into_iter().for_each(|(_, it)| it.is_in_use = true),
        }
        paths
    }
}

pub struct KnownPath {
    pub realms: Realms,
    pub report: PathReport,
    pub is_in_use: bool,
}

#[derive(Clone)]
pub struct GatewayView(pub watch::Receiver<Option<Arc<Snapshot>>>);

impl GatewayView {
    /// It must not be kept across an `await`, or a stop would wait for it.
    pub fn now(&self) -> Result<Arc<Snapshot>, String> {
        self.0.borrow().clone().ok_or_else(|| STOPPING.into())
    }

    /// Says whether a snapshot has passed the test in time.
    pub async fn wait_for(&self, test: impl Fn(&Snapshot) -> bool) -> bool {
        let mut snapshots = self.0.clone();
        let passed = async { snapshots.wait_for(|it| it.as_deref().is_some_and(&test)).await.is_ok() };
        tokio::time::timeout(PUBLISHING_TIME, passed).await.unwrap_or(false)
    }

    /// `None` if the router has no control plane.
    pub async fn ask_routing<T: DeserializeOwned>(&self, command: RoutingCommand) -> Result<Option<T>, String> {
        let Some(reply) = self.now()?.routing.as_ref().map(|routing| routing.ask(command)) else { return Ok(None) };
        serde_json::from_value(reply.await.map_err(|_| STOPPING)??).map(Some).map_err(|error| error.to_string())
    }

    /// Each is the name that the realm has proved, or else the configuration's, or else the start of its ID.
    pub async fn names(&self, realms: &[RealmId]) -> Result<Vec<String>, String> {
        let proved: Vec<Option<String>> =
            self.ask_routing(RoutingCommand::Names(realms.into())).await?.unwrap_or_default();
        let (given, mut proved) = (Arc::clone(&self.now()?.names), proved.into_iter());
        let name = |realm| proved.next().flatten().or_else(|| given.get(realm).cloned());
        Ok(realms
            .iter()
            .zip(realms.iter().map(name))
            .map(|(id, name)| name.unwrap_or_else(|| format!("{id:.16}")))
            .collect())
    }
}
