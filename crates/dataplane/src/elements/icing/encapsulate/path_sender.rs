//! One worker's use of one of the gateway's paths.

use std::sync::Arc;

use waybill_config::gateway::{GatewayConfig, GatewayPath};
use waybill_icing::cache::{Account, PathPolicer};
use waybill_icing::sealing::sender::SenderKeys;
use waybill_icing::session::SenderSession;
use waybill_icing::vnodes::BOOKED;
use waybill_wire::path::{Path, PathId, undated};
use waybill_wire::time::UnixTime;

use crate::context::Context;
use crate::elements::icing::path_choice::PathChoice;
use crate::shared::own_paths::PathState;

pub struct PathSender {
    pub session: SenderSession,
    /// Its nonces are the session's counters, which never go back.
    pub keys: SenderKeys,
    pub state: Arc<PathState>,
    pub account: Account,
    /// If it is a reserved path.
    pub policer: Option<PathPolicer>,
    mtu: usize,
    pub last_sample: UnixTime,
    /// Under this ID. No function on the way drops an empty packet.
    pub has_sent_empty: bool,
    /// The ID from before the last renewal, under which errors may still come.
    former_id: Option<PathId>,
}

impl PathSender {
    pub fn new(context: &mut Context, choice: PathChoice) -> Self {
        let router = Arc::clone(&context.router);
        let gateway = router.gateway.as_ref().expect("a choice comes from the gateway's routes");
        let (path, state) = (&gateway.paths[choice.path], Arc::clone(&router.path_states[choice.path]));
        // Several workers can send on one path, and their seeds must differ for their path IDs to.
        let (seed, vnode) = (context.environment.seed + context.worker as u64, path.keyed.hops[0].vnode);
        let session = SenderSession::new(&path.keyed, gateway.consent_lifetime, seed, context.now);
        router.own_paths.insert(session.sender.digest().id(), session.sender.path(), &state, context.worker);
        let number = u128::from_ne_bytes((context.environment.random)()) as u64;
        Self {
            keys: SenderKeys::new(session.sender.path(), path.readers.clone(), number),
            session,
            state,
            account: context.account_of(vnode),
            policer: BOOKED.contains(vnode).then(PathPolicer::default),
            mtu: choice.mtu,
            last_sample: UnixTime::default(),
            has_sent_empty: false,
            former_id: None,
        }
    }

    /// Takes up the path's new consent, if it has any. Says whether its hops and readers are the same, so that this
    /// sender can go on with its traffic key.
    pub fn update(&mut self, context: &Context, gateway: &GatewayConfig, path: &GatewayPath) -> bool {
        let hops = undated(path.keyed.hops.iter().map(|hop| (hop.realm, hop.vnode)));
        let is_same = self.keys.is_for(Path(&hops), &path.readers);
        if is_same && !self.session.is_for(&path.keyed, gateway.consent_lifetime) {
            let id = self.session.sender.digest().id();
            self.session.replace_consent(&path.keyed, gateway.consent_lifetime, context.now);
            self.record_new_id(context, id);
        }
        is_same
    }

    /// Call it when the path is gone.
    pub fn close(self, context: &Context) {
        let ids = self.former_id.into_iter().chain([self.session.sender.digest().id()]);
        ids.for_each(|id| context.router.own_paths.remove(id));
        self.state.set_seal_fault(None, context.now);
    }

    #[inline]
    pub fn prepare(&mut self, context: &Context, choice: PathChoice) {
        let id = self.session.sender.digest().id();
        // The time does not change during a batch, so this never replaces a sender that has unproved packets in it.
        if self.session.renew_if_due(context.now) {
            self.record_new_id(context, id);
        }
        // The last full packet may have been too big for some link, and the next may be too big for another.
        if std::mem::replace(&mut self.mtu, choice.mtu) != choice.mtu {
            self.session.send_full_form_next();
            self.last_sample = UnixTime::default();
        }
    }

    #[cold]
    fn record_new_id(&mut self, context: &Context, old: PathId) {
        self.has_sent_empty = false;
        self.former_id.replace(old).into_iter().for_each(|oldest| context.router.own_paths.remove(oldest));
        let sender = &self.session.sender;
        context.router.own_paths.insert(sender.digest().id(), sender.path(), &self.state, context.worker);
    }
}
