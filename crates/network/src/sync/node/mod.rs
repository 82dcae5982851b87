//! One site's end of all its sessions.

mod evidence;
mod frames;
mod polling;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use waybill_crypto::realm::RealmSecret;
use waybill_icing::control::envelope::Signer;
use waybill_wire::bucket::Bucket;
use waybill_wire::codec::Codec;
use waybill_wire::time::{Moment, UnixTime};

pub use self::evidence::GatherRequest;
use super::caller::Caller;
use super::download::Download;
use super::message::{LogKind, Nonce, Transmit};
use super::reports::{Report, Reports, SiteState};
use super::session::Session;
use crate::description::SiteId;
use crate::records::rejection::Rejection;
use crate::records::{Records, Verifier, signing};

const MAX_CALLING_ADDRESSES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// After a rotation the old sessions stay this long, so that the peers fetch it from a key that they know.
const KEY_SWITCH_DELAY: Duration = Duration::from_secs(1);

pub struct Node {
    records: Records,
    pub reports: Reports,
    /// Whether this site has a use for the reports of all the others.
    pub wants_reports: bool,
    pub rejected: BTreeMap<Rejection, u64>,
    /// Whether a peer has a later description, which this Waybill cannot read.
    pub is_too_old: bool,
    secret: RealmSecret,
    signer: Signer,
    /// The key that it is changing to, and when its sessions do.
    next_secret: Option<(RealmSecret, Duration)>,
    state: Option<SiteState>,
    last_report: UnixTime,
    sessions: BTreeMap<Nonce, Session>,
    caller: Caller,
    /// The digest of the records that the caller has been given.
    caller_digest: [u8; 32],
    /// Of the log of records.
    epoch: u64,
    /// For nonces and cookies.
    seed: [u8; 32],
    drawn: u64,
    /// Each new session costs an ECDH.
    budgets: LruCache<IpAddr, Bucket>,
    started: Duration,
    outbox: Vec<Transmit>,
    /// The next request for audit records, and when the last was taken.
    gathering: (Option<GatherRequest>, Option<Duration>),
}

fn draw(seed: &[u8; 32], drawn: &mut u64) -> Nonce {
    *drawn += 1;
    blake3::keyed_hash(seed, &drawn.to_be_bytes()).as_bytes().as_chunks().0[0]
}

impl Node {
    /// The seed must be random and secret.
    pub fn new(records: Records, secret: RealmSecret, seed: [u8; 32], now: Moment) -> Self {
        let mut drawn = 0;
        let [epoch, reports_epoch] = [(); 2].map(|()| u128::from_ne_bytes(draw(&seed, &mut drawn)) as u64);
        Self {
            records,
            reports: Reports::new(reports_epoch),
            wants_reports: false,
            rejected: BTreeMap::new(),
            is_too_old: false,
            signer: Signer::new(&secret),
            secret,
            next_secret: None,
            state: None,
            last_report: UnixTime::default(),
            sessions: BTreeMap::new(),
            caller: Caller::new(),
            caller_digest: [0; _],
            epoch,
            seed,
            drawn,
            budgets: LruCache::sparse(MAX_CALLING_ADDRESSES),
            started: now.steady,
            outbox: Vec::new(),
            gathering: (None, None),
        }
    }

    pub const fn records(&self) -> &Records {
        &self.records
    }

    /// `None` once its key is revoked.
    pub fn own_site(&self) -> Option<SiteId> {
        self.records.site_with(self.next_secret.as_ref().map_or(&self.secret, |(next, _)| next).id())
    }

    /// Takes a record from a command or a peer.
    pub fn add_record(&mut self, record: &[u8], verifier: &mut Verifier) -> Result<(), Rejection> {
        let version = self.records.manifest.version;
        self.records.add(record, verifier)?;
        if self.records.manifest.version != version {
            (self.epoch, self.is_too_old) = (self.epoch.wrapping_add(1), false);
            self.reports.retain(&self.records);
            // A change that did not fit the old manifest may fit this one.
            for session in self.sessions.values_mut() {
                (session.records, session.manifest_since) = (Download::new(LogKind::Records), None);
            }
        }
        Ok(())
    }

    pub fn rotate(&mut self, next: RealmSecret, verifier: &mut Verifier, now: Moment) -> Result<(), Rejection> {
        let site = self.records.site_with(self.secret.id()).ok_or(Rejection::Outdated)?;
        self.add_record(&signing::rotation(&self.records, site, &self.secret, next.id()), verifier)?;
        self.next_secret = Some((next, now.steady + KEY_SWITCH_DELAY));
        Ok(())
    }

    /// Signs a report, unless the latest already says this.
    pub fn report(&mut self, state: SiteState, verifier: &mut Verifier, now: Moment) {
        let Some(site) = self.records.site_with(self.secret.id()) else { return };
        let known = self.reports.of(&self.records, site);
        if self.state.as_ref() == Some(&state) && known.is_some_and(|known| known.issued == self.last_report) {
            return;
        }
        // Before a restart it may have reported under a clock that was ahead.
        self.last_report = now.time.max(known.map_or(self.last_report, |known| known.issued) + Duration::from_nanos(1));
        let report = Report { subject: self.records.subject(site), issued: self.last_report, state: state.clone() };
        let _ = self.reports.add(&self.signer.sign(report).to_bytes(), true, &self.records, verifier);
        self.state = Some(state);
    }

    pub fn set_last_resorts(&mut self, addresses: impl Iterator<Item = SocketAddr>) {
        self.caller.last_resorts = addresses.map(|address| address.to_string()).collect();
    }

    /// For when this host's addresses have changed.
    pub fn check_sessions(&mut self) {
        self.sessions.values_mut().filter(|it| it.endpoint.is_some()).for_each(Session::check_now);
        self.caller.hurry();
    }

    fn member_sessions(&self) -> impl Iterator<Item = (SiteId, &Session)> {
        self.sessions.values().filter_map(|session| Some((self.records.site_with(session.channel.peer)?, session)))
    }

    /// The members that count this site as one too, each with its address. One with two sessions comes twice.
    pub fn peers(&self) -> impl Iterator<Item = (SiteId, SocketAddr)> {
        let mutual = self.member_sessions().filter(|(_, it)| it.view.is_some_and(|(_, is_member)| is_member));
        mutual.map(|(site, session)| (site, session.channel.address.address))
    }

    /// A member that does not count this site as one.
    pub fn refused_by(&self) -> Option<SiteId> {
        self.member_sessions().find(|(_, it)| it.view.is_some_and(|(_, is_member)| !is_member)).map(|(site, _)| site)
    }

    /// This site's addresses, as the members that it has called see them.
    pub fn public_addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.member_sessions().filter(|(_, it)| it.endpoint.is_some()).filter_map(|(_, it)| Some(it.view?.0))
    }

    /// Whether it has fetched a peer's records since it started, has waited long enough for that, or has nobody to ask.
    pub fn is_up_to_date(&self, now: Moment) -> bool {
        const PATIENCE: Duration = Duration::from_secs(2);
        !self.caller.has_endpoints()
            || now.steady >= self.started + PATIENCE
            || self.member_sessions().any(|(_, it)| it.summary.is_some_and(|(_, it)| it.digest == self.records.digest))
    }

    pub fn take_transmits(&mut self) -> Vec<Transmit> {
        std::mem::take(&mut self.outbox)
    }
}
