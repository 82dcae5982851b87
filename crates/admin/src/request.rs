//! What the commands ask of a running daemon: one line of JSON, answered by one JSON value.
//!
//! The answer to a capture ends in a newline, and the entries of its spool follow.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use waybill_groups::settings::GuestSpec;
use waybill_rbf::rule_sender::SuppliedRule;

use crate::network::NetworkRequest;
use crate::programs::ProgramRequest;
use crate::spool::CaptureFilter;

/// An attribute's name and value.
pub type Setting = (String, String);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    Reload,
    /// Puts the guard up or lifts it, and is answered by the status.
    Guard {
        is_up: bool,
    },
    /// Starts or ends a drain, and is answered by the status.
    Drain {
        is_on: bool,
    },
    Paths,
    /// Answered by an echo, or by null when the time is up.
    Probe {
        /// The path's label.
        path: String,
        hop: usize,
        /// It is sealed, and as long as the path carries.
        #[serde(default)]
        is_sealed: bool,
        /// It is a trial of a TCP connection between these.
        trial: Option<[SocketAddr; 2]>,
        timeout: Duration,
    },
    /// Takes a source and a destination, and is answered by a [`RouteChoice`](crate::host::RouteChoice).
    Route([IpAddr; 2]),
    HostNeeds,
    /// Has the audit records written.
    FlushAudit,
    Capture(CaptureFilter),
    SetAttributes(Vec<Setting>),
    /// `rule` is the signed rule in hex.
    UseRule {
        rule: String,
        to: Vec<String>,
        attributes: Vec<Setting>,
    },
    /// Removes the rules that `UseRule` has installed for these prefixes.
    ForgetRules(Vec<String>),
    GivenRules,
    GetPath(PathRequest),
    Realms,
    /// A signed revocation, in hex.
    RevokeBinding(String),
    Consent(ConsentRequest),
    Rules(RuleRequest),
    Reserve(ReserveRequest),
    Groups(GroupRequest),
    Network(NetworkRequest),
    /// It is written as it is for the programs' socket.
    #[serde(untagged)]
    Program(ProgramRequest),
}

#[derive(Serialize, Deserialize)]
pub struct GivenRules {
    pub given: Vec<GivenRule>,
}

#[derive(Serialize, Deserialize)]
pub struct GivenRule {
    pub id: String,
    pub role: String,
    pub prefixes: Vec<String>,
    /// In Unix seconds.
    pub expires: u64,
}

impl From<&SuppliedRule> for GivenRule {
    fn from(given: &SuppliedRule) -> Self {
        let (terms, prefixes) = (&given.rule.terms, given.prefixes().iter().map(ToString::to_string).collect());
        Self { id: terms.id.to_string(), role: given.role.name().into(), prefixes, expires: terms.expires.seconds() }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum GroupRequest {
    /// With no text, the group's policy is removed.
    SetPolicy { group: String, text: Option<String> },
    /// One group's text, or all groups' names.
    Policies(Option<String>),
    /// With no spec, the guest is removed.
    SetGuest { name: String, spec: Option<GuestSpec> },
    /// A guest's details, with at most `most` flows.
    Details { name: String, most: usize },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReserveRequest {
    Request(Box<RateRequest>),
    List,
    /// A destination, or a reservation's number.
    Delete(String),
}

/// Rates are in bits a second.
#[derive(Serialize, Deserialize)]
pub struct RateRequest {
    pub way: PathRequest,
    /// The realms on the way, if the path is given.
    pub path: Option<Vec<String>>,
    /// The first and the last realm of the part of the path to reserve, if not all of it.
    pub segment: Option<[String; 2]>,
    pub rate: u64,
    pub least: u64,
    pub lasts: Option<Duration>,
}

/// Binary values are in hex.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RuleRequest {
    /// A plan, as the store has it. One with a name is published, and one without is certified once.
    Certify(String),
    Withdraw(String),
    Deny {
        name: String,
        prefixes: Vec<String>,
        is_denied: bool,
    },
    Resolve(String),
    List,
    Zone(String),
    Certifiers,
    /// A signed verdict.
    Verdict(String),
    /// A name or an address.
    Release(String),
}

/// Each realm is a name, an address or an ID.
#[derive(Default, Serialize, Deserialize)]
pub struct PathRequest {
    pub to: String,
    pub via: Vec<String>,
    pub avoid: Vec<String>,
    pub max_hops: Option<u8>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ConsentRequest {
    Show,
    SetPolicy(String),
    /// With `false`, the revocation is undone.
    Revoke(Subject, bool),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Subject {
    Realm(String),
    Vnodes(String),
}

impl Request {
    pub fn to_line(&self) -> Vec<u8> {
        format!("{}\n", serde_json::json!(self)).into()
    }

    pub fn from_line(line: &[u8]) -> Option<Self> {
        serde_json::from_slice(line).ok()
    }
}
