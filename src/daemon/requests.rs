//! Executes the requests that come in by the admin socket.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use serde_json::{Value as Json, json};
use tracing::info;
use waybill_admin::host::{HostNeeds, RouteChoice};
use waybill_admin::paths::PathReport;
use waybill_admin::request::{GivenRule, GivenRules, Request, Setting};
use waybill_admin::spool::{CaptureFilter, Spool};
use waybill_config::port::PortConfig;
use waybill_config::rbf::give;
use waybill_config::values;
use waybill_dataplane::router::Router;
use waybill_dataplane::shared::own_paths::Probe;
use waybill_dataplane::shared::supervisor::FunctionMessage;
use waybill_linux::backend::Medium;
use waybill_linux::clock;
use waybill_rbf::certificate::Rule;
use waybill_rbf::rule_file;
use waybill_rbf::rule_sender::{MAX_GIVEN, RuleRole};
use waybill_rbf::value::{Symbol, Value};
use waybill_services::routing::RoutingCommand;
use waybill_settings::source::Fault;
use waybill_wire::trial;

use super::admin_server::Answer;
use super::local_store::LocalStore;
use super::overrides::Overrides;
use super::rule_services::RuleServices;
use super::{Daemon, consent};

const MAX_CAPTURES: usize = 4;

impl Daemon {
    pub(super) fn answer(&mut self, request: Request) -> Result<Answer, String> {
        // A change that an earlier command has confirmed must be in force for this one.
        self.routing.iter_mut().for_each(|routing| routing.apply(&mut self.ports));
        self.rule_services.iter_mut().for_each(|services| services.sync(&self.ports));
        let router = &Arc::clone(self.ports.router());
        let rbf = router.config.rbf.as_ref();
        let rbf = rbf.ok_or_else(|| Fault::new("this router does not run RBF", "add [rbf] to its file"));
        let routing = self.routing.as_ref().ok_or("this router has no control plane; add [routing] to its file");
        let outcome = match request {
            Request::GetPath(request) => {
                return Ok(Answer::Later(routing?.services.ask(RoutingCommand::GetPath(request))));
            }
            Request::Realms => return Ok(Answer::Later(routing?.services.ask(RoutingCommand::Realms))),
            Request::RevokeBinding(digits) => {
                return Ok(Answer::Later(routing?.services.ask(RoutingCommand::RevokeBinding(digits))));
            }
            Request::Reserve(request) => {
                return Ok(Answer::Later(routing?.services.ask(RoutingCommand::Reserve(request))));
            }
            Request::Consent(request) => return consent::answer(routing?, router, request),
            Request::Rules(request) => {
                let mend = "this router runs none of RBF's services; add [owner], [resolver], [certifier], [dns] or an `authority`";
                return Ok(Answer::Later(self.rule_services.as_ref().ok_or(mend)?.services.ask(request)));
            }
            Request::Groups(request) => {
                let groups = self
                    .groups
                    .as_mut()
                    .ok_or("this router has no guests; add [groups] to its file, and restart it")?;
                return groups.answer(request, &self.ports).map_err(|error| format!("{error:#}"));
            }
            Request::Network(request) => {
                let network =
                    self.network.as_ref().ok_or("this router is in no network; see `waybill network --help`")?;
                return network.answer(request, &mut self.ports).map_err(|error| format!("{error:#}"));
            }
            Request::Program(request) => {
                self.sync_programs();
                return Ok(Answer::Later(self.programs.answer_as_admin(request)));
            }
            Request::Status => Ok(json!(self.status())),
            Request::Guard { is_up } => {
                self.ports.guard.set_lifted(!is_up).map_err(|error| format!("{error:#}"))?;
                Ok(json!(self.status()))
            }
            Request::Drain { is_on } => {
                if router.is_draining.swap(is_on, Ordering::Relaxed) != is_on {
                    info!(
                        "{}",
                        if is_on { "draining: senders are asked to use other paths" } else { "no longer draining" }
                    );
                }
                Ok(json!(self.status()))
            }
            Request::Paths => Ok(json!(self.ports.paths())),
            Request::Probe { path, hop, is_sealed, trial, timeout } => {
                let trial = trial.map(|ends| trial::emit(ends).ok_or("the two addresses are of different IP versions"));
                let (reply, echo) = tokio::sync::mpsc::channel(1);
                self.ports.workers.probe(Probe {
                    path: self.path_labelled(&path, hop)?,
                    hop,
                    is_sealed,
                    trial: trial.transpose()?,
                    reply,
                });
                return Ok(Answer::Echo(echo, timeout));
            }
            Request::Route(ends) => Ok(json!(match router.gateway.as_ref().and_then(|it| it.route_between(ends)) {
                None => RouteChoice::Missing,
                Some((_, route)) if route.needs_lookup() => RouteChoice::NotFound,
                Some((_, route)) => RouteChoice::Paths { paths: route.paths.clone(), is_sealed: route.is_sealed },
            })),
            Request::HostNeeds => Ok(json!(host_needs(router, &self.launch.config))),
            Request::FlushAudit => {
                self.sync_audit();
                let audit = self.audit.as_ref().ok_or("this router keeps no audit records; add [audit] to its file")?;
                return Ok(Answer::Later(audit.flush()));
            }
            Request::Capture(filter) => return self.capture(filter),
            Request::Reload => {
                return self
                    .reload()
                    .map(|warnings| Answer::Now(json!({ "ok": true, "warnings": warnings })))
                    .map_err(|it| format!("{it:#}"));
            }
            Request::SetAttributes(settings) => {
                rbf.and_then(|_| set_attributes(router, &parse(settings)?, &mut self.local_store))
            }
            Request::GivenRules => {
                Ok(json!(GivenRules { given: self.local_store.overrides().rules().iter().map(Into::into).collect() }))
            }
            Request::ForgetRules(prefixes) => return self.forget_rules(&prefixes).map(Answer::Now),
            Request::UseRule { rule, to, attributes } => {
                rbf.and_then(|_| use_rule(router, self, &rule, &to, parse(attributes)?))
            }
        };
        outcome.map(Answer::Now).map_err(|fault| fault.to_string())
    }

