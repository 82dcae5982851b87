//! Answers the commands about guests and groups. A change is answered once it is stored, and in force on this host.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use tokio::sync::oneshot;
use tracing::info;
use waybill_admin::groups::{GroupsStatus, GuestDetails, GuestStatus, MAX_LISTED, Statistic};
use waybill_admin::request::GroupRequest;
use waybill_admin::status::drops;
use waybill_groups::counters::Statistics;
use waybill_groups::policy::LimitLevel;
use waybill_groups::policy_file::{self, fields, group_name};
use waybill_groups::settings::{GuestSpec, plain_name};
use waybill_linux::clock;
use waybill_linux::guests::MAX_GUESTS;
use waybill_store::Contents;
use waybill_wire::codec::Codec;
use waybill_wire::police::Message;
use waybill_wire::suggest::suggest;
use waybill_wire::text::printable;

use super::{AttachedGuest, Groups, keys, links, settings};
use crate::daemon::admin_server::Answer;
use crate::daemon::ports::Ports;

impl Groups {
    pub fn answer(&mut self, request: GroupRequest, ports: &Ports) -> Result<Answer> {
        self.sync(ports, false);
        let contents = self.contents.borrow().clone();
        match request {
            GroupRequest::SetPolicy { group, text } => {
                let key = keys::policy(&group_name(&group)?);
                text.iter().try_for_each(|text| policy_file::parse(Path::new("the policy"), text).map(drop))?;
                ensure!(
                    text.is_some() || contents.get(&key).is_some(),
                    "the group {group:?} has no policy; `waybill police show` lists those that have"
                );
                let note = format!(
                    "group {}: its policy is {}",
                    printable(&group),
                    if text.is_some() { "stored" } else { "removed" }
                );
                Ok(self.change(key, text.map(String::into_bytes), Some(note), json!({ "ok": true })))
            }
            GroupRequest::Policies(None) => Ok(Answer::Now(
                json!({ "groups": Vec::from_iter(contents.under(keys::POLICIES).map(|(name, _)| name)) }),
            )),
            GroupRequest::Policies(Some(group)) => {
                let value = contents.get(&keys::policy(&group));
                let value = value.with_context(|| {
                    format!(
                        "the group {group:?} has no policy, and so takes nothing; `waybill police set` gives it one"
                    )
                })?;
                Ok(Answer::Now(json!({ "group": group, "policy": keys::text(value) })))
            }
            GroupRequest::SetGuest { name, spec } => {
                match &spec {
                    Some(spec) => self.check_guest(&name, spec)?,
                    None => drop(self.attached(&name)?),
                }
                let warnings = Vec::from_iter(spec.as_ref().and_then(|spec| self.duplicate_elsewhere(spec, &contents)));
                let key = keys::guests(&settings(&self.config).host) + &name;
                let outcome = json!({ "ok": true, "warnings": warnings });
                Ok(self.change(key, spec.map(|spec| spec.to_bytes()), None, outcome))
            }
            GroupRequest::Details { name, most } => {
                let (attached, (reply, outcome)) = (self.attached(&name)?, oneshot::channel());
                let statistics = self.statistics(&name, attached);
                let answer =
                    move |(flows, filters)| _ = reply.send(Ok(json!(GuestDetails { flows, filters, statistics })));
                ports.workers.ask_about_guest(attached.id, most.min(MAX_LISTED), Box::new(answer));
                Ok(Answer::Later(outcome))
            }
        }
    }

    fn attached(&self, name: &str) -> Result<&AttachedGuest> {
        let names = self.guests.keys().map(String::as_str);
        let hint = || if self.guests.is_empty() { "`waybill guest add` adds one".into() } else { suggest(name, names) };
        self.guests.get(name).with_context(|| format!("this host has no guest {name:?}; {}", hint()))
    }

    fn check_guest(&mut self, name: &str, spec: &GuestSpec) -> Result<()> {
        plain_name(name, "guest").and_then(|_| spec.check(settings(&self.config)))?;
        ensure!(
            self.guests.len() < MAX_GUESTS || self.guests.contains_key(name),
            "this host has {MAX_GUESTS} guests; remove one"
        );
        let mut own = self.config.gateway.iter().flat_map(|gateway| &gateway.addresses).map(|own| own.addr());
        if let Some(address) = own.find(|own| spec.addresses.contains(own)) {
            bail!("{address} is the gateway's own; give the guest another");
        }
        self.conflicting_guest(name, spec, |_| true)?;
        links::find(&spec.interface, &self.config, &mut self.netlink).and_then(|link| links::check(&link))?;
        links::check_unused(spec)
    }

