//! The kernel function: a packet passes if this host's kernel forwards it unchanged, past nftables and any NFQUEUE.
//!
//! The kernel says nothing when it drops a packet. So one counts as dropped once later ones have come back for a while,
//! and a test packet serves as a later one where there is no other.

mod pending;

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use waybill_linux::inspection::InspectionDevice;
use waybill_linux::privileges::ThreadRole;
use waybill_linux::tap::explain_device;
use waybill_settings::error::FileError;
use waybill_wire::flow::{Datagram, Flow, UDP};
use waybill_wire::ip::IpView;

use self::pending::Pending;
use crate::function::{AsynchronousFunction, Call, Function, Outbox, Purpose, Verdict};
use crate::settings::{Kind, Reader, Start};

/// The IPv4 dummy address of RFC 7600, which no host has.
const TEST_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
const TEST_PORTS: [u16; 2] = [7001, 9];
/// It is under the time in which a gateway gives a path up for silence, so that the gateway learns the cause.
const TEST_TIMEOUT: Duration = Duration::from_millis(400);
/// While nothing has come back for this long, health checks and unanswered packets make it send test packets.
const TEST_INTERVAL: Duration = Duration::from_millis(50);
const REPAIR_INTERVAL: Duration = Duration::from_secs(1);
/// How long an overtaken packet is waited for, since a program with several queues reorders flows.
const REORDERING: Duration = Duration::from_millis(200);
/// With this many open, the wait is as short as the next, so that dropped packets do not fill the workers' windows.
const CROWDED: usize = 384;
const CROWDED_REORDERING: Duration = Duration::from_millis(5);
/// So that new calls get their turn.
const MAX_READS: usize = 256;

pub const KIND: Kind =
    Kind { name: "kernel", keys: &["interface", "health_check"], paths: &[], is_filter: true, check };

fn check(reader: &mut Reader<'_, '_>) -> Result<Start, FileError> {
    let (interface, gateway) = (reader.interface("inspect0")?, reader.router.gateway.map(str::to_owned));
    let (timeout, sends_tests) = (reader.timeout, reader.get("health_check")?.unwrap_or(true));
    reader.add_to_fingerprint(gateway.as_deref().unwrap_or_default().as_bytes());
    (reader.traits.is_asynchronous, reader.traits.skips_inbound) = (true, true);
    (reader.traits.thread_role, reader.traits.detail) = (Some(ThreadRole::Device), format!(", on {interface}"));
    reader.traits.kernel_interface = Some(interface.clone());
    Ok(Box::new(move |_| {
        let device = InspectionDevice::open(&interface, gateway.as_deref());
        let device = device.map_err(|error| io::Error::other(explain_device(&interface, error)))?;
        Ok(Box::new(Kernel::new(device, &interface, timeout, sends_tests)))
    }))
}

/// What users read.
struct Texts {
    not_forwarded: Arc<str>,
    changed: Arc<str>,
    no_ipv6: Arc<str>,
    problem: String,
}

struct Kernel {
    device: InspectionDevice,
    timeout: Duration,
    sends_tests: bool,
    texts: Texts,
    pending: Pending,
    health_checks: Vec<Call>,
    last_serial: u64,
    /// The highest serial number that has come back.
    highest_returned: u64,
    last_return: Option<Instant>,
    last_test: Option<Instant>,
    /// When the first test packet since the last return was sent.
    untested_since: Option<Instant>,
    is_down: bool,
    last_repair: Instant,
    forwards_ipv6: bool,
    buffer: Vec<u8>,
}

impl Kernel {
    fn new(device: InspectionDevice, interface: &str, timeout: Duration, sends_tests: bool) -> Self {
        let texts = Texts {
            not_forwarded: "the kernel did not forward it".into(),
            changed: "it came back changed".into(),
            no_ipv6: "net.ipv6.conf.all.forwarding is 0".into(),
            problem: format!(
                "nothing comes back on {interface}, so probes fail; start the program on its NFQUEUE, or have the \
                 forward chain accept the test packets from {TEST_ADDRESS}"
            ),
        };
        Self {
            forwards_ipv6: device.forwards_ipv6(),
            device,
            timeout,
            sends_tests,
            texts,
            pending: Pending::default(),
            health_checks: Vec::new(),
            last_serial: 0,
            highest_returned: 0,
            last_return: None,
            last_test: None,
            untested_since: None,
            is_down: false,
            last_repair: Instant::now(),
            buffer: Vec::new(),
        }
    }

    fn give(&mut self, new: &mut Vec<Call>, now: Instant) {
        self.health_checks.extend(new.extract_if(.., |call| call.purpose == Purpose::HealthCheck));
        // The path is one IP hop, so the kernel must not take a packet's last.
        for call in new.iter_mut().filter(|call| call.datagram().is_some() && IpView(call.payload()).ttl() < 2) {
            IpView(&mut call.packet[call.inner..]).set_ttl(2);
        }
        self.device.write(&new.iter().map(Call::inner_packet).collect::<Vec<_>>());
        for call in new.drain(..) {
            self.last_serial += 1;
            self.pending.insert(self.last_serial, call, now);
        }
    }

