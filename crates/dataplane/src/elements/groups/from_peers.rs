//! From peers: checks the kernel's packets for guests. One that claims another guest's address must be in an envelope
//! with the right MAC, which is taken off. Routers' errors about envelopes become errors about what was inside.
//!
//! Drops: `malformed`, `unauthenticated`, `replay`.

use arrayvec::ArrayVec;
use subtle::ConstantTimeEq;
use waybill_config::router::RouterConfig;
use waybill_crypto::hash::{Hash, HashEngine, Message};
use waybill_groups::envelope::{self, Envelope, Windows};
use waybill_linux::frames::Packet;
use waybill_wire::BATCH;
use waybill_wire::drop::DropReason;
use waybill_wire::flow::{ICMP, ICMPV6};
use waybill_wire::ip::{self, IpView};
use waybill_wire::police::{PROTOCOL, TAG_LEN};

use crate::context::Context;
use crate::element::{Element, Turn};
use crate::queue::Queue;

pub struct FromPeers {
    hash: HashEngine,
    windows: Windows,
}

pub struct Outputs<'a> {
    pub next: &'a mut Queue<Packet>,
}

impl Element for FromPeers {
    const JOB: &'static str = "check the MACs of guests' packets from plain IP";
    type Input = Queue<Packet>;
    type Outputs<'a> = Outputs<'a>;

    fn new(context: &Context) -> Self {
        Self { hash: HashEngine::new(context.router.config.pipeline.kernels.hash), windows: Windows::default() }
    }

    fn run(&mut self, Turn { context, state, input, outputs }: Turn<'_, Self>) {
        let Some(groups) = &context.router.config.groups else { return input.pass_on(outputs.next) };
        input.iter_mut().for_each(|packet| packet.truncate(ip::checked_len(packet).unwrap_or(usize::MAX)));
        let (key, mut macs) = (groups.keys.for_packets().0, [Hash::default(); BATCH]);
        let messages = input.iter().filter_map(|it| Some(Message { key, bytes: Envelope::parse(it)?.signed() }));
        self.hash.run(&messages.collect::<ArrayVec<_, BATCH>>(), &mut macs);

        let mut macs = macs.iter();
        for mut packet in input.drain() {
            let guest = context.guest_list.find(IpView(&packet[..]).destination());
            let outcome = match Envelope::parse(&packet).and_then(|envelope| Some((envelope, macs.next()?))) {
                Some((envelope, mac)) => self.verify(context, envelope, mac).map(|()| decapsulate(&mut packet)),
                None => check_bare(context, &mut packet),
            };
            match (outcome, guest.and_then(|(guest, _)| state.guests[guest.index()].as_deref_mut())) {
                (Ok(()), _) => outputs.next.push(packet),
                (Err(reason), Some(guest_state)) => guest_state.discard(context, packet, reason),
                (Err(reason), None) => context.discard(packet, reason),
            }
        }
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.groups.is_some()
    }
}

impl FromPeers {
    /// `mac` is under the first key.
    #[inline]
    fn verify(&mut self, context: &Context, envelope: Envelope<'_>, mac: &Hash) -> Result<(), DropReason> {
        let is_right = |mac: &Hash| bool::from(mac[..TAG_LEN].ct_eq(envelope.tag()));
        let second = || context.router.config.groups.as_ref()?.keys.for_packets().1;
        let by_second = |key| is_right(&Message { key, bytes: envelope.signed() }.hash_alone());
        (is_right(mac) || second().is_some_and(by_second)).then_some(()).ok_or(DropReason::Unauthenticated)?;
        self.windows.accept(envelope, context.now)
    }
}

#[inline]
fn decapsulate(packet: &mut Packet) {
    let overhead = envelope::overhead(IpView(&packet[..]).is_ipv4());
    let (outer, inner) = packet.split_at_mut(overhead);
    IpView(inner).inherit_from(&IpView(&*outer));
    packet.advance(overhead);
}

fn check_bare(context: &mut Context, packet: &mut Packet) -> Result<(), DropReason> {
    let (source, protocol) = (IpView(&packet[..]).source(), IpView(&packet[..]).protocol());
    let groups = context.router.config.groups.as_ref().filter(|groups| groups.authenticates);
    // A police message has a MAC of its own.
    if protocol != PROTOCOL && groups.is_some_and(|groups| groups.network.find(source).is_some()) {
        return Err(DropReason::Unauthenticated);
    }
    let translated = matches!(protocol, ICMP | ICMPV6).then(|| envelope::translate_error(packet)).flatten();
    translated.map_or(Ok(()), |bytes| context.replace(packet, &bytes))
}
