//! Takes up the configuration's file again. Everything that can fail is tried before anything is changed.

use std::sync::Arc;

use anyhow::{Context, Result};
use serde_json::json;
use tracing::{info, warn};
use waybill_admin::status::Status;
use waybill_config::router::RouterConfig;
use waybill_services::rbf::Setup;
use waybill_settings::source::Source;

use super::kernel_tables::KernelTables;
use super::network::Network;
use super::routing::{RealmSettings, Routing};
use super::rule_services::{self, RuleServices};
use super::store::OpenStore;
use super::{Daemon, FORWARDING, listeners, log_start, memory_trial};

impl Daemon {
    /// Gives the new configuration's warnings, and what could not be done.
    pub(super) fn reload(&mut self) -> Result<Vec<String>> {
        self.notifier.reloading();
        let outcome = self.while_reloading(Self::reload_file).context("the old configuration stays");
        match &outcome {
            Ok(_) => info!("reloaded {}", self.launch.config.display()),
            Err(error) => warn!("{error:#}"),
        }
        self.notifier.ready(&outcome.as_ref().map_or_else(|error| format!("{error:#}"), |_| FORWARDING.into()));
        outcome
    }

    fn while_reloading<T>(&mut self, reload: impl FnOnce(&mut Self) -> T) -> T {
        let status = json!(Status { reloading: true, ..self.status() });
        self.dispatcher.status_before_reload.send_replace(Some(status));
        let outcome = reload(self);
        self.dispatcher.status_before_reload.send_replace(None);
        outcome
    }

    fn reload_file(&mut self) -> Result<Vec<String>> {
        let (source, running) = (memory_trial::read(&self.launch.config)?, &*self.ports.router().config);
        memory_trial::ensure_fit(&source, running)?;
        let installation = Network::reread(self.network.as_ref(), &source)?;
        let config = match &self.network {
            Some(network) => parse_if_it_fits(&network.source(installation.as_ref(), false)?, running)?,
            None => RouterConfig::parse(&source, Some(running))?,
        };
        let shortfalls = self.change_to(config)?;
        log_start(&self.ports.router().config);
        self.sync_audit();
        if let Some((network, installation)) = self.network.as_mut().zip(installation) {
            network.set_installation(installation);
            network.set_outcome(Ok(shortfalls.clone()));
            network.sync(&mut self.ports);
        }
        Ok([self.ports.router().config.warnings.clone(), shortfalls].concat())
    }

    /// Takes up the configuration that the network's records now give. If that fails the site is closed, since its old
    /// configuration may admit a key that has been revoked.
    pub(super) fn follow_network(&mut self) {
        let load = |daemon: &mut Self, is_closed| {
            let (network, running) =
                (daemon.network.as_ref().context("there is no network")?, &daemon.ports.router().config);
            let source = network.source(None, is_closed)?;
            // The closed form is not tried first. To exit for lack of memory is safer than to stay open.
            let config = if is_closed {
                RouterConfig::parse(&source, Some(running))?
            } else {
                parse_if_it_fits(&source, running)?
            };
            config.warnings.iter().filter(|it| !running.warnings.contains(it)).for_each(|warning| warn!("{warning}"));
            daemon.while_reloading(|daemon| daemon.change_to(config))
        };
        let outcome = load(self, false).map_err(|error| {
            (error, self.network.as_ref().is_some_and(Network::is_closed_under_latest) || load(self, true).is_ok())
        });
        self.network.as_mut().map(|network| network.set_outcome(outcome)).unwrap_or_default();
    }

