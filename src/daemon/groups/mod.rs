//! Keeps the workers' guests and policies in step with the store and the kernel's interfaces.

mod accounts;
mod keys;
mod links;
mod requests;

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Interval, MissedTickBehavior};
use tracing::{info, warn};
use waybill_config::gateway::GatewayConfig;
use waybill_config::router::RouterConfig;
use waybill_dataplane::shared::guest_list::{Guest, GuestList, GuestMailbox};
use waybill_groups::classifier::Classifier;
use waybill_groups::policer::{LEASE, PolicerConfig};
use waybill_groups::policy_file;
use waybill_groups::settings::{GroupsConfig, GuestSpec};
use waybill_guard::Host;
use waybill_linux::guests::{GuestId, GuestSockets, MAX_GUESTS};
use waybill_linux::netlink::{Link, Netlink};
use waybill_linux::port_filter::GuestFilter;
use waybill_store::{Contents, Store};
use waybill_wire::rate::Rate;
use waybill_wire::text::printable;

use self::accounts::{Accounts, Members};
use self::links::Routes;
use super::gateway::warn_unless_forwarding;
use super::guard::Guard;
use super::ports::Ports;

struct AttachedGuest {
    id: GuestId,
    spec: GuestSpec,
    mailbox: Arc<GuestMailbox>,
    has_reused_address: bool,
    /// Its interface, or why it has none.
    link: Result<Link, String>,
}

#[derive(Default)]
struct Stored {
    value: Option<Vec<u8>>,
    classifier: Arc<Classifier>,
}

pub enum Event {
    Store,
    Tick,
    /// A command waits until what it has stored is in force.
    Sync(oneshot::Sender<()>),
}

pub struct Groups {
    store: Store,
    contents: watch::Receiver<Arc<Contents>>,
    config: Arc<RouterConfig>,
    netlink: Netlink,
    guest_sockets: Arc<GuestSockets>,
    /// It has a guest's interface from when that is first seen, even if it cannot be served.
    filter: GuestFilter,
    guests: BTreeMap<String, AttachedGuest>,
    /// The guest ID that was given out last. IDs go round, so that each is reused as late as possible.
    last_id: u8,
    /// Of the groups that have guests here.
    policies: HashMap<String, Stored>,
    /// Addresses whose guests have lately left, with their groups.
    released: Vec<(IpAddr, String, Instant)>,
    routes: Routes,
    accounts: Accounts,
    timer: Interval,
    syncs: (mpsc::Sender<oneshot::Sender<()>>, mpsc::Receiver<oneshot::Sender<()>>),
}

fn settings(config: &RouterConfig) -> &GroupsConfig {
    config.groups.as_ref().expect("a reload cannot take [groups] away")
}

impl Groups {
    pub fn start(store: &Store, ports: &mut Ports) -> Result<Self> {
        let (config, contents) = (Arc::clone(&ports.router().config), store.watch());
        let (guest_sockets, ends) =
            GuestSockets::open(config.pipeline.workers).context("cannot open the guests' port")?;
        ports.open_guests(ends);
        let is_by_kernel =
            |it: &&GatewayConfig| it.route_list.len() == it.handle_pools.len() && it.guest_prefixes.is_empty();
        if config.gateway.as_ref().filter(is_by_kernel).is_some() {
            warn_unless_forwarding(&settings(&config).network.iter().map(|(prefix, _)| prefix).collect::<Vec<_>>());
        }
        let (accounts, mut timer) = (Accounts::new(&settings(&config).host), tokio::time::interval(accounts::INTERVAL));
        timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut groups = Self {
            store: store.clone(),
            contents,
            filter: GuestFilter::new(&settings(&config).host),
            config,
            netlink: Netlink::open()?,
            guest_sockets,
            guests: BTreeMap::new(),
            last_id: u8::MAX,
            policies: HashMap::new(),
            released: Vec::new(),
            routes: Routes::default(),
            accounts,
            timer,
            syncs: mpsc::channel(1),
        };
        groups.sync(ports, true);
        Ok(groups)
    }

