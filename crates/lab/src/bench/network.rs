//! How a network scales: real daemons around one hub, and thousands of sync nodes on a simulated clock.

use std::fs;
use std::net::Ipv4Addr;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ipnet::IpNet;
use serde::Serialize;
use serde_json::Value;
use waybill_config::lab::files::interface_towards;
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::netlink::Existing;
use waybill_network::description::SiteId;
use waybill_network::records::signing;
use waybill_network::simulation::{Simulation, hub_description};
use waybill_network::sync::reports::Progress;

use super::cpus::process_time;
use super::memory::resident_bytes;
use crate::links::veth::connect;
use crate::node::{Node, output, own_program};
use crate::{TIMEOUT, wait_for};

/// The endpoint of the first site of [`hub_description`]. The other sites have the addresses after it.
const HUB: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
/// The address that it is given.
pub(super) const HUB_INSIDE: Ipv4Addr = Ipv4Addr::new(100, 88, 0, 1);
const SITES_PER_SIMULATED_HUB: usize = 250;
const SIMULATED_LIMIT: Duration = Duration::from_secs(120);

#[derive(Serialize)]
pub struct Lab {
    pub sites: usize,
    /// To invite, join and start all of them, one after another, until each has a link to the hub.
    pub join_seconds: f64,
    /// From the start of the command until every site has reported that the change is in force.
    pub apply_seconds: f64,
    pub revoke_seconds: f64,
    pub hub_idle_percent_of_a_core: f64,
    pub hub_resident_bytes: u64,
    pub site_resident_bytes: u64,
}

/// Its times are simulated, and count no time for computing.
#[derive(Serialize)]
pub struct Simulated {
    pub sites: usize,
    pub hubs: usize,
    pub loss_percent: f64,
    /// Until every site has the change, and until the first site has every site's report of that.
    pub apply_seconds: [f64; 2],
    pub revoke_seconds: [f64; 2],
    /// What the busiest site sends.
    pub apply_bytes: u64,
    pub idle_bytes_per_second: u64,
}

fn network(node: &Node, arguments: &[&str]) -> Result<Value> {
    let mut command = Command::new(own_program());
    command.current_dir(&node.directory).args(["network", "--json"]).args(arguments);
    Ok(serde_json::from_str(&output(node, &mut command)?)?)
}

/// Gives the seconds until the command has run and its change is in force everywhere.
fn spread(hub: &Node, arguments: &[&str]) -> Result<f64> {
    let start = Instant::now();
    network(hub, arguments)?;
    network(hub, &["status", "--wait", "120"]).map(|_| start.elapsed().as_secs_f64())
}

fn attach(hub: &Node, name: &str, address: Ipv4Addr) -> Result<Node> {
    let site = Node::create(name)?;
    connect([hub, &site], DEFAULT_MTU, 1)?;
    for ([own, other], [near, far]) in [([hub, &site], [HUB, address]), ([&site, hub], [address, HUB])] {
        let mut netlink = own.netlink()?;
        let link = netlink.existing_link(&interface_towards(&other.name))?.index;
        netlink.add_address(link, IpNet::V4(near.into()))?;
        netlink.add_route(link, IpNet::V4(far.into()), DEFAULT_MTU, Existing::Fail)?;
    }
    Ok(site)
}

/// A network whose sites are all daemons, with every default.
pub(super) struct Star {
    pub hub: Node,
    pub others: Vec<Node>,
    pub id: String,
    join_seconds: f64,
}

impl Star {
    /// The others may open this service to the hub.
    pub fn start(sites: usize, service: &str) -> Result<Self> {
        let hub = Node::create(&format!("n{sites}-0"))?;
        let address = |at: usize| Ipv4Addr::from_bits(HUB.to_bits() + at as u32);
        let others =
            (1..sites).map(|at| attach(&hub, &format!("n{sites}-{at}"), address(at))).collect::<Result<Vec<_>>>()?;
        fs::write(hub.directory.join("lab.toml"), hub_description(sites, 1, service))?;
        let made = network(&hub, &["create", "lab.toml", "--site", "s0", "--out", "."])?;
        hub.await_daemon(&mut hub.start_daemon()?, |_| true)?;
        let start = Instant::now();
        for (site, at) in others.iter().zip(1..) {
            let invitation = network(&hub, &["invite", &format!("s{at}")])?;
            network(site, &["join", invitation["token"].as_str().context("there is no token")?, "--out", "."])?;
            site.await_daemon(&mut site.start_daemon()?, |_| true)?;
        }
        let links =
            || anyhow::Ok(hub.status()?.ports.iter().filter(|it| it.peer.is_some() && it.up && !it.silent).count());
        wait_for("the hub to hear every site", TIMEOUT, || Ok((links()? >= others.len()).then_some(())))?;
        let id = made["network_id"].as_str().unwrap_or_default().into();
        Ok(Self { hub, others, id, join_seconds: start.elapsed().as_secs_f64() })
    }
}