    fn test_if_due(&mut self, now: Instant) {
        let is_older = |time: Option<Instant>, age| time.is_none_or(|time| now - time >= age);
        let is_in_doubt =
            !self.health_checks.is_empty() || self.pending.oldest().is_some_and(|(_, it)| now - it >= TEST_INTERVAL);
        let interval = match self.last_return {
            _ if self.pending.count() >= CROWDED => CROWDED_REORDERING,
            _ if is_in_doubt => TEST_INTERVAL,
            None => REPAIR_INTERVAL,
            Some(_) if self.is_down => REPAIR_INTERVAL,
            Some(_) => return,
        };
        if self.sends_tests && is_older(self.last_return, interval) && is_older(self.last_test, interval) {
            self.last_serial += 1;
            self.device.write(&[&test_flow().udp_packet(&self.last_serial.to_be_bytes()).unwrap_or_default()]);
            (self.last_test, self.untested_since) = (Some(now), self.untested_since.or(Some(now)));
        }
    }

    fn take_returned(&mut self, judged: &mut Vec<(Call, Verdict)>, now: Instant) -> io::Result<()> {
        for _ in 0..MAX_READS {
            if !self.device.read(&mut self.buffer)? {
                break;
            }
            let (same, packet) = (self.pending.find_same(&self.buffer), &self.buffer);
            let test = || {
                Datagram::parse(packet).ok().filter(|it| it.flow == test_flow())?.udp_payload(packet)?.try_into().ok()
            };
            let serial = same.or_else(|| test().map(u64::from_be_bytes).filter(|serial| *serial <= self.last_serial));
            let Some(serial) = serial.or_else(|| self.pending.find_changed(packet)) else { continue };
            (self.highest_returned, self.last_return) = (self.highest_returned.max(serial), Some(now));
            self.untested_since = None;
            judged.extend(self.pending.remove(serial).map(|mut call| {
                let verdict =
                    if same.is_some() { Verdict::Pass } else { call.refuse(Arc::clone(&self.texts.changed), None) };
                (call, verdict)
            }));
        }
        Ok(())
    }

    fn give_up(&mut self, judged: &mut Vec<(Call, Verdict)>, now: Instant) {
        while let Some((serial, since)) = self.pending.oldest() {
            let reordering = if self.pending.count() >= CROWDED { CROWDED_REORDERING } else { REORDERING };
            let is_overtaken = serial < self.highest_returned;
            let wait = if is_overtaken { reordering.min(self.timeout) } else { self.timeout };
            let Some(mut call) = (now - since >= wait).then(|| self.pending.remove(serial)).flatten() else { return };
            let lacks_ipv6 = !self.forwards_ipv6 && call.datagram().is_some_and(|it| it.flow.source.is_ipv6());
            let rule = if lacks_ipv6 { &self.texts.no_ipv6 } else { &self.texts.not_forwarded };
            let verdict = if self.is_down { Verdict::Failed } else { call.refuse(Arc::clone(rule), None) };
            judged.push((call, verdict));
        }
    }
}

fn test_flow() -> Flow {
    Flow { source: TEST_ADDRESS.into(), destination: TEST_ADDRESS.into(), protocol: UDP, ports: TEST_PORTS }
}

impl Function for Kernel {
    fn process(&mut self, _: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn as_asynchronous(&mut self) -> Option<&mut dyn AsynchronousFunction> {
        Some(self)
    }
}

impl AsynchronousFunction for Kernel {
    fn exchange(&mut self, new: &mut Vec<Call>, judged: &mut Vec<(Call, Verdict)>) -> io::Result<()> {
        let now = Instant::now();
        self.give(new, now);
        self.test_if_due(now);
        self.take_returned(judged, now)?;
        self.is_down = self.untested_since.is_some_and(|since| now - since >= TEST_TIMEOUT);
        self.give_up(judged, now);
        if self.is_down || !self.sends_tests || self.last_return.is_some_and(|time| now - time < TEST_INTERVAL) {
            let verdict = if self.is_down { Verdict::Failed } else { Verdict::Pass };
            judged.extend(self.health_checks.drain(..).map(|call| (call, verdict)));
        }
        if (self.is_down || self.pending.count() > 0) && now - self.last_repair >= REPAIR_INTERVAL {
            // Setting routes again is not free, so it is done only while nothing comes back.
            if self.last_return.is_none_or(|time| now - time >= TEST_TIMEOUT) {
                self.device.route()?;
            }
            (self.last_repair, self.forwards_ipv6) = (now, self.device.forwards_ipv6());
        }
        Ok(())
    }

    fn wakes_on(&self) -> (BorrowedFd<'_>, Duration) {
        let is_idle = self.pending.count() == 0 && self.health_checks.is_empty() && self.untested_since.is_none();
        let wait = match self.pending.count() {
            _ if self.device.has_pieces() => Duration::ZERO,
            CROWDED.. => CROWDED_REORDERING,
            _ if is_idle => 2 * TEST_INTERVAL,
            _ => TEST_INTERVAL / 2,
        };
        (self.device.as_fd(), wait)
    }

    fn problem(&self) -> Option<&str> {
        self.is_down.then_some(&self.texts.problem)
    }
}
