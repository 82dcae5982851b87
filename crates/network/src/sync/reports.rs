//! What each site says of itself: which records it has in force, where it can be found, and its routes.
//!
//! A report always travels to the sites that its author calls, and on from there. It travels back down only to the sites
//! that ask, so that a change does not cost every site a report from every other.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use ipnet::IpNet;
use waybill_icing::control::envelope::{Signable, Signed};
use waybill_wire::codec::{Codec, record};
use waybill_wire::time::UnixTime;

use crate::description::SiteId;
use crate::records::change::Subject;
use crate::records::log::{Head, Log};
use crate::records::rejection::Rejection;
use crate::records::{Records, Verifier};

pub const MAX_REPORT_LEN: usize = 12 << 10;
pub const MAX_ADDRESSES: usize = 8;
pub const MAX_ROUTES: usize = 512;
pub const MAX_PROBLEM_LEN: usize = 1280;
/// A log starts again when it is longer than twice its live reports, and this much.
const SLACK: usize = 32 << 10;

record! {
    /// Names the records that are in force at a site, apart from other sites' new keys.
    #[derive(Copy, Debug, Default)]
    pub struct Progress {
        pub serial: u64,
        /// The start of the manifest's digest.
        pub manifest: [u8; 8],
        pub revocations: u32,
    }

    #[derive(Default)]
    pub struct SiteState {
        pub progress: Progress,
        pub problem: Option<String>,
        /// For a site behind NAT: as others see it, and on its own links.
        pub addresses: Vec<SocketAddr>,
        pub routes: Vec<IpNet>,
    }

    pub struct Report {
        pub subject: Subject,
        pub issued: UnixTime,
        pub state: SiteState,
    }
}

impl Signable for Report {
    const CONTEXT: &str = "waybill 1 network report";
}

impl Progress {
    pub fn of(records: &Records) -> Self {
        let version = &records.manifest.version;
        Self {
            serial: version.serial,
            manifest: version.digest.as_chunks().0[0],
            revocations: records.revocation_count(),
        }
    }
}

struct Entry {
    report: Arc<Signed<Report>>,
    len: usize,
    is_upward: bool,
}

#[derive(Default)]
struct ReportLog {
    log: Log,
    epoch: u64,
}

pub struct Reports {
    /// By the sites' numbers.
    entries: BTreeMap<u32, Entry>,
    live_len: usize,
    /// Every report, and those of this site and of the sites that have called it.
    logs: [ReportLog; 2],
    /// It changes with each new report.
    pub revision: u64,
}

impl Reports {
    pub fn new(epoch: u64) -> Self {
        let logs = [0, 1].map(|at| ReportLog { log: Log::default(), epoch: epoch.wrapping_add(at) });
        Self { entries: BTreeMap::new(), live_len: 0, logs, revision: 0 }
    }

    /// It stays while the site changes its key, and goes when the site is revoked.
    pub fn of(&self, records: &Records, site: SiteId) -> Option<&Report> {
        let subject = records.subject(site);
        self.entries.get(&subject.number).map(|entry| &**entry.report).filter(|report| report.subject == subject)
    }

    pub fn log(&self, is_upward: bool) -> (Head, &Log) {
        let ReportLog { log, epoch } = &self.logs[usize::from(is_upward)];
        (Head { epoch: *epoch, len: log.end() }, log)
    }

    /// `is_upward` says that it comes from this site, or from one that has called it.
    pub fn add(
        &mut self,
        bytes: &[u8],
        is_upward: bool,
        records: &Records,
        verifier: &mut Verifier,
    ) -> Result<(), Rejection> {
        let report = Arc::<Signed<Report>>::from_bytes(bytes)?;
        let (number, SiteState { problem, addresses, routes, .. }) = (report.subject.number, &report.state);
        if addresses.len() > MAX_ADDRESSES
            || routes.len() > MAX_ROUTES
            || problem.as_ref().is_some_and(|it| it.len() > MAX_PROBLEM_LEN)
        {
            return Err(Rejection::Malformed);
        }
        records
            .site_with(report.signer())
            .filter(|site| records.subject(*site) == report.subject)
            .ok_or(Rejection::Outdated)?;
        match self.entries.get_mut(&number).filter(|old| old.report.signer() == report.signer()) {
            Some(old) if old.report == report && is_upward && !old.is_upward => old.is_upward = true,
            Some(old) if old.report.issued >= report.issued => return Err(Rejection::Outdated),
            _ => {
                verifier.signatures.check(&report).map_err(|_| Rejection::Forged)?;
                let old = self.entries.insert(number, Entry { report, len: bytes.len(), is_upward });
                self.live_len = self.live_len + bytes.len() - old.map_or(0, |old| old.len);
                self.revision += 1;
                self.append(false, bytes);
            }
        }
        is_upward.then(|| self.append(true, bytes));
        Ok(())
    }

    fn append(&mut self, is_upward: bool, bytes: &[u8]) {
        let ReportLog { log, epoch } = &mut self.logs[usize::from(is_upward)];
        log.push(bytes);
        if log.end() as usize > 2 * self.live_len + SLACK {
            (*log, *epoch) = (Log::default(), epoch.wrapping_add(2));
            let kept = self.entries.values().filter(|entry| entry.is_upward || !is_upward);
            kept.for_each(|entry| log.push(&entry.report.to_bytes()));
        }
    }

    /// Forgets the sites that the description no longer has.
    pub fn retain(&mut self, records: &Records) {
        self.entries.retain(|number, _| records.site_numbered(*number).is_some());
        self.live_len = self.entries.values().map(|entry| entry.len).sum();
    }
}
