//! What its other neighbours cost a hub: one TCP flow through a site that has two, and through one that has many.

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use waybill_icing::discovery::{HelloProtocol, Source};
use waybill_linux::clock;
use waybill_settings::keys::read_realm_secret;

use super::sites::{Line, WAYBILL_PORT};
use super::{loads, median};
use crate::bench::cpus::process_time;
use crate::bench::memory::resident_bytes;
use crate::node::Node;
use crate::{TIMEOUT, wait_for};

/// The default `silence_ms`.
const SILENCE: Duration = Duration::from_secs(2);
const SPOKE_STACK: usize = 256 << 10;
/// Each spoke sends from an address of its own on the hub's loopback device, starting at this one.
const FIRST_SPOKE: Ipv4Addr = Ipv4Addr::new(127, 1, 0, 1);

/// Medians over the turns.
#[derive(Serialize)]
pub struct Hub {
    pub neighbors: usize,
    pub gbit_per_second: f64,
    /// The hub's whole process, with its hellos.
    pub cpu_ns_per_packet: f64,
    /// With hellos and no other traffic.
    pub idle_percent_of_a_core: f64,
    pub resident_bytes: u64,
}

/// Call it inside a sandbox. The neighbours past the first two are threads, which send and answer hellos.
pub fn measure(neighbors: usize, turns: usize, seconds: u64) -> Result<[Hub; 2]> {
    let lines = [Line::through_hub("few", 0)?, Line::through_hub("many", neighbors - 2)?];
    let (hub, is_over) = (lines[1].middle(), AtomicBool::new(false));
    let id = read_realm_secret(&hub.directory.join("realm.key"))?.id();
    std::thread::scope(|scope| {
        let start_spoke = |number: usize| {
            let secret = read_realm_secret(&lines[1].spoke_directory(number).join("realm.key"))?;
            let keys = secret.link_keys(id).ok().context("the hub's ID is not a key")?;
            let address = Ipv4Addr::from_bits(FIRST_SPOKE.to_bits() + number as u32);
            let (socket, is_over) = (hub.namespace.run(|| UdpSocket::bind((address, 0)))??, &is_over);
            let spoke = move || keep_link_up(&socket, HelloProtocol::new(vec![keys], SILENCE, 1), is_over);
            anyhow::Ok(std::thread::Builder::new().stack_size(SPOKE_STACK).spawn_scoped(scope, spoke).map(drop)?)
        };
        let outcome = (0..neighbors - 2).try_for_each(start_spoke).and_then(|()| {
            wait_for("the hub to hear every neighbour", TIMEOUT, || Ok((heard(hub)? == neighbors).then_some(())))?;
            compare(&lines, turns, seconds)
        });
        is_over.store(true, Ordering::Relaxed);
        let hubs = outcome?;
        ensure!(hubs[1].neighbors == neighbors, "the hub lost some of its neighbours");
        Ok(hubs)
    })
}

fn keep_link_up(socket: &UdpSocket, mut protocol: HelloProtocol, is_over: &AtomicBool) {
    // A hello that is lost is repeated, and a spoke that fails shows in the hub's count.
    let send = |hello: &[u8]| _ = socket.send_to(hello, (Ipv4Addr::LOCALHOST, WAYBILL_PORT));
    let mut buffer = [0; 2048];
    while !is_over.load(Ordering::Relaxed) {
        protocol.poll(clock::now()).inspect(|hello| send(hello));
        let wait = protocol.due_in(clock::now()).max(Duration::from_millis(1));
        if let Ok(len) = socket.set_read_timeout(Some(wait)).and_then(|()| socket.recv(&mut buffer)) {
            let outcome = protocol.receive(&buffer[..len], Source::Current, clock::now());
            outcome.ok().and_then(|it| it.answer).inspect(|answer| send(answer));
        }
    }
}

fn heard(hub: &Node) -> Result<usize> {
    Ok(hub.status()?.ports.iter().filter(|port| port.peer.is_some() && port.up && !port.silent).count())
}

fn compare(lines: &[Line; 2], turns: usize, seconds: u64) -> Result<[Hub; 2]> {
    let mut results = [Vec::new(), Vec::new()];
    for _ in 0..turns {
        for (line, results) in lines.iter().zip(&mut results) {
            results.push(turn(line, seconds)?);
        }
    }
    let summary = |side: usize| {
        let (hub, figure) = (lines[side].middle(), |at| median(results[side].iter().map(|it: &[f64; 3]| it[at])));
        anyhow::Ok(Hub {
            neighbors: heard(hub)?,
            gbit_per_second: figure(0),
            cpu_ns_per_packet: figure(1),
            idle_percent_of_a_core: figure(2),
            resident_bytes: resident_bytes(&hub.pid()?.to_string())?,
        })
    };
    Ok([summary(0)?, summary(1)?])
}

/// The three figures of [`Hub`] that vary, in its order.
fn turn(line: &Line, seconds: u64) -> Result<[f64; 3]> {
    let (hub, pid) = (line.middle(), line.middle().pid()?);
    let (forwarded, before) = (hub.status()?.forwarded, process_time(pid)?);
    let transfer = loads::tcp(line, 1, seconds)?;
    let (after, start) = (process_time(pid)?, Instant::now());
    std::thread::sleep(SILENCE / 4);
    let idle = process_time(pid)?.saturating_sub(after).div_duration_f64(start.elapsed());
    let packets = hub.status()?.forwarded - forwarded;
    let cpu_ns = after.saturating_sub(before).as_nanos() as f64 / packets as f64;
    Ok([transfer.bytes * 8e-9 / transfer.seconds, cpu_ns, idle * 100.0])
}