    /// Another host's guest that has one of these addresses. It is only a warning, since a dead host cannot remove its
    /// guests.
    fn duplicate_elsewhere(&self, spec: &GuestSpec, contents: &Contents) -> Option<String> {
        contents.under(keys::GUESTS).find_map(|(key, value)| {
            let (host, name) = key.split_once('/').filter(|(host, _)| *host != settings(&self.config).host)?;
            let other = keys::record::<GuestSpec>(value)?;
            let address = other.addresses.iter().find(|address| spec.addresses.contains(address))?;
            let (host, name) = (printable(host), printable(name));
            Some(format!(
                "the guest {name} of host {host} has {address} too; remove it there, or give this one another"
            ))
        })
    }

    /// With no body, the key is deleted.
    fn change(&self, key: String, body: Option<Vec<u8>>, note: Option<String>, success: Value) -> Answer {
        let (store, syncs, (reply, outcome)) = (self.store.clone(), self.syncs.0.clone(), oneshot::channel());
        let work = async move {
            match body {
                Some(body) => store.put(&key, &keys::value(&body)).await?,
                None => drop(store.delete(&key).await?),
            }
            note.into_iter().for_each(|note| info!("{note}"));
            let (done, is_in_force) = oneshot::channel();
            syncs.send(done).await.ok().context("the daemon is stopping")?;
            is_in_force.await.context("the daemon is stopping")?;
            anyhow::Ok(success)
        };
        tokio::spawn(async move { reply.send(work.await.map_err(|error| error.to_string())) });
        Answer::Later(outcome)
    }

    fn statistics(&self, name: &str, attached: &AttachedGuest) -> Vec<Statistic> {
        let totals = self.accounts.last_sent.get(name).map(|last_sent| last_sent.totals.clone()).unwrap_or_default();
        let (statistics, now) =
            (Statistics { own: attached.mailbox.pending().report.account.counters.clone(), totals }, clock::now());
        let mut keys: Vec<_> =
            statistics.own.iter().chain(statistics.totals.of_group.iter()).map(|(key, _)| key).collect();
        keys.sort();
        keys.dedup();
        let statistic = |(group, measure)| {
            let [vm_level, group_level] =
                [LimitLevel::Vm, LimitLevel::Group].map(|level| statistics.read(group, measure, level, now));
            let source_group = Some(group.to_string()).filter(|name| !name.is_empty());
            Statistic {
                name: fields::count_name(measure.count).into(),
                seconds: measure.seconds,
                source_group,
                vm_level,
                group_level,
            }
        };
        keys.into_iter().take(MAX_LISTED).map(statistic).collect()
    }

    pub fn status(&self) -> GroupsStatus {
        let by_kind = |counts: [u64; 3]| Message::KINDS.map(String::from).into_iter().zip(counts).collect();
        let guest = |(name, AttachedGuest { spec, mailbox, link, .. }): (&String, &AttachedGuest)| {
            let report = mailbox.pending().report.clone();
            GuestStatus {
                name: name.clone(),
                group: spec.group.clone(),
                interface: spec.interface.clone(),
                addresses: spec.addresses.clone(),
                rate: spec.rate.unwrap_or(settings(&self.config).guest_rate.0),
                up: link.as_ref().is_ok_and(|link| link.is_enabled && link.has_carrier),
                problem: link.as_ref().err().cloned(),
                has_policy: self.policies[&spec.group].value.is_some(),
                sent: report.sent,
                received: report.received,
                summary: report.summary,
                messages_sent: by_kind(report.summary.counts.messages_sent),
                messages_received: by_kind(report.summary.counts.messages_received),
                stale_messages: report.stale_messages,
                dropped: drops(|reason| report.dropped[reason as usize]),
            }
        };
        GroupsStatus {
            unauthenticated: !settings(&self.config).authenticates,
            host: settings(&self.config).host.clone(),
            policies: self.contents.borrow().under(keys::POLICIES).count(),
            guests: self.guests.iter().map(guest).collect(),
            store: self.store.status(),
        }
    }
}
