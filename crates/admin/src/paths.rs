//! The gateway's routes and paths, and what probes find on them.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Paths {
    pub routes: Vec<RouteReport>,
    pub paths: Vec<PathReport>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RouteReport {
    /// If there are any, it is only for packets from these.
    pub from: Vec<String>,
    pub to: Vec<String>,
    /// Indices into [`Paths::paths`], the preferred path first.
    pub paths: Vec<usize>,
    /// Further paths, which only the flows to handles and their answers take.
    pub pinned: Vec<usize>,
    /// If the route is split, the shares of the first entries of `paths`.
    pub shares: Option<Vec<f64>>,
    pub sealed: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PathReport {
    /// The hops after this realm.
    pub hops: Vec<HopReport>,
    /// The port that it leaves by, unless all that it may use are down.
    pub port: Option<String>,
    pub dead: bool,
    /// It works, and another path is chosen before it.
    pub avoided: bool,
    /// Why it is dead or avoided.
    pub cause: Option<String>,
    /// Of a route's paths that work, the first with the lowest is taken.
    pub rank: u8,
    /// The median round trip of its recent probes, and the part of them that was lost. Null if it has had none.
    pub delay_ms: Option<f64>,
    pub loss: Option<f64>,
    pub reserved: bool,
    /// Whether any of its routes is.
    pub sealed: bool,
    /// The hop that stops sealed packets, why, and the mend.
    pub sealing: Option<String>,
    /// How many earlier paths of its kind cross the same realms, on other vnodes.
    pub twin: usize,
    /// The longest IP packet that it carries whole.
    pub mtu: usize,
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct HopReport {
    pub name: String,
    pub realm: String,
    pub vnode: u32,
    /// Whether it is given the key to sealed packets.
    pub reads: bool,
}

/// A realm that has refused a path or a reservation.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RefusalReport {
    pub name: String,
    pub realm: String,
    pub reason: String,
}

impl RouteReport {
    /// A path's share of the traffic, if the route is split. A path that is only monitored has a share of 0.
    pub fn share_of(&self, index: usize) -> Option<f64> {
        let mut shares = self.paths.iter().zip(self.shares.as_ref()?);
        Some(shares.find(|(other, _)| **other == index).map_or(0.0, |(_, share)| *share))
    }
}

impl PathReport {
    pub fn names(&self) -> Vec<String> {
        self.hops.iter().map(|hop| hop.name.clone()).collect()
    }

    pub const fn works(&self) -> bool {
        self.port.is_some() && !self.dead && self.sealing.is_none()
    }

    /// A unique label for the path, made of its hops' names.
    pub fn label(&self) -> String {
        let word = |HopReport { name, .. }: &HopReport| {
            if name.contains(['>', '"']) || name.contains(char::is_control) {
                format!("{name:?}")
            } else {
                name.clone()
            }
        };
        let mut label = self.hops.iter().map(word).collect::<Vec<_>>().join(" > ");
        label.extend(self.reserved.then_some(" (reserved)"));
        label.extend((self.twin > 0).then(|| format!(" #{}", self.twin + 1)));
        label
    }
}

impl Paths {
    /// The index of the path that a route's traffic takes now.
    pub fn in_use(&self, route: &RouteReport) -> Option<usize> {
        let paths = route.paths.iter().filter_map(|index| Some((*index, self.paths.get(*index)?)));
        let usable = paths.filter(|(_, path)| path.port.is_some());
        usable.min_by_key(|(_, path)| if path.works() { path.rank } else { u8::MAX }).map(|(index, _)| index)
    }
}

/// What came back for a probe, proved by every hop on its way.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Echo {
    /// The hop that answered. This realm is hop 0.
    pub hop: usize,
    pub outcome: ProbeAnswer,
    pub ms: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProbeAnswer {
    Answer,
    NoRoute,
    Policy,
    TooBig,
    FunctionDown,
    /// A sealed probe could not be sent, since the handshake is not over.
    NoKey,
    /// A function has dropped a trial. It has that function's name and rule.
    TrialDropped([u8; 32]),
    /// It has the code of an obstacle.
    Undeliverable(u8),
}
