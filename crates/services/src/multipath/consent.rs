//! Consent to one path of a split, and which link to leave out of the next split if that is refused.

use waybill_icing::consent_policy::PathConstraints;
use waybill_icing::control::binding::Target;
use waybill_icing::control::message::{HopIds, Query, Reason, Reply};
use waybill_icing::control::search::MAX_VIA;
use waybill_wire::path::RealmId;

use super::route::LinkId;
use crate::icing::endpoint::{Endpoint, SharedEndpoint, request};
use crate::icing::resolver::{Consented, Failure, look_up, realms};

pub struct Refused {
    pub failure: Failure,
    pub link: LinkId,
    /// The destination has agreed to the last link already, so its refusal is of the whole path and of no one link.
    pub is_by_destination: bool,
}

pub async fn ask_for(shared: &SharedEndpoint, hops: HopIds) -> Result<Consented, Refused> {
    let path = realms(&hops);
    let (mut failure, mut link) = match Consented::ask_for(shared, hops.clone()).await {
        Ok(consented) => return Ok(consented),
        Err(refusal) => refusal,
    };
    if matches!(failure, Failure::Refused(_, Reason::ChoosesPaths)) {
        if let Some(consented) = offered_by_sink(shared, &path).await {
            return Ok(consented);
        }
        (failure, link) = refusal_in_transit(shared, &hops).await.unwrap_or((failure, link));
    }
    let refuser = if let Failure::Refused(realm, _) = failure { Some(realm) } else { None };
    let link = refuser.and_then(|realm| link_off_pathlet(&shared.borrow(), &path, realm)).unwrap_or(link);
    Err(Refused { failure, link, is_by_destination: refuser.as_ref() == path.last() })
}

/// A sink does not say why it has not offered a path, and the cause may be a realm on the way.
async fn refusal_in_transit(shared: &SharedEndpoint, hops: &HopIds) -> Option<(Failure, LinkId)> {
    let path = realms(hops);
    for index in 1..path.len() - 1 {
        let query = Query::Consent { hops: hops.clone(), seconds: 0, voucher: None };
        if let Some(Reply::Refused { reason }) = request(shared, &path[..=index], query).await {
            return Some((Failure::Refused(path[index], reason), (path[index], path[index + 1])));
        }
    }
    None
}

/// A sink grants only paths that its path server has found, so it is asked with constraints that leave just this one.
async fn offered_by_sink(shared: &SharedEndpoint, path: &[RealmId]) -> Option<Consented> {
    let (&sink, transit) = path.get(1..)?.split_last()?;
    let shortcuts = path.iter().enumerate().flat_map(|(at, from)| path.iter().skip(at + 2).map(|to| (*from, *to)));
    let mut constraints = PathConstraints {
        via: transit.iter().take(MAX_VIA).copied().collect(),
        avoid_links: shortcuts.collect(),
        max_hops: path.len() as u8 - 1,
        ..PathConstraints::default()
    };
    // The policy's own `via` is added to these, and together they must stay within the limit.
    let wanted = shared.borrow().speaker.issuer.terms.constraints_to(sink).via;
    constraints.via.retain(|realm| !wanted.contains(realm));
    constraints.via.truncate(MAX_VIA.saturating_sub(wanted.len()));
    // This waits for certificates that the sink may not have yet, since a refusal would bar a link for a minute.
    let (_, offers) = look_up(shared, Target::Realm { realm: sink }, constraints).await.1.ok()?;
    offers.into_iter().find(|offer| realms(&offer.hops) == path)
}

/// The link on which a path leaves the pathlet of this realm that it follows furthest. The link out of the realm
/// itself may still be of use.
fn link_off_pathlet(endpoint: &Endpoint, path: &[RealmId], realm: RealmId) -> Option<LinkId> {
    let onward = &path[path.iter().position(|it| *it == realm)?..];
    let followed = |hops: &[RealmId]| hops.iter().zip(&onward[1..]).take_while(|(one, other)| one == other).count();
    let pathlets = endpoint.speaker.map.get(realm)?.pathlets.iter();
    let furthest = pathlets.filter_map(|it| Some(followed(&it.hops)).filter(|count| *count < it.hops.len())).max()?;
    Some((onward[furthest], *onward.get(furthest + 1)?))
}
