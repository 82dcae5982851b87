//! The traffic that crosses a line of sites, from its first to its last.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, UdpSocket};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{setsockopt, sockopt};
use serde_json::Value;

use super::sites::Line;
use crate::node::output;
use crate::{TIMEOUT, wait_for};

const PING_INTERVAL: Duration = Duration::from_millis(2);
/// A sender that has heard nothing for this long takes its window as lost.
const LOSS_TIMEOUT: Duration = Duration::from_millis(20);

/// The payload that arrived.
#[derive(Clone, Copy)]
pub struct Transfer {
    pub bytes: f64,
    pub seconds: f64,
}

pub fn tcp(line: &Line, flows: usize, seconds: u64) -> Result<Transfer> {
    let mut iperf = Command::new("iperf3");
    iperf.args(["--json", "--client", &line.far_address().to_string()]);
    iperf.args(["--parallel", &flows.to_string(), "--time", &seconds.to_string()]);
    let mut failure = None;
    // The server takes a moment to start, and to listen again after a run.
    let transfer = wait_for("iperf3", TIMEOUT, || {
        let report = output(line.first(), &mut iperf).map_err(|error| failure = Some(error)).unwrap_or_default();
        let report: Value = serde_json::from_str(&report).unwrap_or_default();
        let [bytes, seconds] = ["bytes", "seconds"].map(|key| report["end"]["sum_received"][key].as_f64());
        Ok(bytes.zip(seconds).map(|(bytes, seconds)| Transfer { bytes, seconds }))
    });
    transfer.map_err(|timeout| failure.unwrap_or(timeout))
}

/// UDP that keeps a window of datagrams under way, as a protocol with congestion control would.
#[derive(Clone, Copy)]
pub struct Datagrams {
    len: usize,
    /// How many one system call sends, by `UDP_SEGMENT`.
    at_once: u64,
    window: u64,
}

impl Datagrams {
    pub const QUIC_LIKE: Self = Self { len: 1200, at_once: 32, window: 1024 };
    pub const SMALL: Self = Self { len: 200, at_once: 1, window: 256 };

    pub fn send(self, line: &Line, seconds: u64) -> Result<Transfer> {
        let receiver = line.last().namespace.run(|| UdpSocket::bind((line.far_address(), 0)))??;
        let sender = line.first().namespace.run(|| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)))??;
        sender.connect(receiver.local_addr()?)?;
        setsockopt(&receiver, sockopt::RcvBufForce, &(8 << 20))
            .or_else(|_| setsockopt(&receiver, sockopt::RcvBuf, &(8 << 20)))?;
        if self.at_once > 1 {
            setsockopt(&sender, sockopt::UdpGsoSegment, &(self.len as i32))?;
            setsockopt(&receiver, sockopt::UdpGroSegment, &true)?;
        }
        [&sender, &receiver].into_iter().try_for_each(|socket| socket.set_read_timeout(Some(LOSS_TIMEOUT)))?;
        let end = Instant::now() + Duration::from_secs(seconds);
        let bytes = std::thread::scope(|scope| {
            let received = scope.spawn(|| self.receive(&receiver, end));
            self.keep_sending(&sender, end).and(received.join().unwrap_or_else(|it| std::panic::resume_unwind(it)))
        })?;
        ensure!(bytes > 0, "no UDP datagram arrived");
        Ok(Transfer { bytes: bytes as f64, seconds: seconds as f64 })
    }

    fn keep_sending(self, socket: &UdpSocket, end: Instant) -> Result<()> {
        let (mut bytes, mut sent, mut acknowledged) = (vec![0; self.len * self.at_once as usize], 0, 0);
        while Instant::now() < end {
            while sent + self.at_once <= acknowledged + self.window {
                for datagram in bytes.chunks_mut(self.len) {
                    sent += 1;
                    datagram[..8].copy_from_slice(&sent.to_ne_bytes());
                }
                socket.send(&bytes).context("cannot send UDP")?;
            }
            let mut number = [0; 8];
            acknowledged = socket.recv(&mut number).map_or(sent, |_| acknowledged.max(u64::from_ne_bytes(number)));
        }
        Ok(())
    }

    /// Acknowledges the latest datagram eight times in a window, and gives the bytes that came.
    fn receive(self, socket: &UdpSocket, end: Instant) -> Result<usize> {
        let (mut buffer, mut bytes, mut acknowledged) = (vec![0; 1 << 16], 0, 0);
        while Instant::now() < end {
            let (len, sender) = match socket.recv_from(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                outcome => outcome?,
            };
            bytes += len;
            let last = buffer[..len].chunks(self.len).next_back().and_then(<[u8]>::first_chunk);
            if let Some(number) = last.filter(|it| u64::from_ne_bytes(**it) >= acknowledged + self.window / 8) {
                acknowledged = u64::from_ne_bytes(*number);
                socket.send_to(number, sender)?;
            }
        }
        Ok(bytes)
    }
}

/// The round trips in microseconds, sorted. A ping that is lost counts as infinitely slow.
pub fn pings(line: &Line, duration: Duration) -> Result<Vec<f64>> {
    let count = duration.div_duration_f64(PING_INTERVAL) as usize;
    let mut ping = Command::new("ping");
    ping.args(["-n", "-W1", &format!("-c{count}"), &format!("-i{}", PING_INTERVAL.as_secs_f64())]);
    let printed = output(line.first(), ping.arg(line.far_address().to_string()).env("LC_ALL", "C"))?;
    let millis = printed.split("time=").skip(1).filter_map(|rest| rest.split(' ').next()?.parse::<f64>().ok());
    let mut times: Vec<_> = millis.map(|millis| millis * 1000.0).collect();
    times.resize(count, f64::INFINITY);
    times.sort_by(f64::total_cmp);
    Ok(times)
}
