//! Keeps a network's site in step with its service: each new configuration is a reload.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};
use waybill_admin::network::{NetworkRequest, SiteRecords};
use waybill_config::store_paths::StoreRole;
use waybill_network::compile::{Compiled, SYNC_PORT};
use waybill_network::installation::{Installation, NEXT_KEY_FILE};
use waybill_network::records::Verifier;
use waybill_network::records::authority::NetworkId;
use waybill_network::sync::GatherRequest;
use waybill_network::sync::message::Nonce;
use waybill_services::network::{InForce, NetworkCommand, NetworkService, Setup, dns};
use waybill_settings::source::Source;
use waybill_store::local::LocalFile;

use super::admin_server::Answer;
use super::ports::Ports;
use super::store::record_opened;
use super::{or_never, resolved};

/// How often a configuration that has failed is tried again, since a missing file may have come.
const RETRY: Duration = Duration::from_secs(2);

pub struct Network {
    installation: Installation,
    pub service: NetworkService,
    /// The last that has been tried.
    compiled: Arc<Compiled>,
    is_closed: bool,
    problem: Option<String>,
    retry_at: Option<Instant>,
    /// The name that systemd-resolved has been told.
    domain: String,
    last_gathered: Option<Nonce>,
}

impl Network {
    /// `None` for a router that is in no network.
    pub async fn start(source: &Source) -> Result<Option<Self>> {
        let Some(installation) = Installation::of(source)? else { return Ok(None) };
        let (paths, mut verifier) = (&installation.store_paths, Verifier::default());
        paths.loss(StoreRole::Network)?.map_or(Ok(()), |loss| Err(loss.into_error()))?;
        let path = paths.of(StoreRole::Network);
        let (is_new, store) = (!path.exists(), LocalFile::open(&path)?);
        record_opened(paths, StoreRole::Network, is_new);
        let records = installation.records([(store.entries(), &*path)].into_iter(), &mut verifier)?;
        let (timeline, compiled) = installation.first_timeline(records.clone())?;
        let mut keys = installation.keys()?;
        let secret =
            keys.swap_remove(keys.iter().position(|(key, _)| compiled.identities.contains(&key.id())).unwrap_or(0)).0;
        let name_server = dns::bind().inspect_err(|error| {
            warn!("network: the sites' names will not resolve, since {} cannot be opened: {error}", dns::ADDRESS);
        });
        let (site, config, compiled) = (installation.site.clone(), source.with_text(""), Arc::new(compiled));
        let name_server = name_server.ok();
        let setup = Setup {
            site,
            config,
            records,
            verifier,
            secret,
            store,
            timeline,
            compiled: Arc::clone(&compiled),
            name_server,
        };
        let service = NetworkService::start(setup).await.context("cannot start the network's service")?;
        Ok(Some(Self {
            installation,
            service,
            compiled,
            is_closed: false,
            problem: None,
            retry_at: None,
            domain: String::new(),
            last_gathered: None,
        }))
    }

    /// The file as it is now, for `waybill reload`.
    pub fn reread(network: Option<&Self>, source: &Source) -> Result<Option<Installation>> {
        let (new, key) = (Installation::of(source)?, |it: &Installation| (it.id, it.site.clone()));
        let is_same = new.as_ref().map(key) == network.map(|network| key(&network.installation));
        ensure!(
            is_same,
            "{}: [network] has come, gone or changed; restart the daemon for that",
            source.path().display()
        );
        Ok(new)
    }

    /// The whole configuration, with a file that has been read again, or else the one in force.
    pub fn source(&self, file: Option<&Installation>, is_closed: bool) -> Result<Source> {
        Ok(file.unwrap_or(&self.installation).with_tables(&self.compiled, is_closed)?)
    }

    pub const fn id(&self) -> NetworkId {
        self.installation.id
    }

    pub fn take_gather_request(&mut self) -> Option<Arc<GatherRequest>> {
        let request = self.service.wanted.borrow().gather.clone()?;
        (self.last_gathered.replace(request.session) != Some(request.session)).then_some(request)
    }

    pub fn set_installation(&mut self, installation: Installation) {
        self.installation = installation;
    }