    /// Gives what could not be done.
    fn change_to(&mut self, config: RouterConfig) -> Result<Vec<String>> {
        let (old, mut config) = (Arc::clone(self.ports.router()), self.launch.apply_to(config));
        keep_workers(&mut config, &old.config);
        note_new_identity(&mut config, &old.config);
        let certifiers = old.tables.certifiers_under(&config);
        let overrides = self.local_store.prepare(&mut config, &certifiers)?;
        let has_moved = config.control_socket != old.config.control_socket;
        let server = has_moved.then(|| listeners::control(&config, &self.dispatcher)).transpose()?;
        // Two addresses with one port may not both be open, and then the old must be closed first.
        let (from, to) = (self.metrics.as_ref().and(old.config.metrics), config.metrics);
        let shares_port = from.zip(to).is_some_and(|(from, to)| from.port() == to.port());
        let metrics = (!shares_port && !config.is_in_network).then(|| listeners::metrics(to)).transpose()?;
        let arena = self.ports.arena_for(&config)?;
        let store = OpenStore::under(&mut config, self.store.as_ref())?;
        let mut realm_settings = RealmSettings::new(&config, store.as_ref()).filter(|_| self.routing.is_none());
        let mut router = old.successor(Arc::new(config), arena).context("cannot start a function's thread")?;
        let kept = self.routing.as_mut().map(|routing| routing.control_state(&router));
        if let Some(control_state) =
            kept.or_else(|| Some(realm_settings.as_mut()?.control_state(&router, Arc::default())))
        {
            router = router.with_control_state(control_state);
        }
        if router.config.rbf.is_some() && self.kernel_tables.is_none() {
            self.kernel_tables = Some(KernelTables::start(&old)?);
        }
        let setup = rule_services::setup_for(&router, self.rule_services.as_ref())?;
        let prepared = self.ports.prepare(Arc::clone(&router))?;
        let started = realm_settings.map(|realm_settings| Routing::start(realm_settings, &router)).transpose()?;
        self.ports.guard.reconfigure(&router)?;

        self.routing = self.routing.take().filter(|_| router.config.routing.is_some()).or(started);
        self.routing.iter_mut().for_each(|routing| routing.offer_keys(&router.config));
        router.tables.reconfigure(&router.config);
        rule_services::apply_verdicts(&router, store.as_ref());
        self.kernel_tables.iter().for_each(|kernel_tables| kernel_tables.reconfigure(&router));
        let restored = self.local_store.sync(&router);
        let mut shortfalls = self.ports.change(prepared);
        self.routing.iter().for_each(|routing| routing.sync(&self.ports));
        shortfalls.extend(restored.err().map(|error| format!("{error:#}")));
        self.store = store;
        shortfalls.extend(self.local_store.commit(overrides, &router.config).err().map(|error| format!("{error:#}")));
        self.update_guests();
        shortfalls.extend(self.change_rule_services(setup).err().map(|error| format!("{error:#}")));
        server.into_iter().for_each(|server| self.server = server);
        if from != to {
            self.metrics = None;
            match metrics.map_or_else(|| listeners::metrics(to), Ok) {
                Ok(server) => self.metrics = server,
                Err(error) => {
                    warn!("{error}");
                    shortfalls.push(error.to_string());
                }
            }
        }
        Ok(shortfalls)
    }

    fn change_rule_services(&mut self, setup: Option<Setup>) -> Result<()> {
        match (&self.rule_services, setup.zip(self.store.as_ref())) {
            (Some(running), Some((setup, _))) => drop(running.services.setup.send_replace(setup)),
            (_, wanted) => {
                self.rule_services = wanted.map(|(setup, store)| RuleServices::start(setup, store)).transpose()?
            }
        }
        // Services that have stopped may have left rules that nothing renews.
        if self.rule_services.is_none() {
            self.ports.router().tables.book().gateway_rules.forget_found();
        }
        self.ports.divert_found()
    }
}

fn parse_if_it_fits(source: &Source, running: &RouterConfig) -> Result<RouterConfig> {
    memory_trial::ensure_fit(source, running)?;
    Ok(RouterConfig::parse(source, Some(running))?)
}

fn keep_workers(config: &mut RouterConfig, running: &RouterConfig) {
    let workers = running.pipeline.workers;
    if config.pipeline.workers != workers {
        config.warnings.push(format!("the number of workers stays {workers} until a restart"));
        (config.pipeline.workers, config.pipeline.cpus) = (workers, running.pipeline.cpus.clone());
    }
}

fn note_new_identity(config: &mut RouterConfig, running: &RouterConfig) {
    let had_neighbors = running.ports.iter().any(|port| !port.neighbor.is_empty());
    if had_neighbors && config.realm.identity(running.realm.id()).is_none() {
        let (old, new) = (running.realm.id(), config.realm.id());
        config.warnings.push(format!(
            "the realm is now {new}, and cut off from all who know it as {old}; keep the old key as second_key_file until they have changed"
        ));
    }
}
