//! Reports on a router's reservations. Rates are in bits a second.

use serde::{Deserialize, Serialize};

use super::paths::RefusalReport;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ReservationsStatus {
    /// The reservations that start, cross or end here.
    pub in_force: u64,
    /// `granted` and `refused` count orders, including renewals.
    pub granted: u64,
    pub refused: u64,
    pub links: Vec<LinkUse>,
}

/// A link's capacity and reserved rate, in the outgoing direction.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LinkUse {
    pub port: String,
    pub capacity: u64,
    pub reserved: u64,
}

/// The answer to `reserve list`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Reservations {
    pub own: Vec<OwnReport>,
    /// Other realms' reservations.
    pub carried: Vec<CarriedReport>,
    pub links: Vec<LinkUse>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct OwnReport {
    pub id: u16,
    pub destination: String,
    /// The prefixes of the `[[route]]` that asks for it. Empty if a command made it, for the whole realm.
    pub prefixes: Vec<String>,
    /// The realms after this one.
    pub path: Vec<String>,
    /// The first and the last realm of the part that is reserved, if that is not the whole path.
    pub segment: Option<[String; 2]>,
    /// `asked` and `rate` are rates of full-size IP packets. `rate` is 0 while no reservation is in force.
    pub asked: u64,
    pub rate: u64,
    /// The rate including ICING and Ethernet headers.
    pub link_rate: u64,
    /// The realm that gives the least, if that is less than was asked.
    pub narrowest: Option<String>,
    /// In Unix seconds: `expires` is the end of the latest version, and `ends` is when renewal stops.
    pub expires: Option<u64>,
    pub ends: Option<u64>,
    /// Why the last order failed.
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CarriedReport {
    pub source: String,
    pub destination: String,
    /// The ports that it comes in and leaves by.
    pub from: String,
    pub to: String,
    pub link_rate: u64,
    pub expires: u64,
}

/// The answer to `reserve request`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Requested {
    pub ok: bool,
    pub reservation: Option<OwnReport>,
    pub refusals: Vec<RefusalReport>,
    pub problem: Option<String>,
    pub warnings: Vec<String>,
}

/// The answer to `reserve delete`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Deleted {
    pub id: u16,
    /// Why some realms may keep it until it expires.
    pub problem: Option<String>,
}
