//! The table of handles. Only the admin thread writes it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ipnet::IpNet;
use waybill_admin::programs::{HandleInfo, OpenRequest};
use waybill_dataplane::shared::handles::Handle;
use waybill_linux::clock;

use super::gateway_view::{GatewayView, Snapshot, User};
use super::{open, paths};

const MAX_HANDLES: usize = 4096;
const MAX_HANDLES_OF_ONE: usize = 256;
/// A handle that no packet is sent to for this long is closed.
const IDLE_LIFETIME: Duration = Duration::from_secs(3 * 3600);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(30);

/// Gives the pool that a new handle of this user's is to come from.
fn check_room(snapshot: &Snapshot, user: User, destination: IpAddr) -> Result<IpNet, String> {
    let handles = snapshot.router.handles.load();
    if handles.len() >= MAX_HANDLES || handles.values().filter(|it| it.user == user.id).count() >= MAX_HANDLES_OF_ONE {
        let mend = "close some, with `waybill handles --close`";
        return Err(format!("a user can have {MAX_HANDLES_OF_ONE} handles, and all together {MAX_HANDLES}; {mend}"));
    }
    let pool = snapshot.gateway()?.handle_pools.iter().find(|pool| pool.addr().is_ipv4() == destination.is_ipv4());
    let mend = "give it an address of that IP version, or set `handles` in [programs]";
    pool.copied().ok_or_else(|| format!("the gateway has no addresses for a handle to {destination}; {mend}"))
}

/// It is random, so that a program whose handle has ended is unlikely to reach another's destination by it.
fn random_address(pool: IpNet) -> IpAddr {
    let bits = u128::from_ne_bytes(waybill_crypto::random());
    match pool {
        IpNet::V4(pool) => (pool.network() | Ipv4Addr::from_bits(bits as u32) & pool.hostmask()).into(),
        IpNet::V6(pool) => (pool.network() | Ipv6Addr::from_bits(bits) & pool.hostmask()).into(),
    }
}

pub async fn open(view: &GatewayView, user: User, request: &OpenRequest) -> Result<HandleInfo, String> {
    let is_ipv6 = request.ipv6 || request.to.parse::<Ipv6Addr>().is_ok();
    let destination = paths::locate(view, &request.to, Some(is_ipv6)).await?;
    let presets =
        view.now().and_then(|it| check_room(&it, user, destination).and(open::presets(&it, request, destination)))?;
    let path = open::path(view, user, request, destination).await?;
    let handle = {
        let snapshot = view.now()?;
        let (pool, mut handles) =
            (check_room(&snapshot, user, destination)?, (**snapshot.router.handles.load()).clone());
        let is_free = |it: &IpAddr| ![pool.network(), pool.broadcast()].contains(it) && !handles.contains_key(it);
        let address = std::iter::repeat_with(|| random_address(pool)).find(is_free).unwrap_or(destination);
        let last_used = clock::now().seconds().into();
        let handle = Arc::new(Handle { address, destination, user: user.id, path, presets, last_used });
        handles.insert(address, Arc::clone(&handle));
        snapshot.router.handles.store(Arc::new(handles));
        handle
    };
    describe(view, &handle).await
}

fn remove(snapshot: &Snapshot, is_over: impl Fn(&Handle) -> bool) -> bool {
    let handles = snapshot.router.handles.load();
    let has_any = handles.values().any(|handle| is_over(handle));
    if has_any {
        let kept = handles.iter().filter(|(_, it)| !is_over(it)).map(|(address, it)| (*address, Arc::clone(it)));
        snapshot.router.handles.store(Arc::new(kept.collect()));
    }
    has_any
}

const fn is_for(handle: &Handle, user: User) -> bool {
    user.is_admin || handle.user == user.id
}

pub fn close(snapshot: &Snapshot, user: User, address: IpAddr) -> Result<(), String> {
    let is_closed = remove(snapshot, |handle| handle.address == address && is_for(handle, user));
    is_closed.then_some(()).ok_or_else(|| format!("you have no handle {address}; `waybill handles` lists yours"))
}

pub fn of_user(snapshot: &Snapshot, user: User) -> Vec<Arc<Handle>> {
    let mut handles: Vec<_> = snapshot.router.handles.load().values().filter(|it| is_for(it, user)).cloned().collect();
    handles.sort_by_key(|handle| (handle.destination, handle.address));
    handles
}

pub async fn describe(view: &GatewayView, handle: &Handle) -> Result<HandleInfo, String> {
    let known =
        view.now()?.paths_to(handle.destination).into_iter().filter(|it| Some(&it.realms) == handle.path.as_ref());
    let report = known.map(|it| it.report).min_by_key(|report| !report.works());
    let has_rule = !open::rules_for(&*view.now()?, handle.destination).is_empty();
    Ok(HandleInfo {
        handle: handle.address,
        destination: handle.destination,
        user: handle.user,
        path: if let Some(realms) = &handle.path { Some(view.names(realms).await?) } else { None },
        works: handle.path.is_none() || report.as_ref().is_some_and(|report| report.works()),
        delay_ms: report.as_ref().and_then(|report| report.delay_ms),
        loss: report.as_ref().and_then(|report| report.loss),
        mtu: report.map(|report| report.mtu).filter(|_| !has_rule),
        attributes: handle.presets.iter().map(|(name, value)| (name.clone(), value.to_json())).collect(),
    })
}

/// Closes idle handles, and those whose pool a reload has removed. It also forgets idle flows.
pub async fn expire(view: GatewayView) {
    loop {
        tokio::time::sleep(EXPIRY_INTERVAL).await;
        let (Ok(snapshot), now) = (view.now(), clock::now()) else { continue };
        let pools = snapshot.gateway().map_or(&[][..], |gateway| &gateway.handle_pools);
        remove(&snapshot, |handle| {
            let idle = now.seconds().abs_diff(handle.last_used.load(Ordering::Relaxed));
            idle > IDLE_LIFETIME.as_secs() || !pools.iter().any(|pool| pool.contains(&handle.address))
        });
        snapshot.router.pinned_flows.expire(now);
    }
}
