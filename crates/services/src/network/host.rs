//! Watches the host's own addresses, and the routes that it may announce.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tokio::time::sleep_until;
use tracing::warn;
use waybill_linux::netlink::{InterfaceIndex, KernelRoute, Netlink, RoutingWatch, Table};
use waybill_network::sync::reports::MAX_ROUTES;
use waybill_wire::address::covers;
use waybill_wire::ip;

/// A routing daemon changes many routes at once.
const SETTLE: Duration = Duration::from_millis(30);
/// After a look it waits this many times as long as the look took.
const REST_FACTOR: u32 = 4;

#[derive(Clone, Default, PartialEq)]
pub struct Interest {
    /// The site's `announces`.
    pub allowed: Vec<IpNet>,
    pub except: Vec<IpNet>,
    pub gateway: Option<InterfaceIndex>,
}

impl Interest {
    /// Routes into the gateway are other sites', however the host has learned them.
    fn takes(&self, route: &KernelRoute) -> bool {
        route.table == Table::MAIN
            && covers(&self.allowed, route.prefix)
            && !covers(&self.except, route.prefix)
            && !route.kind.hops().is_empty()
            && route.kind.interfaces().all(|interface| Some(interface) != self.gateway)
    }
}

pub struct Host {
    pub addresses: BTreeSet<IpAddr>,
    /// The widest first. One that lies in another counts too, since a third site may have a prefix between the two.
    pub routes: Vec<IpNet>,
    /// How many routes there was no room for.
    pub left_out: usize,
    interest: Interest,
    watch: RoutingWatch,
    netlink: Netlink,
    due: Option<Instant>,
    rests_until: Instant,
}

impl Host {
    pub fn open() -> io::Result<Self> {
        let (watch, netlink, now) = (RoutingWatch::open()?, Netlink::open()?, Instant::now());
        let (addresses, routes, interest) = Default::default();
        Ok(Self { addresses, routes, left_out: 0, interest, watch, netlink, due: Some(now), rests_until: now })
    }

    pub fn set_interest(&mut self, interest: Interest) {
        if self.interest != interest {
            self.interest = interest;
            self.look();
        }
    }

    /// Returns when it is time for [`Self::look`].
    pub async fn changed(&mut self) {
        if self.due.is_none() {
            self.watch
                .changed(|route| route.table == Table::MAIN && covers(&self.interest.allowed, route.prefix))
                .await;
            self.due = Some((Instant::now() + SETTLE).max(self.rests_until));
        }
        sleep_until(self.due.unwrap_or(self.rests_until).into()).await;
    }

    /// Says whether the addresses have changed.
    pub fn look(&mut self) -> bool {
        let (start, before) = (Instant::now(), self.addresses.clone());
        self.due = self.read().err().map(|error| {
            warn!("network: cannot read the host's addresses and routes: {error}");
            start + Duration::from_secs(1)
        });
        self.rests_until = Instant::now() + start.elapsed() * REST_FACTOR;
        self.addresses != before
    }

    fn read(&mut self) -> io::Result<()> {
        let outside = self.netlink.addresses()?.into_iter().filter(|it| Some(it.interface) != self.interest.gateway);
        self.addresses =
            outside.map(|it| it.address.addr()).filter(|it| ip::is_routable(*it) && !it.is_loopback()).collect();
        let mut routes = BTreeSet::new();
        if !self.interest.allowed.is_empty() {
            let key = |route: KernelRoute| (route.prefix.prefix_len(), route.prefix);
            self.netlink.each_route(|route| routes.extend(self.interest.takes(&route).then(|| key(route))))?;
        }
        self.left_out = routes.len().saturating_sub(MAX_ROUTES);
        self.routes = routes.into_iter().take(MAX_ROUTES).map(|(_, prefix)| prefix).collect();
        Ok(())
    }
}