    pub async fn event(&mut self) -> Event {
        tokio::select! {
            Ok(()) = self.contents.changed() => Event::Store,
            Some(reply) = self.syncs.1.recv() => Event::Sync(reply),
            _ = self.timer.tick(), if !self.accounts.is_idle() => Event::Tick,
        }
    }

    pub fn handle(&mut self, event: Event, ports: &Ports) {
        match event {
            Event::Tick => self.exchange(false),
            Event::Store => self.sync(ports, false),
            Event::Sync(reply) => {
                self.sync(ports, false);
                let _ = reply.send(());
            }
        }
    }

    /// An interface is guarded from when it is first seen until its guest is removed, so also while it is absent.
    pub fn guard_interfaces(&self, guard: &mut Guard) {
        let is_guarded = |attached: &&AttachedGuest| {
            self.filter.has(&attached.spec.interface) || guard.guests().contains(&attached.spec.interface)
        };
        let guarded = self.guests.values().filter(is_guarded).map(|attached| &attached.spec.interface);
        // While etcd is away, the store may lack guests that are still there.
        let possibly_attached = (!self.store.status().connected).then(|| guard.guests()).into_iter().flatten();
        guard.set_guests(guarded.chain(possibly_attached).cloned().collect());
    }

    pub fn repair_routes(&mut self, host: &Host) -> bool {
        self.routes.repair(host, &mut self.netlink)
    }

    /// Stores the last counts.
    pub async fn stop(&mut self, ports: &Ports) {
        ports.workers.set_guest_list(&Arc::default());
        self.accounts.finish().await;
        self.exchange(true);
        self.accounts.finish().await;
    }

    fn exchange(&mut self, is_urgent: bool) {
        let mut members = Members::new();
        for (name, attached) in &self.guests {
            let book = &self.policies[&attached.spec.group].classifier;
            if book.spans_guests
                || !book.measures.is_empty()
                || !attached.mailbox.pending().report.account.counters.is_empty()
            {
                members
                    .entry(&attached.spec.group)
                    .or_insert((Vec::new(), book.spans_guests))
                    .0
                    .push((name, &attached.mailbox));
            }
        }
        self.accounts.exchange(&members, &self.store, is_urgent);
    }

    /// `may_have_new_links` if an interface or the configuration may have changed.
    pub fn sync(&mut self, ports: &Ports, may_have_new_links: bool) {
        let contents = self.contents.borrow_and_update().clone();
        let is_reloaded =
            !Arc::ptr_eq(&std::mem::replace(&mut self.config, Arc::clone(&ports.router().config)), &self.config);
        let prefix = keys::guests(&settings(&self.config).host);
        let stored =
            contents.under(&prefix).filter_map(|(name, value)| Some((name, keys::record::<GuestSpec>(value)?)));
        let wanted: BTreeMap<_, _> = stored.take(MAX_GUESTS).collect();
        let is_same = self
            .guests
            .iter()
            .map(|(name, attached)| (&name[..], &attached.spec))
            .eq(wanted.iter().map(|(name, spec)| (*name, spec)));
        if !is_same {
            self.detach_unwanted(&wanted, ports);
            self.admit(wanted);
        }
        let new_links = if may_have_new_links || !is_same { self.update_links() } else { None };
        if self.read_policies(&contents) || new_links.is_some() || !is_same || is_reloaded {
            self.exchange(false);
            self.publish(ports);
        }
        // Last of all, so that no worker has a guest's packet before it has the guest.
        new_links.into_iter().flatten().for_each(|name| self.attach_port(&name));
        if may_have_new_links || !is_same {
            let present = self
                .guests
                .values()
                .filter_map(|attached| Some((&attached.spec.addresses, attached.link.as_ref().ok()?.mtu)));
            let routes =
                present.flat_map(|(addresses, mtu)| addresses.iter().map(move |address| (*address, mtu))).collect();
            let device =
                ports.gateway_device().filter(|_| self.config.gateway.as_ref().is_some_and(|it| it.add_routes));
            self.routes.set(device, routes, may_have_new_links, &mut self.netlink);
        }
    }

