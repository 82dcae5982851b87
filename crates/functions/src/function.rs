//! What a function is given, and what it answers.

use std::io;
use std::net::IpAddr;

use waybill_rbf::envelope::Carried;
use waybill_wire::flow::Datagram;
use waybill_wire::rbf::Layout;
use waybill_wire::time::UnixTime;

/// A copy of one packet. The worker keeps the packet itself, so a function that fails loses no frame.
pub struct Call {
    pub packet: Vec<u8>,
    /// The offset of the inner IP packet. Functions append their trailers after its end.
    pub inner: usize,
    pub now: UnixTime,
    /// `None` for an ICING packet, which a function may not change.
    pub invocation: Option<Invocation>,
    pub direction: Direction,
}

/// How a packet passes this router.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Direction {
    /// Its ICING path ends here.
    Inbound,
    /// It comes from this router's own gateway. Only a firewall sees these packets.
    Outbound,
    /// Any other packet, including all those on which a rule invokes the function.
    Transit,
}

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

    /// Previews the calls that `process` will get next, so that an external program can start on them.
    fn announce(&mut self, _calls: &mut dyn Iterator<Item = &Call>) -> io::Result<()> {
        Ok(())
    }

    /// Does background work between packets. Returns `true` to be polled again soon.
    fn poll(&mut self, _outbox: &mut Outbox) -> io::Result<bool> {
        Ok(false)
    }
}
