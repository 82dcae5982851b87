//! What a function is given, and what it answers.

use std::io;
use std::net::IpAddr;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use waybill_rbf::certificate::Rule;
use waybill_rbf::envelope::{Carried, Envelope, PresetRule};
use waybill_wire::flow::{Datagram, Flow};
use waybill_wire::ip::IpView;
use waybill_wire::path::{HOP_LEN, Path, RealmId};
use waybill_wire::rbf::Layout;
use waybill_wire::refusal::Remedy;
use waybill_wire::tcp::TcpSegment;
use waybill_wire::time::UnixTime;

/// A copy of one packet. The worker keeps the packet itself, so a function that fails loses no frame.
#[derive(Default)]
pub struct Call {
    pub packet: Vec<u8>,
    /// The offset of the inner IP packet. Functions append their trailers after its end.
    pub inner: usize,
    pub now: UnixTime,
    /// `None` for an ICING packet, which a function may not change.
    pub invocation: Option<Invocation>,
    /// Set for an ICING packet.
    pub position: Option<PathPosition>,
    pub direction: Direction,
    pub purpose: Purpose,
    pub ticket: Ticket,
    /// Why the function drops it, as users will read it. A function must use few different ones.
    pub rule: Option<Arc<str>>,
    pub remedy: Option<Remedy>,
}

/// Pairs a verdict with the packet that a worker keeps.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Ticket {
    pub worker: usize,
    pub number: u32,
}

/// A verified ICING path, and this router's place on it.
#[derive(Clone)]
pub struct PathPosition {
    pub hops: Arc<[[u8; HOP_LEN]]>,
    pub index: usize,
}

impl PathPosition {
    /// The first realm and the last.
    #[inline]
    pub fn ends(&self) -> Option<[RealmId; 2]> {
        let realm = |index| Some(Path(&self.hops).hop(index)?.realm);
        Some([realm(0)?, realm(self.hops.len() - 1)?])
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Purpose {
    #[default]
    Traffic,
    /// The headers of a packet that takes another path. Only a firewall sees these.
    Primer,
    /// The SYN of a connection that nobody is opening. Every function that can drop judges it as any other.
    Trial,
    /// A probe waits to learn whether the function works. The call has no packet.
    HealthCheck,
}

/// How a packet passes this router.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Direction {
    /// Its ICING path ends here.
    Inbound,
    /// It comes from this router's own gateway. Only functions with `sees_outbound` get these packets.
    Outbound,
    /// Any other packet, including all those on which a rule invokes the function.
    #[default]
    Transit,
}

#[derive(Clone)]
pub struct Invocation {
    pub layout: Layout,
    pub rules: Carried,
    /// The outer source before the rule ran here, which is the one that was checked for spoofing.
    pub arrived_from: IpAddr,
    pub router_address: Option<IpAddr>,
}

impl Call {
    pub fn payload(&self) -> &[u8] {
        &self.packet[self.inner..]
    }

    pub fn datagram(&self) -> Option<Datagram> {
        Datagram::parse_whole(self.payload()).ok()
    }

    /// The inner packet, without the trailers of other functions.
    pub fn inner_packet(&self) -> &[u8] {
        &self.payload()[..self.datagram().map_or(0, |datagram| datagram.end)]
    }

    /// The realms that the inner packet is proved to go between. Under RBF it may have come from further away.
    #[inline]
    pub fn ends(&self) -> Option<[RealmId; 2]> {
        self.position.as_ref().filter(|_| self.inner == 0)?.ends()
    }

    pub fn refuse(&mut self, rule: Arc<str>, remedy: Option<Remedy>) -> Verdict {
        (self.rule, self.remedy) = (Some(rule), remedy);
        Verdict::Drop
    }