    /// Detaches the guests that are no longer wanted. One whose group, interface or address has changed is attached
    /// anew.
    fn detach_unwanted(&mut self, wanted: &BTreeMap<&str, GuestSpec>, ports: &Ports) {
        let stays = |name: &str, old: &GuestSpec| {
            wanted.get(name).is_some_and(|new| GuestSpec { rate: old.rate, ..new.clone() } == *old)
        };
        let (kept, gone): (_, BTreeMap<_, _>) =
            std::mem::take(&mut self.guests).into_iter().partition(|(name, it)| stays(name, &it.spec));
        self.guests = kept;
        self.released.retain(|(.., since)| since.elapsed() < LEASE);
        if gone.is_empty() {
            return;
        }
        gone.values().for_each(|attached| self.guest_sockets.unplug(attached.id));
        self.publish(ports);
        for (name, AttachedGuest { spec, mailbox, .. }) in gone {
            self.accounts.retire(&name, &spec.group, &mailbox);
            self.released.extend(spec.addresses.iter().map(|address| (*address, spec.group.clone(), Instant::now())));
            if wanted.values().all(|other| other.interface != spec.interface) {
                let outcome =
                    links::release_interface(&spec.interface, self.filter.has(&spec.interface), &mut self.netlink);
                outcome.unwrap_or_else(|error| {
                    warn!(guest = %name, "guest {name}: cannot give {} back to the kernel: {error}", spec.interface)
                });
            }
            (!wanted.contains_key(&name[..])).then(|| info!(guest = %name, "guest {name}: removed"));
        }
        self.exchange(true);
    }

    fn admit(&mut self, wanted: BTreeMap<&str, GuestSpec>) {
        for (name, spec) in wanted {
            if let Some(attached) = self.guests.get_mut(name) {
                attached.spec = spec;
                continue;
            }
            let mut ids = (1..=MAX_GUESTS).map(|step| GuestId(self.last_id.wrapping_add(step as u8)));
            let Some(id) = ids.find(|id| self.guests.values().all(|attached| attached.id != *id)) else { return };
            let has_reused_address = self
                .released
                .iter()
                .any(|(address, group, _)| spec.addresses.contains(address) && *group != spec.group);
            self.last_id = id.0;
            self.guests.insert(
                name.into(),
                AttachedGuest { id, spec, mailbox: Arc::default(), has_reused_address, link: Err(String::new()) },
            );
        }
    }

    /// The guest, other than `name`, that has this interface or one of these addresses.
    fn conflicting_guest(&self, name: &str, spec: &GuestSpec, counts: impl Fn(&AttachedGuest) -> bool) -> Result<()> {
        for (other, attached) in self.guests.iter().filter(|(other, attached)| *other != name && counts(attached)) {
            let address = attached
                .spec
                .addresses
                .iter()
                .find(|address| spec.addresses.contains(address))
                .map(ToString::to_string);
            if let Some(taken) =
                address.or_else(|| (attached.spec.interface == spec.interface).then(|| spec.interface.clone()))
            {
                anyhow::bail!("the guest {other} has {taken} already; remove that one first");
            }
        }
        Ok(())
    }

    fn take_link(&mut self, name: &str, spec: &GuestSpec, link: Link) -> Result<Link> {
        spec.check(settings(&self.config))?;
        self.conflicting_guest(name, spec, |other| other.link.is_ok()).and_then(|()| links::check(&link))?;
        if !self.guests[name].link.as_ref().is_ok_and(|old| old.index == link.index) {
            links::bring_up(&link, &mut self.netlink)?;
        }
        Ok(link)
    }

