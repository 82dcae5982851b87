//! The items that neighbours exchange in a multipath session. They must arrive in order, and once.

use waybill_wire::codec::{choice, record};
use waybill_wire::path::{RealmId, Vnode};

use crate::flow::Amount;
use crate::is_risk;

/// A result with more would not fit a message.
pub const MAX_LOADED_LINKS: usize = 400;

record! {
    /// What one end says of a link.
    #[derive(Copy, Debug)]
    pub struct End {
        pub risk: f64,
        /// The incoming and the outgoing bandwidth.
        pub bandwidths: (Option<f64>, Option<f64>),
    }

    /// A link that carries some of the session.
    #[derive(Debug)]
    pub struct Load {
        pub from: RealmId,
        pub to: RealmId,
        /// The vnode on which to ask `from` for consent.
        pub vnode: Vnode,
        pub amount: Amount,
        /// `risk` and `bandwidth` let the source recompute the cost and the rate for a subset of the paths.
        pub risk: f64,
        pub bandwidth: Option<f64>,
    }

    /// Sums over the nodes, as each stood when the wave reached it.
    #[derive(Default)]
    pub struct WaveSums {
        /// Excess that can still reach a node that lacks flow, and excess that cannot.
        pub live: Amount,
        pub stuck: Amount,
        /// How much more would leave the stuck nodes for each unit of cost.
        pub slope: f64,
        pub loads: Vec<Load>,
        /// The destination's vnode, if the wave has reached it.
        pub destination: Option<Vnode>,
    }
}

choice! {
    #[derive(Copy, Debug)]
    pub enum Wave {
        1 => Explore,
        /// `Start`, `Raise` and `Fix` each recompute all labels. `Start` resets the flow, and takes its costs from the
        /// bandwidths alone, or from the risks at some rate.
        2 => Start { by_bandwidth: bool, rate: Option<f64> },
        3 => Raise { level: f64 },
        /// Fixes the flows of the last cut that was full, and starts again on the rest.
        4 => Fix,
        5 => Push,
        6 => Collect,
        /// Recomputes all labels, and changes nothing else.
        7 => Relabel,
    }

    /// Every item but `Done` is acknowledged by a `Done`.
    pub enum Item {
        /// Precedes all other items of its wave on a link.
        1 => Wave { number: u32, wave: Wave },
        2 => Hello { end: End, sends: bool, takes: bool, is_child: bool },
        3 => Label { label: u16 },
        4 => Push { amount: Amount, label: u16 },
        /// Sends back a push that reached a node whose label was no longer lower.
        5 => Return { amount: Amount },
        6 => Done { count: u32, sums: Option<WaveSums> },
    }
}

impl End {
    /// It adds no risk and no limit to what the other end says.
    pub const NEUTRAL: Self = Self { risk: 0.0, bandwidths: (None, None) };

    /// This end's account of the link with the `other` end's: the higher risk, and the lower bandwidth each way.
    #[must_use]
    pub fn with(self, other: Self) -> Self {
        let least = |one: Option<f64>, other: Option<f64>| one.into_iter().chain(other).reduce(f64::min);
        let bandwidths = (least(self.bandwidths.0, other.bandwidths.1), least(self.bandwidths.1, other.bandwidths.0));
        Self { risk: self.risk.max(other.risk), bandwidths }
    }

    pub fn is_valid(&self) -> bool {
        let (incoming, outgoing) = self.bandwidths;
        is_risk(self.risk) && incoming.into_iter().chain(outgoing).all(|bandwidth| (1e-6..=1e15).contains(&bandwidth))
    }
}

impl Load {
    pub fn is_valid(&self) -> bool {
        End { risk: self.risk, bandwidths: (None, self.bandwidth) }.is_valid()
    }
}

impl WaveSums {
    /// Adds a neighbour's sums, which are untrusted and so are clamped.
    pub fn add(&mut self, other: Self) {
        self.live = self.live.saturating_add(other.live.max(0));
        self.stuck = self.stuck.saturating_add(other.stuck.max(0));
        self.slope += other.slope.max(0.0);
        self.loads.extend(other.loads);
        self.loads.truncate(MAX_LOADED_LINKS + 1);
        self.destination = self.destination.or(other.destination);
    }
}
