//! Keeps the guard in step with the router and the host's routes, and puts back what other programs remove of it.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use ipnet::IpNet;
use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};
use waybill_admin::guard::{GuardState, GuardStatus};
use waybill_dataplane::router::Router;
use waybill_dataplane::shared::control_state::FoundRoutes;
use waybill_guard::{
    Device, GatewayPlan, Host, Installation, InterfaceRoles, Interfaces, Joined, Plan, Record, RouteFilter,
};
use waybill_linux::netlink::{Notice, RoutingWatch};
use waybill_linux::nftables::RulesetWatch;
use waybill_rbf::rule_sender::SuppliedRule;

use super::or_never;

/// A flush removes routes one by one, and is then repaired and logged as one event.
const SETTLE: Duration = Duration::from_millis(20);
/// After a check it waits this many times as long as the check took, so that it never uses more than a fifth of a core.
const REST_FACTOR: u32 = 4;
/// The longest rest, and the time before a refused change is tried again.
const RETRY: Duration = Duration::from_secs(1);
/// A repair is logged only if none of its kind was needed for this long.
const QUIET: Duration = Duration::from_secs(60);

/// How long after a start the addresses of names stay guarded without being looked up again: a rule's usual lease.
const FOUND_EARLIER_LIFETIME: Duration = Duration::from_secs(600);

pub struct Guard {
    plan: Plan,
    record: Record,
    /// A router that has never had anything to guard needs no privilege, and has none of this.
    kernel: Option<KernelState>,
    device: Option<Device>,
    own_udp_ports: BTreeSet<u16>,
    is_lifted: bool,
    failure: Option<String>,
    problems: Vec<String>,
    has_warned_of_record: bool,
    repairs: u64,
    last_repairs: HashMap<&'static str, Instant>,
    due: Option<Instant>,
    rests_until: Instant,
    forgets_found_at: Option<Instant>,
}

struct KernelState {
    installation: Installation,
    filter: RouteFilter,
    routing_watch: RoutingWatch,
    /// From the first table on.
    ruleset_watch: Option<RulesetWatch>,
    /// Any notice of a change to the table since it was last written.
    table_notice: Option<Notice>,
}

impl Guard {
    /// It changes nothing yet, so a guard that stands stays as it is until [`Self::reconfigure`].
    pub fn new(config: &Path) -> Self {
        let mut record = Record::of(config);
        let plan = record.read().inspect_err(|error| warn!("guard: {error:#}")).ok().flatten().unwrap_or_default();
        Self {
            plan,
            record,
            kernel: None,
            device: None,
            own_udp_ports: BTreeSet::new(),
            is_lifted: false,
            failure: None,
            problems: Vec::new(),
            has_warned_of_record: false,
            repairs: 0,
            last_repairs: HashMap::new(),
            due: None,
            rests_until: Instant::now(),
            forgets_found_at: None,
        }
    }

    /// For a start or a reload. If it fails, the old plan stays.
    pub fn reconfigure(&mut self, router: &Router) -> Result<()> {
        let mut plan = Plan::of(&router.config);
        plan.inherit(&self.plan, router.config.groups.is_some());
        if plan.name().is_none() && self.plan.name().is_none() {
            return Ok(());
        }
        if let Some(gateway) = &mut plan.gateway {
            join(gateway, &router.control_state.findings);
            set_found(gateway, &router.tables.book().gateway_rules.found_addresses());
        }
        let is_first = self.kernel.is_none();
        let kernel =
            self.kernel.take().map_or_else(KernelState::open, Ok).map_err(|error| waybill_guard::explain(&error))?;
        let installation = &mut self.kernel.insert(kernel).installation;
        let mut host = Host::default();
        // A transit router may have a million routes, and none of them matters.
        if plan.gateway.is_some() || self.plan.gateway.is_some() {
            let filter = plan.gateway.as_ref().map(|gateway| RouteFilter::new(gateway, None)).unwrap_or_default();
            host = Host::read(&mut installation.netlink, &filter).context("guard: cannot read the host's routes")?;
        }
        if let Some(gateway) = &mut plan.gateway {
            (gateway.sides, gateway.own_udp_ports) =
                (InterfaceRoles::detect(gateway, &host), self.own_udp_ports.clone());
            gateway.copy_underlay_routes(&host);
        }
        if is_first {
            installation.adopt(&plan, self.plan.name(), &host);
            plan.gateway
                .iter_mut()
                .for_each(|gateway| gateway.keep_resolved_destinations(&host, self.plan.gateway.as_ref()));
            self.forgets_found_at = Some(Instant::now() + FOUND_EARLIER_LIFETIME);
        }
        let was_lifted = std::mem::take(&mut self.is_lifted);
        let old = std::mem::replace(&mut self.plan, plan);
        if let Err(error) = self.install() {
            (self.plan, self.is_lifted) = (old, was_lifted);
            // A guard that an earlier process left must stay as it is, and one of our own is repaired.
            self.kernel.take_if(|_| is_first);
            self.schedule(Duration::ZERO);
            return Err(error);
        }
        self.note_problems(&host);
        Ok(())
    }