    /// If any interface has come, gone or changed its MTU, it gives the guests whose interfaces are new.
    fn update_links(&mut self) -> Option<Vec<String>> {
        let mut new_links = None::<Vec<_>>;
        let find = |(name, AttachedGuest { spec, .. }): (&String, &AttachedGuest)| {
            (name.clone(), spec.clone(), links::find(&spec.interface, &self.config, &mut self.netlink))
        };
        let found: Vec<_> = self.guests.iter().map(find).collect();
        let seen = found.iter().filter(|(_, spec, link)| link.is_ok() || self.filter.has(&spec.interface));
        let seen = seen.map(|(_, spec, _)| spec.interface.clone()).collect();
        let filtered = links::filter(&mut self.filter, seen);
        for (name, spec, link) in found {
            let link = match &filtered {
                Err(error) if link.is_ok() && !self.filter.has(&spec.interface) => Err(error.to_string()),
                _ => link.and_then(|link| self.take_link(&name, &spec, link)).map_err(|error| format!("{error:#}")),
            };
            let attached = self.guests.get_mut(&name)?;
            let old = attached.link.as_ref().ok().map(|link| (link.index, link.mtu));
            let is_new = link.as_ref().is_ok_and(|link| old.is_none_or(|(index, _)| index != link.index));
            if let Err(problem) = &link {
                (attached.link.as_ref().err() != Some(problem))
                    .then(|| warn!(guest = %name, "guest {name}: {problem}"));
            }
            if link.is_err() || is_new {
                self.guest_sockets.unplug(attached.id);
            }
            if old != link.as_ref().ok().map(|link| (link.index, link.mtu)) {
                new_links.get_or_insert_default().extend(is_new.then_some(name));
            }
            attached.link = link;
        }
        new_links
    }

    fn attach_port(&mut self, name: &str) {
        let Some(AttachedGuest { id, spec, link: place @ Ok(_), .. }) = self.guests.get_mut(name) else { return };
        match place.as_ref().map_or(Ok(()), |link| self.guest_sockets.plug(*id, link.index)) {
            Ok(()) => info!(guest = %name, "guest {name}: on {}, in group {}", spec.interface, printable(&spec.group)),
            Err(error) => {
                let problem = format!("cannot open {}: {error}; this needs CAP_NET_RAW", spec.interface);
                warn!(guest = %name, "guest {name}: {problem}");
                *place = Err(problem);
            }
        }
    }

    /// Says whether any has changed. One that cannot be read leaves the last in force.
    fn read_policies(&mut self, contents: &Contents) -> bool {
        let mut has_changed = false;
        self.policies.retain(|group, _| self.guests.values().any(|attached| attached.spec.group == *group));
        for group in self.guests.values().map(|attached| &attached.spec.group) {
            let (stored, value) = (self.policies.entry(group.clone()).or_default(), contents.get(&keys::policy(group)));
            if stored.value.as_deref() == value {
                continue;
            }
            stored.value = value.map(Vec::from);
            let text = value.map_or(Some(""), keys::text).context("it is in a newer format");
            match text.and_then(|text| Ok(policy_file::parse(Path::new("its text"), text)?)) {
                Ok(policy) => (stored.classifier, has_changed) = (Arc::new(Classifier::new(policy)), true),
                Err(error) => warn!(%group, "group {}: the stored policy is not used: {error}", printable(group)),
            }
        }
        has_changed
    }

    /// Returns once every worker has them.
    fn publish(&self, ports: &Ports) {
        let GroupsConfig { network, guest_rate, max_flows, .. } = settings(&self.config);
        let guest = |AttachedGuest { id, spec, mailbox, has_reused_address, link, .. }: &AttachedGuest| Guest {
            id: *id,
            terms: PolicerConfig {
                group: spec.group[..].into(),
                addresses: spec.addresses.clone(),
                capacity: spec.rate.map_or(*guest_rate, Rate),
                max_flows: *max_flows,
                network: Arc::clone(network),
                classifier: Arc::clone(&self.policies[&spec.group].classifier),
            },
            link: link.as_ref().ok().map(|link| (link.index, link.mtu)),
            has_reused_address: *has_reused_address,
            mailbox: Arc::clone(mailbox),
        };
        ports.workers.set_guest_list(&Arc::new(GuestList::new(self.guests.values().map(guest).collect())));
    }
}