    /// A reload puts the file's rules back in their place.
    fn forget_rules(&mut self, prefixes: &[String]) -> Result<Json, String> {
        let prefixes = prefixes.iter().map(|text| values::ip_prefix(text)).collect::<Result<Vec<_>, _>>();
        let (before, mut overrides) = (self.local_store.overrides().clone(), self.local_store.overrides().clone());
        let forgotten = overrides.remove_rules(&prefixes.map_err(|fault| fault.to_string())?);
        if forgotten.is_empty() {
            return Err(
                "`waybill rule use` has given no rule for that; a [[rule]] is removed in the configuration".into()
            );
        }
        let outcome = self.local_store.set_overrides(overrides).and_then(|()| self.reload());
        let warnings =
            outcome.map_err(|error| format!("{:#}", self.local_store.set_overrides(before).err().unwrap_or(error)))?;
        let forgotten: Vec<_> = forgotten.iter().map(GivenRule::from).collect();
        Ok(json!({ "forgotten": forgotten, "warnings": warnings }))
    }

    fn path_labelled(&self, label: &str, hop: usize) -> Result<usize, String> {
        let is_it = |path: &PathReport| path.label() == label && (1..=path.hops.len()).contains(&hop);
        let place = self.ports.paths().paths.iter().position(is_it);
        place.ok_or_else(|| format!("the gateway no longer has the path {label:?}; see `waybill paths`"))
    }

    fn capture(&mut self, filter: CaptureFilter) -> Result<Answer, String> {
        for name in &filter.ports {
            self.ports.router().config.port_named(name).map_err(|fault| fault.to_string())?;
        }
        self.captures.retain(|spool| spool.strong_count() > 0);
        if self.captures.len() == MAX_CAPTURES {
            return Err(format!("{MAX_CAPTURES} captures are running already; end one"));
        }
        let spool = Arc::new(Spool::new(filter));
        self.captures.push(Arc::downgrade(&spool));
        self.ports.workers.capture(&spool);
        Ok(Answer::Capture(spool))
    }
}

