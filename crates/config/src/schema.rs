//! A router's file as it is written. Every value keeps its span, for error messages.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Spanned;
use waybill_groups::settings::GroupsTable;
use waybill_icing::relationship::Relationship;
use waybill_icing::terms::Style;
use waybill_rbf::services::settings::{AgreeTable, CertifierTable, DnsTable, OwnerTable, ResolverTable};
use waybill_reservations::settings::ReservationsTable;
use waybill_settings::source::{List, Number, Text};
use waybill_store::settings::StoreTable;

pub type Attributes = BTreeMap<Text, Spanned<toml::Value>>;

/// A realm's ID or, while it changes its key, both.
#[derive(Deserialize)]
#[serde(untagged, expecting = "write a realm ID in quotes, or a list of two")]
pub enum Identities {
    One(String),
    Several(Vec<String>),
}

#[derive(Deserialize, PartialEq)]
#[serde(untagged, expecting = "write a function's name in quotes, or a list of names")]
pub enum FunctionNames {
    One(String),
    Chain(Vec<String>),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouterFile {
    #[serde(rename = "version")]
    pub _version: Option<i64>,
    pub realm: Option<RealmTable>,
    pub network: Option<Spanned<NetworkTable>>,
    pub audit: Option<Spanned<AuditTable>>,
    #[serde(default)]
    pub port: Vec<Spanned<PortTable>>,
    #[serde(default)]
    pub vnode: Vec<Spanned<VnodeTable>>,
    #[serde(default)]
    pub vnode_key: Vec<Spanned<VnodeKeyTable>>,
    pub gateway: Option<Spanned<GatewayTable>>,
    #[serde(default)]
    pub hop: Vec<Spanned<HopTable>>,
    #[serde(default)]
    pub route: Vec<Spanned<RouteTable>>,
    #[serde(default)]
    pub guard: GuardTable,
    pub routing: Option<RoutingTable>,
    pub reservations: Option<Spanned<ReservationsTable>>,
    #[serde(default)]
    pub trust: Vec<Spanned<TrustTable>>,
    pub groups: Option<Spanned<GroupsTable>>,
    pub store: Option<StoreTable>,
    pub rbf: Option<RbfTable>,
    #[serde(default)]
    pub rule: Vec<Spanned<RuleTable>>,
    pub certifier: Option<Spanned<CertifierTable>>,
    pub owner: Option<Spanned<OwnerTable>>,
    #[serde(default)]
    pub agree: Vec<Spanned<AgreeTable>>,
    pub dns: Option<Spanned<DnsTable>>,
    pub resolver: Option<Spanned<ResolverTable>>,
    #[serde(default)]
    pub function: Vec<Spanned<toml::Table>>,
    #[serde(default)]
    pub site: Vec<Spanned<SiteTable>>,
    #[serde(default)]
    pub pipeline: PipelineTable,
    #[serde(default)]
    pub control: ControlTable,
    #[serde(default)]
    pub programs: ProgramsTable,
    pub metrics: Option<MetricsTable>,
}

impl RouterFile {
    /// The span of the first table that configures an RBF service, if any.
    pub fn rule_service(&self) -> Option<Spanned<()>> {
        let spans = [
            self.certifier.as_ref().map(Spanned::span),
            self.owner.as_ref().map(Spanned::span),
            self.agree.first().map(Spanned::span),
            self.dns.as_ref().map(Spanned::span),
            self.resolver.as_ref().map(Spanned::span),
        ];
        spans.into_iter().flatten().next().map(|span| Spanned::new(span, ()))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [realm]")]
pub struct RealmTable {
    pub name: Option<Text>,
    pub key_file: Text,
    pub second_key_file: Option<Text>,
    pub vnode_key_file: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[vnode_key]]")]
pub struct VnodeKeyTable {
    pub prefix: Text,
    pub key_file: Option<Text>,
    pub agreed_with: Option<Text>,
    pub agreed_as: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [network]")]
pub struct NetworkTable {
    pub id: Text,
    pub site: Text,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[port]]")]
pub struct PortTable {
    pub name: Text,
    pub interface: Option<Text>,
    pub listen: Option<Text>,
    pub peer: Option<Text>,
    pub neighbor: Option<Spanned<Identities>>,
    pub relationship: Option<PeerRole>,
    #[serde(default)]
    pub beyond: Vec<Spanned<BeyondTable>>,
    pub has_gateway: Option<bool>,
    pub rate: Option<Text>,
    pub capacity: Option<Text>,
    pub risk: Option<Spanned<f64>>,
    pub silence_ms: Option<Number>,
    pub mtu: Option<Number>,
    pub backend: Option<Text>,
    pub trust_boundary: Option<bool>,
    pub require_rule: Option<bool>,
    pub plain_to: Option<List>,
    pub sources: Option<List>,
    pub origins: Option<List>,
    pub routes: Option<List>,
    pub signatures_per_second: Option<Number>,
}

impl RouteTable {
    /// Whether the control plane finds its paths.
    pub const fn is_planned(&self) -> bool {
        self.path.is_none() && !self.refuse
    }

    /// Whether it has any key that only a route without a `path` takes.
    pub fn has_plan_keys(&self) -> bool {
        let has_numbers = self.rate.is_some() || self.session_rate.is_some() || self.rounds.is_some();
        has_numbers || self.split.is_some() || self.via.is_some() || !self.avoid.is_empty()
    }
}

impl PortTable {
    pub fn has_rbf_keys(&self) -> bool {
        self.trust_boundary.or(self.require_rule).is_some()
            || [&self.plain_to, &self.sources, &self.origins, &self.routes].iter().any(|list| list.is_some())
            || self.signatures_per_second.is_some()
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[vnode]]")]
pub struct VnodeTable {
    pub prefix: Text,
    pub from: List,
    pub to: List,
    pub label: Option<Text>,
    pub function: Option<Spanned<FunctionNames>>,
    pub via: Option<List>,
    #[serde(default)]
    pub avoid: Vec<Text>,
    pub priority: Option<Number>,
    pub weight: Option<Number>,
    pub rate: Option<Text>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [gateway]")]
pub struct GatewayTable {
    pub interface: Option<Text>,
    #[serde(default)]
    pub addresses: Vec<Text>,
    #[serde(default)]
    pub serves: Vec<Text>,
    pub vnode: Option<Number>,
    pub add_routes: Option<bool>,
    pub seal: Option<bool>,
    pub consent_seconds: Option<Number>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[site]]")]
pub struct SiteTable {
    pub name: Text,
    pub realm: Option<Spanned<Identities>>,
    #[serde(default)]
    pub prefixes: Vec<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[hop]]")]
pub struct HopTable {
    pub name: Text,
    pub realm: Spanned<Identities>,
    pub vnode: Option<Number>,
    pub key_file: Option<Text>,
    pub key_prefix: Option<Text>,
    #[serde(default)]
    pub agreed_key: bool,
    #[serde(default)]
    pub reads: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[route]]")]
pub struct RouteTable {
    pub from: Option<List>,
    pub to: List,
    pub path: Option<List>,
    #[serde(default)]
    pub backups: Vec<List>,
    pub accept: Option<Spanned<Vec<Spanned<Vec<AcceptedHopTable>>>>>,
    #[serde(default)]
    pub refuse: bool,
    #[serde(default)]
    pub handover: bool,
    pub seal: Option<bool>,
    pub mtu: Option<Number>,
    pub rate: Option<Text>,
    pub split: Option<Splitting>,
    pub session_rate: Option<Text>,
    pub rounds: Option<Number>,
    pub via: Option<List>,
    #[serde(default)]
    pub avoid: Vec<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as { site = \"…\", vnodes = \"0/0\" }")]
pub struct AcceptedHopTable {
    pub site: Text,
    pub vnodes: Option<Text>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [pipeline]")]
pub struct PipelineTable {
    pub workers: Option<Number>,
    pub cpus: Option<Spanned<Vec<Number>>>,
    pub busy_poll_us: Option<Number>,
    pub path_cache: Option<Number>,
    pub realm_cache: Option<Number>,
    pub replay_table: Option<Number>,
    pub hash: Option<Text>,
    pub aes: Option<Text>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [control]")]
pub struct ControlTable {
    pub socket: Option<Text>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [programs]")]
pub struct ProgramsTable {
    pub enabled: Option<bool>,
    pub socket: Option<Text>,
    pub handles: Option<List>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [audit]")]
pub struct AuditTable {
    pub enabled: Option<bool>,
    pub size: Option<Text>,
    pub age: Option<Text>,
    pub ipfix: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [metrics]")]
pub struct MetricsTable {
    pub listen: Text,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [rbf]")]
pub struct RbfTable {
    pub certifiers: List,
    #[serde(default)]
    pub addresses: Vec<Text>,
    #[serde(default)]
    pub attributes: Attributes,
    #[serde(default)]
    pub proxy_for: Vec<Text>,
    pub verified_cache: Option<Number>,
    pub rule_cache: Option<Number>,
    #[serde(default)]
    pub clock: LeaseClock,
    pub authority: Option<Text>,
    pub listen: Option<List>,
    pub requests_per_second: Option<Number>,
}

/// The clock against which leases expire. `Certifier` needs no synchronised time (RBF §4.3.1).
#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LeaseClock {
    #[default]
    Own,
    Certifier,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[rule]]")]
pub struct RuleTable {
    pub file: Text,
    #[serde(default)]
    pub to: Vec<Text>,
    #[serde(default)]
    pub attributes: Attributes,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [routing]")]
pub struct RoutingTable {
    pub style: Style,
    pub policy: Option<Text>,
    #[serde(default)]
    pub bindings: Vec<Text>,
    #[serde(default)]
    pub host_addresses: Vec<Text>,
    pub packets_per_second: Option<Spanned<i64>>,
    pub consent_socket: Option<Text>,
    pub consent_timeout_ms: Option<Number>,
    pub seal: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[trust]]")]
pub struct TrustTable {
    pub realm: Text,
    pub name: Option<Text>,
    #[serde(default)]
    pub prefixes: Vec<Text>,
}

/// What the far end of a port is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PeerRole {
    Customer,
    Peer,
    Provider,
    Mutual,
    /// A customer that is given its name and addresses.
    Host,
    /// Another forwarder of this realm.
    Inside,
}

impl PeerRole {
    pub const fn relationship(self) -> Option<Relationship> {
        match self {
            Self::Customer | Self::Host => Some(Relationship::Customer),
            Self::Peer => Some(Relationship::Peer),
            Self::Provider => Some(Relationship::Provider),
            Self::Mutual => Some(Relationship::Mutual),
            Self::Inside => None,
        }
    }

    pub fn name(self) -> &'static str {
        if self == Self::Host { "host" } else { self.relationship().map_or("inside", Relationship::name) }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as { neighbor = \"…\", relationship = \"peer\" }")]
pub struct BeyondTable {
    pub neighbor: Text,
    pub relationship: Option<Relationship>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [guard]")]
pub struct GuardTable {
    pub enabled: Option<bool>,
    #[serde(default)]
    pub inside: Vec<Text>,
    #[serde(default)]
    pub except: Vec<Text>,
}

/// The unit in which a split route's traffic is shared among its paths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Splitting {
    Flows,
    Packets,
}
