//! One forwarder's place in its realm. An order passes every forwarder that its packets will, and each reserves on its
//! own links. An inside link has an ID that is no realm's, and is then handled as a neighbour is.

use std::collections::{BTreeMap, BTreeSet};

use waybill_wire::path::RealmId;

#[derive(Clone, Debug, PartialEq)]
pub struct Forwarder {
    /// Stands for the previous realm wherever that one has reserved nothing, as at the start of a segment.
    pub unreserved_ingress: RealmId,
    pub inside_links: BTreeSet<RealmId>,
    /// The inside link to each neighbour of another forwarder. The realm's own ID has the link to its gateway.
    pub beyond: BTreeMap<RealmId, RealmId>,
}

/// A realm's only forwarder.
impl Default for Forwarder {
    fn default() -> Self {
        Self { unreserved_ingress: RealmId([0; 32]), inside_links: BTreeSet::new(), beyond: BTreeMap::new() }
    }
}

/// An ID for the port of this name. Forwarders may share a store and have ports of the same name, so the ID depends on
/// one of the forwarder's own neighbours too.
pub fn interface_id(own_neighbor: Option<RealmId>, name: &str) -> RealmId {
    let input = [&own_neighbor.map_or([0; 32], |realm| realm.0)[..], name.as_bytes()].concat();
    RealmId(blake3::derive_key("waybill 1 interface", &input))
}