/// Call it inside a sandbox.
pub fn measure(sites: usize, idle: Duration) -> Result<Lab> {
    let Star { hub, others, join_seconds, .. } = Star::start(sites, "tcp/80")?;
    fs::write(hub.directory.join("lab.toml"), hub_description(sites, 1, "icmp"))?;
    let apply_seconds = spread(&hub, &["apply", "lab.toml"])?;
    // The change has allowed this.
    let last = others.last().context("there is only the hub")?;
    output(last, Command::new("ping").args(["-c1", "-i0.1", "-w30", &HUB_INSIDE.to_string()]))?;
    let (start, before) = (Instant::now(), process_time(hub.pid()?)?);
    std::thread::sleep(idle);
    let idle = process_time(hub.pid()?)?.saturating_sub(before).div_duration_f64(start.elapsed());
    let resident = |node: &Node| resident_bytes(&node.pid()?.to_string());
    let (hub_resident_bytes, site_resident_bytes) = (resident(&hub)?, resident(last)?);
    let revoke_seconds = spread(&hub, &["revoke", "s1"])?;
    others.iter().chain([&hub]).try_for_each(Node::stop_daemon)?;
    let hub_idle_percent_of_a_core = idle * 100.0;
    Ok(Lab {
        sites,
        join_seconds,
        apply_seconds,
        revoke_seconds,
        hub_idle_percent_of_a_core,
        hub_resident_bytes,
        site_resident_bytes,
    })
}

fn has_all_reports(simulation: &Simulation) -> bool {
    simulation.nodes().next().is_some_and(|first| {
        let (records, progress) = (first.records(), Progress::of(first.records()));
        let mut members = records.description().ids().filter(|site| records.member(*site).key.is_some());
        members.all(|site| first.reports.of(records, site).is_some_and(|it| it.state.progress == progress))
    })
}

fn settle(simulation: &mut Simulation) -> Result<[f64; 2]> {
    let spread = simulation.run_until(SIMULATED_LIMIT, |it| it.agrees_with(0)).context("a change has not spread")?;
    let rest = simulation.run_until(SIMULATED_LIMIT, has_all_reports).context("some sites have not reported")?;
    Ok([spread, spread + rest].map(|time| time.as_secs_f64()))
}

/// The most that any site has sent since the last call.
fn most_sent(simulation: &mut Simulation) -> u64 {
    simulation.sites.iter_mut().map(|site| std::mem::take(&mut site.bytes_sent)).max().unwrap_or(0)
}

pub fn simulate(sites: usize, loss: f64) -> Result<Simulated> {
    const IDLE: Duration = Duration::from_secs(8);
    let hubs = sites.div_ceil(SITES_PER_SIMULATED_HUB);
    let mut simulation = Simulation::new(&hub_description(sites, hubs, "tcp/80"), sites, 1)?;
    simulation.loss = loss;
    settle(&mut simulation)?;
    simulation.run_until(IDLE, |_| false);
    most_sent(&mut simulation);
    simulation.run_until(IDLE, |_| false);
    let idle_bytes_per_second = most_sent(&mut simulation) / IDLE.as_secs();
    simulation.apply(0, &hub_description(sites, hubs, "icmp"))?;
    let (apply_seconds, apply_bytes) = (settle(&mut simulation)?, most_sent(&mut simulation));
    let records = simulation.nodes().next().context("there is no site")?.records();
    let record = signing::revocation(records, SiteId(sites - 1), &simulation.signing_key);
    simulation.at(0, |node, verifier, _| node.add_record(&record, verifier).ok()).flatten().context("it is refused")?;
    let revoke_seconds = settle(&mut simulation)?;
    Ok(Simulated {
        sites,
        hubs,
        loss_percent: loss * 100.0,
        apply_seconds,
        revoke_seconds,
        apply_bytes,
        idle_bytes_per_second,
    })
}
