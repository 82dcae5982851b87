//! A router's file as it is written. Every value keeps its place, for errors.

use serde::Deserialize;
use toml::Spanned;

use super::router::Backend;

pub type Text = Spanned<String>;
type Number = Spanned<i64>;
pub type List = Spanned<Vec<Text>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouterFile {
    #[serde(rename = "version")]
    pub _version: Option<i64>,
    pub realm: RealmTable,
    #[serde(default)]
    pub port: Vec<Spanned<PortTable>>,
    #[serde(default)]
    pub vnode: Vec<Spanned<VnodeTable>>,
    pub gateway: Option<Spanned<GatewayTable>>,
    #[serde(default)]
    pub hop: Vec<Spanned<HopTable>>,
    #[serde(default)]
    pub route: Vec<Spanned<RouteTable>>,
    #[serde(default)]
    pub pipeline: PipelineTable,
    #[serde(default)]
    pub control: ControlTable,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [realm]")]
pub struct RealmTable {
    pub key_file: Text,
    pub vnode_key_file: Text,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[port]]")]
pub struct PortTable {
    pub name: Text,
    pub interface: Text,
    pub neighbor: Text,
    pub mtu: Option<Number>,
    #[serde(default)]
    pub backend: Backend,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[vnode]]")]
pub struct VnodeTable {
    pub prefix: Text,
    pub from: List,
    pub to: List,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [gateway]")]
pub struct GatewayTable {
    pub interface: Option<Text>,
    #[serde(default)]
    pub addresses: Vec<Text>,
    #[serde(default)]
    pub serves: Vec<Text>,
    pub vnode: Option<Number>,
    pub add_routes: Option<bool>,
    pub consent_seconds: Option<Number>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[hop]]")]
pub struct HopTable {
    pub name: Text,
    pub realm: Text,
    pub vnode: Option<Number>,
    pub key_file: Text,
    pub key_prefix: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [[route]]")]
pub struct RouteTable {
    pub to: List,
    pub path: List,
    pub mtu: Option<Number>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [pipeline]")]
pub struct PipelineTable {
    pub workers: Option<Number>,
    pub cpus: Option<Spanned<Vec<Number>>>,
    pub busy_poll_us: Option<Number>,
    pub path_cache: Option<Number>,
    pub realm_cache: Option<Number>,
    pub hash: Option<Text>,
    pub aes: Option<Text>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as [control]")]
pub struct ControlTable {
    pub socket: Option<Text>,
}
