//! What serving metrics costs a router that forwards flat out.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;
use waybill_linux::backend::Backend;
use waybill_linux::namespace::NetNamespace;

use super::load::Load;
use super::testbed::Testbed;
use super::{icing_config, workload};
use crate::bench::cpus::thread_time;
use crate::bench::traffic::Realms;
use crate::node::Node;

/// Far more often than in practice, so that each short turn has some scrapes.
pub const SCRAPES_PER_SECOND: u32 = 10;
const FRAME_LEN: usize = 1514;
const ADDRESS: &str = "127.0.0.1:9469";

#[derive(Serialize)]
pub struct ScrapeCost {
    pub backend: String,
    pub scrapes: u32,
    /// CPU time of the daemon's main thread, which does all the work of a scrape.
    pub cpu_us_per_scrape: f64,
    /// At one scrape a second.
    pub percent_of_a_core: f64,
    /// The forwarding rate with scrapes, divided by that with metrics off: the median over the turns.
    pub ratio: f64,
    pub ratio_range: [f64; 2],
}

/// Call it inside a sandbox.
pub fn measure(backend: Backend, turns: usize, packets: usize) -> Result<ScrapeCost> {
    let (mut testbed, realms) = (Testbed::build(FRAME_LEN)?, Realms::generate());
    let plain = icing_config(&testbed, &realms, backend)?;
    let (warm_up, load) = Load::icing(&realms, &workload(FRAME_LEN), packets, testbed.router_mac());
    let namespace = Node::find(&testbed.router.name)?.namespace;
    let (mut ratios, mut scrapes, mut cpu, mut backend) = (Vec::new(), 0, Duration::ZERO, String::new());
    for _ in 0..turns {
        let mut pps = [0.0; 2];
        for (has_metrics, pps) in [false, true].into_iter().zip(&mut pps) {
            let metrics = if has_metrics { format!("\n[metrics]\nlisten = \"{ADDRESS}\"\n") } else { String::new() };
            fs::write(testbed.router.config_path(), format!("{plain}{metrics}"))?;
            backend = testbed.start_waybill(&warm_up)?;
            let pid = testbed.share_router_cpu()?;
            let (before, (running, stopped)) = (thread_time(pid)?, channel::<()>());
            std::thread::scope(|scope| {
                let scraper = has_metrics.then(|| scope.spawn(|| scrape_until(&namespace, stopped)));
                let totals = testbed.offer(&load);
                drop(running);
                *pps = totals?.rates().pps;
                if let Some(scraper) = scraper {
                    scrapes += scraper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
                    cpu += thread_time(pid)? - before;
                }
                anyhow::Ok(())
            })?;
            testbed.stop_waybill()?;
        }
        ratios.push(pps[1] / pps[0]);
    }
    ratios.sort_by(f64::total_cmp);
    let each = cpu.as_secs_f64() / f64::from(scrapes);
    let (ratio, ratio_range) = ((ratios[turns / 2] + ratios[(turns - 1) / 2]) / 2.0, [ratios[0], ratios[turns - 1]]);
    Ok(ScrapeCost {
        backend,
        scrapes,
        cpu_us_per_scrape: each * 1e6,
        percent_of_a_core: each * 100.0,
        ratio,
        ratio_range,
    })
}

/// Scrapes until `stopped` closes. Returns the number of scrapes, which is at least one.
fn scrape_until(namespace: &NetNamespace, stopped: Receiver<()>) -> Result<u32> {
    namespace.enter()?;
    let mut scrapes = 0;
    while scrapes == 0
        || stopped.recv_timeout(Duration::from_secs(1) / SCRAPES_PER_SECOND) == Err(RecvTimeoutError::Timeout)
    {
        let (mut stream, mut page) = (TcpStream::connect(ADDRESS)?, String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        stream.read_to_string(&mut page)?;
        ensure!(page.contains("waybill_forwarded_packets_total"), "the daemon did not give its metrics");
        scrapes += 1;
    }
    Ok(scrapes)
}
