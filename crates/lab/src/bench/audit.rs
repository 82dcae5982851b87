//! What audit records cost a site that receives many flows, how many new flows they hold, and what a flood does to them.

use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::Value;
use waybill_admin::request::Request;
use waybill_audit::verify::report::Report;
use waybill_audit::verify::{Anchor, verify};
use waybill_network::records::authority::NetworkId;

use super::cpus::process_time;
use super::network::{HUB_INSIDE, Star};
use super::tunnel::median;
use crate::node::{Node, output, own_program};

pub const LIVE_FLOWS: u64 = 10_000;
pub const NEW_FLOWS_PER_SECOND: u64 = 20_000;
const HONEST_INTERVAL: Duration = Duration::from_millis(5);
/// The least that there can be, so that the flood fills it several times over.
const FLOODED_SIZE: &str = "8MB";
const PORTS: u64 = 60_000;
const PAYLOAD: [u8; 200] = [0; _];

/// Each pair is without records and then with them, as medians over the turns.
#[derive(Serialize)]
pub struct Audit {
    pub packets_per_second: [f64; 2],
    /// The receiving daemon's whole process.
    pub cpu_ns_per_packet: [f64; 2],
    /// Those that were sent, and those in the evidence.
    pub new_flows: [u64; 2],
    pub flood_flows_per_second: f64,
    /// Those that were sent during the flood, those that arrived, and those in the evidence after it.
    pub honest_flows: [u64; 3],
    pub flood_flows_kept: u64,
}

/// Sends one datagram after another, each in the flow that `flow` gives for its number. Gives how many it has sent.
fn send(node: &Node, per_second: Option<u64>, time: Duration, flow: impl Fn(u64) -> u64) -> Result<u64> {
    let (start, mut sockets, mut sent) = (Instant::now(), Vec::new(), 0);
    while start.elapsed() < time {
        if per_second.is_some_and(|rate| sent as f64 >= rate as f64 * start.elapsed().as_secs_f64()) {
            std::thread::sleep(Duration::from_micros(200));
            continue;
        }
        let (place, port) = ((flow(sent) / PORTS) as usize, 1024 + (flow(sent) % PORTS) as u16);
        while sockets.len() <= place {
            sockets.push(node.namespace.run(|| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)))??);
        }
        sockets[place].send_to(&PAYLOAD, (HUB_INSIDE, port))?;
        sent += 1;
    }
    Ok(sent)
}

/// Each datagram has a source port of its own. Gives how many were sent, and how many arrived.
fn send_honestly(star: &Star, time: Duration) -> Result<[u64; 2]> {
    let (start, mut counts) = (Instant::now(), [0; 2]);
    // The flood never gets to this port.
    let receiver = star.hub.namespace.run(|| UdpSocket::bind((HUB_INSIDE, u16::MAX)))??;
    receiver.set_read_timeout(Some(Duration::from_secs(1)))?;
    let drain = || std::iter::from_fn(|| receiver.recv(&mut [0]).ok()).count() as u64;
    std::thread::scope(|scope| {
        let arrived = scope.spawn(drain);
        for port in (1024..=u16::MAX).take_while(|_| start.elapsed() < time) {
            let socket = star.others[1].namespace.run(|| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, port)))?;
            counts[0] += u64::from(socket.and_then(|it| it.send_to(&PAYLOAD, (HUB_INSIDE, u16::MAX))).is_ok());
            std::thread::sleep(HONEST_INTERVAL);
        }
        counts[1] = arrived.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        Ok(counts)
    })
}

impl Star {
    fn set_audit(&self, base: &str, table: &str) -> Result<()> {
        fs::write(self.hub.config_path(), format!("{base}\n[audit]\n{table}\n"))?;
        self.hub.ask::<Value>(&Request::Reload).map(drop)
    }

    /// Starts with no records.
    fn begin_audit(&self, base: &str, table: &str) -> Result<()> {
        self.set_audit(base, "enabled = false")?;
        // What is still queued from the last load must not count in the next.
        let mut received = 0;
        while std::mem::replace(&mut received, self.hub.status()?.received) != received {
            std::thread::sleep(Duration::from_millis(200));
        }
        fs::remove_dir_all(self.hub.directory.join("waybill.audit"))?;
        self.set_audit(base, table)
    }

    fn evidence(&self) -> Result<Report> {
        let path = self.hub.directory.join("evidence");
        output(&self.hub, Command::new(own_program()).args(["audit", "export", "--since", "1h", "--out"]).arg(&path))?;
        verify(&fs::read(path)?, &Anchor::Network(NetworkId::parse(&self.id).context("there is no ID")?))
    }

    /// Packets a second, and CPU ns for each.
    fn turn(&self, time: Duration) -> Result<[f64; 2]> {
        let look = || anyhow::Ok((self.hub.status()?.delivered, process_time(self.hub.pid()?)?));
        let before = look()?;
        send(&self.others[0], None, time, |number| number % LIVE_FLOWS)?;
        // So that the turn pays for writing all that it has counted.
        let _ = self.hub.ask::<Value>(&Request::FlushAudit);
        let (packets, cpu) = look().map(|after| ((after.0 - before.0) as f64, after.1.saturating_sub(before.1)))?;
        Ok([packets / time.as_secs_f64(), cpu.as_nanos() as f64 / packets])
    }
}

/// Call it inside a sandbox.
pub fn measure(turns: usize, time: Duration) -> Result<Audit> {
    let star = Star::start(3, "udp/1024-65535")?;
    let (base, mut results) = (fs::read_to_string(star.hub.config_path())?, [Vec::new(), Vec::new()]);
    star.turn(time / 4)?;
    for is_on in (0..turns).flat_map(|_| [false, true]) {
        star.set_audit(&base, &format!("enabled = {is_on}"))?;
        results[usize::from(is_on)].push(star.turn(time)?);
    }
    let [packets_per_second, cpu_ns_per_packet] =
        [0, 1].map(|at| results.each_ref().map(|turns| median(turns.iter().map(|it| it[at]))));
    let from = |report: &Report, site| report.flows.iter().filter(|flow| flow.path[0] == site).count() as u64;

    star.begin_audit(&base, "")?;
    let sent = send(&star.others[0], Some(NEW_FLOWS_PER_SECOND), 2 * time, |number| number)?;
    let recorded = from(&star.evidence()?, "s1");

    star.begin_audit(&base, &format!("size = \"{FLOODED_SIZE}\""))?;
    let (flood, honest) = std::thread::scope(|scope| {
        let honest = scope.spawn(|| send_honestly(&star, 3 * time));
        let flood = send(&star.others[0], None, 3 * time, |number| number);
        (flood, honest.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    let ([sent_honestly, arrived], report) = (honest?, star.evidence()?);
    Ok(Audit {
        packets_per_second,
        cpu_ns_per_packet,
        new_flows: [sent, recorded],
        flood_flows_per_second: flood? as f64 / (3 * time).as_secs_f64(),
        honest_flows: [sent_honestly, arrived, from(&report, "s2")],
        flood_flows_kept: from(&report, "s1"),
    })
}