    /// RBF packets that carry `inner` on under this packet's rules, in the full form.
    pub(crate) fn onward(&self, inner: &[u8]) -> Option<Outbox> {
        let Invocation { layout, rules, .. } = self.invocation.as_ref()?;
        let destination_rule = PresetRule::as_in(&rules.destination_rule, layout.destination_rule(), &self.packet);
        let source_rule = rules.source_rule.as_ref().zip(layout.source_rule(&self.packet));
        let source_rule = source_rule.map(|(rule, section)| PresetRule::as_in(rule, section, &self.packet));
        let mut envelope = Envelope::continuing(*layout, &self.packet, &destination_rule);
        (envelope.source_rule, envelope.return_rule) = (source_rule.as_ref(), rules.return_rule.as_deref());
        envelope.outer.ttl = envelope.outer.ttl.checked_sub(1).filter(|ttl| *ttl > 0)?;
        Some(envelope.enclose_fully(inner).collect())
    }

    /// RBF packets that answer this one. They inherit its TTL, so that two functions cannot answer each other for ever.
    pub(crate) fn answer(&self, flow: Flow, inner: &[u8], return_rule: &Arc<Rule>) -> Option<Outbox> {
        let rule = PresetRule::new(Arc::clone(return_rule), &[]);
        let mut envelope = Envelope::new(self.invocation.as_ref()?.router_address?, flow, &rule);
        envelope.outer.ttl = IpView(&self.packet[..]).ttl().checked_sub(1).filter(|ttl| *ttl > 0)?;
        Some(envelope.enclose_fully(inner).collect())
    }

    /// The packets of its remedy, under RBF. On ICING only the sender's gateway can make them.
    pub fn remedy_packets(&self) -> Option<Outbox> {
        let (segment, invocation) = (TcpSegment::parse(self.payload())?, self.invocation.as_ref()?);
        if self.remedy? == Remedy::Keepalive {
            return self.onward(&segment.keepalive()?);
        }
        let back = |rule| self.answer(segment.flow.reversed(), &segment.reset_for_sender()?, rule);
        let back = invocation.rules.return_rule.as_ref().and_then(back);
        Some([self.onward(&segment.reset_for_receiver()?), back].into_iter().flatten().flatten().collect())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Pass,
    /// The modified copy in the call replaces the packet.
    Changed,
    Drop,
    /// The function has consumed the packet, which counts as delivered.
    Consumed,
    Failed,
}

impl Verdict {
    pub(crate) const fn pass_if(is_allowed: bool) -> Self {
        if is_allowed { Self::Pass } else { Self::Drop }
    }
}

/// Whole RBF packets that a function originates.
pub type Outbox = Vec<Vec<u8>>;

/// After an error or a panic, the packets in progress fail and the function is restarted.
pub trait Function {
    fn process(&mut self, call: &mut Call, outbox: &mut Outbox) -> io::Result<Verdict>;

    /// Takes the place of `process` for a health check. That its thread gets here shows enough of a built-in function.
    fn check_health(&mut self, _call: &mut Call) -> io::Result<Verdict> {
        Ok(Verdict::Pass)
    }

    /// If it gives one, that gets every call, and `process` none.
    fn as_asynchronous(&mut self) -> Option<&mut dyn AsynchronousFunction> {
        None
    }

    /// Previews the calls that `process` will get next, so that an external program can start on them.
    fn announce(&mut self, _calls: &mut dyn Iterator<Item = &Call>) -> io::Result<()> {
        Ok(())
    }

    /// Does background work between packets. Returns `true` to be polled again soon.
    fn poll(&mut self, _outbox: &mut Outbox) -> io::Result<bool> {
        Ok(false)
    }
}

/// A function that has many calls open, and answers them in any order.
pub trait AsynchronousFunction {
    /// Takes all of `new`, and adds to `judged` the calls that have their verdicts. It never blocks.
    fn exchange(&mut self, new: &mut Vec<Call>, judged: &mut Vec<(Call, Verdict)>) -> io::Result<()>;

    /// The next exchange is due when this is readable, or after this time.
    fn wakes_on(&self) -> (BorrowedFd<'_>, Duration);

    /// Why it passes nothing at present, though a restart would not help.
    fn problem(&self) -> Option<&str>;
}
