//! Carries out what comes in by the control socket.

use std::sync::{Arc, Weak};
use std::time::Duration;

use serde_json::{Value as Json, json};
use tracing::info;

use super::ports::Ports;
use crate::config::rbf::{RbfConfig, give};
use crate::config::source::Fault;
use crate::config::{rule_file, values};
use crate::control::request::{Request, Setting};
use crate::functions::mail::Letter;
use crate::io::clock;
use crate::pipeline::router::Router;
use crate::rbf::book::{MAX_GIVEN, Role};
use crate::rbf::certificate::Rule;
use crate::rbf::value::Value;

pub fn answer(request: Request, router: &Arc<Router>, ports: &mut Ports) -> Result<Json, Fault> {
    let rbf = || {
        router.config.rbf.as_ref().ok_or_else(|| Fault::new("this router does not run RBF", "add [rbf] to its file"))
    };
    match request {
        Request::Status => Ok(json!(ports.status())),
        Request::SetAttributes(settings) => rbf().and_then(|_| set_attributes(router, &parse(settings)?)),
        Request::UseRule { rule, to, attributes } => use_rule(router, rbf()?, ports, (&rule, &to), parse(attributes)?),
    }
}

fn parse(settings: Vec<Setting>) -> Result<Vec<(String, Value)>, Fault> {
    settings.into_iter().map(|(name, text)| Ok((name, values::attribute_value(&text.into())?))).collect()
}

fn set_attributes(router: &Router, settings: &[(String, Value)]) -> Result<Json, Fault> {
    let mut attributes = (**router.tables.attributes.load()).clone();
    for (name, value) in settings {
        attributes.set(name, *value).map_err(|(problem, mend)| Fault(problem, mend))?;
    }
    let result = json!({ "attributes": attributes.to_json() });
    router.tables.set_attributes(attributes);
    Ok(result)
}

fn use_rule(
    router: &Arc<Router>,
    rbf: &RbfConfig,
    ports: &mut Ports,
    (digits, to): (&str, &[String]),
    presets: Vec<(String, Value)>,
) -> Result<Json, Fault> {
    let (rule, now) = (rule_file::verify(&hex::decode(digits).unwrap_or_default(), &rbf.certifiers)?, clock::now());
    if rule.has_expired(now) {
        return Err(Fault::new("this rule's lease has run out", "sign it again"));
    }
    let to = to.iter().map(|text| values::ip_prefix(text)).collect::<Result<_, _>>()?;
    let given = give(Arc::new(rule), to, presets, router.config.gateway.as_ref())?;
    if !router.tables.book().has_room_for(&given) {
        return Err(Fault::new(format!("the gateway has rules for {MAX_GIVEN} prefixes"), "restart it with fewer"));
    }
    ports
        .divert(&given)
        .map_err(|error| Fault::new(format!("the kernel refused a policy rule: {error}"), "see `ip rule`"))?;
    router.tables.book().give(&given);
    if given.role == Role::Return {
        tokio::spawn(announce(Arc::downgrade(router), Arc::clone(&given.rule)));
    }
    let prefixes: Vec<_> = given.prefixes().iter().map(ToString::to_string).collect();
    info!("gateway: rule {given}");
    Ok(json!({ "id": given.rule.terms.id.to_string(), "role": given.role.name(), "prefixes": prefixes }))
}

/// Nothing acknowledges an introduction, and a host that has just moved may not be reachable yet, so they are repeated.
async fn announce(router: Weak<Router>, rule: Arc<Rule>) {
    for pause in [0, 250, 1000, 4000].map(Duration::from_millis) {
        tokio::time::sleep(pause).await;
        let Some(router) = router.upgrade() else { return };
        let announcements = router.tables.book().announcements(&rule, &router.tables.routes.load(), clock::now());
        router.post.send(0, Letter::Packets(announcements));
    }
}
