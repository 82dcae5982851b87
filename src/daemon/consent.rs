//! Carries out the commands that change or show a realm's consent. A change is answered once it is in the store.

use serde_json::{Value, json};
use tokio::sync::oneshot;
use tracing::info;
use waybill_admin::request::{ConsentRequest, Subject};
use waybill_admin::routing::ConsentReport;
use waybill_config::values;
use waybill_dataplane::router::Router;
use waybill_icing::vnodes::{self, CONTROL};
use waybill_services::icing::realm_state::{self, MAX_REVOKED_PREFIXES, Revocable};
use waybill_services::routing::RoutingCommand;

use super::admin_server::Answer;
use super::routing::Routing;

pub fn answer(routing: &Routing, router: &Router, request: ConsentRequest) -> Result<Answer, String> {
    let (store, terms) =
        (routing.realm_settings.store.clone(), router.realm.terms.clone().ok_or("there are no terms yet")?);
    let has_file = router.config.routing.as_ref().is_some_and(|routing| routing.policy.is_some());
    match request {
        ConsentRequest::Show => {
            let stored =
                store.watch().borrow().get(realm_state::POLICY).map(|it| String::from_utf8_lossy(it).into_owned());
            let [open, granted] =
                [vnodes::OPEN, vnodes::GRANTED].map(|block| terms.current(block).map(|vnode| vnode.0));
            let stored_or_not = if stored.is_some() { "store" } else { "default" };
            Ok(Answer::Now(json!(ConsentReport {
                policy_from: if has_file { "file" } else { stored_or_not }.into(),
                stored_policy: stored,
                open_vnode: open,
                granted_vnode: granted,
                revoked_realms: terms.revoked.realms.iter().map(ToString::to_string).collect(),
                revoked_vnodes: terms.revoked.vnodes.iter().map(ToString::to_string).collect(),
            })))
        }
        ConsentRequest::SetPolicy(_) if has_file => {
            Err("this router's policy is the file that [routing] names; edit that and reload, or remove `policy`"
                .into())
        }
        ConsentRequest::SetPolicy(text) => {
            realm_state::parse_policy(text.as_bytes()).map_err(|error| error.to_string())?;
            Ok(later(async move {
                store.put(realm_state::POLICY, text.as_bytes()).await.map_err(|error| error.to_string())?;
                info!("consent: a new policy is stored");
                Ok(json!({ "ok": true }))
            }))
        }
        ConsentRequest::Revoke(subject, is_revoked) => {
            let identity = match &subject {
                Subject::Realm(text) => Some(routing.services.ask(RoutingCommand::Identify(text.clone()))),
                Subject::Vnodes(_) => None,
            };
            // Rust 1.90 crashes if this is inside the block.
            let (Subject::Realm(mut text) | Subject::Vnodes(mut text)) = subject;
            Ok(later(async move {
                let revocable = match identity {
                    Some(identity) => {
                        text = identity.await.map_err(|it| it.to_string())??.as_str().unwrap_or_default().into();
                        Revocable::Realm(values::realm_id(&text).map_err(|it| it.to_string())?)
                    }
                    None => Revocable::Vnodes(values::vnode_prefix(&text).map_err(|it| it.to_string())?),
                };
                match revocable {
                    _ if !is_revoked => {}
                    Revocable::Realm(realm) if realm == terms.own => return Err("that is this realm itself".into()),
                    Revocable::Vnodes(prefix) if prefix.first() == CONTROL => {
                        return Err("the control vnode cannot be revoked; close it with a [[vnode]]".into());
                    }
                    Revocable::Vnodes(_) if terms.revoked.vnodes.len() >= MAX_REVOKED_PREFIXES => {
                        return Err(format!(
                            "{MAX_REVOKED_PREFIXES} prefixes are revoked; replace some by a shorter one"
                        ));
                    }
                    _ => {}
                }
                let key = revocable.key();
                let changed = if is_revoked { store.create(&key, &[]).await } else { store.delete(&key).await };
                let changed = changed.map_err(|error| error.to_string())?;
                changed.then(|| info!("consent: {} {text}", if is_revoked { "revoked" } else { "restored" }));
                Ok(json!({ "ok": true, "subject": text, "changed": changed }))
            }))
        }
    }
}

fn later(work: impl Future<Output = Result<Value, String>> + Send + 'static) -> Answer {
    let (reply, outcome) = oneshot::channel();
    tokio::spawn(async move { reply.send(work.await) });
    Answer::Later(outcome)
}