    /// Returns when there is a configuration to try, or only new addresses of neighbours. Says which.
    pub async fn changed(&mut self) -> bool {
        tokio::select! {
            () = or_never(self.retry_at.map(sleep_until)) => {}
            Ok(()) = self.service.wanted.changed() => {
                if Arc::ptr_eq(&self.service.wanted.borrow().compiled, &self.compiled) {
                    return false;
                }
            }
            else => return std::future::pending().await,
        }
        self.compiled = Arc::clone(&self.service.wanted.borrow().compiled);
        true
    }

    /// Whether its closed form is in force already, and so need not be loaded again.
    pub fn is_closed_under_latest(&self) -> bool {
        self.is_closed
            && self.service.in_force.borrow().compiled.as_ref().is_some_and(|it| Arc::ptr_eq(it, &self.compiled))
    }

    /// Takes what could not be done if the configuration is in force, or else why it is not and whether the site is closed.
    pub fn set_outcome(&mut self, outcome: Result<Vec<String>, (anyhow::Error, bool)>) {
        let problem = match &outcome {
            Ok(shortfalls) => shortfalls.first().cloned(),
            Err((error, true)) => Some(format!("it passes no traffic: {error:#}")),
            Err((error, false)) => Some(format!("its old configuration stays: {error:#}")),
        };
        match &problem {
            Some(text) if problem != self.problem && outcome.is_err() => warn!("network: {text}"),
            None if self.is_closed => info!("network: this site carries traffic again"),
            _ => {}
        }
        (self.is_closed, self.problem) = (matches!(outcome, Err((_, true))), problem);
        self.retry_at = outcome.is_err().then(|| Instant::now() + RETRY);
    }

    /// Tells the service what is in force, and the ports where their neighbours may be.
    pub fn sync(&mut self, ports: &mut Ports) {
        let socket = ports.peer_named(SYNC_PORT).map(|peer| peer.open_sync(&self.service.inbox));
        let (compiled, problem, gateway) =
            (Some(Arc::clone(&self.compiled)), self.problem.clone(), ports.gateway_device());
        self.service.in_force.send_replace(InForce { compiled, problem, socket, gateway });
        let candidates = self.service.wanted.borrow().candidates.clone();
        candidates.into_iter().for_each(|(name, addresses)| ports.set_candidates(&name, addresses));
        let network = self.service.status().network;
        if std::mem::replace(&mut self.domain, network) != self.domain {
            resolved::configure_in_background(self.domain.clone());
        }
    }

    pub fn answer(&self, request: NetworkRequest, ports: &mut Ports) -> Result<Answer> {
        let command = match request {
            NetworkRequest::Records => return self.records(),
            NetworkRequest::Submit(digits) => NetworkCommand::Submit(hex::decode(digits)?),
            NetworkRequest::Rotate => {
                let next = self.installation.keys()?.into_iter().find(|(_, file)| *file == NEXT_KEY_FILE);
                NetworkCommand::Rotate(next.with_context(|| format!("there is no {NEXT_KEY_FILE}"))?.0.into())
            }
            NetworkRequest::Report => NetworkCommand::Report(
                ports.status().ports.iter().map(|port| (port.name.clone(), port.link())).collect(),
            ),
            NetworkRequest::Configuration => {
                return Ok(Answer::Now(self.source(None, false)?.text().into()));
            }
        };
        Ok(Answer::Later(self.service.ask(command)))
    }

    /// The answer is null while the site is still catching up.
    fn records(&self) -> Result<Answer> {
        let Installation { source, id, site, .. } = &self.installation;
        let (config, network_id, site) = (std::path::absolute(source.path())?, id.to_string(), site.clone());
        let (log, (reply, outcome)) = (self.service.ask(NetworkCommand::Records), oneshot::channel());
        let describe = |log: serde_json::Value| {
            json!(log.as_str().map(|it| SiteRecords { config, network_id, site, records: it.into() }))
        };
        tokio::spawn(async move { log.await.map(|log| reply.send(log.map(describe))) });
        Ok(Answer::Later(outcome))
    }
}
