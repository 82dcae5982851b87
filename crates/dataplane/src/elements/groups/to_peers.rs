//! To peers: puts the packets that go to other hosts' guests by plain IP into envelopes, with a MAC.
//!
//! Drops: `too_big`, with an ICMP error. A packet that may be fragmented is, and each piece after the first counts as
//! received from the guests' port.

use arrayvec::ArrayVec;
use waybill_config::router::RouterConfig;
use waybill_crypto::hash::{Hash, HashEngine, Message};
use waybill_groups::envelope::{self, Stream};
use waybill_linux::frames::Packet;
use waybill_wire::bucket::Bucket;
use waybill_wire::drop::DropReason;
use waybill_wire::icmp::{self, Problem};
use waybill_wire::ip::IpView;
use waybill_wire::port::PortId;
use waybill_wire::{BATCH, fragment};

use crate::context::Context;
use crate::element::{Element, Turn};
use crate::queue::Queue;

pub struct ToPeers {
    hash: HashEngine,
    stream: Stream,
    /// Those that still lack their tags.
    written: ArrayVec<Packet, BATCH>,
    icmp_errors: Bucket,
}

pub struct Outputs<'a> {
    pub for_host: &'a mut Queue<Packet>,
}

impl Element for ToPeers {
    const JOB: &'static str = "authenticate guests' packets for plain IP";
    type Input = Queue<Packet>;
    type Outputs<'a> = Outputs<'a>;

    fn new(context: &Context) -> Self {
        Self {
            hash: HashEngine::new(context.router.config.pipeline.kernels.hash),
            stream: Stream::new((context.environment.random)()),
            written: ArrayVec::new(),
            icmp_errors: Bucket::for_events(1000, 100),
        }
    }

    fn run(&mut self, Turn { context, input, outputs, .. }: Turn<'_, Self>) {
        let mtu = context.router.config.groups.as_ref().map_or(0, |groups| groups.mtu);
        for packet in input.drain() {
            let room = mtu.saturating_sub(envelope::overhead(IpView(&packet[..]).is_ipv4()));
            if packet.len() <= room {
                self.write(context, packet, outputs.for_host);
            } else {
                self.handle_too_big(context, packet, room, outputs.for_host);
            }
        }
        self.add_tags(context, outputs.for_host);
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.groups.is_some()
    }
}

impl ToPeers {
    #[inline]
    fn write(&mut self, context: &mut Context, mut packet: Packet, output: &mut Queue<Packet>) {
        let is_ipv4 = IpView(&packet[..]).is_ipv4();
        let written = context.make_headroom(&mut packet, envelope::overhead(is_ipv4)).and_then(|()| {
            packet.prepend(envelope::overhead(is_ipv4));
            self.stream.write(&mut packet, is_ipv4, context.now).ok_or(DropReason::TooBig)
        });
        if let Err(reason) = written {
            return context.discard(packet, reason);
        }
        self.written.push(packet);
        if self.written.is_full() {
            self.add_tags(context, output);
        }
    }

    fn add_tags(&mut self, context: &mut Context, output: &mut Queue<Packet>) {
        let Some(groups) = &context.router.config.groups else {
            return self.written.drain(..).for_each(|packet| context.discard(packet, DropReason::NoRoute));
        };
        let (key, mut macs) = (groups.keys.for_packets().0, [Hash::default(); BATCH]);
        let messages = self.written.iter().map(|packet| Message { key, bytes: envelope::signed_part(packet) });
        self.hash.run(&messages.collect::<ArrayVec<_, BATCH>>(), &mut macs);
        for (mut packet, mac) in self.written.drain(..).zip(&macs) {
            envelope::set_tag(&mut packet, mac);
            output.push(packet);
        }
    }

    #[cold]
    fn handle_too_big(&mut self, context: &mut Context, packet: Packet, room: usize, output: &mut Queue<Packet>) {
        if IpView(&packet[..]).forbids_fragments() || room < fragment::MIN_LEN {
            let error = icmp::Error::in_reply_to(&packet, Problem::TooBig { mtu: room });
            let error = error.filter(|_| self.icmp_errors.take_one(context.now)).and_then(|error| error.emit());
            output.extend(error.and_then(|bytes| context.originate(&bytes)));
            return context.discard(packet, DropReason::TooBig);
        }
        let fragments = fragment::split(&packet, room);
        context.count_received(PortId::GUESTS, fragments.len() - 1, 0);
        context.pool.release(packet);
        for fragment in fragments {
            match context.copy(&fragment, 0) {
                Ok(piece) => self.write(context, piece, output),
                Err(reason) => context.discard_unframed(PortId::GUESTS, &fragment, reason),
            }
        }
    }
}