    fn is_closed(&self) -> bool {
        self.plan.is_enabled && !self.is_lifted
    }

    fn install(&mut self) -> Result<()> {
        let is_closed = self.is_closed();
        let Some(kernel) = &mut self.kernel else { return Ok(()) };
        if is_closed && self.plan.name().is_some() && kernel.ruleset_watch.is_none() {
            kernel.ruleset_watch =
                Some(kernel.installation.nftables.watch().map_err(|error| waybill_guard::explain(&error))?);
        }
        let (gateway, device) = (self.plan.gateway.as_ref(), self.device.map(|device| device.index));
        kernel.filter = gateway.map(|gateway| RouteFilter::new(gateway, device)).unwrap_or_default();
        kernel.installation.change_to(&self.plan, self.device, is_closed)?;
        // Only what was learned at run time needs the record, so without any a read-only directory is no cause for a
        // warning.
        let has_learned = !self.plan.guests.is_empty() || gateway.is_some_and(|gateway| gateway.joined.is_some());
        if let Err(error) = self.record.write(&self.plan)
            && has_learned
            && !std::mem::replace(&mut self.has_warned_of_record, true)
        {
            warn!("guard: {error:#}; at the next boot it will know only what the configuration says");
        }
        Ok(())
    }

    /// A change that the kernel refuses stays in the plan, and is tried again.
    fn edit(&mut self, edit: impl FnOnce(&mut Plan)) -> Result<()> {
        let old = self.plan.clone();
        edit(&mut self.plan);
        if self.plan == old { Ok(()) } else { self.install_or_retry() }
    }

    fn install_or_retry(&mut self) -> Result<()> {
        self.install().inspect_err(|error| self.fail(error))
    }

    fn fail(&mut self, error: &anyhow::Error) {
        let failure = format!("{error:#}");
        if self.failure.as_ref() != Some(&failure) {
            warn!("{failure}");
        }
        (self.failure, self.rests_until) = (Some(failure), Instant::now() + RETRY);
        self.schedule(RETRY);
    }

    pub fn set_device(&mut self, device: Option<Device>) {
        if std::mem::replace(&mut self.device, device) != device {
            let _ = self.install_or_retry();
        }
    }

    pub fn set_own_udp_ports(&mut self, ports: BTreeSet<u16>) {
        if ports != self.own_udp_ports {
            let _ =
                self.edit(|plan| plan.gateway.iter_mut().for_each(|gateway| gateway.own_udp_ports.clone_from(&ports)));
            self.own_udp_ports = ports;
        }
    }

    pub fn set_findings(&mut self, findings: &FoundRoutes) {
        let _ = self.edit(|plan| plan.gateway.iter_mut().for_each(|gateway| join(gateway, findings)));
    }

    pub fn guests(&self) -> &Interfaces {
        &self.plan.guests
    }

    pub fn set_guests(&mut self, guests: Interfaces) {
        if guests != self.plan.guests {
            let _ = self.edit(|plan| plan.guests = guests);
        }
    }

    /// If it fails, the old plan stays.
    pub fn add_rule(&mut self, given: &SuppliedRule) -> Result<()> {
        let old = self.plan.clone();
        self.edit(|plan| plan.gateway.iter_mut().flat_map(|it| &mut it.rules).for_each(|rules| rules.add(given)))
            .inspect_err(|_| self.plan = old)
    }

    pub fn set_found(&mut self, addresses: &[IpAddr]) -> Result<()> {
        self.edit(|plan| plan.gateway.iter_mut().for_each(|gateway| set_found(gateway, addresses)))
    }

    /// Until it is put up again, or the next reload.
    pub fn set_lifted(&mut self, is_lifted: bool) -> Result<()> {
        if std::mem::replace(&mut self.is_lifted, is_lifted) != is_lifted && self.plan.is_enabled {
            warn!("guard: {}", if is_lifted { "lifted, until `waybill guard up` or a reload" } else { "up again" });
        }
        self.install_or_retry()
    }

    pub fn check_soon(&mut self) {
        self.schedule(Duration::ZERO);
    }

    fn schedule(&mut self, delay: Duration) {
        let due = (Instant::now() + delay).max(self.rests_until);
        self.due = Some(self.due.map_or(due, |other| other.min(due)));
    }

    /// Returns when it is time for [`Self::check`].
    pub async fn check_is_due(&mut self) {
        loop {
            let Some(kernel) = &mut self.kernel else { return std::future::pending().await };
            let table = kernel.ruleset_watch.as_ref().zip(kernel.installation.table_name());
            let routes =
                self.plan.gateway.is_some().then(|| kernel.routing_watch.changed(|it| kernel.filter.takes(it)));
            let delay = tokio::select! {
                biased;
                () = or_never(self.due.or(self.forgets_found_at).map(sleep_until)) => return,
                notice = or_never(table.map(|(watch, table)| watch.changed(table))) => {
                    kernel.table_notice = kernel.table_notice.max(Some(notice));
                    Duration::ZERO
                }
                () = or_never(routes) => SETTLE,
            };
            self.schedule(delay);
        }
    }