fn host_needs(router: &Router, config: &Path) -> HostNeeds {
    let port = |port: &PortConfig| match &port.medium {
        Medium::Overlay(overlay) => overlay.listen.as_ref()?.literal().map(|address| address.port()),
        Medium::Interface(_) => None,
    };
    let (gateway, listens) =
        (router.gateway.as_ref(), BTreeSet::from_iter(router.config.ports.iter().filter_map(port)));
    HostNeeds {
        config: std::path::absolute(config).unwrap_or_else(|_| config.into()),
        listens: listens.into_iter().collect(),
        gateway: gateway.map(|it| it.interface.clone()),
        addresses: gateway.iter().flat_map(|it| &it.addresses).map(|it| it.addr().to_string()).collect(),
        serves: gateway.iter().flat_map(|it| &it.serves).map(ToString::to_string).collect(),
    }
}

fn parse(settings: Vec<Setting>) -> Result<Vec<(String, Value)>, Fault> {
    settings.into_iter().map(|(name, text)| Ok((name, values::attribute_value(&text.into())?))).collect()
}

fn save(local_store: &mut LocalStore, overrides: Overrides) -> Result<(), Fault> {
    local_store.set_overrides(overrides).map_err(|error| Fault::new(format!("{error:#}"), "then try again"))
}

fn set_attributes(router: &Router, settings: &[(String, Value)], local_store: &mut LocalStore) -> Result<Json, Fault> {
    let mut overrides = local_store.overrides().clone();
    let mut attributes = (**router.tables.attributes.load()).clone();
    for (name, value) in settings {
        attributes.set(name, *value).map_err(|(problem, mend)| Fault(problem, mend))?;
    }
    for (name, value) in settings {
        overrides.set_attribute(name, *value, router.tables.attributes.load().get(Symbol::of(name)));
    }
    save(local_store, overrides)?;
    let result = json!({ "attributes": attributes.to_json() });
    router.tables.set_attributes(attributes);
    Ok(result)
}

fn use_rule(
    router: &Arc<Router>,
    Daemon { ports, local_store, rule_services, .. }: &mut Daemon,
    digits: &str,
    to: &[String],
    presets: Vec<(String, Value)>,
) -> Result<Json, Fault> {
    let (rule, now) =
        (rule_file::verify(&hex::decode(digits).unwrap_or_default(), &router.tables.certifiers.load())?, clock::now());
    if rule.has_expired(now) {
        return Err(Fault::new("this rule's lease has run out", "sign it again"));
    }
    let to = to.iter().map(|text| values::ip_prefix(text)).collect::<Result<_, _>>()?;
    let given = give(Arc::new(rule), to, presets, router.config.gateway.as_ref())?;
    if !router.tables.book().gateway_rules.has_room_for(&given) {
        return Err(Fault::new(format!("the gateway has rules for {MAX_GIVEN} prefixes"), "see `waybill rule forget`"));
    }
    let (before, mut overrides) = (local_store.overrides().clone(), local_store.overrides().clone());
    overrides.add_rule(given.clone());
    save(local_store, overrides)?;
    let guarded = ports.guard.add_rule(&given).map_err(|error| Fault::new(format!("{error:#}"), "then give it again"));
    guarded.or_else(|fault| save(local_store, before).and(Err(fault)))?;
    router.tables.book().give(&given);
    rule_services.iter().for_each(RuleServices::notify_of_given_rule);
    if given.role == RuleRole::Return {
        tokio::spawn(announce(Arc::clone(router), Arc::clone(&given.rule)));
    }
    let prefixes: Vec<_> = given.prefixes().iter().map(ToString::to_string).collect();
    info!("gateway: rule {given}");
    Ok(json!({ "id": given.rule.terms.id.to_string(), "role": given.role.name(), "prefixes": prefixes }))
}

/// Nothing acknowledges an introduction, and a host that has just moved may not be reachable yet, so they are repeated.
async fn announce(router: Arc<Router>, rule: Arc<Rule>) {
    for pause in [0, 250, 1000, 4000].map(Duration::from_millis) {
        tokio::time::sleep(pause).await;
        let announcements = router.tables.book().announcements(&rule, &router.tables.routes.load(), clock::now());
        router.function_mail.send(0, FunctionMessage::Packets(announcements));
    }
}
