//! The paths by which packets from a route's prefixes may arrive.

use toml::Spanned;
use waybill_functions::sites::Sites;
use waybill_settings::error::FileError;
use waybill_settings::source::Source;
use waybill_wire::path::{MAX_HOPS, Path, RealmId, VnodePrefix};

use super::schema::AcceptedHopTable;
use super::values;

const MAX_PATHS: usize = 64;

#[derive(Clone)]
pub struct AcceptedHop {
    pub identities: Vec<RealmId>,
    pub vnodes: VnodePrefix,
}

/// Each path has the hops between its two ends, in the order in which a packet crosses them.
#[derive(Clone, Default)]
pub struct AcceptedPaths(pub Vec<Vec<AcceptedHop>>);

impl AcceptedPaths {
    pub(super) fn check(
        source: &Source,
        paths: &[Spanned<Vec<AcceptedHopTable>>],
        sites: &Sites,
    ) -> Result<Self, FileError> {
        source.limit("paths in `accept`", paths, MAX_PATHS)?;
        let hop = |AcceptedHopTable { site, vnodes }: &AcceptedHopTable| {
            Ok(AcceptedHop {
                identities: source.check(site, |name| sites.realms_of(name))?.into(),
                vnodes: source.optional(vnodes, |text| values::vnode_prefix(text))?.unwrap_or(VnodePrefix::ROOT),
            })
        };
        let path = |hops: &Spanned<Vec<AcceptedHopTable>>| hops.get_ref().iter().take(MAX_HOPS).map(hop).collect();
        paths.iter().map(path).collect::<Result<_, _>>().map(Self)
    }

    #[inline]
    pub fn contains(&self, path: Path<'_>) -> bool {
        let fits = |(accepted, at): (&AcceptedHop, usize)| {
            path.hop(at)
                .is_some_and(|hop| accepted.vnodes.contains(hop.vnode) && accepted.identities.contains(&hop.realm))
        };
        self.0.iter().any(|hops| hops.len() + 2 == path.0.len() && hops.iter().zip(1..).all(fits))
    }
}