    /// Puts back what is missing of the guard. `others` does so for the gateway, and names what it put back.
    pub fn check(&mut self, others: impl FnOnce(&Host) -> Vec<&'static str>) {
        let (start, mut repaired) = (Instant::now(), Vec::new());
        self.due = None;
        if self.forgets_found_at.take_if(|time| *time <= start).is_some() {
            self.plan.gateway.iter_mut().flat_map(|it| &mut it.rules).for_each(|rules| rules.found_earlier.clear());
        }
        match self.repair(&mut repaired) {
            Ok(host) => {
                repaired.extend(others(&host));
                self.note_problems(&host);
                self.failure.take().into_iter().for_each(|_| info!("guard: the kernel has taken it now"));
                self.rests_until = Instant::now() + (start.elapsed() * REST_FACTOR).clamp(SETTLE, RETRY);
            }
            Err(error) => self.fail(&error),
        }
        self.repairs += u64::from(!repaired.is_empty());
        repaired.retain(|kind| self.last_repairs.insert(kind, start).is_none_or(|last| start - last > QUIET));
        if !repaired.is_empty() {
            warn!("put back what another program had removed or changed: {}", repaired.join(", "));
        }
    }

    fn repair(&mut self, repaired: &mut Vec<&'static str>) -> Result<Host> {
        let mut host = Host::default();
        let Some(KernelState { installation, filter, table_notice, .. }) = &mut self.kernel else { return Ok(host) };
        if table_notice.is_some() {
            installation.rewrite_table()?;
            repaired.extend((table_notice.take() == Some(Notice::Changed)).then_some("the guard's nftables table"));
        }
        if let Some(gateway) = &mut self.plan.gateway {
            host = Host::read(&mut installation.netlink, filter).context("guard: cannot read the host's routes")?;
            gateway.sides = gateway.sides.updated(gateway, &host);
            gateway.copy_underlay_routes(&host);
            let missing =
                installation.compare(&self.plan, &host).into_iter().zip(["the guard's routes", "policy rules"]);
            repaired.extend(missing.filter(|(count, _)| *count > 0).map(|(_, kind)| kind));
        }
        self.install().map(|()| host)
    }

    fn note_problems(&mut self, host: &Host) {
        let gateway = self.plan.gateway.as_ref().filter(|_| self.is_closed());
        let problems = gateway.map(|gateway| waybill_guard::problems(gateway, host)).unwrap_or_default();
        problems.iter().filter(|it| !self.problems.contains(it)).for_each(|problem| warn!("guard: {problem}"));
        self.problems = problems;
    }

    /// `None` if the router has nothing to guard.
    pub fn status(&mut self) -> Option<GuardStatus> {
        let installation = &mut self.kernel.as_mut().filter(|_| self.plan.name().is_some())?.installation;
        let state = match &self.failure {
            _ if !self.plan.is_enabled => GuardState::Disabled,
            Some(_) => GuardState::Failing,
            None if self.is_lifted => GuardState::Lifted,
            None => GuardState::Up,
        };
        let gateway = self.plan.gateway.iter();
        Some(GuardStatus {
            state,
            table: installation.table_name().unwrap_or_default().into(),
            inside: gateway.clone().flat_map(|it| it.inside.union(&it.sides.inside)).cloned().collect(),
            except: gateway.clone().flat_map(|it| &it.except).map(IpNet::to_string).collect(),
            shared: gateway.flat_map(|it| &it.sides.shared).cloned().collect(),
            stopped: installation.counts().clone().into_iter().filter(|(_, count)| *count > 0).collect(),
            repairs: self.repairs,
            problems: self.failure.iter().chain(&self.problems).cloned().collect(),
        })
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        // Another program may be given these ports.
        self.set_own_udp_ports(BTreeSet::new());
        let is_closed = self.is_closed();
        let Some(KernelState { installation, .. }) = &mut self.kernel else { return };
        if !is_closed {
            let _ = installation.change_to(&Plan::default(), None, false);
        } else if installation.table_name().is_some() {
            info!("guard: it stays up; `waybill guard down` lifts it");
        }
    }
}

impl KernelState {
    fn open() -> std::io::Result<Self> {
        // Watching starts first, so that no change falls between the first look and the first notice.
        let routing_watch = RoutingWatch::open()?;
        let (installation, filter) = (Installation::open()?, RouteFilter::default());
        Ok(Self { installation, filter, routing_watch, ruleset_watch: None, table_notice: None })
    }
}

/// Adds a joined host's addresses. Until its realm has answered, it keeps those that it was last given.
fn join(gateway: &mut GatewayPlan, findings: &FoundRoutes) {
    if let Some(joined) = gateway.joined.as_mut().filter(|_| !findings.addresses.is_empty()) {
        let addresses = findings.addresses.iter().map(IpNet::addr).collect();
        *joined = Joined { addresses, routed: findings.reach.iter().copied().collect() };
    }
}

fn set_found(gateway: &mut GatewayPlan, addresses: &[IpAddr]) {
    gateway.rules.iter_mut().for_each(|rules| rules.found = addresses.iter().copied().map(IpNet::from).collect());
}
